"""Kernels for current-status data: Ding and Wang (2004)."""
