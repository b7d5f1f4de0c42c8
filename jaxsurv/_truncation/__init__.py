"""Kernels for truncated data: Emura and Wang (2010), and Emura, Wang and Hung (2011)."""
