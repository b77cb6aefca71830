"""Covariances of the effects, as functions of their parameters."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from saemodels.area.blocks.kernels.inverse import BlockGrid, BlockInverse, SharedEffects, transposed
from saemodels.tools.arrays import Bools, Floats

MOST_RHO = 0.999

_STEP = 1e-5
# Searches start from a short memory, a long one and an alternating one.
_RHO_STARTS = (0.4, 0.85, -0.4)


@dataclass(frozen=True)
class Coordinate:
    """A parameter. ``scale`` is a change in it that matters, and each start begins one search."""

    name: str
    scale: float
    lower: float
    upper: float
    starts: tuple[float, ...]


@dataclass(frozen=True)
class VarianceSize:
    """A typical sampling variance, and a guess at the whole variance of the effects."""

    errors: float
    effects: float

    def variance(self, name: str, *shares: float) -> Coordinate:
        starts = tuple(self.effects * share for share in shares or (0.5, 0.2, 0.8))
        return Coordinate(name, min(self.errors, self.effects), 0.0, np.inf, starts)


@dataclass(frozen=True)
class SearchCoordinates:
    """Coordinates in which the maximum is easier to find. Only those that are ``moved`` differ."""

    coordinates: Sequence[Coordinate]
    moved: Sequence[int]
    reported: Callable[[Floats], Floats]
    #: Whether G is a square of them, so that they reach its boundary only in the limit.
    quadratic: bool = False


@dataclass(frozen=True)
class CovarianceForm:
    """``blocks`` gives G for each row of parameters, and ``shared`` S."""

    coordinates: Sequence[Coordinate]
    blocks: Callable[[Floats], Floats]
    shared: Callable[[Floats], SharedEffects] | None = None
    search: SearchCoordinates | None = None

    @property
    def names(self) -> list[str]:
        return [coordinate.name for coordinate in self.coordinates]

    def array(self, field: str) -> Floats:
        """One field of all coordinates, which take the last axis."""
        return np.array([getattr(one, field) for one in self.coordinates], dtype=float).T

    def inverse(self, grid: BlockGrid, points: Floats) -> BlockInverse:
        shared = None if self.shared is None else self.shared(points)
        return BlockInverse(grid, self.blocks(points), shared)

    def searched(self, free: Bools) -> tuple["CovarianceForm", Callable[[Floats], Floats]]:
        """The form to search in, and the way from its points to the parameters."""
        search = self.search
        if search is None or not free[list(search.moved)].all():
            return replace(self, search=None), np.array
        form = replace(
            self, coordinates=search.coordinates, blocks=lambda x: self.blocks(search.reported(x))
        )
        return form, search.reported

    def derivatives(self, points: Floats) -> Floats:
        """Of G, as (points, parameters, slots, slots), from three values within the bounds."""
        lower, upper, (count, size) = self.array("lower"), self.array("upper"), points.shape
        step = _STEP * (self.array("scale") + np.abs(points) * np.isinf(upper))
        shift = 1.0 * (points - step < lower) - (points + step > upper)
        offsets = (shift + np.array([-1, 0, 1])[:, None, None]) * step
        nearby = points[:, None] + offsets[..., None] * np.eye(size)
        values = self.blocks(nearby.reshape(-1, size))
        low, middle, high = values.reshape(3, count, size, *values.shape[1:])
        change = (high - low) / 2 - shift[..., None, None] * ((high - middle) - (middle - low))
        return change / step[..., None, None]


def correlation(name: str, lower: float = -MOST_RHO, upper: float = MOST_RHO) -> Coordinate:
    starts = tuple(start if start > lower else 0.1 for start in _RHO_STARTS)
    return Coordinate(name, 0.5, lower, upper, starts)


def _columns(points: Floats) -> Floats:
    return points.T[..., None, None]


def _root(values: Floats, gap: float) -> Floats:
    return np.sign(values) * np.abs(values) ** (1 / gap)


def _memory(elapsed: Floats, most: float) -> tuple[Coordinate, Coordinate, float]:
    """rho for one unit of time and for the shortest gap between dates, and that gap."""
    gap = float(np.diff(elapsed).min()) if len(elapsed) > 1 else 1.0
    # A negative rho has no fractional power, and no sign that even gaps could show.
    signed = gap == 1 and (elapsed == np.round(elapsed)).all()
    per_gap = correlation("rho_time", -most if signed else 0.0, most)
    lower, upper, *starts = _root(np.array([per_gap.lower, most, *per_gap.starts]), gap)
    return Coordinate("rho_time", 0.5 / max(gap, 1), lower, upper, tuple(starts)), per_gap, gap


def rao_yu(elapsed: Floats, size: VarianceSize) -> CovarianceForm:
    """A lasting effect plus a stationary AR(1). The search takes the stationary variance."""
    lags = np.abs(elapsed[:, None] - elapsed)
    rho, per_gap, gap = _memory(elapsed, MOST_RHO)
    variances = size.variance("sigma2_u"), size.variance("sigma2_time", 0.5, 0.8, 0.2)

    def blocks(points: Floats) -> Floats:
        lasting, innovation, memory = _columns(points[:, :3])
        return lasting + innovation / (1 - memory**2) * memory**lags

    def reported(points: Floats) -> Floats:
        values = points.copy()
        values[:, 2] = _root(points[:, 2], gap)
        values[:, 1] *= 1 - values[:, 2] ** 2
        return values

    search = SearchCoordinates([*variances, per_gap], (1, 2), reported)
    return CovarianceForm([*variances, rho], blocks, search=search)


def dynamic(elapsed: Floats, size: VarianceSize) -> CovarianceForm:
    """An effect at the first date, which each unit of time multiplies by rho and adds to."""
    lags, earlier = np.abs(elapsed[:, None] - elapsed), np.minimum(elapsed[:, None], elapsed)
    rho, per_gap, gap = _memory(elapsed, 2.0)
    shares = np.array([0.5, 0.1, 0.5]) / max(gap, 1)
    variances = size.variance("sigma2_u", 1, 1, 1), size.variance("sigma2_time", *shares)

    def blocks(points: Floats) -> Floats:
        first, innovation, memory = _columns(points[:, :3])
        # The sum of rho^2j over j < t, in a form that holds at rho = 0 and at rho = 1.
        rate = np.log(np.maximum(memory**2, 1e-300))
        rate = np.where(rate == 0, 1e-100, rate)
        added = np.expm1(earlier * rate) / np.expm1(rate)
        return memory**lags * (first * np.exp(earlier * rate) + innovation * added)

    def reported(points: Floats) -> Floats:
        return np.column_stack([points[:, :2], _root(points[:, 2], gap), points[:, 3:]])

    search = SearchCoordinates([*variances, per_gap], (2,), reported)
    return CovarianceForm([*variances, rho], blocks, search=search)


def on_map(form: CovarianceForm, weights: Floats) -> CovarianceForm:
    """A form whose first parameter is the variance of a lasting effect, with that one SAR(1)."""
    rho, last = replace(correlation("rho_space"), starts=(0.5, 0.2, 0.0)), len(form.coordinates)

    def shared(points: Floats) -> SharedEffects:
        variance, strength = _columns(points[:, [0, last]])[:, :, None]
        filtering = np.eye(len(weights)) - strength * weights
        spreading = np.linalg.inv(filtering)
        pattern = spreading @ transposed(spreading)
        half = variance * (spreading @ weights @ pattern)
        slopes = {0: pattern, last: half + transposed(half)}
        logs = -2 * np.linalg.slogdet(filtering[:, 0])[1]
        return SharedEffects(variance, pattern, transposed(filtering) @ filtering, logs, slopes)

    search = form.search and replace(form.search, coordinates=[*form.search.coordinates, rho])
    others = np.arange(last + 1) > 0
    return CovarianceForm(
        [*form.coordinates, rho], lambda points: form.blocks(points * others), shared, search
    )


def two_fold(groups: int, size: VarianceSize) -> CovarianceForm:
    """Blocks of one cell, which share the effect of their group."""

    def shared(points: Floats) -> SharedEffects:
        ones = np.ones((len(points), groups, 1, 1))
        return SharedEffects(points[:, 0, None, None, None], ones, ones, 0.0, {0: ones})

    variances = size.variance("sigma2_within"), size.variance("sigma2_u", 0.5, 0.8, 0.2)
    return CovarianceForm(variances, lambda points: points[:, 1, None, None], shared)


def independent(names: Sequence[str], sizes: Sequence[VarianceSize]) -> CovarianceForm:
    """A variance for each slot."""
    variances = [
        size.variance(f"sigma2_{name}", 1, 0.1, 3) for name, size in zip(names, sizes, strict=True)
    ]
    return CovarianceForm(variances, lambda points: points[..., None] * np.eye(len(names)))


def unstructured(names: Sequence[str], sizes: Sequence[VarianceSize]) -> CovarianceForm:
    """Any covariance: the variances, then the entries above them.

    The search takes a symmetric root, since a Cholesky factor stalls where a leading pivot nears 0.
    """
    count, spreads = len(names), np.sqrt([size.effects for size in sizes])
    above = np.triu_indices(count, 1)
    first, second = (np.append(np.arange(count), index) for index in above)
    entries = list(independent(names, sizes).coordinates)
    entries += [
        Coordinate(f"cov_{names[i]}_{names[j]}", spreads[i] * spreads[j], -np.inf, np.inf, (0,) * 3)
        for i, j in itertools.combinations(range(count), 2)
    ]
    apart = (0, 0.5 / count, -0.5 / count)
    roots = [
        Coordinate(entry.name, 0.5, -np.inf, np.inf, (1, 0.6, 0.6) if at < count else apart)
        for at, entry in enumerate(entries)
    ]

    def blocks(points: Floats) -> Floats:
        matrices = np.empty((len(points), count, count))
        matrices[:, first, second] = matrices[:, second, first] = points
        return matrices

    def reported(points: Floats) -> Floats:
        factor = spreads[:, None] * blocks(points)
        return (factor @ factor.swapaxes(1, 2))[:, first, second]

    search = SearchCoordinates(roots, range(len(roots)), reported, quadratic=True)
    return CovarianceForm(entries, blocks, search=search)
