"""The report on censored pairs."""
