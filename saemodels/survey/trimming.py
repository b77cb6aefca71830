"""Trimming of extreme weights within groups, keeping each group's total."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.columns import describe, numeric
from saemodels.intake.kinds import PerRow
from saemodels.intake.labels import locate_labels, plain_index, unique_labels
from saemodels.survey.sample import VARIABLE, SurveyRecords, read_design
from saemodels.survey.variance import Domains, ratio, sums
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.tools.options import choose

_CANDIDATES = 24


@dataclass(frozen=True)
class TrimmedWeights:
    """What `trim_weights` returns.

    Attributes
    ----------
    weights : Series
        The new weights, with the index of the data.
    table : DataFrame
        By group: ``n``, the ``mean``, ``min`` and ``max`` of the old weights, the ``cutoff``, how
        many were ``trimmed`` (above it) and ``raised`` (below ``lower``), the ``share_moved`` of
        the total weight, and Kish's design effect, ``kish_before`` and ``kish_after``. With a
        ``column``, also its ``estimate`` and ``rmse``, each ``_before`` and ``_after``.
    """

    weights: pd.Series
    table: pd.DataFrame


@dataclass(frozen=True)
class _Trimmer:
    """The weights of all groups, and the rule for handing back what is cut off."""

    weights: Floats
    group: Ints
    lower: Floats
    equally: bool
    strict: bool

    def trim(self, upper: Floats) -> Floats:
        if self.equally or not self.strict:
            return self._in_passes(upper)
        return self._scaled(upper)

    def _in_passes(self, upper: Floats) -> Floats:
        group, current = self.group, self.weights
        low, high = self.lower[group], upper[group]
        while True:
            clipped = np.clip(current, low, high)
            excess = sums(group, current - clipped)
            room = (clipped == current).astype(float)
            if self.strict:
                # A weight on the bound that it is being pushed towards can take no more.
                room *= current != np.where(excess[group] > 0, high, low)
            stuck = sums(group, room) == 0
            room = np.where(stuck[group], clipped != np.where(excess[group] > 0, high, low), room)
            room *= 1 if self.equally else clipped
            current = clipped + room * np.nan_to_num(ratio(excess, sums(group, room)))[group]
            if not self.strict or ((current >= low) & (current <= high)).all():
                return current

    @cached_property
    def _ladder(self) -> tuple[Floats, np.ndarray, Floats]:
        """Each group's mean, its weights over that in order, and their running sum."""
        mean = sums(self.group, self.weights) / np.bincount(self.group)
        # Complex numbers sort by their real part first, so one search serves all groups.
        keys = np.sort(self.group + 1j * (self.weights / mean[self.group]))
        return mean, keys, np.append(0, np.cumsum(keys.imag))

    def _scaled(self, upper: Floats) -> Floats:
        """Multiply each group by the factor at which its clipped weights keep their total."""
        mean, keys, running = self._ladder
        number = np.arange(len(mean))
        start, stop = (np.searchsorted(keys, number + step) for step in (0, 1))
        least, most = keys.imag[start], keys.imag[stop - 1]
        low, high = self.lower / mean, np.minimum(upper / mean, stop - start)
        factor, step = np.ones(len(mean)), np.sqrt(most / least)
        for _ in range(60):
            first, last = np.searchsorted(keys, number + 1j * np.array([low, high]) / factor)
            total = low * (first - start) + high * (stop - last)
            total += factor * (running[last] - running[first])
            factor, step = np.where(total < stop - start, factor * step, factor / step), step**0.5
        factor[(least >= low) & (most <= high)] = 1
        scaled = np.minimum(self.weights * factor.take(self.group), upper.take(self.group))
        return np.maximum(scaled, self.lower.take(self.group)) if self.lower.any() else scaled


def _estimate(domains: Domains, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each group's mean under these weights, which have the old totals, and its variance."""
    mean = domains.sum(weights * values) / domains.total
    return mean, domains.variance(weights * (values - mean.take(domains.codes))) / domains.total**2


def _best_cutoff(
    trimmer: _Trimmer, domains: Domains, values: Floats, table: pd.DataFrame
) -> Floats:
    """Of cut-offs from the largest weight down towards the mean, the one of least estimated MSE."""
    largest, mean = table["max"].to_numpy(), table["mean"].to_numpy()
    untrimmed = domains.mean(values)
    best, least = largest, np.full(len(mean), np.inf)
    rounding = (1e-12 * domains.mean(np.abs(values))) ** 2
    for step in range(_CANDIDATES):
        cutoff = largest * (mean / largest) ** (step / _CANDIDATES)
        estimate, variance = _estimate(domains, values, trimmer.trim(cutoff))
        mse = (estimate - untrimmed) ** 2 + variance
        better = mse < least * (1 - 1e-9) - rounding
        best, least = np.where(better, cutoff, best), np.where(better, mse, least)
    return best


def _bound(option: Any, name: str, labels: pd.Index, default: float) -> Floats:
    if option is None:
        return np.full(len(labels), default)
    if isinstance(option, Mapping | pd.Series):
        option = pd.Series(option)
        known = unique_labels(plain_index(option.index), f"The index of {name}")
        option = option.iloc[locate_labels(plain_index(labels), known, "the groups", name)]
    elif np.ndim(option):
        raise ValueError(f"{name} must be a number, or a Series indexed by group.")
    else:
        option = pd.Series(option, labels)
    values = numeric(option, name)
    if not (values >= 0).all():
        raise ValueError(f"{name} is missing or negative for {few(labels[~(values >= 0)])}.")
    return values


def trim_weights(
    data: pd.DataFrame,
    weights: PerRow | None,
    *,
    by: PerRow | None = None,
    upper: str | float | pd.Series | None = "mse",
    lower: str | float | pd.Series | None = None,
    column: PerRow | Mapping[Hashable, PerRow] | None = None,
    strata: PerRow | None = None,
    clusters: PerRow | None = None,
    fpc: PerRow | None = None,
    lonely: str = "raise",
    method: str = "proportional",
    strict: bool = True,
) -> TrimmedWeights:
    """Cap extreme weights, and hand the excess to the others of the same group.

    Parameters
    ----------
    data : DataFrame
    weights : str, Series or array
        Weights of 0 stay 0.
    by : str or list of str, optional
        The groups, such as ``["region", "zone"]``. Each keeps its total.
    upper : "mse", float, Series by group or None, default "mse"
        The cut-off. "mse" takes, in each group, the one of 24 between the mean and the largest
        weight that minimises the squared shift in the mean of ``column`` plus its variance.
    lower : float or Series by group, optional
        A floor.
    column : str, Series or array, optional
        The variable whose mean "mse" protects, such as whether a household is poor.
    strata, clusters, fpc, lonely : optional
        The design, for that variance. See `direct`.
    method : {"proportional", "equal"}
        Whether the other weights rise by a common factor or by a common amount.
    strict : bool, default True
        Repeat until no weight is out of bounds. One pass may push some beyond them.

    Returns
    -------
    TrimmedWeights
        The new ``weights``, and a ``table`` of what was trimmed.
    """
    equally = choose("method", method, ("proportional", "equal")) == "equal"
    search = isinstance(upper, str) and bool(choose("upper", upper, ("mse",)))
    if search and column is None:
        raise ValueError(
            'upper="mse" needs the variable to be estimated. Pass column=, or a number as upper=.'
        )
    survey = SurveyRecords(data)
    original = survey.weights(weights)
    rows = original > 0
    if not rows.any():
        raise ValueError(f"{describe(weights, 'weights')} is 0 in every row. Check the column.")
    codes, labels = survey.groups(by, "by")
    used = np.bincount(codes[rows], minlength=len(labels)) > 0
    old, group, labels = original[rows], (np.cumsum(used) - 1)[codes[rows]], labels[used]
    table = pd.Series(old).groupby(group).agg(n="size", mean="mean", min="min", max="max")
    floor = _bound(lower, "lower", labels, 0)
    cutoff = _bound(None if search else upper, "upper", labels, np.inf)
    mean = table["mean"].to_numpy()
    impossible = (cutoff < mean * (1 - 1e-12)) | (floor > mean * (1 + 1e-12))
    if impossible.any():
        raise ValueError(
            f"The mean weight of {few(labels[impossible])} ({few(mean[impossible].round(4))}) is "
            "outside the bounds, so the total cannot be kept. Widen them, or give them by group."
        )
    trimmer = _Trimmer(old, group, floor, equally, strict)
    if column is not None:
        design = read_design(survey, weights, strata, clusters, fpc, lonely)[0].take(rows)
        domains, values = Domains(design, group, old), survey.numbers(column, VARIABLE)
        survey.refuse(
            np.isnan(values) & rows, f"{describe(column, VARIABLE)} is missing", "Fill it in"
        )
        values = values[rows]
        survey.check_codes(values, describe(column, VARIABLE))
        if search:
            cutoff = _best_cutoff(trimmer, domains, values, table)
    new = trimmer.trim(cutoff)
    total = sums(group, old)
    table["cutoff"] = cutoff
    table["trimmed"] = np.bincount(group[old > cutoff[group]], minlength=len(labels))
    table["raised"] = np.bincount(group[old < floor[group]], minlength=len(labels))
    table["share_moved"] = sums(group, np.abs(new - old)) / (2 * total)
    for when, current in (("before", old), ("after", new)):
        table[f"kish_{when}"] = table["n"] * sums(group, current**2) / total**2
    if column is not None:
        for when, current in (("before", old), ("after", new)):
            estimate, variance = _estimate(domains, values, current)
            table[f"estimate_{when}"] = estimate
            table[f"rmse_{when}"] = np.sqrt(variance + (estimate - table["estimate_before"]) ** 2)
    original[rows] = new
    name = survey.series(weights, "weights").name
    result = pd.Series(survey.spread(original), survey.frame.index, name=name)
    return TrimmedWeights(result, table.set_axis(labels))
