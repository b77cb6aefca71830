"""The questions that follow a map: ranks, exceedance, and intervals that hold all at once."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from saemodels.intake.columns import numeric
from saemodels.intake.labels import locate_labels, unique_labels
from saemodels.prediction import joint
from saemodels.prediction.interval_levels import IntervalLevels
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import DataWarning, few, warn
from saemodels.tools.options import check_alpha, check_repeats

Cut: TypeAlias = float | Mapping[Any, float] | pd.Series | pd.DataFrame
#: A bootstrap's `Comparisons.joint_errors` and `Comparisons.bootstrap_intervals`.
Found = tuple[Floats | None, dict[float, Floats] | None]

#: Fewer replicates than this tell more of chance than of what the areas share.
FEWEST_REPLICATES = 20
_SAVED = ("joint_errors", "traced_intervals", "bootstrap_intervals", "value_bounds", "population")


@saveable("estimates.comparisons", figures=" ".join(_SAVED))
class Comparisons(IntervalLevels):
    """What the estimates say of the areas together."""

    area_levels: int
    _index: pd.Index

    #: The errors of bootstrap replicates, each row's in a unit of its own, as (replicates, rows).
    joint_errors: Floats | None = None
    #: Intervals at `joint.TRACING_ALPHAS`, like `other_intervals`.
    traced_intervals: dict[float, Floats] | None = None
    #: The same for the bootstrap interval, if the bootstrap was run only to compare areas.
    bootstrap_intervals: dict[float, Floats] | None = None
    #: The range of the true values, as (2, rows).
    value_bounds: Floats | None = None
    #: The population of each row's area, where it is known.
    population: Floats | None = None
    # Runs the bootstrap. It holds the data, so it is never saved or pickled.
    _find_errors: Callable[[], Found] | None = None

    @property
    def _areas(self) -> pd.Index:
        raise NotImplementedError

    @property
    def _indicators(self) -> pd.Index | None:
        raise NotImplementedError

    def _shaped(self, values: Floats, name: str) -> pd.Series | pd.DataFrame:
        raise NotImplementedError

    def ranks(
        self,
        alpha: float | None = None,
        *,
        ascending: bool = True,
        simultaneous: bool = False,
        draws: int = 2000,
    ) -> pd.DataFrame:
        """Each area's place among the areas, with an interval for its true place.

        Areas are ranked within each indicator, and within each date. The same estimates always
        give the same result. If their MSPE was analytic, the first call runs a bootstrap.

        Parameters
        ----------
        alpha : float, optional
            One minus the level. The default is the one that the estimates were made with.
        ascending : bool, default True
            Whether rank 1 is the lowest value, as in pandas. With False it is the highest.
        simultaneous : bool, default False
            Wider intervals, which hold for all areas at once.
        draws : int, default 2000
            How many sets of true values are drawn and ranked.

        Returns
        -------
        DataFrame
            Columns ``rank``, ``lower`` and ``upper``, indexed like `summary_frame`. Equal estimates
            share the first of their places. An area with no estimate has no rank, and one whose
            error is unknown may hold any.
        """
        alpha, draws = self._level(alpha), check_repeats("draws", draws, least=100)
        laws, estimate = self._marginals(), np.asarray(self._columns["estimate"], dtype=float)
        table = np.full((3, len(estimate)), np.nan)
        ends = self._simultaneous_ends(alpha) if simultaneous else None
        errors = None if simultaneous else self._shared_errors()
        for rows in self._ranked_together():
            values, stated = estimate[rows], laws.stated[rows]
            lower, upper = np.ones(len(rows), dtype=np.intp), np.full(len(rows), len(rows))
            if len(used := rows[stated]):
                lower[stated], upper[stated] = (
                    self._rank_limits(laws[used], used, errors, alpha, draws)
                    if ends is None
                    else joint.ranks_between(*ends[:, used])
                )
                upper[stated] += len(rows) - len(used)
            if not ascending:
                values, lower, upper = -values, len(rows) + 1 - upper, len(rows) + 1 - lower
            rank = 1 + np.searchsorted(np.sort(values), values)
            table[:, rows] = rank, np.minimum(lower, rank), np.maximum(upper, rank)
        return pd.DataFrame(table.T, self._index.copy(), ["rank", "lower", "upper"]).astype("Int64")

    def prob_above(self, cut: Cut) -> pd.Series | pd.DataFrame:
        """The probability that each area's true value is above a cut.

        It agrees with the intervals: at the upper end of a 95% interval it is 2.5%. For direct
        estimates it is a degree of confidence, one minus a one-sided p-value.

        Parameters
        ----------
        cut : float, mapping, Series or DataFrame
            In the estimates' units: one number, a number for each indicator or for each area, or a
            table of area by indicator. An indicator that is given no cut gets NaN.

        Returns
        -------
        Series or DataFrame
            Shaped like `estimate`. For a model, its sum is the expected number of areas above.
        """
        laws, cuts = self._marginals(), self._cuts(cut)
        outside = (cuts < laws.bounds[0]) | (cuts > laws.bounds[1])
        if outside.any():
            low, high = laws.bounds[:, outside.argmax()]
            warn(
                f"The cut {cuts[outside][0]:g} lies outside the possible values, {low:g} to "
                f"{high:g}. Give it in the estimates' units, with rates as shares, and as a dict "
                "by indicator if there are several.",
                DataWarning,
            )
        return self._shaped(laws.above(cuts), "prob_above")

    def _cuts(self, cut: Cut) -> Floats:
        """One cut for each row."""
        indicators = self._indicators
        if isinstance(cut, Mapping):
            cut = pd.Series(cut)
        if isinstance(cut, pd.Series) and indicators is not None:
            named = cut.index.isin(indicators.unique())
            if named.any() and cut.index.names != self._index.names[: self.area_levels]:
                return np.append(_numbers(cut), np.nan)[self._indicator_places(cut.index)]
        if not isinstance(cut, pd.Series | pd.DataFrame):
            if np.ndim(cut):
                raise TypeError("cut must be one number, or a dict or Series by indicator or area.")
            return np.full(len(self._index), _numbers(pd.Series([cut]))[0])
        codes, areas = pd.factorize(self._areas)
        labels = unique_labels(cut.index, "The index of cut")
        areas = areas.set_names([self._areas.name])
        table = pd.DataFrame(cut).iloc[locate_labels(areas, labels, "the areas", "cut")]
        values = [_numbers(part) for _, part in table.items()]
        if isinstance(cut, pd.Series) or (indicators is None and len(values) == 1):
            return values[0][codes]
        places = self._indicator_places(table.columns)
        return np.array([*values, np.full(len(areas), np.nan)])[places, codes]

    def _indicator_places(self, named: pd.Index) -> Ints:
        """Where each row's indicator stands among these, or -1."""
        indicators = self._indicators
        if indicators is None:
            raise ValueError(
                "These estimates have one value for each area, so cut must be one too."
            )
        if len(unknown := named[~named.isin(indicators.unique())]):
            raise ValueError(
                f"cut names {few(unknown)}, but the indicators are {few(indicators.unique(), 10)}."
            )
        return unique_labels(named, "The indicators of cut").get_indexer(indicators)

    def _level(self, alpha: float | None) -> float:
        return check_alpha(self.settings.get("alpha", 0.05) if alpha is None else alpha)

    @property
    def _is_direct(self) -> bool:
        return str(self.settings.get("estimator")).startswith("direct")

    def _ranked_together(self) -> Iterator[Ints]:
        """The rows with an estimate, for each indicator and date, in an order set by the labels."""
        index, keys = self._index, np.zeros(len(self._index), dtype=np.intp)
        time = self.settings.get("time")
        dates = index.get_level_values(time) if time is not None and time in index.names else None
        for level in (self._indicators, dates):
            if level is not None:
                codes, labels = pd.factorize(level)
                keys = keys * len(labels) + codes
        order = np.argsort([str(label) for label in self._areas], kind="stable")
        order = order[~pd.isna(self._columns["estimate"][order])]
        return (order[keys[order] == key] for key in np.unique(keys[order]))

    def _traced(self) -> dict[float, Floats]:
        if self.traced_intervals is None and self._ends is not None:
            self.traced_intervals = self._tabulate(self._ends, joint.TRACING_ALPHAS)
        return self.traced_intervals or {}

    def _intervals_by_level(self) -> dict[float, Floats]:
        """All that are known, by alpha, with the estimates' own first."""
        alpha, traced = self._level(None), self._traced()
        # Shortest intervals have unequal tails, so equal-tailed ones were traced in their place.
        others = self._lasting_intervals() | traced
        apart = {a: ends for a, ends in others.items() if abs(a - alpha) > 1e-9 * alpha}
        return {alpha: traced.get(alpha, self._own_ends())} | apart

    def _marginals(self) -> joint.RowLaws:
        estimate, mspe = (np.asarray(self._columns[k], dtype=float) for k in ("estimate", "mspe"))
        own, bounds = self._own_ends(), self.normal_bounds
        bounds = self.value_bounds if bounds is None else bounds
        if bounds is None:
            bounds = np.repeat([[-np.inf], [np.inf]], len(estimate), axis=1)
        if self.normal_bounds is not None or np.isnan(own).all():
            laws = joint.RowLaws.normal(estimate, np.sqrt(mspe), bounds)
        else:
            intervals = self._intervals_by_level()
            if self.value_bounds is None and self._is_direct and len(intervals) > 1:
                widest = intervals[min(intervals)]
                bounds = np.where(np.isnan(widest) | np.isnan(own), bounds, widest)
            laws = joint.RowLaws.through(intervals, estimate, np.sqrt(mspe), bounds)
        if not laws.stated.any():
            raise ValueError(
                "These estimates have neither an MSPE nor intervals, so their errors are unknown. "
                "Call get_prediction() without mspe=None."
            )
        return laws

    def _shared_errors(self) -> Floats | None:
        """The bootstrap's errors, or None if the areas must be taken as independent."""
        if self.joint_errors is None and self._find_errors is not None:
            self.joint_errors, self.bootstrap_intervals = self._find_errors()
            self._find_errors = None
        errors = self.joint_errors
        if errors is not None and len(errors) >= FEWEST_REPLICATES:
            return errors
        if errors is not None:
            warn(
                f"{len(errors)} replicates cannot show what the areas' errors share, so they are "
                f"taken as independent. Use reps={FEWEST_REPLICATES} at the very least."
            )
        elif "mspe" in self.settings and not self._is_direct:
            warn(
                "These estimates hold no bootstrap errors and cannot make any, so the areas' "
                "errors are taken as independent. To allow for what they share, call ranks() "
                "on new estimates from a fit that has its data, before saving them."
            )
        return None

    def _rank_limits(
        self, laws: joint.RowLaws, rows: Ints, errors: Floats | None, alpha: float, draws: int
    ) -> tuple[Ints, Ints]:
        if self._is_direct:
            # A direct estimate contains its error, so adding another would not give the truth.
            score = joint.normal_score(alpha)
            estimate = np.asarray(self._columns["estimate"], dtype=float)[rows]
            return joint.ranks_by_pairs(estimate, laws.at(-score), laws.at(score))
        rng = np.random.default_rng(0)
        if errors is None:
            scores: Floats = rng.standard_normal((draws, len(rows)))
        else:
            scores = joint.correlated_scores(errors[:, rows], draws, rng)
        return joint.rank_quantiles(laws.at(scores), alpha)

    def _simultaneous_ends(self, alpha: float) -> Floats:
        laws, errors = self._marginals(), self._shared_errors()
        scores = np.full(len(self._index), np.nan)
        uncertain = laws.stated & (laws.values[-1] > laws.values[0])
        short = errors is not None and (len(errors) + 1) * alpha < 1
        if short:
            warn(
                f"The replicates are too few for simultaneous {100 * (1 - alpha):g}% intervals, "
                f"which may be too short. Use reps={np.ceil(1 / alpha):.0f} at the very least."
            )
        for rows in self._ranked_together():
            used = rows[uncertain[rows]]
            score = joint.sidak_score(alpha, len(used))
            if errors is not None and len(used) > 1 and errors[:, used].any(axis=0).all():
                largest = joint.largest_errors(errors[:, used])
                found = largest[min(int(np.ceil((len(errors) + 1) * (1 - alpha))), len(errors)) - 1]
                score = max(found, score if short else joint.normal_score(alpha))
            scores[rows] = score
        lower, upper = laws.at(-scores), laws.at(scores)
        if self.bootstrap_intervals is not None:
            # A variance that is estimated too low shortens all analytic intervals together.
            unknown = np.full(len(scores), np.nan)
            other = joint.RowLaws.through(self.bootstrap_intervals, unknown, unknown, laws.bounds)
            wider = np.fmin(lower, other.at(-scores)), np.fmax(upper, other.at(scores))
            lower, upper = np.where(uncertain, wider, (lower, upper))
        return np.array([lower, upper])

    def _comparison_state(self) -> dict[str, Any]:
        """What a saved file or a pickle keeps of this class."""
        if self._ends_are_quick:
            self._traced()
        return {name: getattr(self, name) for name in _SAVED}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | self._comparison_state() | {"_find_errors": None}


def offer_errors(estimates: Comparisons, find: Callable[[], Floats | None]) -> None:
    """Say how to get `Comparisons.joint_errors`, when they are first needed."""
    estimates._find_errors = lambda: (find(), None)


def _numbers(cuts: pd.Series) -> Floats:
    values = numeric(cuts, "cut")
    if np.isnan(values).any():
        raise ValueError("cut has a missing value. Give a number in the estimates' units.")
    return values
