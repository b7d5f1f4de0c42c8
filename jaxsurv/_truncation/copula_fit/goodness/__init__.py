"""The check of a fitted copula: observed against expected events, by entry and time since."""
