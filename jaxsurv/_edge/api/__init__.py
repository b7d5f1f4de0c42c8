"""The everyday functions: check, rank, run a kernel, and wrap what it returns."""
