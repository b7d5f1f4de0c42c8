"""Sums over the 2x2 tables."""
