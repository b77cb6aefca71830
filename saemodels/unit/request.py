"""What a unit-level prediction is asked for, and what can be said of it before any work."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saemodels.census.layout import Layout
from saemodels.census.sources import Source
from saemodels.indicators import Entropy, Indicators
from saemodels.intake.kinds import Frame
from saemodels.prediction.predictor import Estimands, Report
from saemodels.unit.fit import UnitFit
from saemodels.unit.specification import UnitModel


@dataclass(frozen=True)
class Query:
    """The model's own options. ``source`` is a census, and ``means`` another table of means."""

    indicators: Indicators
    source: Source | None
    means: Frame | None
    own_population: bool
    weights: str | None
    draws: int
    estimator: str
    bootstrap: str
    where: str | None = None
    misfit: str = "auto"
    by: Hashable | pd.Series = None

    @property
    def as_read(self) -> bool:
        """Whether the domains and weights are those that the model reads a population for."""
        return all(option is None for option in (self.weights, self.by, self.where))


def no_census(model: UnitModel) -> str:
    """Why there are no census rows."""
    if model.population_means is not None:
        return (
            "population_means describe whole areas, counted in units. For other weights or a "
            "subpopulation, build the model with census rows as population=."
        )
    if model._layout is None:
        return "The model has no population. Pass population= to it, or a census as exog=."
    return "This needs the census, which is never saved. Pass it again as exog=."


def estimands(model: UnitModel, fit: UnitFit, layout: Layout, indicators: Indicators) -> Estimands:
    bounds, own = indicators.each("bounds").astype(float), indicators.each("in_units")
    bounds[own] = model.response_bounds or fit.transform.bounds
    return Estimands(
        layout.labels,
        pd.Index(indicators.names, name="indicator"),
        layout.in_sample(len(model.areas)),
        bounds[:, 0],
        bounds[:, 1],
        indicators.each("additive"),
        layout.size if layout.counted else None,
        known=np.bincount(layout.domain, layout.weight) == 0,
    )


def describe_lines(model: UnitModel, fit: UnitFit, indicators: Indicators, report: Report) -> None:
    """Record the lines. One in other units than the response makes everyone poor, or no one."""
    for member in indicators.members:
        if hasattr(member, "power"):
            report.settings["poverty_line"] = member.lines[0]
        elif member.lines:
            report.settings["band_limits"] = list(member.lines)
        if isinstance(member, Entropy) and (fit.transform.bounds[0] < 0 or model.has_zeros):
            report.note(f"{member.names[0]} leaves out values of 0 or less.")
        for line in member.lines if model.endog is not None else ():
            low, high = model.endog.min(), model.endog.max()
            if not isinstance(line, str) and not low - 0.9 * abs(low) <= line <= high + 9 * abs(
                high
            ):
                report.caution(
                    f"The line {line:,g} is far outside the survey's {model.endog_names}, "
                    f"which runs from {low:,g} to {high:,g}. Give it in the same units: use "
                    "transform= rather than a function in the formula, and ShareOfMedian for "
                    "a relative line."
                )
