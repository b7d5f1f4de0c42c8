"""Lin and Ying's (1993) joint survival function, and Kim and Cai's (2003) test on it."""
