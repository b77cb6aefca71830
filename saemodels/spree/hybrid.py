"""Row margins from regional totals, with current shares only where they matter."""

import numbers
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from saemodels.intake.compound import expand_labels
from saemodels.intake.labels import label_order, locate_labels, unique_labels
from saemodels.spree.inputs.tables import ByLabel, amounts
from saemodels.spree.kernels.shares import plausible_changes
from saemodels.spree.margins import Margins
from saemodels.spree.table_functions import read_regions, read_sizes
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import few
from saemodels.tools.options import check_positive, choose

_REPS = 400


class HybridMargins(Margins):
    """Row margins with dynamic shares in the regions that changed most, and their errors.

    Each region's current total is shared out among its areas, by the census (fixed shares) or by a
    current source such as satellite counts (dynamic shares). The MSPE gets the source's noise in
    dynamic regions, and in fixed ones the change that they ignore. Pass it as ``row_margins``.

    Parameters
    ----------
    totals : Series or Margins
        Current totals by region. They are exact, unless a `Margins` gives their ``variance`` or
        ``replicates``.
    census : Series or DataFrame
        The areas' sizes at the census, or the census table.
    current : Series
        The areas' sizes by the current source. Only their ratios within a region matter.
    by : Series, str or a list of either
        Each area's region, or the parts of the areas' labels that name it.
    cv : float or Series
        The relative error of ``current``, such as 0.05, in all areas or by area. Measure it
        against the census, in the census year.
    dynamic : float or list, optional
        The share of the regions to make dynamic, from 0 to 1, or their labels. By default, those
        in which that is expected to lower the error.
    rank_by : {"shift", "growth"}, default "shift"
        What orders the regions, if ``dynamic`` is a share: the column of ``regions``, by size.

    Attributes
    ----------
    totals : Series
        By area. They add up to the given ones within each region.
    regions : DataFrame
        By region: the ``growth`` of its total since the census; the ``shift``, which is the share
        of its people that ``current`` puts in another area; the expected relative errors
        ``error_fixed`` and ``error_dynamic`` of its areas' shares; and whether it is ``dynamic``.
    """

    def __init__(
        self,
        totals: ByLabel | Margins,
        *,
        census: ByLabel,
        current: ByLabel,
        by: ByLabel,
        cv: ByLabel,
        dynamic: float | Sequence[Hashable] | None = None,
        rank_by: str = "shift",
    ) -> None:
        rank_by = choose("rank_by", rank_by, ("shift", "growth"))
        areas, then = read_sizes(census, "census")
        codes, regions = read_regions(by, areas, then, "census")
        now = amounts(current, areas, "current", "the census's areas")
        if np.isscalar(cv):
            cv = np.full(len(areas), check_positive("cv", cv, or_zero=True))
        cvs = amounts(cv, areas, "cv", "the census's areas")
        if (cvs > 1).any():
            raise ValueError(f"cv is above 1 for {few(areas[cvs > 1])}. Give 5% as 0.05.")
        if (one_sided := (then > 0) != (now > 0)).any():
            raise ValueError(
                f"Areas {few(areas[one_sided])} are empty in only one of census and current, so "
                "their change has no ratio. Merge each with a neighbour, or give it a small size."
            )
        wanted, factors = _regional(totals, regions)
        if (stuck := np.bincount(codes, then) == 0).any():
            raise ValueError(f"census is 0 for all areas of {few(regions[stuck])}. Leave them out.")
        fixed, moving = (size / np.bincount(codes, size)[codes] for size in (then, now))

        # The seed is fixed and the areas sorted, so that equal input gives equal margins.
        rng, order = np.random.default_rng(0), label_order(areas)
        truths, risks = np.zeros((_REPS, len(areas))), np.zeros((2, len(regions)))
        for region in range(len(regions)):
            at = order[(codes[order] == region) & (then[order] > 0)]
            noise = np.maximum(np.log1p(cvs[at] ** 2), 1e-16)
            changes = plausible_changes(np.log(moving[at] / fixed[at]), noise, _REPS, rng)
            drawn = fixed[at] * np.exp(changes)
            truths[:, at] = drawn = drawn / drawn.sum(axis=1, keepdims=True)
            risks[:, region] = [
                np.log(one[at] / drawn).var(axis=1).mean() for one in (fixed, moving)
            ]
        table = pd.DataFrame(
            {
                "growth": wanted / np.bincount(codes, then) - 1,
                "shift": np.bincount(codes, np.abs(moving - fixed)) / 2,
                "error_fixed": np.sqrt(risks[0]),
                "error_dynamic": np.sqrt(risks[1]),
            },
            regions,
        )
        chosen = _chosen(dynamic, table, rank_by)
        shares = np.where(chosen[codes], moving, fixed)
        rows = wanted[codes] * shares
        errors = wanted[codes] * (shares - truths) / np.sqrt(_REPS)
        errors = np.vstack([errors, factors[:, codes] * shares])
        # Errors that are shrunk here, and scaled back, keep every replicate above 0.
        damping = max(1.0, 2 * np.max(np.abs(errors[:, rows > 0]) / rows[rows > 0], initial=0))
        index = expand_labels(areas)
        super().__init__(
            pd.Series(rows, index, name="row_margins"),
            replicates=pd.DataFrame((rows + errors / damping).T, index),
            scale=damping**2,
        )
        self.regions = expand_labels(table.assign(dynamic=chosen))


def _regional(totals: ByLabel | Margins, regions: pd.Index) -> tuple[Floats, Floats]:
    """The regions' totals, and errors whose products add up to their covariance."""
    given = totals if isinstance(totals, Margins) else Margins(totals, error="none")
    if given.by is not None or given.error not in (None, "none", "variance", "replicates"):
        raise ValueError("For the regions' totals, Margins takes only variance or replicates.")
    wanted = given._joined(lambda part, name: amounts(part, regions, name, "the regions"), "totals")
    if wanted is None:
        raise ValueError("totals is missing. Pass a Series of the regions' current totals.")
    if given.variance is not None:
        variance = given.variance
        variance = np.full(len(regions), variance) if np.isscalar(variance) else variance
        errors = np.diag(np.sqrt(amounts(variance, regions, "variance", "the regions")))
    elif wanted.replicates is not None:
        errors = wanted.errors(lambda values: values)
    else:
        errors = np.empty((0, len(regions)))
    return wanted.totals, errors * (wanted.totals > 0)


def _chosen(dynamic: float | Sequence[Hashable] | None, table: pd.DataFrame, rank_by: str) -> Bools:
    if dynamic is None:
        return (table["error_dynamic"] < table["error_fixed"]).to_numpy()
    if (
        isinstance(dynamic, numbers.Real)
        and not isinstance(dynamic, bool)
        and 0 <= float(dynamic) <= 1
    ):
        places = table[rank_by].abs().rank(ascending=False, method="first").to_numpy()
        return places <= np.ceil(float(dynamic) * len(table) - 1e-9)
    if (
        isinstance(dynamic, str)
        or not isinstance(dynamic, Collection)
        or any(isinstance(label, bool | np.bool_) for label in dynamic)
    ):
        raise ValueError(
            "dynamic must be a share of the regions from 0 to 1, or a list of regions."
        )
    chosen = np.zeros(len(table), dtype=bool)
    if len(dynamic):
        labels = unique_labels(pd.Index(list(dynamic), tupleize_cols=False), "dynamic")
        chosen[locate_labels(labels, table.index, "dynamic", "the regions")] = True
    return chosen
