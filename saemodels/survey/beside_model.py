"""The direct estimates that stand beside a unit-level model's, for the data and for replicates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from saemodels.indicators import Indicators, Known
from saemodels.survey.statistics import Statistic, is_custom, mean_of, ratio_of, statistics_of
from saemodels.survey.variance import Domains, SamplingDesign, Stage, cross, sums
from saemodels.tools.arrays import Floats, Ints


@dataclass(frozen=True)
class DirectByDomain:
    """The survey's ``rows``, of positive weight, that fall in ``count`` domains.

    ``clusters`` numbers each of those rows' cluster, if the survey has any.
    """

    indicators: Indicators
    rows: Ints
    domain: Ints
    count: int
    weights: Floats
    columns: Mapping[str, Floats]
    clusters: Ints | None = field(default=None, kw_only=True)

    def __call__(self, values: Floats) -> Floats:
        """The estimates of a block of surveys, (surveys, domains, names)."""
        own = values[:, self.rows]
        return self.indicators.by_area(own, self.domain, self.count, self.weights, self.columns)

    @property
    def totals(self) -> Floats:
        """Each domain's weight."""
        return sums(self.domain, self.weights, self.count)

    def weighted(self, weights: Floats) -> Self:
        """The same with other weights, one for each row of the survey."""
        return replace(self, weights=weights[self.rows])

    def grouped(self, codes: Ints) -> Self:
        """The same for groups of the domains."""
        return replace(self, domain=codes[self.domain], count=int(codes.max()) + 1)

    def linearised(self, values: Floats) -> Floats | None:
        """For indicators of which nothing else is known, the influence of each row on each."""
        return None

    def _variances(self, values: Floats, domains: Domains) -> Iterator[Statistic | None]:
        if (influence := self.linearised(values)) is not None:
            yield from (mean_of(None, column, domains) for column in influence.T)
            return
        for member in self.indicators.members:
            alone = Indicators((member,))
            if member.ratio_of:
                top, bottom = alone.terms.by_unit(Known(values, self.columns))
                found = ratio_of(top, bottom, domains)
                # A single unit in the denominator would claim an error of 0.
                several = domains.sum(1.0 * (bottom != 0)) > 1
                yield replace(found, variance=np.where(several, found.variance, np.nan))
            elif is_custom(member):
                yield None
            else:
                yield from statistics_of(alone, values, self.columns, domains)

    def errors(self, values: Floats) -> Floats:
        """One survey's standard errors, as if a domain's clusters were drawn with replacement."""
        found = np.full((self.count, len(self.indicators.names)), np.nan)
        if not len(self.rows):
            return found
        present, codes = np.unique(self.domain, return_inverse=True)
        clusters = np.arange(len(codes)) if self.clusters is None else self.clusters
        unit, stratum, _ = cross(codes, clusters)
        drawn = np.bincount(stratum)
        stage = Stage(unit, stratum, drawn, np.zeros(len(drawn)), np.ones(len(drawn)))
        domains = Domains(SamplingDesign((stage,)), codes, self.weights)
        for position, statistic in enumerate(self._variances(values[self.rows], domains)):
            if statistic is not None:
                found[present, position] = np.sqrt(np.where(drawn > 1, statistic.variance, np.nan))
        return found
