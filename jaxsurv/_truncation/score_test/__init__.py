"""The weighted log-rank test of quasi-independence (Emura and Wang, 2010)."""
