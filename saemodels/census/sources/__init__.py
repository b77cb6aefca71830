"""Where a census comes from: a frame, a table or files, read in pieces."""

import os
from typing import Any

import pandas as pd

from saemodels.census.sources.arrow import ArrowSource
from saemodels.census.sources.dask import DaskSource
from saemodels.census.sources.files import find_files
from saemodels.census.sources.frame import FrameSource
from saemodels.census.sources.parquet import ParquetSource
from saemodels.census.sources.settings import CensusFile
from saemodels.census.sources.source import CENSUS, Source
from saemodels.census.sources.statistical import StatisticalSource
from saemodels.census.sources.text import TextSource
from saemodels.intake.columns import as_frame

__all__ = ["CENSUS", "CensusFile", "FrameSource", "Source", "read_source"]

_TEXT_OPTIONS = ("sep", "decimal", "thousands", "skiprows", "skipfooter", "na_values", "dtype")


def _from_files(options: CensusFile, like: pd.DataFrame | None) -> Source:
    files = find_files(options.path)
    kind = files[0].format
    if kind == "text":
        options._refuse_others(kind, "encoding", *_TEXT_OPTIONS)
        return TextSource(files, options, like)
    if kind == "Parquet":
        options._refuse_others(kind)
        return ParquetSource(files)
    options._refuse_others(kind, "encoding", "value_labels")
    return StatisticalSource(files, options, like)


def read_source(population: Any, like: pd.DataFrame | None = None) -> Source:
    """The source that an option gives.

    Where a file leaves open whether a column holds numbers, codes or labels, it follows the
    survey ``like``, of which no record is kept.
    """
    if isinstance(population, Source):
        return population
    paths = population if isinstance(population, list | tuple) else [population]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        population = CensusFile(paths)
    if isinstance(population, CensusFile):
        return _from_files(population, like)
    library = type(population).__module__.partition(".")[0]
    marks = ("collect_schema", "get_fragments", "num_rows")
    if library in ("polars", "pyarrow") and any(hasattr(population, mark) for mark in marks):
        return ArrowSource(population)
    if hasattr(population, "npartitions") and hasattr(population, "columns"):
        return DaskSource(population)
    try:
        return FrameSource(as_frame(population, "The census"))
    except TypeError:
        raise TypeError(
            "The census must be a pandas, polars or Dask DataFrame, a pyarrow table or dataset, "
            "or the path of Parquet, CSV, Stata, SPSS or SAS data, "
            f"not {type(population).__name__}."
        ) from None
