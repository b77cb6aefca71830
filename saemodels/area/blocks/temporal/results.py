"""A fitted model over time: changes, means of dates, and an area's series."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from saemodels.area.blocks.combinations import read_weights
from saemodels.area.blocks.predictor import BlockPredictor
from saemodels.area.blocks.results import BlockResults
from saemodels.area.blocks.temporal.panel import PanelModel
from saemodels.area.blocks.temporal.predictor import TemporalPredictor
from saemodels.area.blocks.temporal.series_plot import series_plot
from saemodels.intake.compound import leading_labels
from saemodels.intake.dates import read_dates
from saemodels.intake.kinds import PerArea
from saemodels.intake.labels import find_labels, locate_labels
from saemodels.prediction.change import change
from saemodels.prediction.estimates import AreaEstimates
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.tools.options import check_alpha

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Dates: TypeAlias = Hashable | Sequence[Hashable]


@saveable("TemporalResults")
class TemporalResults(BlockResults):
    """What `TemporalFayHerriot.fit` returns.

    Estimates are indexed by area and date. Groups, for ``by=`` and for a `Benchmark`, are formed
    at each date. ``exog`` may hold later dates, for forecasts.

    Attributes
    ----------
    sigma2_u, sigma2_time, rho_time : float
    rho_space : float
        With ``neighbors``.
    """

    model: PanelModel
    _predictor_class: ClassVar[type[BlockPredictor]] = TemporalPredictor

    @property
    def effects_cov(self) -> pd.DataFrame:
        """The covariance of an area's effects between dates, on the model's scale.

        With ``neighbors`` it is the mean over the areas.
        """
        inverse, dates = self._fitted.expansion.inverse, self.model.dates
        lasting = 0 if inverse.shared is None else inverse.by_block(inverse.shared).mean()
        return pd.DataFrame(inverse.blocks[0] + lasting, dates, dates)

    def change(
        self,
        before: Dates,
        after: Dates,
        *,
        alpha: float = 0.05,
        correction: str | None = None,
        rank_by: str = "difference",
        by: PerArea | None = None,
        size: PerArea | None = None,
        total: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """The change in each area between two dates, with its own MSPE.

        The errors at two dates are much alike, so the sum of their MSPEs would be far too large.

        Parameters
        ----------
        before, after : date or list of dates
            A list stands for the mean of those dates.
        alpha, correction, rank_by
            As in `saemodels.change`.
        by, size, total
            As in `get_prediction`, for the changes of groups and of totals.
        **options
            ``exog``, ``backtransform``, ``steps``, ``reps``, ``rng``, ``n_jobs`` and
            ``progress``, as in `get_prediction`; and ``mspe``, "prasad-rao" or "bootstrap".

        Returns
        -------
        DataFrame
            By area, with the columns of `saemodels.change`. Its ``attrs`` hold the settings and
            the ``notes``.
        """
        alpha, combiner = check_alpha(alpha), self._combiner(options)
        predictor = combiner.predictor
        assert isinstance(predictor, TemporalPredictor)
        first, second = (_mean_of(dates, predictor.model) for dates in (before, after))
        if np.array_equal(first, second):
            raise ValueError(f"before and after are both {before!r}. Give two different dates.")
        sums, labels = predictor.sums(np.array([first, second, second - first]), by, size, total)
        columns = {k: v.reshape(3, -1) for k, v in combiner.columns(sums).items()}
        ends = [
            combiner.estimates({k: v[at] for k, v in columns.items()}, labels, alpha)
            for at in (0, 1)
        ]
        old, new, own = columns["mspe"]
        product = 2 * np.sqrt(old * new)
        shared = np.divide(old + new - own, product, out=np.zeros(len(own)), where=product > 0)
        correlation = pd.Series(np.clip(shared, -1, 1), ends[1].estimate.index)
        table = change(
            *ends, alpha=alpha, correction=correction, correlation=correlation, rank_by=rank_by
        )
        table.attrs |= ends[1].settings | {"notes": ends[1].notes}
        return table

    def average(self, dates: Sequence[Hashable] | None = None, **options: Any) -> AreaEstimates:
        """Each area's mean over several dates, with its own MSPE.

        Parameters
        ----------
        dates : list of dates, optional
            The default is all of the model's.
        **options
            As in `contrast`.

        Returns
        -------
        AreaEstimates
        """
        listed = _listed(self.model.dates if dates is None else dates)
        return self.contrast(pd.Series(1 / len(listed), listed), **options)

    def contrast(
        self,
        weights: Mapping[Hashable, float] | pd.Series,
        *,
        alpha: float = 0.05,
        by: PerArea | None = None,
        size: PerArea | None = None,
        total: bool = False,
        **options: Any,
    ) -> AreaEstimates:
        """Any weighted sum of each area's dates, with its own MSPE and a normal interval.

        Parameters
        ----------
        weights : dict or Series
            By date, such as ``{2019: -1, 2020: 1}``.
        alpha, by, size, total, **options
            As in `change`.

        Returns
        -------
        AreaEstimates
        """
        alpha, combiner = check_alpha(alpha), self._combiner(options)
        predictor = combiner.predictor
        assert isinstance(predictor, TemporalPredictor)
        by_date = _by_date(weights, predictor.model)
        sums, labels = predictor.sums(by_date[None], by, size, total)
        by_slot = pd.Series(by_date, predictor.model.dates)
        estimates = combiner.contrast(sums, labels, alpha, by_slot, total)
        estimates.results = self
        return estimates

    def plot_series(self, area: Hashable, *, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """One area's estimates and intervals over time, with its direct estimates.

        Parameters
        ----------
        area : label
            An area, or with ``by`` a group.
        ax : matplotlib.axes.Axes, optional
        **options
            As in `get_prediction`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        estimates = self.get_prediction(**options)
        table = estimates.summary_frame()
        if table.index.nlevels > 1:
            areas = leading_labels(table.index, table.index.nlevels - 1)
            wanted = pd.Index([area], tupleize_cols=False)
            codes, labels = pd.factorize(areas)
            labels = pd.Index(labels, name=areas.name, tupleize_cols=False)
            table = table[codes == locate_labels(wanted, labels, "the request", "the estimates")[0]]
        dates = table.index.get_level_values(-1)
        if self.model.time_unit == "category":
            times = self.model.times[find_labels(dates, self.model.dates)]
        else:
            line = read_dates(dates.to_series(), "time", self.model.time_unit)
            times = line.times[line.codes]
        table = table.set_axis(dates).assign(time=times).sort_values("time")
        return series_plot(table, area, self.model.endog_names, estimates.settings["alpha"], ax)


def _listed(dates: Any) -> list[Hashable]:
    several = isinstance(dates, list | tuple | range | np.ndarray | pd.Index | pd.Series)
    listed = list(dates) if several else [dates]
    if not listed:
        raise ValueError("The list of dates is empty. Name at least one.")
    return listed


def _mean_of(dates: Dates, model: PanelModel) -> Floats:
    listed = _listed(dates)
    return _by_date(pd.Series(1 / len(listed), listed), model)


def _by_date(weights: Mapping[Hashable, float] | pd.Series, model: PanelModel) -> Floats:
    """A calendar date may be asked for as text."""
    if isinstance(weights, Mapping | pd.Series) and model.time_unit not in ("number", "category"):
        weights = pd.Series(weights)
        asked = [_as_date(date, model.dates[0]) for date in weights.index]
        line = read_dates(pd.Series(asked), "The request", model.time_unit)
        times = line.times[line.codes]
        if (absent := ~np.isin(times, model.times)).any():
            raise ValueError(
                f"There are no rows for {few(weights.index[absent])}: the dates are "
                f"{few(map(str, model.dates), 12)}. Choose among them, or add rows in exog."
            )
        weights = weights.set_axis(model.dates[np.searchsorted(model.times, times)])
    return read_weights(weights, model.dates, "dates")


def _as_date(date: Hashable, like: Hashable) -> Hashable:
    """2019 and "2019" name a yearly period."""
    is_year = isinstance(like, pd.Period) and str(like).isdigit() and str(date).isdigit()
    return pd.Period(str(date), like.freq) if is_year else date  # type: ignore[attr-defined]
