"""The direct estimates that stand beside a unit-level model's."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from saemodels.census.layout import Layout
from saemodels.indicators import Indicators
from saemodels.intake.columns import column, has_column
from saemodels.intake.labels import factorize_labels, match_labels
from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.fit import Units

if TYPE_CHECKING:
    from saemodels.unit.model import NestedErrorEBP


@dataclass(frozen=True)
class Direct:
    """The survey's ``rows`` that fall in ``count`` domains. ``model`` is there for its hook."""

    indicators: Indicators
    rows: Ints
    domain: Ints
    count: int
    units: Units
    model: "NestedErrorEBP | None"

    def __call__(self, values: Floats) -> Floats:
        """The estimates of a block of surveys, (surveys, domains, names)."""
        values, units = values[:, self.rows], self.units
        found = np.full((len(values), self.count, len(self.indicators.names)), np.nan)
        if self.model is None and len(self.rows):
            return self.indicators.by_area(
                values, self.domain, self.count, units.weights, units.columns
            )
        for rows in self._domains():
            if self.model is not None and units.weights[rows].any():
                own = units._take(rows)
                estimates = [self.model.evaluate(x[rows], own, self.indicators) for x in values]
                found[:, self.domain[rows[0]]] = np.reshape(estimates, (len(values), -1))
        return found

    def weighted(self, weights: Floats) -> "Direct":
        """The same with other weights, one for each row of the survey."""
        return replace(self, units=replace(self.units, weights=weights[self.rows]))

    def grouped(self, codes: Ints) -> "Direct":
        """The same for groups of the domains."""
        return replace(self, domain=codes[self.domain], count=int(codes.max()) + 1)

    def _domains(self) -> list[Ints]:
        order = np.argsort(self.domain, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.domain[order])) + 1)

    def _influence(self, values: Floats) -> Floats:
        units = self.units
        if self.model is None:
            return self.indicators.influence(values, self.domain, units.weights, units.columns)
        found = np.zeros((len(units), len(self.indicators.names)))
        for rows in self._domains():
            if units.weights[rows].any():
                own = self.model.influence(values[rows], units._take(rows), self.indicators)
                found[rows] = own - np.average(own, axis=0, weights=units.weights[rows])
        return found

    def errors(self, values: Floats) -> Floats:
        """Linearised standard errors of one survey, as if units were drawn with replacement."""
        found = np.full((self.count, len(self.indicators.names)), np.nan)
        if not len(self.rows):
            return found
        weights, domain = self.units.weights, self.domain
        influence = self._influence(values[self.rows])
        n, totals = (np.bincount(domain, x, self.count) for x in (weights > 0, weights))
        several = n > 1
        for position, linearised in enumerate(influence.T):
            squares = np.bincount(domain, (weights * linearised) ** 2, self.count)[several]
            found[several, position] = np.sqrt(squares * n[several] / (n[several] - 1))
        return found / np.where(several, totals, np.nan)[:, None]


@dataclass(frozen=True)
class SeveralDirect:
    """Direct estimators side by side, along the last axis."""

    estimators: list[Direct]

    def __call__(self, values: Floats) -> Floats:
        return np.concatenate([estimator(values) for estimator in self.estimators], axis=-1)


def survey_domains(model: "NestedErrorEBP", layout: Layout, by: object) -> Ints | None:
    """Each survey row's domain or -1; None if the survey cannot tell."""
    domain = layout.domain_of_areas(len(model.areas))[model.area_codes]
    if not (domain == -2).any():
        return domain
    if not (isinstance(by, str | tuple) and has_column(model.survey, by)):
        return None
    codes, labels = factorize_labels(column(model.survey, by, "the survey"), f"The survey's {by!r}")
    found = match_labels(labels, layout.labels, f"{by!r} in the survey", "the census")
    return np.where(domain == -1, -1, np.append(found, -1)[codes])
