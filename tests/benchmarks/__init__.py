"""Benchmarks. Run one with ``python -m tests.benchmarks.<name>``."""

import os

# Targets are for one core, and BLAS reads this when numpy is first imported.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
