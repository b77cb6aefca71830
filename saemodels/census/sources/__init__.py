"""Where a census comes from."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from saemodels.base.columns import absent_column, as_frame, empty_rows, per_row
from saemodels.base.options import require
from saemodels.census.sources.dask import DaskSource
from saemodels.census.sources.frame import FrameSource, _cut, _filled
from saemodels.census.sources.parquet import ParquetSource
from saemodels.census.sources.source import CENSUS, Source

__all__ = ["CENSUS", "FrameSource", "Source", "read_source"]


def read_source(population: Any) -> Source:
    """The source that an option gives."""
    if isinstance(population, Source):
        return population
    if isinstance(population, str | os.PathLike):
        return ParquetSource(population)
    if hasattr(population, "npartitions") and hasattr(population, "columns"):
        return DaskSource(population)
    try:
        return FrameSource(as_frame(population, "The census"))
    except TypeError:
        raise TypeError(
            "The census must be a pandas or Dask DataFrame, or the path of Parquet data, "
            f"not {type(population).__name__}."
        ) from None
