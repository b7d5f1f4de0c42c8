"""The log-rank test with delayed entry."""
