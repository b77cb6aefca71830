"""The current totals: reading them, raking to them, and simulating their errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from saemodels.prediction.predictor import Grouping
from saemodels.spree.inputs.margin_replicates import (
    JoinedTotals,
    Replicated,
    check_replicates,
    join_each,
    mixed,
    read_scale,
    split_replicates,
)
from saemodels.spree.inputs.survey_table import SurveyTable
from saemodels.spree.inputs.tables import (
    ByLabel,
    amounts,
    labelled_column,
    read_groups,
    table_by_label,
)
from saemodels.spree.kernels.raking import balance, ratio, row_sums, to_shares
from saemodels.spree.kernels.sampling import TableStream
from saemodels.spree.table_functions import checked_balance, reconcile
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import DataWarning, few, warn
from saemodels.tools.options import check_positive, choose

_REPLICATE_TOLERANCE = 1e-8
_GROWTH_SPREAD = 200


class Margins:
    """Row or column margins for `SPREEModel`, with how they err.

    Give at most one of ``error``, ``effective_n``, ``variance`` and ``replicates``. They change
    the MSPE, and never the estimates.

    Parameters
    ----------
    totals : Series or DataFrame, optional
        Totals by area or by category, or with ``by`` a DataFrame of region by category.
        The default is the mean of the ``replicates``, or else the model's own.
    by : Series, str or a list of either, optional
        For column margins by region: each area's region, or the parts of its label that name it.
    error : {"survey", "population", "none"}, optional
        "survey": column margins estimated from the model's survey, whose sampling error they
        share. "population": multinomial with the population's size, and so almost exact.
        "none": exact. The default is "survey" for columns if there is a survey table, and
        "population" otherwise.
    effective_n : float or Series, optional
        The effective size of another survey that the margins come from, in all or by region.
    variance : float, Series or DataFrame, optional
        The variances of totals from an independent source, in their shape.
    replicates : DataFrame or list, optional
        Other estimates of the totals from an independent source, such as its bootstrap or
        posterior draws: a frame with a column for each, or a list of them in the totals' shape.
        Unlike ``variance``, they tell how the totals err together.
    scale : float or array, optional
        The covariance is the sum over R replicates of ``scale`` times the products of their
        differences from the totals. The default is 1 / R; a jackknife has (R - 1) / R.
    """

    replicates: list[ByLabel] | None = None

    def __init__(
        self,
        totals: ByLabel | None = None,
        *,
        by: ByLabel | None = None,
        error: str | None = None,
        effective_n: ByLabel | None = None,
        variance: ByLabel | None = None,
        replicates: Replicated | None = None,
        scale: ArrayLike | None = None,
    ) -> None:
        if sum(option is not None for option in (error, effective_n, variance, replicates)) > 1:
            raise ValueError("Give at most one of error, effective_n, variance and replicates.")
        if error is not None:
            error = choose("error", error, ("survey", "population", "none"))
        self.totals, self.by, self.error = totals, by, error
        self.effective_n, self.variance = effective_n, variance
        if effective_n is not None or variance is not None:
            self.error = "sample" if variance is None else "variance"
        if replicates is not None:
            self.error, self.replicates = "replicates", split_replicates(replicates)
            self.scale = read_scale(scale, len(self.replicates))
        elif scale is not None:
            raise ValueError("scale belongs to replicates. Pass them too, or leave it out.")

    def _joined(self, join: Callable[[ByLabel, str], Floats], name: str) -> JoinedTotals | None:
        """The totals and their replicates, each put in order by ``join``."""
        totals = None if self.totals is None else join(self.totals, name)
        if self.replicates is None:
            return None if totals is None else JoinedTotals(totals)
        drawn = join_each(self.replicates, lambda part: join(part, f"a replicate of {name}"))
        totals = drawn.mean(axis=0) if totals is None else totals
        check_replicates(drawn, totals)
        return JoinedTotals(totals, drawn, self.scale)


@saveable(
    "SPREEAllocation",
    figures="rows columns codes regions row_error row_spread col_error col_spread weights "
    "counted known known_shares row_errors share_errors total_errors",
)
@dataclass(frozen=True)
class Allocation:
    """Margins joined to the areas. ``columns`` is (regions, categories).

    A ``spread`` is the size of a multinomial, or for rows that have variances their roots.
    ``weights`` turns the sampled areas' proportions into the regions'. ``counted`` says that the
    margins can be numbers of units, and so are subject to chance. ``known`` are the positions of
    the enumerated areas, which keep ``known_shares`` while the others are raked.

    The ``errors`` come from replicates, which are their first axis: in the rows, in the regions'
    category shares, and relative ones in the regions' totals, where the columns set those.
    """

    rows: Floats
    columns: Floats
    codes: Ints
    regions: pd.Index | None
    row_error: str
    row_spread: Floats
    col_error: str
    col_spread: Floats
    weights: Any
    counted: bool
    known: Ints | None = None
    known_shares: Floats | None = None
    row_errors: Floats | None = None
    share_errors: Floats | None = None
    total_errors: Floats | None = None

    @cached_property
    def _members(self) -> list[Any]:
        if self.regions is None:
            return [slice(None)]
        return np.split(
            np.argsort(self.codes, kind="stable"), np.bincount(self.codes).cumsum()[:-1]
        )

    def with_survey(self, survey: SurveyTable, keep: Bools) -> "Allocation":
        """The margins beside ``survey``, which is what ``keep`` leaves of the one they had."""
        changes: dict[str, Any] = {}
        if self.known is not None and self.known_shares is not None:
            held = np.isin(self.known, survey.sampled)
            changes["known"] = self.known[held] if held.any() else None
            changes["known_shares"] = self.known_shares[held] if held.any() else None
        if self.weights is not None:
            weighted = replace(survey, totals=self.weights.sum(axis=0)[keep])
            weights = _survey_weights(weighted, self.rows, self.codes, self.regions)
            changes |= {"weights": weights, "col_spread": _effective_sizes(weights, survey)}
            if self.col_error == "table":
                changes["columns"] = self.columns.sum(axis=1)[:, None] * (weights @ survey.shares)
        return replace(self, **changes)

    def _regions(self) -> Iterator[tuple[int, Any, Ints]]:
        """Each region's number, the areas to rake, and the known ones."""
        for region, areas in enumerate(self._members):
            if self.known is None:
                yield region, areas, np.empty(0, dtype=np.intp)
            elif len(free := np.setdiff1d(np.flatnonzero(self.codes == region), self.known)):
                yield region, free, self.known[self.codes[self.known] == region]

    def _sums(self, tables: Floats) -> Floats:
        return np.stack([tables[:, areas].sum(axis=1) for areas in self._members], axis=1)

    def from_survey(self, shares: Floats) -> Floats:
        """The regions' weighted means of (replicates, sampled areas, categories)."""
        return Grouping(pd.Index([]), None, self.rows, self.weights).combine(shares)

    def rake_checked(
        self, seed: pd.DataFrame, columns: Floats | None = None
    ) -> tuple[Floats, bool]:
        """The real table's proportions, and whether they meet the margins."""
        shares, converged = np.empty(seed.shape), True
        columns = self.columns if columns is None else columns
        if self.known is not None:
            shares[self.known] = self.known_shares
        for region, areas, known in self._regions():
            part, left = seed.iloc[areas], columns[region] - self.rows[known] @ shares[known]
            if (short := left < -1e-9 * columns[region].sum()).any():
                raise ValueError(
                    f"The enumerated areas {few(seed.index[known])} alone have more in "
                    f"{few(seed.columns[short])} than col_margins allow. Correct the margins."
                )
            raked = checked_balance(
                part.to_numpy(), part.index, part.columns, self.rows[areas], np.maximum(left, 0)
            )
            shares[areas], converged = raked.shares[0], converged and raked.error[0] <= 1e-10
        return shares, bool(converged)

    def rake(
        self, seeds: Floats, rows: Floats, col_shares: Floats, truth: Floats
    ) -> tuple[Floats, Bools]:
        """A block's proportions, and which of its tables meet their margins.

        The known areas keep their ``truth``.
        """
        shares, met = truth.copy(), np.ones(len(rows), dtype=bool)
        # A region whose areas all drew 0 still needs proportions.
        rows = rows + 1e-30 * self.rows
        for region, areas, known in self._regions():
            total = rows[:, areas].sum(axis=1, keepdims=True)
            columns = col_shares[:, region] * total
            if len(known):
                excess = rows[:, known, None] * (col_shares[:, [region]] - truth[:, known])
                columns = total * to_shares(np.maximum(columns + excess.sum(axis=1), 0))
            raked = balance(seeds[:, areas], rows[:, areas], columns, _REPLICATE_TOLERANCE, 200)
            shares[:, areas], met = raked.shares, met & (raked.error <= _REPLICATE_TOLERANCE)
        return shares, met

    def true_columns(self) -> Floats:
        """Column margins for bootstrap populations: a sample's 0 is not the population's."""
        if self.col_error in ("none", "population"):
            return self.columns
        totals = self.columns.sum(axis=1, keepdims=True)
        half_a_unit = 0.5 * totals / np.maximum(self.col_spread[:, None], self.columns.shape[1])
        return totals * to_shares(np.where(self.columns > 0, self.columns, half_a_unit))

    def draw_rows(
        self, reps: int, stream: TableStream, of_columns: np.random.Generator, exact: bool
    ) -> Floats:
        """The row margins that would be reported, which are exact in the known areas.

        ``of_columns`` repeats the stream of `draw_columns`, so that totals and shares err together.
        """
        rows = self._drawn_rows(reps, stream, exact)
        if self.total_errors is not None and not exact:
            growth = np.maximum(1 + mixed(self.total_errors, reps, of_columns), 0)
            rows = rows * growth[:, self.codes]
        if self.known is None:
            return rows
        return np.where(np.isin(np.arange(len(self.rows)), self.known), self.rows, rows)

    def _drawn_rows(self, reps: int, stream: TableStream, exact: bool) -> Floats:
        rows = np.broadcast_to(self.rows, (reps, len(self.rows)))
        across = TableStream(stream.rng, np.zeros(1, dtype=np.intp), stream.rows)
        if exact or self.row_error == "none":
            return rows
        if self.row_errors is not None:
            return np.maximum(rows + mixed(self.row_errors, reps, stream.rng), 0)
        if self.row_error != "variance":
            return self.rows.sum() * across.shares(self.row_spread, to_shares(rows[:, None]))[:, 0]
        log_variance = np.log1p(ratio(self.row_spread, self.rows) ** 2)
        return rows * np.exp(np.sqrt(log_variance) * across.normal(reps)[:, 0] - log_variance / 2)

    def draw_columns(
        self, truth: Floats, sampled: Ints, survey: Floats, stream: TableStream, exact: bool
    ) -> Floats:
        """The category shares that would be reported for each region of each population."""
        shares = to_shares(self._sums(truth * self.rows[:, None]))
        if exact or self.col_error == "none":
            return shares
        if self.share_errors is not None:
            errors = mixed(self.share_errors, len(truth), stream.rng)
            return to_shares(np.maximum(shares + errors, 0))
        if self.col_error == "table":
            return to_shares(np.maximum(self.from_survey(survey), 0))
        if self.col_error == "survey":
            return to_shares(np.maximum(shares + self.from_survey(survey - truth[:, sampled]), 0))
        regions = TableStream(stream.rng, np.arange(len(self.columns)), stream.columns)
        return regions.shares(self.col_spread, shares)


def read_margins(
    row_margins: ByLabel | Margins | None,
    col_margins: ByLabel | Margins | None,
    scale: str | None,
    census: pd.DataFrame,
    survey: SurveyTable,
    notes: list[str],
    known_rows: pd.Series | None = None,
) -> Allocation:
    """Join both margins to the census, and say in ``notes`` what was assumed.

    ``known_rows`` are the totals of enumerated areas, by position.
    """
    across, down = (m if isinstance(m, Margins) else Margins(m) for m in (row_margins, col_margins))
    areas, categories = census.axes
    if across.by is not None or across.error == "survey":
        raise ValueError(
            'by= and error="survey" are for column margins. For rows, share out regional totals '
            "with saemodels.spree.allocate, and describe a survey by its effective_n."
        )
    codes: Ints
    codes, regions = np.zeros(len(areas), dtype=np.intp), None
    if down.by is not None:
        codes, regions = read_groups(down.by, areas, "by")
    by_category = down._joined(
        lambda part, name: _by_region(part, regions, categories, name), "col_margins"
    )
    by_area = across._joined(
        lambda part, name: amounts(part, areas, name, "the census's areas"), "row_margins"
    )
    columns = None if by_category is None else by_category.totals
    if by_area is not None:
        rows = by_area.totals
        _warn_of_units(rows, census)
    else:
        rows = census.to_numpy().sum(axis=1)
        held = np.zeros(len(rows))
        if known_rows is not None:
            held[known_rows.index], rows[known_rows.index] = known_rows, 0
        if columns is not None:
            left = np.maximum(columns.sum(axis=1) - np.bincount(codes, held), 0)
            rows = rows * ratio(left, np.bincount(codes, rows))[codes]
        rows = rows + held
        notes.append("No row margins were given, so each area keeps its share of the census.")
    col_error = down.error or ("survey" if len(survey.sampled) else "population")
    weights: Any = None
    if columns is None or col_error == "survey":
        weights = _survey_weights(survey, rows, codes, regions)
    if columns is None:
        if col_error != "survey":
            raise ValueError(
                "Column margins taken from the survey table have its error. Pass totals."
            )
        columns, col_error = np.bincount(codes, rows)[:, None] * (weights @ survey.shares), "table"
        notes.append("No column margins were given, so they are estimated from the survey table.")
    rows, columns = rows.copy(), columns.copy()
    for region in range(len(columns)):
        where = "" if regions is None else f" of region {few(regions[[region]])}"
        inside = codes == region
        rows[inside], columns[region] = reconcile(rows[inside], columns[region], scale, where)
    columns_lead = by_area is None or (scale is not None and scale.strip().lower() == "rows")
    errors = _replicate_errors(
        by_area, by_category, rows, codes, columns_lead and by_category is not None
    )
    if "share_errors" in errors:
        shares = to_shares(columns)
        variance = (errors["share_errors"] ** 2).sum(axis=0)
        col_spread = 1 / np.maximum(ratio(variance, shares * (1 - shares)).max(axis=1), 1e-15)
    elif weights is None:
        col_spread = _column_sizes(down, columns, regions, categories)
    else:
        col_spread = _effective_sizes(weights, survey)
    row_error = across.error or "population"
    row_spread = _row_spread(across, rows, areas)
    counted = bool(rows.sum() >= max(census.size, survey.sampling.sizes.sum()))
    if not counted:
        row_error, col_error = ("none" if e == "population" else e for e in (row_error, col_error))
        notes.append(
            "The margins are too small to be counts of units, so the MSPE leaves out chance "
            "variation in the counts. If they are in thousands or are shares, give them in units."
        )
    return Allocation(
        rows,
        columns,
        codes,
        regions,
        row_error,
        row_spread,
        col_error,
        col_spread,
        weights,
        counted,
        row_errors=errors.get("row_errors"),
        share_errors=errors.get("share_errors"),
        total_errors=errors.get("total_errors"),
    )


def _replicate_errors(
    across: JoinedTotals | None,
    down: JoinedTotals | None,
    rows: Floats,
    codes: Ints,
    columns_lead: bool,
) -> dict[str, Floats]:
    """The errors that `Allocation` keeps. With ``columns_lead`` the rows were scaled to them."""

    def as_used(drawn: Floats) -> Floats:
        if not columns_lead:
            return drawn
        sums = np.array([np.bincount(codes, one) for one in drawn])
        return drawn * ratio(np.bincount(codes, rows) * np.ones_like(sums), sums)[:, codes]

    errors = {}
    if across is not None and across.replicates is not None:
        errors["row_errors"] = across.errors(as_used)
    if down is not None and down.replicates is not None:
        if not row_sums(down.replicates).all():
            raise ValueError(
                "A replicate of col_margins is 0 in all categories of a region, so it has no "
                "shares there. Merge regions, or pass variance instead."
            )
        errors["share_errors"] = down.errors(to_shares)
        if columns_lead:
            errors["total_errors"] = down.errors(row_sums) / row_sums(down.totals)
    return errors


def _warn_of_units(rows: Floats, census: pd.DataFrame) -> None:
    """A thousands point that was read as a decimal one shrinks some numbers a thousandfold."""
    before = census.to_numpy().sum(axis=1)
    known = (rows > 0) & (before > 0)
    if known.sum() > 1 and np.ptp(before[known]) > 1e-3 * before.max():
        growth = rows[known] / before[known]
        if growth.max() > _GROWTH_SPREAD * growth.min():
            extremes = census.index[known][[growth.argmin(), growth.argmax()]]
            warn(
                f"The row margins are from {growth.min():.3g} to {growth.max():.3g} times the "
                f"census's totals, at {few(extremes)}. Check both for thousands separators.",
                DataWarning,
            )


def _by_region(given: Any, regions: pd.Index | None, categories: pd.Index, name: str) -> Floats:
    if regions is not None:
        if isinstance(given, pd.Series) and given.index.nlevels > 1:
            given = given.unstack()
        if np.ndim(given) != 2:
            raise ValueError(f"With by=, {name} must be a DataFrame of region by category.")
        return table_by_label(given, regions, categories, name, "the regions")
    given = labelled_column(given, categories)
    if np.ndim(given) == 2 and 1 not in np.shape(given):
        raise ValueError(
            f"{name} by region need each area's region: pass "
            "col_margins=saemodels.spree.Margins(table, by=regions)."
        )
    return amounts(given, categories, name, "the census's categories")[None]


def _effective_sizes(weights: sparse.csr_array, survey: SurveyTable) -> Floats:
    return 1 / (weights.power(2) @ (1 / survey.sampling.sizes))


def _survey_weights(
    survey: SurveyTable, rows: Floats, codes: Ints, regions: pd.Index | None
) -> Any:
    if not len(survey.sampled):
        raise ValueError(
            'Without a survey table, col_margins are needed, and cannot have error="survey". '
            "If they come from a survey, pass Margins(totals, effective_n=...)."
        )
    weights = rows[survey.sampled] if survey.totals is None else survey.totals
    inside = codes[survey.sampled]
    totals = np.bincount(inside, weights, minlength=codes.max() + 1)
    if not totals.all():
        where = "any area" if regions is None else f"regions {few(regions[totals == 0])}"
        raise ValueError(
            f"The survey has no sample with a population in {where}, so the column margins there "
            "cannot come from it. Merge regions, or pass Margins(totals, effective_n=...)."
        )
    return sparse.csr_array((weights / totals[inside], (inside, np.arange(len(inside)))))


def _row_spread(margins: Margins, rows: Floats, areas: pd.Index) -> Floats:
    if margins.variance is not None:
        variance = margins.variance
        variance = np.full(len(areas), variance) if np.isscalar(variance) else variance
        return np.sqrt(amounts(variance, areas, "variance", "the census's areas"))
    given = margins.effective_n
    return np.array([rows.sum() if given is None else check_positive("effective_n", given)])


def _column_sizes(
    margins: Margins, columns: Floats, regions: pd.Index | None, categories: pd.Index
) -> Floats:
    totals = row_sums(columns)
    variance: Any = margins.variance
    if variance is not None:
        if not np.isscalar(variance):
            variance = _by_region(variance, regions, categories, "variance")
        else:
            variance = check_positive("variance", variance, or_zero=True)
        # The largest multinomial in which no category varies less than it should.
        inverse = ratio(variance * np.ones(1), columns * (totals[:, None] - columns)).max(axis=1)
        return 1 / np.maximum(inverse, 1e-15)
    if margins.effective_n is None:
        return totals
    if regions is None or np.isscalar(margins.effective_n):
        return check_positive("effective_n", margins.effective_n) * to_shares(totals)
    return amounts(margins.effective_n, regions, "effective_n", "the regions")
