"""Permutation p-values: exits stay in place, and entries are dealt out among them afresh."""
