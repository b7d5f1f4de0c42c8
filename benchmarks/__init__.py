"""Speed, memory and statistical benchmarks. Run each with ``python -m benchmarks.NAME``."""
