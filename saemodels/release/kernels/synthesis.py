"""New records for the real clusters, with each area's effect set to keep its mean."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from saemodels.release.kernels.axes import Axis, make_axes, normaliser
from saemodels.release.kernels.latent import fit_latent
from saemodels.release.kernels.masking import group_means
from saemodels.tools.arrays import Bools, Floats, Ints

_ROUNDS = 8
_HALVINGS = 14
_WIDEST_SHIFT = 3.0
_SWAP_BLOCKS, _SWAPS_IN_BLOCK = 16, 50
# Poverty rates are shares below a line, so areas of some size keep such shares too.
_CUTS, _LEAST_FOR_CUTS = (0.05, 0.1, 0.2, 0.3, 0.5, 0.75), 15
_REDRAWS = 300
# A record that is refused this often is drawn from ever wider around its cluster.
_PATIENCE = 50


@dataclass(frozen=True)
class Setting:
    """The records' places and weights, and how much of the areas' differences to keep.

    An area with fewer than ``least`` answers to a question is not held to them.
    """

    regions: Ints
    areas: Ints
    clusters: Ints
    weights: Floats
    keep: float
    least: int

    def means(self, values: Floats, asked: Bools, weights: Floats | None = None) -> Floats:
        weights = self.weights if weights is None else weights
        return group_means(np.where(asked, values, 0), self.areas, weights * asked)

    def spreads(self, scores: Floats, asked: Bools) -> Floats:
        centred = scores - self.means(scores, asked)[self.areas]
        return np.sqrt(self.means(centred**2, asked))

    def blurred(self, values: Floats, asked: Bools, rng: np.random.Generator) -> Floats:
        """The areas' means, moved toward their regions' and given noise to make up for it."""
        weights, values = self.weights * asked, np.where(asked, values, 0)
        regional = group_means(values, self.regions, weights)[self.regions]
        own = self.means(values, asked)
        variance = group_means((values - own[self.areas]) ** 2, self.regions, weights)
        totals = np.maximum(np.bincount(self.areas, weights), 1e-300)
        error = np.sqrt(np.bincount(self.areas, weights**2 * variance[self.regions])) / totals
        noise = np.sqrt(1 - self.keep**2) * error * rng.standard_normal(len(own))
        target = self.keep * own + (1 - self.keep) * self.means(regional, asked) + noise
        for _ in range(10):
            target = target + np.average(own - target, weights=totals)
            target = np.clip(target, values[asked].min(), values[asked].max())
        return target


class _Dial:
    """Takes one axis from latent draws to values, with a shift and a stretch for each area."""

    def __init__(
        self, axis: Axis, real: Floats, setting: Setting, rng: np.random.Generator
    ) -> None:
        self.axis, self.setting = axis, setting
        self.held = np.bincount(setting.areas, axis.asked) >= setting.least
        self.target = setting.blurred(axis.values, axis.asked, rng)
        self.unit = float(np.nanstd(axis.values)) or 1.0
        self.luck = rng.random(len(self.held))
        self.spread = None
        self.cuts: list[tuple[float, Floats, float]] = []
        self.large = self.held & (np.bincount(setting.areas, axis.asked) >= _LEAST_FOR_CUTS)
        if axis.outcome is None:
            squares = (real - setting.means(real, axis.asked)[setting.areas]) ** 2
            self.spread = np.sqrt(setting.blurred(squares, axis.asked, rng))
            for cut in np.unique(np.quantile(axis.values[axis.asked], _CUTS, method="lower")):
                below = (axis.values <= cut).astype(float)
                if unit := float(below[axis.asked].std()):
                    self.cuts.append((cut, setting.blurred(below, axis.asked, rng), unit))
        self.shift, self.stretch = np.zeros(len(self.held)), np.ones(len(self.held))
        self.knots = (np.array([-50.0, 50.0]),) * 2

    def values(self, scores: Floats, areas: Ints) -> Floats:
        return self._decode(self.stretch[areas] * scores + self.shift[areas])

    def gaps(self, values: Floats, asked: Bools, areas: Ints) -> list[Floats]:
        """How far each value is from its area's targets, standardised."""
        large = asked & self.large[areas]
        return [
            (values - self.target[areas]) * (asked & self.held[areas]) / self.unit,
            *(((values <= cut) - target[areas]) * large / unit for cut, target, unit in self.cuts),
        ]

    def _decode(self, scores: Floats) -> Floats:
        numeric = self.axis.outcome is None
        return self.axis.decode(np.interp(scores, *self.knots) if numeric else scores)

    def tune(self, scores: Floats, asked: Bools, weights: Floats) -> None:
        setting, areas = self.setting, self.setting.areas
        held = self.held & (np.bincount(areas, asked) > 1)
        if not held.any():
            return
        if self.spread is not None:
            now = (self.stretch[areas] * scores + self.shift[areas])[asked]
            self.knots = normaliser(now)
            stretch = self.spread / np.maximum(setting.spreads(scores, asked), 1e-9)
            self.stretch = np.where(held, np.clip(stretch, 0.5, 2), 1)
        start = (1 - self.stretch) * setting.means(scores, asked)
        scores = self.stretch[areas] * scores

        def gap(shift: Floats) -> Floats:
            return setting.means(self._decode(scores + shift[areas]), asked, weights) - self.target

        low, high = start - _WIDEST_SHIFT, start + _WIDEST_SHIFT
        # Where a range of shifts meets the target, as one of 0, take the one nearest to no shift.
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            found = gap(middle)
            short = np.where(np.abs(found) < 1e-12, middle < start, found < 0)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        # A count cannot meet its target exactly, so it is rounded up or down at random.
        under, over = -gap(low), gap(high)
        self.shift = np.where(held, np.where(self.luck * (under + over) < under, high, low), 0)


@dataclass(frozen=True)
class _Decoder:
    """Takes latent draws to records, axis by axis."""

    dials: list[_Dial]
    defaults: Floats
    areas: Ints

    def __call__(
        self, scores: Floats, rows: Ints, tuning_weights: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The records, and how far each is from its area's targets."""
        drawn, areas = np.tile(self.defaults, (len(rows), 1)), self.areas[rows]
        open_, gaps = np.ones(drawn.shape, dtype=bool), []
        for dial, own in zip(self.dials, np.ascontiguousarray(scores.T), strict=True):
            column, outcome = dial.axis.column, dial.axis.outcome
            asked = open_[:, column].copy()
            if tuning_weights is not None:
                dial.tune(own, asked, tuning_weights)
            values = dial.values(own, areas)
            settled = asked if outcome is None else asked & (values == 1)
            drawn[settled, column] = values[settled] if outcome is None else outcome
            open_[settled, column] = False
            gaps += dial.gaps(values, asked, areas)
        return drawn, np.column_stack(gaps)


def synthesise(
    table: Floats,
    categorical: list[bool],
    setting: Setting,
    refused: Callable[[Floats, Ints], Bools],
    weigh: Callable[[Floats], Floats],
    rng: np.random.Generator,
) -> tuple[Floats, Ints]:
    """A table like the real one, and the rows for which no acceptable record was found.

    ``refused`` judges candidates for the given rows, and ``weigh`` gives a table's weights.
    """
    axes, defaults = make_axes(table, categorical)
    lower, upper = (np.column_stack(side) for side in zip(*map(Axis.bounds, axes), strict=True))
    fit = fit_latent(lower, upper, (setting.regions, setting.areas, setting.clusters), rng)
    dials = [_Dial(axis, real, setting, rng) for axis, real in zip(axes, fit.scores.T, strict=True)]
    decode, everyone = _Decoder(dials, defaults, setting.areas), np.arange(len(table))
    scores = fit.centres + fit.residuals(len(table), rng)
    drawn = decode(scores, everyone)[0]
    # Redrawing moves the areas' means and tuning makes new copies, so the two take turns.
    for number in range(_ROUNDS):
        drawn, gaps = decode(scores, everyone, weigh(drawn))
        rows = everyone[refused(drawn, everyone)]
        settled = number > 0 and len(rows) <= len(table) / 500
        for attempt in range(_REDRAWS):
            if not len(rows):
                break
            wider = max(1, attempt / _PATIENCE)
            scores[rows] = fit.centres[rows] + wider * fit.residuals(len(rows), rng)
            drawn[rows], gaps[rows] = decode(scores[rows], rows)
            rows = rows[refused(drawn[rows], rows)]
        if len(rows):
            return drawn, rows
        if settled:
            break

    # What is still missed is made up by new draws, each taken only if it brings its area nearer.
    weights, sizes = weigh(drawn)[:, None], np.bincount(setting.areas)
    members, starts = np.argsort(setting.areas, kind="stable"), sizes.cumsum() - sizes
    missed = np.add.reduceat((weights * gaps)[members], starts)
    for _ in range(min(_SWAP_BLOCKS, 1 + sizes.max() // 4)):
        offers = members[starts + rng.integers(sizes, size=(_SWAPS_IN_BLOCK, len(sizes)))].ravel()
        trial, trial_gaps = decode(fit.centres[offers] + fit.residuals(len(offers), rng), offers)
        allowed = ~refused(trial, offers)
        for step in np.arange(len(offers)).reshape(_SWAPS_IN_BLOCK, -1):
            at = offers[step]
            after = missed + weights[at] * (trial_gaps[step] - gaps[at])
            better = allowed[step] & ((after**2).sum(axis=1) < (missed**2).sum(axis=1))
            missed[better] = after[better]
            drawn[at[better]], gaps[at[better]] = trial[step[better]], trial_gaps[step[better]]
    return drawn, rows
