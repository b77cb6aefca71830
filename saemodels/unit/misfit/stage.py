"""The misfit of some of a prediction's indicators, carried to its domains."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from saemodels.tools.arrays import Floats, Ints
from saemodels.unit.misfit import evidence
from saemodels.unit.misfit.departures import SurveyDepartures
from saemodels.unit.misfit.posterior import MisfitPosterior, caution_for
from saemodels.unit.misfit.scales import Scales
from saemodels.unit.misfit.selection import Selection

# Where a departure is a rare event, replicates may never show one.
_LEAST_NOISE = 0.2


@dataclass(frozen=True)
class Bias:
    """The model's indicator over the survey's, less 1, with its standard error and p-value."""

    relative: float
    error: float
    pvalue: float


@dataclass(frozen=True)
class ColumnMisfit:
    """``chance`` is that of there being any misfit, and ``selection_chance`` of its selection."""

    position: int
    posterior: MisfitPosterior
    chance: float
    bias: Bias
    selection: Selection | None
    selection_chance: float


def _with_least_noise(found: Floats, sizes: Floats) -> Floats:
    """With each area's replicates about as noisy, at the least, as a small part of the others'."""
    noise = (found[1:] ** 2).mean(axis=0)
    least = _LEAST_NOISE * (noise * sizes).mean() / sizes
    signs = np.where(np.arange(len(found) - 1) % 2, 1.0, -1.0)[:, None]
    turned = signs * np.where(np.arange(len(sizes)) % 2, 1.0, -1.0)
    return np.vstack([found[0], found[1:] + turned * np.sqrt(np.maximum(least - noise, 0))])


def _columns(
    departures: SurveyDepartures, sizes: Floats, correcting: bool
) -> Iterator[ColumnMisfit]:
    probes = departures.probes, departures.shape_scores
    overall = [evidence.residual_pvalue(*probes)] if departures.probes.size else []
    units, expected = departures.scales(departures.expected), departures.expected
    for position in range(expected.shape[1]):
        found = departures.found[..., position]
        # An indicator that cannot vary, such as the Gini of one unit, tells nothing.
        used = np.flatnonzero((found**2).mean(axis=0) > 1e-20)
        if not len(used) or not found[1:, used].any():
            continue
        found = _with_least_noise(found[:, used], departures.sizes[used])
        scales = departures.scales
        caution = caution_for(correcting, scales.additive[position], scales.rates[position])
        noisy = np.vstack([found[0], found[1:] * np.sqrt(departures.inflation[position])])
        posterior = MisfitPosterior.of(noisy, used, len(expected), caution)
        own = evidence.indicator_pvalue(found)
        chance = evidence.chance_of_misfit(caution.level, own, *overall)
        (bias, error), unit = posterior.raw_bias, units[used, position].mean()
        with np.errstate(all="ignore"):
            survey = np.abs(expected[used, position].mean() + unit * bias)
            pvalue = 2 * special.stdtr(len(found) - 1, -np.abs(bias) / np.float64(error))
            said = Bias(float(-unit * bias / survey), float(unit * error / survey), float(pvalue))
        selection, selection_chance = None, 0.0
        if departures.with_effects is not None:
            selection = Selection.of(departures.with_effects[:, position], departures.sizes, sizes)
        if selection is not None:
            selection_chance = max(
                chance, evidence.chance_of_misfit(caution.level, selection.pvalue)
            )
        yield ColumnMisfit(position, posterior, chance, said, selection, selection_chance)


@dataclass(frozen=True)
class Misfit:
    """``columns`` are its indicators' places among all. ``carry`` takes the areas in which it was
    found to the published domains, by their shares of units that were not observed."""

    each: list[ColumnMisfit]
    scales: Scales
    columns: Ints
    carry: sparse.csr_array

    @classmethod
    def of(
        cls,
        departures: SurveyDepartures,
        columns: Ints,
        carry: sparse.csr_array,
        sizes: Floats,
        correcting: bool,
    ) -> "Misfit":
        """``sizes`` are those of the areas in the population."""
        return cls(list(_columns(departures, sizes, correcting)), departures.scales, columns, carry)

    @property
    def found(self) -> bool:
        return any(column.chance + column.selection_chance > 0 for column in self.each)

    def correction(self, estimates: Floats) -> Floats:
        """The expected misfit of these estimates, (domains, columns)."""
        mean = np.zeros(estimates.shape)
        for column in self.each:
            mean[:, column.position] = column.chance * (self.carry @ column.posterior.mean)
        return mean * self.scales(estimates)

    def draw(
        self, estimates: Floats, applied: Floats | None, replicates: Ints, rng: np.random.Generator
    ) -> Floats:
        """The misfit in these replicates, around the correction that was ``applied``, if any."""
        scores, others = rng.standard_normal((2, len(replicates), 1 + self.carry.shape[1]))
        drawn = np.zeros((len(replicates), *estimates.shape))
        for column in self.each:
            posterior, chance = column.posterior, column.chance
            own = posterior.draw(replicates, scores)
            if applied is not None:
                # The variance, around its mean, of what is this misfit or else is none.
                own -= (1 - np.sqrt(1 - chance)) * posterior.mean
            own *= np.sqrt(chance)
            if column.selection is not None:
                own += np.sqrt(column.selection_chance) * column.selection.draw(others)
            drawn[..., column.position] = (self.carry @ own.T).T
        # Signs alternate, so that an interval stays around its estimate.
        drawn *= np.where(replicates % 2, -1.0, 1.0)[:, None, None] * self.scales(estimates)
        return drawn if applied is None else drawn + applied
