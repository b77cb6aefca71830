"""Simulation studies. Run one with ``python -m tests.studies.<name>``."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
