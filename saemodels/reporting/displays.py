"""What each indicator is to a reader: its title, its unit, and whether it adds up."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd

from saemodels.intake.escaping import label_text
from saemodels.reporting.words import words
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few

#: One text for all indicators, or a text for some of them.
Wording: TypeAlias = str | Mapping[Hashable, str] | None

_HEADCOUNTS = {"headcount", "incidence"}
_DEPTHS = {"poverty_gap", "poverty_severity", "index"}
_POVERTY = _HEADCOUNTS | _DEPTHS
_INEQUALITY = re.compile(r"gini|theil|mean_log_deviation|quintile_share|atkinson.*|p\d+_p\d+")
_QUANTILE = re.compile(r"median|quantile_.*")


class Tabulated(Protocol):
    """What reporting reads of `AreaEstimates`."""

    area_levels: int
    settings: dict[str, Any]
    notes: list[str]
    results: Any

    def summary_frame(
        self, alpha: float | None = None, *, max_cv: float | None = None
    ) -> pd.DataFrame: ...


@dataclass(frozen=True)
class Display:
    """An indicator as it is shown.

    ``whole`` says how the areas make the country's figure, if they do. ``counts`` says that the
    estimate times the population is a number of people. ``poorest`` is the end that is poor.
    """

    label: str
    percent: bool = False
    prefix: str = ""
    suffix: str = ""
    digits: int = 2
    whole: Literal["average", "sum"] | None = None
    counts: bool = False
    poorest: Literal["high", "low"] | None = None
    sign: str = "%"

    @property
    def scale(self) -> int:
        """What a value is multiplied by to be shown."""
        return 100 if self.percent else 1

    def written(self, value: float, digits: int | None = None) -> str:
        """A value with its unit, and without zeros after the last digit that says something."""
        digits = self.digits if digits is None else digits
        number = f"{self.scale * value:,.{digits}f}"
        number = number.rstrip("0").rstrip(".") if digits else number
        return f"{self.prefix}{number}{self.sign * self.percent}{self.suffix}"


def plain_display(label: str, values: Floats) -> Display:
    """Numbers with no unit."""
    return Display(label, digits=_digits(values[np.isfinite(values)], percent=False))


def by_indicator(table: pd.DataFrame, depth: int) -> dict[Hashable, pd.DataFrame]:
    """Each indicator's rows, indexed by area. The key is None where an area has one value."""
    if table.index.nlevels == depth:
        return {None: table}
    codes, labels = pd.factorize(table.index.get_level_values(depth))
    return {label: table[codes == i].droplevel(depth) for i, label in enumerate(labels.tolist())}


def read_displays(
    estimates: Tabulated, labels: Wording = None, units: Wording = None, language: str = "en"
) -> dict[Hashable, Display]:
    """Each indicator's display, from what the user says and else from its name and values."""
    table = estimates.summary_frame()
    parts = by_indicator(table, estimates.area_levels)
    if isinstance(labels, str) and len(parts) > 1:
        raise ValueError(f"labels must be a dict, with a title for any of {few(parts, 12)}.")
    titles, written = _for_each("labels", labels, parts), _for_each("units", units, parts)
    # Categories and responses are named by the data, so their names say nothing of their kind.
    of_data = "proportions" in estimates.settings or (
        None not in parts and table.index.names[-1] not in ("indicator", None)
    )
    return {
        key: _display(
            estimates,
            rows["estimate"].to_numpy(float),
            label_text(estimates.settings.get("indicator", "") if key is None else key),
            of_data,
            titles.get(key),
            written.get(key),
            language,
        )
        for key, rows in parts.items()
    }


def _for_each(name: str, option: Wording, keys: Mapping[Hashable, object]) -> dict[Hashable, str]:
    if option is None:
        return {}
    if isinstance(option, str):
        return dict.fromkeys(keys, option)
    if not isinstance(option, Mapping) or not all(isinstance(v, str) for v in option.values()):
        raise TypeError(f"{name} must be a text, or a dict with a text for each indicator.")
    if None in keys:
        raise ValueError(f"These estimates have one value for each area: pass one text as {name}.")
    if unknown := [key for key in option if key not in keys]:
        raise ValueError(f"{name} names {few(unknown)}, and the indicators are {few(keys, 12)}.")
    return dict(option)


def _display(
    estimates: Tabulated,
    values: Floats,
    name: str,
    of_data: bool,
    title: str | None,
    unit: str | None,
    language: str,
) -> Display:
    settings, values = estimates.settings, values[np.isfinite(values)]
    # An area-level model of a column "gini" estimates a Gini index.
    kind = "" if of_data else name
    named = name if of_data else _response(estimates) if kind == "" else ""
    if named in _POVERTY - {"index", "incidence"} or _INEQUALITY.fullmatch(named):
        name = kind = named
    total = bool(settings.get("total")) or settings.get("proportions") is False or kind == "total"
    if unit is None:
        within = len(values) > 0 and values.min() >= 0 and values.max() <= 1
        index = _INEQUALITY.fullmatch(kind) or _QUANTILE.fullmatch(kind) or kind == "index"
        unit = "%" if (within or kind in _POVERTY) and not (total or index) else ""
    percent = unit.strip() == "%"
    prefix, suffix = _around("" if percent else unit)
    mean = kind in {"", "mean", *_HEADCOUNTS} or kind.startswith("band_")
    welfare = "poverty_line" in settings and (kind == "mean" or _QUANTILE.fullmatch(kind))
    return Display(
        _title(estimates, name, kind, total, language) if title is None else title,
        percent,
        prefix,
        suffix,
        _digits(values * (100 if percent else 1), percent),
        "sum" if total else "average" if mean or kind in _DEPTHS else None,
        not total and (kind in _HEADCOUNTS or (mean and percent)),
        None if total else "high" if kind in _POVERTY else "low" if welfare else None,
    )


def _around(unit: str) -> tuple[str, str]:
    """What stands before and after a number."""
    before, place, after = unit.partition("{}")
    return (before, after) if place else ("", f"\u00a0{unit}" if unit else "")


def _response(estimates: Tabulated) -> str:
    name = getattr(getattr(estimates.results, "model", None), "endog_names", None)
    return name if isinstance(name, str) else ""


def _title(estimates: Tabulated, name: str, kind: str, total: bool, language: str) -> str:
    said = words(language)
    response = _readable(_response(estimates))
    if not name:
        return response or said["estimate"]
    if total and kind in _POVERTY | {"mean"}:
        known = said["number_poor"] if kind in _HEADCOUNTS else None
        what = response if kind == "mean" and response else said[f"indicator.{kind}"]
        return known or f"{what} ({said['indicator.total'].lower()})"
    if response and kind in ("mean", "median"):
        return f"{response} ({said[f'indicator.{kind}'].lower()})"
    return said.get(f"indicator.{kind}", _readable(name))


def _readable(name: str) -> str:
    """A column's name as words. Any other text is left as it was written."""
    return name.replace("_", " ").capitalize() if re.fullmatch("[a-z][a-z0-9_]*", name) else name


def _digits(values: Floats, percent: bool) -> int:
    """Decimals that give a typical value three digits, or two for a percentage under 10."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 1
    leading = int(np.floor(np.log10(np.median(sizes))))
    digits = max(1, 1 - leading) if percent else 2 - leading
    # Values that lie close together need more, to be told apart.
    if spread := float(np.subtract(*np.quantile(values, [0.9, 0.1]))):
        digits = max(digits, min(digits + 3, -int(np.floor(np.log10(spread)))))
    return int(np.clip(digits, 0, 18))
