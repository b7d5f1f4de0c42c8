"""The conditional Kendall's tau, of entry against survival and against censoring."""
