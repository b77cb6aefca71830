"""Rows that are labelled by an area and a date."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from saemodels.area.blocks.model import BlockModel
from saemodels.intake.compound import is_compound, part_names
from saemodels.intake.labels import label_order
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few


def dated_labels(labels: pd.Index, codes: Ints, dates: pd.Index, date_codes: Ints) -> pd.Index:
    """Compound labels of an area or group, with the date last."""
    parts = labels.tolist() if is_compound(labels) else [(label,) for label in labels]
    names = [name or "area" for name in part_names(labels)]
    when = dates.tolist()
    pairs = zip(codes.tolist(), date_codes.tolist(), strict=True)
    tuples = [(*parts[area], when[date]) for area, date in pairs]
    return pd.Index(tuples, dtype=object, name=(*names, dates.name or "time"), tupleize_cols=False)


def panel_labels(
    units: pd.Index, codes: Ints, dates: pd.Index, date_codes: Ints, what: str
) -> pd.Index:
    """The rows' labels, each of which must stand once."""
    labels = dated_labels(units, codes, dates, date_codes)
    if len(set(labels.name)) < len(labels.name):
        raise ValueError(f"area= and time= both name {labels.name[-1]!r}. Leave it out of area=.")
    if (repeated := pd.Index(codes * len(dates) + date_codes).duplicated()).any():
        raise ValueError(
            f"In {what[0].lower()}{what[1:]}, an area and date are repeated: "
            f"{few(labels[repeated].unique())}. Each may stand only once: combine or remove the "
            "repeats, or name more columns in area=."
        )
    return labels


@saveable("blocks.panel", figures="units unit_codes dates date_codes times time_unit")
class PanelModel(BlockModel):
    """A block model whose blocks are areas, and whose slots are dates."""

    units: pd.Index
    unit_codes: Ints
    dates: pd.Index
    date_codes: Ints
    times: Floats
    time_unit: str

    @property
    def elapsed(self) -> Floats:
        """The time from the first of `dates` to each."""
        return (self.times - self.times[0]).round(9)

    @property
    def _time_name(self) -> Hashable:
        return self.areas.name[-1]

    @cached_property
    def _layout(self) -> tuple[Ints, Ints, tuple[int, int]]:  # type: ignore[override]
        block = np.argsort(label_order(self.units))[self.unit_codes]
        return block, self.date_codes, (len(self.units), len(self.dates))
