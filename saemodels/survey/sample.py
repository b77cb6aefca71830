"""From a frame and the options that describe its design, to checked arrays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.base.model import source_notes
from saemodels.intake.columns import as_frame, describe, empty_rows, has_column, numeric, per_row
from saemodels.intake.kinds import Frame, PerRow
from saemodels.intake.labels import factorize_labels, sorted_labels
from saemodels.intake.missing_codes import warn_of_missing_codes
from saemodels.intake.where import evaluate_column, read_where
from saemodels.survey.variance import Domains, SamplingDesign, Stage, cross, ratio
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import choose

#: What errors call the option ``column``.
VARIABLE = "the variable"


class SurveyRecords:
    """The rows of a survey, less the wholly empty ones, from which per-row options are read."""

    def __init__(self, data: Frame) -> None:
        self.frame = as_frame(data, "The data")
        self.filled = ~empty_rows(self.frame)
        if not self.filled.any():
            raise ValueError("The data have no rows. Check that the file was read as meant.")
        self.index = self.frame.index[self.filled]
        self.notes = source_notes(self.frame)

    def series(self, option: Any, name: str) -> pd.Series:
        if isinstance(option, int) and has_column(self.frame, option):
            option = self.frame[option]
        elif isinstance(option, str) and not has_column(self.frame, option):
            # Bare arithmetic is left out, since "income-2020" is more likely a misspelt name.
            if wrapped := re.fullmatch(r"I\((.+)\)", option.strip()):
                option = evaluate_column(wrapped[1], self.frame, name)
            elif re.search(r"[<>]|[=!]=| in [\[(]", option):
                option = evaluate_column(option, self.frame, name)
        values = per_row(option, self.frame, name)
        return values if self.filled.all() else values[self.filled]

    def numbers(self, option: Any, name: str, rows: Bools | None = None) -> Floats:
        """The option's numbers. Outside ``rows`` they are missing, whatever the column holds."""
        values, what = self.series(option, name), describe(option, name)
        if rows is None or rows.all():
            return numeric(values, what)
        numbers = np.full(len(rows), np.nan)
        numbers[rows] = numeric(values[rows], what)
        return numbers

    def subpopulation(self, where: PerRow | None, weights: Floats) -> Bools:
        """The rows that have a weight and that ``where`` picks."""
        counted = self.filled.copy()
        counted[self.filled] = weights > 0
        inside = read_where(where, self.frame, counted=counted)[self.filled]
        if where is not None and not inside.any():
            raise ValueError(
                "where picks no row that has a weight. Check the values that it compares with."
            )
        return inside

    def tell(self, message: str, rows: Bools | None = None) -> None:
        """Warn and note. Only the warning names rows, since notes are published and saved."""
        note = f"{message}."
        if note not in self.notes:
            warn(note if rows is None else f"{message} ({few(self.index[rows])}).", DataWarning)
            self.notes.append(note)

    def check_codes(self, values: Floats, what: str) -> None:
        """Warn of, and note, values that look like codes for "missing"."""
        if (note := warn_of_missing_codes(values, what)) is not None:
            self.notes.append(note)

    def labels(self, option: Any, name: str) -> tuple[Ints, pd.Index]:
        """Sorted labels, with the code -1 where missing. No option gives all rows one label."""
        if option is None:
            return np.zeros(len(self.index), dtype=np.intp), pd.Index(["all"], name=name)
        codes, labels = sorted_labels(self.series(option, name), describe(option, name))
        return codes, labels.rename(name if labels.name is None else labels.name)

    def listed(self, option: Any) -> list[Any]:
        """An option that is one column or a list of them, as a list."""
        if option is None:
            return []
        if not isinstance(option, list | tuple):
            return [option]
        names = (np.ndim(item) > 0 or has_column(self.frame, item) for item in option)
        return list(option) if len(option) != len(self.frame) or all(names) else [option]

    def groups(self, option: Any, name: str) -> tuple[Ints, pd.Index]:
        """The combinations of one or more columns, which every row must have."""
        parts = []
        for item in self.listed(option) or [None]:
            parts.append(self.labels(item, name))
            self.refuse(parts[-1][0] < 0, f"{describe(item, name)} is missing", "Fill it in")
        if len(parts) == 1:
            return parts[0]
        codes = parts[0][0]
        for other, labels in parts[1:]:
            codes = np.unique(codes * len(labels) + other, return_inverse=True)[1]
        rows = representatives(codes)
        return codes, pd.MultiIndex.from_arrays([labels[c[rows]] for c, labels in parts])

    def refuse(self, rows: Bools, problem: str, remedy: str) -> None:
        if rows.any():
            where = few(self.index[rows])
            raise ValueError(f"{problem} in {count(rows.sum(), 'row')} ({where}). {remedy}.")

    def weights(self, option: Any, name: str = "weights") -> Floats:
        values = self.numbers(option, name)
        self.refuse(
            ~(values >= 0),
            f"{describe(option, name)} is missing or negative",
            "Give every row a weight, with 0 for one that is not to count",
        )
        return values

    def spread(self, values: Floats) -> Floats:
        """Values for the filled rows, back in the shape of the frame."""
        full = np.full((len(self.frame), *values.shape[1:]), np.nan)
        full[self.filled] = values
        return full


def representatives(codes: Ints) -> Ints:
    """One row of each code."""
    rows = np.empty(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def read_design(
    survey: SurveyRecords,
    weights: PerRow | None,
    strata: PerRow | None,
    clusters: PerRow | None,
    fpc: PerRow | None,
    lonely: str,
) -> tuple[SamplingDesign, Floats]:
    """The stages of the design, and the weights: those given, or else those that fpc implies."""
    lonely = choose("lonely", lonely, ("raise", "center", "certainty"))
    units, corrections = survey.listed(clusters), survey.listed(fpc)
    if len(corrections) > len(units) + 1:
        raise ValueError(
            f"fpc has {len(corrections)} stages, and clusters {len(units)}. "
            "Give one fpc for each column of clusters, and at most one more for the rows."
        )
    if len(corrections) > len(units) or not units:
        units.append(None)
    parent, labels = survey.groups(strata, "strata")
    stages: list[Stage] = []
    reach = np.ones(len(labels))
    # Past the first stage without a correction, the variance already holds all later ones.
    for number, option in enumerate(units[: len(corrections) + 1]):
        unit, stratum, own = _nest(survey, option, parent)
        drawn = np.bincount(stratum)
        fraction: Floats = np.zeros(len(labels))
        if number < len(corrections):
            fraction = _fraction(survey, corrections[number], parent, drawn, labels)
        alone = (drawn == 1) & (fraction < 1) & (reach > 0)
        if alone.any():
            _report_lonely(survey, labels[alone], number, lonely)
        weight = np.where(alone & (lonely == "certainty"), 0, reach)
        stages.append(Stage(unit, stratum, drawn, fraction, weight))
        parent, labels, reach = unit, own, (reach * fraction)[stratum]
    if len(corrections) == len(units) and len(stages[-1].stratum) < len(parent):
        survey.notes.append(
            "The variances assume that the clusters of the last stage were fully enumerated. If "
            "rows were sampled within them, give fpc one more entry for that stage."
        )
    if weights is not None:
        values = survey.weights(weights)
    else:
        values = np.ones(len(parent))
        for stage in stages[: len(corrections)]:
            values /= np.where(stage.fraction > 0, stage.fraction, 1)[stage.stratum][stage.unit]
    return SamplingDesign(tuple(stages)), values


def _nest(survey: SurveyRecords, option: Any, parent: Ints) -> tuple[Ints, Ints, pd.Index]:
    """Each row's unit, and each unit's stratum and label. Labels may repeat between strata."""
    if option is None:
        return np.arange(len(parent)), parent, survey.index
    what = describe(option, "clusters")
    codes, labels = factorize_labels(survey.series(option, "clusters"), what)
    survey.refuse(codes < 0, f"{what} is missing", "Fill it in")
    unit, stratum, own = cross(parent, codes)
    return unit, stratum, labels[own]


def _fraction(
    survey: SurveyRecords, option: Any, parent: Ints, drawn: Ints, labels: pd.Index
) -> Floats:
    what, values = describe(option, "fpc"), survey.numbers(option, "fpc")
    meaning = "Give the number of units in the population, or the fraction sampled"
    survey.refuse(~(values >= 0), f"{what} is missing or negative", meaning)
    given = values[representatives(parent)]
    differs = np.abs(values - given[parent]) > 1e-9 * values
    if differs.any():
        raise ValueError(
            f"{what} varies within {few(labels[np.unique(parent[differs])])}. It must be the same "
            "throughout a stratum, or at a later stage throughout a cluster: check strata=."
        )
    if given.max() <= 1:
        return given
    if (given < drawn).any():
        raise ValueError(
            f"{what} is below the number of units sampled in {few(labels[given < drawn])}. "
            f"{meaning}, in the same way in every row."
        )
    return ratio(drawn.astype(float), given)


def _report_lonely(survey: SurveyRecords, labels: pd.Index, stage: int, lonely: str) -> None:
    where = f"Only one unit was drawn in the {'clusters' if stage else 'strata'} {few(labels)}"
    if lonely == "raise":
        raise ValueError(
            f"{where}, so their variance cannot be estimated. Merge them with others, or pass "
            'lonely="center", which errs on the high side, or lonely="certainty" if those units '
            "were sure to be drawn."
        )
    if stage:
        # A cluster may be one household, which the notes must not name.
        where = f"Only one unit was drawn in {count(len(labels), 'cluster')}"
    effect = "errs on the high side" if lonely == "center" else "is taken as 0"
    survey.notes.append(f"{where}; their variance {effect}.")


@dataclass(frozen=True)
class DomainSample:
    """The rows that count, in their areas. ``rows`` and ``kept`` mark them among the survey's."""

    domains: Domains
    survey_areas: pd.Index
    kept: Bools
    values: dict[str, Floats]
    rows: Bools

    @property
    def areas(self) -> pd.Index:
        return self.survey_areas[self.kept]


def read_sample(
    survey: SurveyRecords,
    design: SamplingDesign,
    weights: Floats,
    area: PerRow | None,
    columns: Mapping[str, Any],
    missing: str,
    inside: Bools,
) -> DomainSample:
    """Read the areas and the numeric ``columns`` of the rows ``inside`` the subpopulation.

    Other rows, and dropped ones, stay a part of the design.
    """
    codes, areas = survey.labels(area, "area")
    values = {n: survey.numbers(o, n, inside) for n, o in columns.items() if o is not None}
    gaps = {describe(columns[name], name): np.isnan(v) for name, v in values.items()}
    rows = without_gaps(survey, inside, gaps | {describe(area, "area"): codes < 0}, missing)
    for name in (VARIABLE, "denominator"):
        if name in values:
            survey.check_codes(values[name], describe(columns[name], name))
    lost = codes[inside & ~rows & (codes >= 0)]
    complete = np.bincount(lost, minlength=len(areas)) == 0
    if not rows.all():
        design, codes, weights = design.take(rows), codes[rows], weights[rows]
        values = {name: v[rows] for name, v in values.items()}
        kept = np.bincount(codes, minlength=len(areas)) > 0
        if not kept.all():
            which = "No row of the subpopulation" if (~inside).any() else "No row"
            survey.tell(f"{which} with a value and a weight is left in {few(areas[~kept])}")
        codes, complete = (np.cumsum(kept) - 1)[codes], complete[kept]
    else:
        kept = np.ones(len(areas), dtype=bool)
    return DomainSample(Domains(design, codes, weights, complete), areas, kept, values, rows)


def without_gaps(
    survey: SurveyRecords, rows: Bools, gaps: Mapping[str, Bools], missing: str
) -> Bools:
    """The rows less those that lack one of the named things, which ``missing`` must allow."""
    drop = choose("missing", missing, ("raise", "drop")) == "drop"
    for what, gap in gaps.items():
        gap = gap & rows
        if not drop:
            remedy = 'Fill it in, or pass missing="drop" to leave those rows out'
            survey.refuse(gap, f"{what} is missing", remedy)
        elif gap.any():
            survey.tell(f"Dropped {count(gap.sum(), 'row')} where {what} is missing", gap)
        rows = rows & ~gap
    if not rows.any():
        raise ValueError("No row has both a value and a weight above 0. Check the columns.")
    return rows


def where_setting(where: PerRow | None) -> dict[str, str]:
    """How the settings record a subpopulation, without its rows."""
    if where is None:
        return {}
    return {"where": where if isinstance(where, str) else "given for each row"}
