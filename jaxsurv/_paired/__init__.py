"""Kernels for censored pairs: Jeong, and Kim and Cai (2003)."""
