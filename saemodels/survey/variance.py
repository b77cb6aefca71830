"""Design variances of all domains at once, from the stages of a design or from replicates.

An estimate enters as its *scores*: one value for each row, whose sum over the domain moves from
sample to sample as the estimate does.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from saemodels.tools.arrays import Bools, Floats, Ints


def cross(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """Number the distinct pairs. Returns each row's pair, and each pair's two members."""
    width = int(second.max()) + 1
    # Where the second fixes the first, as for clusters within areas, nothing needs sorting.
    owner = np.full(width, -1)
    owner[second] = first
    if (owner[second] == first).all():
        used = owner >= 0
        return (np.cumsum(used) - 1)[second], owner[used], np.flatnonzero(used)
    pairs, codes = np.unique(first.astype(np.int64) * width + second, return_inverse=True)
    return codes, pairs // width, pairs % width


def sums(codes: Ints, values: Floats | Bools, length: int = 0) -> Floats:
    """The sum of the values with each code."""
    return np.bincount(codes, values, length).astype(float, copy=False)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """A quotient that is NaN where the divisor is 0."""
    out = np.full(np.broadcast(top, bottom).shape, np.nan)
    return np.divide(top, bottom, out=out, where=bottom != 0)


@dataclass(frozen=True)
class Stage:
    """One stage of sampling. The strata of a later stage are the units of the one before.

    ``unit`` is by row and ``stratum`` by unit. By stratum: ``drawn`` units, their sampling
    ``fraction``, and the ``weight`` of the stratum's variance in the whole.
    """

    unit: Ints
    stratum: Ints
    drawn: Ints
    fraction: Floats
    weight: Floats

    @property
    def centring(self) -> Floats:
        """A stratum's sum times this is its centre. A lone unit is measured from 0."""
        return np.where(self.drawn > 1, 1 / self.drawn, 0)

    @property
    def factor(self) -> Floats:
        return self.weight * (1 - self.fraction) / (1 - self.centring)


@dataclass(frozen=True)
class ReplicateFactors:
    """Replicate weights over the full weights, as (rows, replicates), and their ``scale``."""

    factors: Floats
    scale: Floats


@dataclass(frozen=True)
class SamplingDesign:
    """How the rows were drawn. Variances come from the replicates if there are any."""

    stages: tuple[Stage, ...]
    replicates: ReplicateFactors | None = None

    def take(self, rows: Bools) -> "SamplingDesign":
        """The design of a subpopulation: units that lose all their rows still count as drawn."""
        stages = tuple(dataclasses.replace(s, unit=s.unit[rows]) for s in self.stages)
        given = self.replicates
        return SamplingDesign(stages, given and ReplicateFactors(given.factors[rows], given.scale))

    def dual(self, scores: Floats) -> Floats:
        """The vector whose product with other scores is the covariance of the two sums."""
        if self.replicates is not None:
            factors = self.replicates.factors
            moves = self.replicates.scale * (scores @ factors - scores.sum())
            return factors @ moves - moves.sum()
        dual = np.zeros(len(scores))
        for stage in self.stages:
            totals = sums(stage.unit, scores, len(stage.stratum))
            centres = sums(stage.stratum, totals) * stage.centring
            dual += (stage.factor[stage.stratum] * (totals - centres[stage.stratum]))[stage.unit]
        return dual

    @cached_property
    def leading(self) -> Stage:
        """For each row, the first stage at which chance played a part, joined into one."""
        joined = self.stages[0]
        for stage in self.stages[1:]:
            certain = (joined.fraction == 1)[joined.stratum][joined.unit]
            if not certain.any():
                break
            joined = Stage(
                np.where(certain, stage.unit + len(joined.stratum), joined.unit),
                np.append(joined.stratum, stage.stratum + len(joined.drawn)),
                np.append(joined.drawn, stage.drawn),
                np.append(joined.fraction, stage.fraction),
                np.append(joined.weight, stage.weight),
            )
        return joined


class _Cells:
    """The units of one stage and their strata, each split by domain."""

    def __init__(self, stage: Stage, domain: Ints) -> None:
        self.unit, self.unit_domain, units = cross(domain, stage.unit)
        self.stratum, self.domain, strata = cross(self.unit_domain, stage.stratum[units])
        self.present = np.bincount(self.stratum)
        self.drawn, self.fraction = stage.drawn[strata], stage.fraction[strata]
        self.centring, self.factor = stage.centring[strata], stage.factor[strata]

    def variance(self, scores: Floats) -> Floats:
        totals = sums(self.unit, scores)
        centres = sums(self.stratum, totals) * self.centring
        squares = sums(self.stratum, (totals - centres[self.stratum]) ** 2)
        squares += (self.drawn - self.present) * centres**2
        return sums(self.domain, self.factor * squares)


@dataclass(frozen=True)
class Support:
    """What each domain's variance rests on.

    ``concentration`` is the sum of squared weight shares, and ``cluster_size`` that sum over
    clusters divided by it. ``inflation`` removes the bias of a mean's variance, exactly so for
    independent rows; it is NaN for a single cluster. ``finite`` is the finite population
    correction over all stages.
    """

    n: Ints
    clusters: Ints
    df: Floats
    concentration: Floats
    cluster_size: Floats
    inflation: Floats
    enumerated: Bools
    finite: Floats


class Domains:
    """A design whose rows fall in domains 0, 1, ..., none of them empty."""

    def __init__(
        self, design: SamplingDesign, codes: Ints, weights: Floats, complete: Bools | bool = True
    ) -> None:
        self.design, self.codes, self.weights = design, codes, weights
        #: False for a domain that lost rows to missing values.
        self.complete = complete
        self.total = self.sum(weights)
        self.share = weights / self.total[codes]

    def sum(self, values: Floats) -> Floats:
        return sums(self.codes, values)

    def mean(self, values: Floats) -> Floats:
        # Not through the shares, whose rounding could put a rate of 1 above 1.
        return self.sum(self.weights * values) / self.total

    def regroup(self, group: Ints) -> "Domains":
        """The same rows in larger domains, given the group of each present one."""
        return Domains(self.design, group[self.codes], self.weights)

    @cached_property
    def _cells(self) -> list[_Cells]:
        stages = self.design.stages
        return [_Cells(s, self.codes) for s in stages if s is stages[0] or s.factor.any()]

    def variance(self, scores: Floats, base: Floats | None = None) -> Floats:
        """The variance of each domain's sum of scores.

        For a ratio, ``base`` is each row's share of the denominator, which replicates recompute.
        """
        given = self.design.replicates
        if given is None:
            return np.sum([cells.variance(scores) for cells in self._cells], axis=0)
        moves: Floats = self._replicate_sums(scores, given) - self.sum(scores)[:, None]
        if base is not None:
            moves = ratio(moves, self._replicate_sums(base, given))
        return replicate_variance(moves, given.scale)

    def _replicate_sums(self, values: Floats, given: ReplicateFactors) -> Floats:
        return sparse.csc_array((values, self.codes, np.arange(len(values) + 1))) @ given.factors

    @cached_property
    def _leading(self) -> _Cells:
        stage = self.design.leading
        return self._cells[0] if stage is self.design.stages[0] else _Cells(stage, self.codes)

    @cached_property
    def support(self) -> Support:
        cells = self._leading
        n, clusters = np.bincount(self.codes), np.bincount(cells.unit_domain)
        varying = np.minimum(cells.present, np.maximum(cells.drawn - 1, 1)) * (cells.fraction < 1)
        df = np.minimum(clusters - 1, sums(cells.domain, varying))
        if self.design.replicates is not None:
            df = np.minimum(df, len(self.design.replicates.scale) - 1)
        share, squares = (sums(cells.unit, self.share**power) for power in (1, 2))
        concentration = sums(cells.unit_domain, squares)

        def expected_square(share: Floats, squares: Floats, domain: Ints) -> Floats:
            return squares * (1 - 2 * share) + share**2 * concentration[domain]

        of_units = sums(cells.stratum, expected_square(share, squares, cells.unit_domain))
        of_strata = expected_square(
            sums(cells.stratum, share), sums(cells.stratum, squares), cells.domain
        )
        expected = (of_units - cells.centring * of_strata) / (1 - cells.centring)
        inflation = ratio(concentration, sums(cells.domain, expected) * (clusters > 1))
        size = sums(cells.unit_domain, share**2) / concentration
        # With no stage for the rows, only weights of 1 show that whole clusters were taken.
        whole = (clusters == n) | (self.sum(np.abs(self.weights - 1)) == 0)
        enumerated = (sums(cells.domain, cells.fraction < 1) == 0) & whole & self.complete
        taken = np.prod([s.fraction[s.stratum][s.unit] for s in self.design.stages], axis=0)
        finite = self.sum(self.share**2 * (1 - taken)) / concentration
        return Support(n, clusters, df, concentration, size, inflation, enumerated, finite)

    def evidence(self, scores: Floats) -> Floats:
        """The degrees of freedom, or fewer where a few clusters hold most of the variance."""
        squares, domain = sums(self._leading.unit, scores) ** 2, self._leading.unit_domain
        shares = np.nan_to_num(ratio(squares, sums(domain, squares)[domain]))
        return np.fmin(self.support.df, ratio(np.array(3.0), sums(domain, shares**2)))

    def off_centre(self, scores: Floats) -> float:
        """The share of a replicate variance that is the replicates' common shift, on average."""
        given = self.design.replicates
        if given is None:
            return 0.0
        moves = self._replicate_sums(scores, given) - self.sum(scores)[:, None]
        moving = (moves**2).mean(axis=1) > 1e-20 * self.sum(scores**2)
        moves = moves[moving]
        return (
            float(np.mean(moves.mean(axis=1) ** 2 / (moves**2).mean(axis=1))) if len(moves) else 0
        )


def replicate_variance(moves: Floats, scale: Floats) -> Floats:
    """The scaled sum of squared moves. The others stand in for replicates with no estimate."""
    known = np.isfinite(moves)
    return np.where(known, moves, 0) ** 2 @ scale * ratio(scale.sum(), known @ scale)
