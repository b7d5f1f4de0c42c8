"""Speed, memory and statistical benchmarks. Run each with ``python -m benchmarks.NAME``."""

import os

# Several benchmarks start further processes, and each would claim most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
