"""The survey's indicators less the model's for the same units, and the same were the model true."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from saemodels.survey.beside_model import DirectByDomain
from saemodels.tools.arrays import Floats
from saemodels.unit.engine import Refits, Resampling
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.law import BLOCK, Law
from saemodels.unit.misfit.probes import Probes
from saemodels.unit.misfit.scales import Scales

_STREAM = 6
_REAL_PAIRS, _SYNTHETIC_PAIRS = 32, 8


@dataclass(frozen=True)
class SurveyDepartures:
    """In units of ``scales``, as (surveys, domains, columns). The real survey comes first.

    ``found`` is NaN where a domain has no sample. ``probes`` is (surveys, probes).
    """

    found: Floats
    probes: Floats
    shape_scores: Floats
    scales: Scales
    #: Each domain's effective number of units, and its real survey's expected values.
    sizes: Floats
    expected: Floats
    #: By column, how many times the replicates' variance the real survey's noise has.
    inflation: Floats
    #: The real survey's departures from what the model expects of areas without a sample.
    with_effects: Floats | None = None

    def as_noisy_as(self, other: "SurveyDepartures") -> "SurveyDepartures":
        """With the noise of other replicates."""
        own, others = (x.found[1:].var(axis=0, ddof=1) * x.sizes[:, None] for x in (self, other))
        ratio = np.nansum(others, axis=0) / np.maximum(np.nansum(own, axis=0), 1e-300)
        return replace(self, inflation=np.where(ratio > 0, ratio, 1))


@dataclass(frozen=True)
class Comparison:
    """Compares surveys with their fits, in the domains of ``direct``.

    A ``synthetic`` comparison takes the survey's areas as unsampled.
    """

    direct: DirectByDomain
    resampling: Resampling
    probes: Probes | None
    synthetic: bool = False

    @cached_property
    def _everyone(self) -> Cells:
        """The survey's units as if in unsampled clusters, as most of the population's are."""
        survey = self.resampling.engine.survey
        units = replace(survey.units, area=survey.units.area + self.synthetic * len(survey.counts))
        return units if units.cluster is None else replace(units, cluster=-1 - units.cluster)

    @cached_property
    def _units(self) -> Cells:
        return replace(self._everyone.take(self.direct.rows), columns=self.direct.columns)

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        direct = self.direct
        shares = direct.weights / direct.totals[direct.domain]
        entries = shares, (direct.domain, np.arange(len(shares)))
        return sparse.csr_array(entries, (direct.count, len(shares)))

    def _exact(self, law: Law) -> Floats:
        exact, found = self.direct.indicators.part(exact=True), []
        step = max(1, BLOCK // 4 // (len(self._units) * law.breadth))
        for start in range(0, len(law), step):
            terms = exact.terms.by_unit(law[start : start + step].marginals(self._units))
            found.append(np.array([self._averaging @ term for term in terms]).T)
        return exact.from_terms(np.concatenate(found))

    def _simulated(self, law: Law, pairs: int, rng: np.random.Generator) -> Floats:
        """The other indicators in pairs of surveys from each fit, (pairs, fits, domains, names)."""
        others = replace(self.direct, indicators=self.direct.indicators.part(exact=False))
        units = self._everyone
        together = max(1, min(pairs, BLOCK // (len(units) * len(law))))
        found = []
        for start in range(0, pairs, together):
            values = law.draw(units, 2 * min(together, pairs - start), rng)
            own = others(values.reshape(-1, len(units)))
            found.append(own.reshape(len(law), -1, 2, *own.shape[1:]).mean(axis=2))
        return np.concatenate(found, axis=1).swapaxes(0, 1)

    def compared(self, law: Law, values: Floats, pairs: int, key: int) -> tuple[Floats, ...]:
        """Direct and expected values, the variance of simulating those, and probes."""
        exact, direct = self.direct.indicators.exact, self.direct(values)
        expected, variance = np.zeros((2, *direct.shape))
        if exact.any():
            expected[..., exact] = self._exact(law)
        if not exact.all():
            found = self._simulated(law, pairs, self.resampling.run.stream(_STREAM, key))
            with np.errstate(invalid="ignore"):
                expected[..., ~exact] = found.mean(axis=0)
                variance[..., ~exact] = found.var(axis=0, ddof=1) / pairs
        probes = np.empty((len(values), 0)) if self.probes is None else self.probes(law, values)
        return direct, expected, variance, probes

    def _replicates(self, task: tuple[int, int]) -> tuple[Floats, ...]:
        block: Refits = self.resampling.block(task)
        assert block.values is not None
        return self.compared(block.law, block.values, 2, 1 + task[0])

    def with_effects(self, law: Law, values: Floats, found: SurveyDepartures) -> SurveyDepartures:
        synthetic = replace(self, probes=None, synthetic=True)
        direct, expected, *_ = synthetic.compared(law.rough(), values, _SYNTHETIC_PAIRS, 0)
        with np.errstate(all="ignore"):
            return replace(
                found, with_effects=(direct - expected)[0] / found.scales(found.expected)
            )

    def departures(self, law: Law, values: Floats, scales: Scales) -> SurveyDepartures:
        """Those of the real survey's ``values`` under its ``law``, and of the replicates."""
        blocks = [
            self.compared(law, values, _REAL_PAIRS, 0),
            *self.resampling.map(self._replicates),
        ]
        direct, expected, variance, probes = map(np.concatenate, zip(*blocks, strict=True))
        totals, weights = self.direct.totals, self.direct.weights
        squares = np.bincount(self.direct.domain, weights**2, len(totals))
        sizes = totals**2 / np.where(squares > 0, squares, 1)
        usable = np.isfinite(direct[0] - expected[0]) * sizes[:, None]
        with np.errstate(all="ignore"):
            typical = (usable * np.where(usable > 0, expected[0], 0)).sum(axis=0) / usable.sum(
                axis=0
            )
            scales = replace(scales, typical=typical)
            units = scales(expected)
            found, variance = (direct - expected) / units, variance / units**2
            lost = ~np.isfinite(found + variance)
            found[lost], variance[lost] = 0, 0
            # The replicates' expected values are simulated only a few times each.
            real_part = 1 - variance[1:].sum(axis=0) / (found[1:] ** 2).sum(axis=0)
            found[1:] *= np.sqrt(np.clip(np.nan_to_num(real_part, nan=1), 0.25, 1))
        found[:, lost[0]] = np.nan
        shape = np.empty(0) if self.probes is None else self.probes.shape_scores(law, values)
        return SurveyDepartures(
            found, probes, shape, scales, sizes, expected[0], np.ones(len(typical))
        )
