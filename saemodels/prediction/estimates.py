"""The table of estimates that every model and every direct estimator returns."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from saemodels.intake.kinds import PerRow
from saemodels.prediction.change import change
from saemodels.prediction.disclosure import for_readers
from saemodels.prediction.table import EstimateTable
from saemodels.reporting.atlas.content import Edition, National, atlas_content
from saemodels.reporting.atlas.page import atlas_html
from saemodels.reporting.classes import Classes
from saemodels.reporting.displays import Wording, read_displays
from saemodels.reporting.estimate_plots import EstimatePlots, change_plot
from saemodels.reporting.handout import handout_table, write_csv
from saemodels.reporting.places import ByArea
from saemodels.reporting.report import report_html
from saemodels.reporting.style import Axes, Figure
from saemodels.reporting.words import language_tag
from saemodels.reporting.workbook import build_workbook
from saemodels.storage import files as saving
from saemodels.storage.files import atomic_write
from saemodels.storage.records import Saveable, saveable
from saemodels.tools.messages import DataWarning, warn

# A page for the public always marks its roughest estimates.
_ATLAS_MAX_CV = 0.3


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
    population : ndarray or None
        The population of each row's area, where the model or ``size`` gives it.
    """

    def plot_change(
        self,
        before: EstimateTable,
        *,
        indicator: Hashable = None,
        names: ByArea | None = None,
        units: str | None = None,
        ax: Axes = None,
        **options: Any,
    ) -> Figure:
        """The change since earlier estimates, in order, with its intervals.

        Parameters
        ----------
        before : AreaEstimates
        indicator : label, optional
        names, units : optional
            As in `plot_ranked`.
        ax : matplotlib.axes.Axes, optional
        **options
            As in `saemodels.change`, such as ``correction``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        changes = change(before, self, indicators=indicator, **options)
        return change_plot(changes, self, names, units, ax)

    def to_csv(
        self,
        path: str | os.PathLike[str],
        *,
        max_cv: float | None = None,
        suppress_cv: float | None = None,
        names: ByArea | None = None,
        population: ByArea | None = None,
        units: Wording = None,
        sep: str = ",",
        decimal: str = ".",
        records: bool = False,
    ) -> None:
        """Write the estimates at full precision, in UTF-8 with a byte-order mark.

        The columns of `summary_frame` are followed by ``se``, and where they are known by the
        sample size ``n``, ``population`` and ``count``, which is a rate times the population. A
        label that a spreadsheet would run as a formula gets a leading apostrophe.

        Parameters
        ----------
        path : str or path
        max_cv : float, optional
            As in `summary_frame`.
        suppress_cv : float, optional
            Leave out the estimates whose CV is above this, such as 0.5, or is unknown.
        names : Series or dict, optional
            The areas' names, by label. They stand beside the codes.
        population : Series or dict, optional
            By area, or by area and year. The default is the one that the estimates carry.
        units : str or dict, optional
            As in `to_atlas`. Only rates get a count, and no number is rescaled.
        sep : str, default ","
        decimal : {".", ","}
            Spreadsheets in much of Europe and Latin America expect ``sep=";", decimal=","``.
        records : bool, default False
            Keep what tells of single survey records: the direct estimate of an area with one
            respondent, and its precision with two. Otherwise they are left out, with a warning.
        """
        handout, withheld = for_readers(self, max_cv, suppress_cv, records)
        if withheld:
            warn(f"{withheld} Pass records=True to write them.", DataWarning)
        table = handout_table(handout, read_displays(self, units=units), names, population)
        limits = {"max_cv": max_cv, "suppress_cv": suppress_cv}
        table = table.assign(**{name: cv for name, cv in limits.items() if cv is not None})
        with (
            atomic_write(path) as temporary,
            temporary.open("w", encoding="utf-8-sig", newline="") as file,
        ):
            write_csv(file, table, sep, decimal)

    def to_excel(
        self,
        path: str | os.PathLike[str],
        *,
        max_cv: float | None = None,
        suppress_cv: float | None = None,
        names: ByArea | None = None,
        population: ByArea | None = None,
        labels: Wording = None,
        units: Wording = None,
        language: str = "en",
        annex: bool = True,
        records: bool = False,
    ) -> None:
        """Write a workbook with a formatted, filterable sheet and notes for each indicator.

        Needs the ``excel`` extra.

        Parameters
        ----------
        path : str or path
        max_cv, suppress_cv, names, population : optional
            As in `to_csv`.
        labels, units, language : optional
            As in `to_atlas`, for the indicators' sheets.
        annex : bool, default True
            Begin with the technical sheets: ``estimates``, which is `summary_frame`, ``model``
            and ``diagnostics``.
        records : bool, default False
            Keep what tells of single survey records: as in `to_csv`, and the most
            influential records. Otherwise a note says what was withheld.
        """
        language, handout = (
            language_tag(language),
            for_readers(self, max_cv, suppress_cv, records)[0],
        )
        displays = read_displays(self, labels, units, language)
        table = handout_table(handout, displays, names, population)
        workbook = build_workbook(handout, table, displays, language, annex)
        with atomic_write(path) as temporary:
            workbook.save(temporary)

    def to_report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        max_cv: float | None = None,
        suppress_cv: float | None = None,
        shapes: pd.DataFrame | None = None,
        area: PerRow | None = None,
        names: ByArea | str | None = None,
        units: Wording = None,
        records: bool = False,
    ) -> None:
        """Write the technical annex: an HTML page of tables, plots, and how to repeat the run.

        Needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path
        title : str, optional
        max_cv, suppress_cv : float, optional
            As in `to_csv`.
        shapes, area : optional
            Add maps, as in `plot_map`.
        names, units : optional
            As in `to_atlas`. The tables keep plain numbers.
        records : bool, default False
            Keep what tells of single survey records: as in `to_excel`, and plots with a
            point for each record.
        """
        handout = for_readers(self, max_cv, suppress_cv, records)[0]
        page = report_html(handout, title, shapes, area, names, units)
        with atomic_write(path) as temporary:
            temporary.write_text(page, encoding="utf-8")

    def to_atlas(
        self,
        path: str | os.PathLike[str],
        shapes: pd.DataFrame | None = None,
        area: PerRow | None = None,
        names: ByArea | str | None = None,
        language: str = "en",
        *,
        title: str | None = None,
        labels: Wording = None,
        units: Wording = None,
        national: National | None = None,
        population: ByArea | None = None,
        year: Hashable = None,
        earlier: Mapping[Hashable, "AreaEstimates"] | None = None,
        classes: Classes | Mapping[Hashable, Classes] = 5,
        scheme: str = "quantiles",
        max_cv: float | None = None,
        suppress_cv: float | None = None,
        ranks: bool = True,
        source: str | None = None,
        notes: str | Sequence[str] = (),
        records: bool = False,
    ) -> None:
        """Write an atlas for the public: one interactive HTML file that needs no network.

        Parameters
        ----------
        path : str or path
        shapes : geopandas.GeoDataFrame, optional
            The areas' polygons, which need the ``maps`` extra. Without them there is no map.
        area : str, list of str, Series or array_like, optional
            The shapes' labels, as in `plot_map`.
        names : str, Series or dict, optional
            The areas' names by label, or a column of ``shapes``.
        language : {"en", "es", "fr", "pt"}
            A region, as in "es-MX", says how numbers are written.
        title : str, optional
        labels : str or dict, optional
            The indicator's title, or titles by indicator.
        units : str or dict, optional
            For all indicators, or by indicator. "%" shows a share as a percentage, "" a plain
            number, "kg" follows the number, and "${}" says where it goes. By default, estimates
            that all lie between 0 and 1 are percentages, but for indices and quantiles.
        national : AreaEstimates, float or dict, optional
            The whole country's figures, as from ``get_prediction(by="all")``. The default is the
            areas' sum or average by population where that has a meaning, or else their median.
        population : Series or dict, optional
            As in `to_csv`.
        year : label, optional
            The date of these estimates.
        earlier : dict, optional
            Estimates of other years, by year. Estimates over time need neither.
        classes : int, sequence of float, or dict of them by indicator, default 5
            How many classes, or the values between them, with rates as shares.
        scheme : {"quantiles", "natural-breaks", "equal-interval"}
            How a number of classes is made. The last two need the ``maps`` extra.
        max_cv : float, optional
            Marks the estimates whose CV is above this. The default is 0.3.
        suppress_cv : float, optional
            Leave out the estimates whose CV is above this, such as 0.5, or is unknown.
        ranks : bool, default True
            Show `ranks`, counted from the highest estimate, which may run a bootstrap.
        source : str, optional
            The credit at the foot of the page. The default is the data's own.
        notes : str or sequence of str, optional
            Your own paragraphs, which open the note on method.
        records : bool, default False
            As in `to_csv`.
        """
        language, max_cv = language_tag(language), _ATLAS_MAX_CV if max_cv is None else max_cv
        displays = read_displays(self, labels, units, language)
        editions = [
            Edition(
                for_readers(estimates, max_cv, suppress_cv, records)[0],
                date,
                estimates._ranks_from_top() if ranks else None,
                *((population, national) if number == 0 else ()),
            )
            for number, (date, estimates) in enumerate(self._with_earlier(year, earlier))
        ]
        content = atlas_content(editions, displays, shapes, area, names, classes, scheme)
        page = atlas_html(content, editions, language, title, source, notes)
        with atomic_write(path) as temporary:
            temporary.write_text(page, encoding="utf-8", newline="\n")

    def _with_earlier(
        self, year: Hashable, earlier: Mapping[Hashable, "AreaEstimates"] | None
    ) -> list[tuple[Hashable, "AreaEstimates"]]:
        dated = self.settings.get("time") is not None
        if dated and year is not None:
            raise ValueError("These estimates carry their own dates: leave out year=.")
        if earlier is None:
            return [(year, self)]
        if not isinstance(earlier, Mapping) or not all(
            isinstance(other, AreaEstimates) for other in earlier.values()
        ):
            raise TypeError("earlier must be a dict of estimates by year, as in {2020: before}.")
        if year is None and not dated:
            raise ValueError("With earlier=, say which year these estimates are of, as year=.")
        for date, other in earlier.items():
            if not np.isclose(other._level(None), self._level(None)):
                raise ValueError(
                    f"The intervals of {date!r} have alpha={other._level(None):g}, and these have "
                    f"{self._level(None):g}. Use one alpha in every year."
                )
        return [(year, self), *earlier.items()]

    def _ranks_from_top(self) -> pd.DataFrame | None:
        unknown = all(pd.isna(self._columns[name]).all() for name in ("mspe", "lower"))
        return None if unknown else self.ranks(ascending=False)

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
        return (
            state
            | self._comparison_state()
            | {
                "other_intervals": self._lasting_intervals(),
                "normal_bounds": self.normal_bounds,
            }
        )

    def _restore(self, state: dict[str, Any]) -> None:
        AreaEstimates.__init__(self, state.pop("table"), area_levels=state.get("area_levels"))
        super()._restore(state)
