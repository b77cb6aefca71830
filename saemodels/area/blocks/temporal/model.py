"""The Fay-Herriot model over time."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from saemodels.area.blocks.kernels import forms
from saemodels.area.blocks.kernels.expansion import BlockExpansion
from saemodels.area.blocks.kernels.fitting import BlockFit
from saemodels.area.blocks.other_rows import appended_labels, named_column
from saemodels.area.blocks.responses import check_correlations, read_response
from saemodels.area.blocks.temporal.overlap import ByLag, overlap_matrices, read_overlap
from saemodels.area.blocks.temporal.panel import PanelModel, panel_labels
from saemodels.area.blocks.temporal.results import TemporalResults
from saemodels.intake.columns import describe
from saemodels.intake.dates import lags_between, read_dates
from saemodels.intake.kinds import Frame, Namespace, PerRow
from saemodels.intake.labels import factorize_labels, label_order, match_labels, warn_of_totals
from saemodels.intake.neighbors import read_neighbors, row_standardized
from saemodels.intake.rows import RowRules, Rows
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import check_limit, choose
from saemodels.transforms import BaseTransform

_PROCESSES = {"ar1": None, "independent": 0.0, "dynamic": None, "random-walk": 1.0}
_STATIONARY = ("ar1", "independent")
_COMMON_MOVEMENT = 1e-3


@saveable("TemporalFayHerriot", figures="process lags lag_corr places neighbors")
class TemporalFayHerriot(PanelModel):
    r"""Fay-Herriot for areas that are surveyed at several dates.

    .. math:: y_{it} = \theta_{it} + e_{it}, \quad \theta_{it} = x_{it}'\beta + u_{it}

    The results have ``sigma2_u``, ``sigma2_time`` (the variance of what one unit of time adds)
    and ``rho_time``. For another covariance of the effects, subclass it and define
    ``covariance(self, sigma2_a, rho_b, ...)``, which returns the matrix between `dates`.

    Parameters
    ----------
    formula : str
        A movement that all areas share belongs here, as ``C(year)`` or as a trend.
    data : DataFrame
        One row for each area and date. A row without a direct estimate is predicted, which fills
        gaps and gives forecasts.
    area : str, list of str, Series or array_like
    time : str, Series or array_like
        Numbers such as years, dates, pandas periods, or an ordered categorical. Lags count
        calendar time, so the dates may be unevenly spaced.
    process : {"ar1", "dynamic", "random-walk", "independent"}, default "ar1"
        "ar1" is Rao and Yu's lasting effect, of variance ``sigma2_u``, plus a stationary AR(1),
        and "independent" holds its ``rho_time`` at 0. In "dynamic" the effect starts with variance
        ``sigma2_u``, and each unit of time multiplies it by ``rho_time`` and adds to it.
        "random-walk" holds that ``rho_time`` at 1.
    sampling_corr : list or dict, optional
        Where samples overlap, the correlation of an area's sampling errors at lags 1, 2 and so
        on, or by lag. It is 0 at other lags. An entry may name a column, which holds each row's
        correlation with that earlier date.
    neighbors : optional
        As in `SpatialFayHerriot`. The lasting effects then follow their neighbours', with
        ``rho_space``. A matrix follows the order in which the areas first appear.
    sampling_var, effective_n, enumerated, transform, missing, eval_env
        As in `FayHerriot`.

    Attributes
    ----------
    dates : Index
        In order.
    elapsed : ndarray
        The time from the first of `dates` to each.
    units : Index
        The areas. `areas` has a label of area and date for each row.

    Examples
    --------
    >>> import pandas as pd
    >>> import saemodels as sae
    >>> milk = sae.datasets.load_milk()
    >>> panel = milk.assign(place=milk.index // 4, year=2020 + milk.index % 4)
    >>> model = sae.TemporalFayHerriot(
    ...     "spending ~ year", panel, sampling_var="variance", area="place", time="year",
    ...     process="random-walk",
    ... )
    >>> table = model.fit().change(2020, 2022)
    """

    results_class: ClassVar[type] = TemporalResults

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        area: PerRow,
        time: PerRow,
        sampling_var: PerRow | None = None,
        effective_n: PerRow | None = None,
        enumerated: PerRow | None = None,
        process: str = "ar1",
        sampling_corr: ByLag | None = None,
        neighbors: object = None,
        transform: str | BaseTransform | None = None,
        missing: str = "raise",
        eval_env: Namespace = 0,
    ) -> None:
        self.process = choose("process", process, _PROCESSES)
        if area is None or time is None:
            raise TypeError("area= and time= must name the columns of the areas and the dates.")
        if self.covariance is not None and (self.process != "ar1" or neighbors is not None):
            raise ValueError("A subclass's covariance replaces process= and neighbors=. Omit them.")
        options = {"area": area, "time": time, "sampling_var": sampling_var}
        options |= {"effective_n": effective_n, "enumerated": enumerated}
        rules = RowRules(options, ("area", "time"), missing, True, "area")
        rows = self._read_rows(self._text(formula), data, None, eval_env, rules)
        units, dates = rows.options["area"], rows.options["time"]
        self.unit_codes, self.units = factorize_labels(units, describe(units, "area"))
        warn_of_totals(self.units, "The data")
        line = read_dates(dates, describe(dates, "time"))
        self.date_codes, self.dates, self.times = line.codes, line.dates, line.times
        self.time_unit, self.area_column = line.unit, self.units.name
        self.areas = panel_labels(self.units, self.unit_codes, self.dates, line.codes, "The data")
        self._check_unsampled_dates(rows)
        self._set_cells(rows.frame, rows.exog, [read_response(rows, self.areas, transform)])
        self.lags, self.lag_corr, notes = read_overlap(
            sampling_corr, rows.frame, self.areas, self.times
        )
        self.notes += notes
        self._read_map(neighbors)
        self._check_overlap()

    def _check_unsampled_dates(self, rows: Rows) -> None:
        seen = ~np.isnan(rows.endog)
        empty = np.bincount(self.date_codes, seen)[self.date_codes] == 0
        only_there = rows.exog[empty].any(axis=0) & ~rows.exog[~empty].any(axis=0)
        if seen.any() and only_there.any():
            dates = self.dates[np.unique(self.date_codes[empty])]
            raise ValueError(
                f"No area has a direct estimate at {few(dates)}, "
                f"so {few(np.array(self.exog_names)[only_there])} has no coefficient. To predict "
                "such a date, use a trend in place of a term for each date."
            )

    def _read_map(self, neighbors: object) -> None:
        self.places, self.neighbors = None, None
        if neighbors is None:
            return
        if self.process == "dynamic":
            raise ValueError(
                'neighbors= describes a lasting effect, which process="dynamic" lacks. Use "ar1" '
                'or "random-walk".'
            )
        area_map = read_neighbors(neighbors, self.units, self.units.name is not None)
        self.places, self.neighbors = area_map.places, row_standardized(area_map.weights)
        # Its matrices are dense, where the spatial model's are banded.
        size, alike = len(self.places), 3 * len(self.places)
        what = f"Over time, {size:,} areas with neighbours cost as much as {alike:,} spatial areas"
        check_limit("spatial_areas", alike, what, "Fit each region apart, leave out neighbors=")
        if len(others := self.places[len(self.units) :]):
            self.notes.append(
                f"neighbors names {count(len(others), 'area')} that the data lack "
                f"({few(others)}). They stay on the map, as unsampled."
            )
            warn(self.notes[-1], DataWarning)
        if len(islands := self.places[self.neighbors.sum(axis=1) == 0]):
            self.notes.append(f"Areas without neighbours: {few(islands)}.")

    def _check_overlap(self) -> None:
        if not len(self.lags):
            return
        matrices, units = self._error_correlations(), self.units[label_order(self.units)]
        if (lacking := np.isnan(matrices).any(axis=(1, 2))).any():
            raise ValueError(
                f"A column of sampling_corr is missing in {few(units[lacking])}, for two dates "
                "that both have a direct estimate. Fill it in, with 0 for no overlap."
            )
        remedy = "Make the correlations fall more gradually with the lag, or make them smaller."
        check_correlations(matrices, units, "this sampling_corr", remedy)

    def _error_correlations(self) -> Floats:
        block, slot, (blocks, slots) = self._layout
        matrices = overlap_matrices(self.lags, self.lag_corr, block, slot, self.times, blocks)
        uncertain = self._on_grid(~self.known[self.in_sample])
        return np.where(uncertain[:, :, None] & uncertain[:, None], matrices, np.eye(slots))

    @cached_property
    def _map(self) -> tuple[Floats, Ints]:
        """The weights between places in the order of their labels, and each area's place."""
        assert self.neighbors is not None
        found = match_labels(self.units, self.places, "the areas", "neighbors").copy()
        order = label_order(self.places)
        weights = self.neighbors[order][:, order].toarray()
        places = np.argsort(order)[found]
        if (absent := found < 0).any():
            warn(
                f"neighbors lacks {few(self.units[absent])}, so they are predicted as islands, "
                "whose effects vary least. If they have neighbours, list those and fit again.",
                DataWarning,
            )
            places[absent] = len(order) + np.arange(absent.sum())
        return np.pad(weights, (0, absent.sum())), places

    def _groups(self) -> tuple[Ints | None, int]:
        if self.places is None:
            return None, 0
        weights, places = self._map
        return places[label_order(self.units)], len(weights)

    def _built_in_form(self) -> forms.CovarianceForm:
        process = forms.rao_yu if self.process in _STATIONARY else forms.dynamic
        form = process(self.elapsed, self._sizes[0])
        return form if self.places is None else forms.on_map(form, self._map[0])

    def _implied(self) -> dict[str, float]:
        if self.covariance is not None:
            return {}
        rho = _PROCESSES[self.process]
        if len(self.dates) == 1:
            return {"sigma2_time": 0.0, "rho_time": rho or 0.0}
        return {} if rho is None else {"rho_time": rho}

    def _undetermined_remedy(self) -> str:
        seen = self._grid.pairs.any(axis=0)
        dates, lags = int(np.diag(seen).sum()), len(np.unique(lags_between(self.times)[seen]))
        if self.covariance is not None:
            return f"There are {count(dates, 'date')}. Hold a parameter in fit(), or remove it."
        if lags == 1:
            return (
                "There are too few dates: no area has direct estimates at two. Check area= and "
                "time=, or keep the rows of one date."
            )
        return (
            f"There are too few dates: {dates} have direct estimates, and process="
            f'{self.process!r} needs areas with three. Use process="random-walk", or hold a '
            "parameter, as in fit(rho_time=0.5)."
        )

    def _fit_notes(self, fit: BlockFit, expansion: BlockExpansion) -> list[str]:
        if len(self.dates) == 1:
            return ["There is one date, so nothing is borrowed over time."]
        notes = []
        if self.covariance is None and fit.free[1] and not fit.values[1] > 2 * fit.errors[1]:
            notes.append(
                "sigma2_time is within two standard errors of 0. The data then hardly show how "
                "much areas move apart, and intervals of changes can be too short."
            )
        statistic, df = expansion.slot_test(self._on_grid(fit.weights))
        if not df or special.chdtrc(df, statistic) > _COMMON_MOVEMENT:
            return notes
        return [
            *notes,
            "The areas share a movement over time that the formula does not describe (chi-square "
            f"{statistic:.1f} on {df} degrees of freedom). That makes the MSPE of changes and of "
            f"groups too small. Add C({self._time_name}) to the formula, or a trend.",
        ]

    def _facts(self) -> dict[str, object]:
        sampled = len(np.unique(self.unit_codes[self.in_sample | self.known]))
        return {
            "Process": self.process if self.covariance is None else "own",
            "Sampled areas": sampled,
            "Unsampled areas": len(self.units) - sampled,
            "Dates": len(self.dates),
        }

    def _labels_of(self, frame: pd.DataFrame) -> pd.Index:
        codes, units = appended_labels(self.units, frame, "area")
        date_codes, dates, _ = self._dates_with(frame)
        return panel_labels(units, codes, dates, date_codes, "exog")

    def _dates_with(self, frame: pd.DataFrame) -> tuple[Ints, pd.Index, Floats]:
        """The dates of other rows, numbered among the model's and their own."""
        values = named_column(frame, self.dates.name, "time")
        line = read_dates(values, f"Column {values.name!r} of exog", self.time_unit)
        times, first = np.unique(np.append(self.times, line.times), return_index=True)
        dates = pd.Index([*self.dates, *line.dates], name=self.dates.name)[first]
        return np.searchsorted(times, line.times)[line.codes], dates, times

    def _added(self, frame: pd.DataFrame, labels: pd.Index) -> dict[str, object]:
        codes, units = appended_labels(self.units, frame, "area")
        date_codes, dates, times = self._dates_with(frame)
        if len(dates) > len(self.dates):
            self._check_new_dates(dates, times)
        own = np.searchsorted(times, self.times)[self.date_codes]
        return {
            "units": units,
            "unit_codes": np.append(self.unit_codes, codes),
            "dates": dates,
            "times": times,
            "date_codes": np.append(own, date_codes),
            "lag_corr": np.pad(self.lag_corr, ((0, len(frame)), (0, 0))),
        }

    def _check_new_dates(self, dates: pd.Index, times: Floats) -> None:
        new, before = dates[~np.isin(times, self.times)], times[0] < self.times[0]
        if len(self.dates) == 1:
            raise ValueError(f"A fit of one date says nothing of others, such as {few(new)}.")
        anchored = self.covariance is not None or self.process not in _STATIONARY
        finer = np.diff(times).min() < np.diff(self.times).min() - 1e-9
        fractional = (lags_between(times) % 1).any() and not (self.elapsed % 1).any()
        if (before and anchored) or finer or fractional:
            raise ValueError(
                f"The dates {few(new)} of exog would change where the process starts, or the "
                "length of its steps. Add those rows to the data, with no direct estimate, and fit."
            )
