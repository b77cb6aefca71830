"""The table of estimates that every model and every direct estimator returns."""

import csv
import os
from collections.abc import Hashable
from typing import Any

import pandas as pd

from saemodels.intake.escaping import spreadsheet_text
from saemodels.intake.kinds import PerRow
from saemodels.prediction.change import change
from saemodels.prediction.disclosure import without_records
from saemodels.prediction.table import EstimateTable
from saemodels.reporting.contents import flat_rows
from saemodels.reporting.estimate_plots import EstimatePlots, change_plot
from saemodels.reporting.report import report_html
from saemodels.reporting.style import Axes, Figure
from saemodels.reporting.workbook import build_workbook
from saemodels.storage import files as saving
from saemodels.storage.files import atomic_write
from saemodels.storage.records import Saveable, saveable
from saemodels.tools.messages import DataWarning, warn


@saveable(
    "AreaEstimates",
    figures="table notes settings adjustments pivots area_levels other_intervals "
    "normal_bounds respondents",
)
class AreaEstimates(EstimateTable, EstimatePlots, Saveable):
    """Estimates by area, with their MSPE and intervals.

    ``get_prediction`` and the estimators of `saemodels.survey` return one. In the files that it
    writes, labels stay text, and a write that fails leaves an older file whole.

    Parameters
    ----------
    table : DataFrame
        Indexed by area, or by area and indicator, with columns ``estimate`` and ``mspe``. Other
        columns of `summary_frame` that it lacks are left empty, and further ones are kept.
    notes : iterable of str, optional
    settings : mapping, optional
    area_levels : int, optional
        How many leading levels of the index make the area's label. One more level may follow, for
        the indicator. By default the last of several levels is the indicator.

    Attributes
    ----------
    area_levels : int
        How many leading levels of the index make the area's label.
    notes : list of str
        What a reader of the numbers should know.
    settings : dict
        The methods and options that were used. Passing ``settings["rng"]`` repeats a random run.
    adjustments : list of DataFrame
        What each step did: the areas that it moved, or a benchmark's factors.
    results : results object or None
        The fit that made the estimates.
    pivots : ndarray or None
        After a bootstrap interval, evenly spaced quantiles of each row's pivot.
    respondents : ndarray or None
        The number of survey records behind each row's direct estimate, where the model knows it.
    """

    def plot_change(
        self, before: EstimateTable, *, indicator: Hashable = None, ax: Axes = None, **options: Any
    ) -> Figure:
        """The change since earlier estimates, in order, with its intervals.

        Parameters
        ----------
        before : AreaEstimates
        indicator : label, optional
        ax : matplotlib.axes.Axes, optional
        **options
            As in `saemodels.change`, such as ``correction``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return change_plot(
            change(before, self, indicators=indicator, **options), self.area_levels, ax
        )

    def to_csv(
        self, path: str | os.PathLike[str], *, max_cv: float | None = None, records: bool = False
    ) -> None:
        """Write `summary_frame` at full precision, in UTF-8 with a byte-order mark.

        A label that a spreadsheet would run as a formula gets a leading apostrophe.

        Parameters
        ----------
        path : str or path
        max_cv : float, optional
            As in `summary_frame`.
        records : bool, default False
            Keep what tells of single survey records: the direct estimate of an area with one
            respondent, and its precision with two. Otherwise they are left out, with a warning.
        """
        estimates, withheld = (self, None) if records else without_records(self)
        if withheld:
            warn(f"{withheld} Pass records=True to write them.", DataWarning)
        rows = flat_rows(estimates.summary_frame(max_cv=max_cv))
        with (
            atomic_write(path) as temporary,
            temporary.open("w", encoding="utf-8-sig", newline="") as file,
        ):
            csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(
                [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row]
                for row in rows
            )

    def to_excel(
        self, path: str | os.PathLike[str], *, max_cv: float | None = None, records: bool = False
    ) -> None:
        """Write a workbook with the sheets ``estimates``, ``model`` and ``diagnostics``.

        Needs the ``excel`` extra.

        Parameters
        ----------
        path : str or path
        max_cv : float, optional
            As in `summary_frame`.
        records : bool, default False
            Keep what tells of single survey records: as in `to_csv`, and the most
            influential records. Otherwise a note says what was withheld.
        """
        workbook = build_workbook(self if records else without_records(self)[0], max_cv, records)
        with atomic_write(path) as temporary:
            workbook.save(temporary)

    def to_report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        max_cv: float | None = None,
        shapes: pd.DataFrame | None = None,
        area: PerRow | None = None,
        records: bool = False,
    ) -> None:
        """Write one self-contained HTML page: tables, plots, and what is needed to repeat the run.

        Needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path
        title : str, optional
        max_cv : float, optional
            As in `summary_frame`.
        shapes, area : optional
            Add maps, as in `plot_map`.
        records : bool, default False
            Keep what tells of single survey records: as in `to_excel`, and plots with a
            point for each record.
        """
        estimates = self if records else without_records(self)[0]
        page = report_html(estimates, title, max_cv, shapes, area, records)
        with atomic_write(path) as temporary:
            temporary.write_text(page, encoding="utf-8")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates, without the fit, to a file that `saemodels.load` opens.

        Parameters
        ----------
        path : str or path
        """
        saving.save(self, path, remove_data=False)

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        kept = ("notes", "settings", "adjustments", "pivots", "area_levels", "respondents")
        state = {"table": self.summary_frame()} | {name: getattr(self, name) for name in kept}
        return state | {
            "other_intervals": self._lasting_intervals(),
            "normal_bounds": self.normal_bounds,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        AreaEstimates.__init__(self, state.pop("table"), area_levels=state.get("area_levels"))
        super()._restore(state)
