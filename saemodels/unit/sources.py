"""The sources of a census, which live in `saemodels.census.sources`."""

from saemodels.census.sources import CENSUS, FrameSource, Source, read_source

__all__ = ["CENSUS", "FrameSource", "Source", "read_source"]
