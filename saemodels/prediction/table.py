"""Estimates as a labelled table, on which comparisons, plots and files are built."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.intake.columns import as_frame
from saemodels.intake.compound import expand_labels, label_depth, leading_labels
from saemodels.intake.escaping import printable
from saemodels.prediction.comparisons import Comparisons
from saemodels.reporting.summary import Summary, facts_table, frame_table
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few
from saemodels.tools.options import check_count, check_positive

_LEADING = [
    "estimate",
    "mspe",
    "cv",
    "lower",
    "upper",
    "direct",
    "direct_se",
    "direct_cv",
    "in_sample",
]


def _long_index(areas: pd.Index, columns: pd.Index | None) -> pd.Index:
    if columns is None:
        return expand_labels(areas)
    codes = np.divmod(np.arange(len(areas) * len(columns)), len(columns))
    if label_depth(areas) == 1:
        return pd.MultiIndex([areas, columns], codes, names=[areas.name, columns.name])
    parts = expand_labels(areas)[codes[0]]
    return pd.MultiIndex(
        [*parts.levels, columns], [*parts.codes, codes[1]], names=[*parts.names, columns.name]
    )


def _flat(
    areas: pd.Index, columns: pd.Index | None, values: Mapping[str, ArrayLike]
) -> dict[str, Any]:
    shape = (len(areas), 1 if columns is None else len(columns))
    flat = {}
    for name, given in values.items():
        array = np.asarray(given)
        flat[name] = (array if array.shape == shape else np.broadcast_to(array, shape)).flatten()
    return flat


def long_table(
    areas: pd.Index, columns: pd.Index | None, values: Mapping[str, ArrayLike]
) -> pd.DataFrame:
    """Arrays that broadcast to (areas, columns), as one row for each area and column."""
    return pd.DataFrame(_flat(areas, columns, values), _long_index(areas, columns))


class EstimateTable(Comparisons):
    """The figures of `AreaEstimates`, whose docstring describes them."""

    area_levels: int
    respondents: Ints | None = None

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        notes: Iterable[str] = (),
        settings: Mapping[str, Any] | None = None,
        area_levels: int | None = None,
    ) -> None:
        table = as_frame(table, "The table")
        absent = [name for name in ("estimate", "mspe") if name not in table.columns]
        if absent:
            raise ValueError(f"The table lacks columns: {few(absent)}. Add them.")
        index = expand_labels(table.index)
        if area_levels is None:
            area_levels = index.nlevels - (table.index.nlevels > 1)
        self.area_levels = check_count("area_levels", area_levels)
        if index.nlevels - area_levels not in (0, 1):
            raise ValueError(
                f"area_levels={area_levels} does not fit an index of {index.nlevels} levels. The "
                "area takes all of them, or all but the last, which is then the indicator."
            )
        values = {name: column.to_numpy(copy=True) for name, column in table.items()}
        self._fill(index, values, notes, settings)

    @classmethod
    def _from_arrays(
        cls,
        areas: pd.Index,
        columns: pd.Index | None,
        values: Mapping[str, ArrayLike],
        notes: Iterable[str],
        settings: Mapping[str, Any],
    ) -> Self:
        """As from `long_table`, without building a frame, which costs more than a small fit."""
        estimates = object.__new__(cls)
        estimates.area_levels = label_depth(areas)
        estimates._fill(_long_index(areas, columns), _flat(areas, columns, values), notes, settings)
        return estimates

    def _fill(
        self,
        index: pd.Index,
        values: dict[str, Any],
        notes: Iterable[str],
        settings: Mapping[str, Any] | None,
    ) -> None:
        for name in ("lower", "upper", "direct", "direct_se"):
            if name not in values:
                values[name] = np.full(len(index), np.nan)
        if "in_sample" not in values:
            values["in_sample"] = ~np.isnan(values["direct"])
        if (values["mspe"] < 0).any():
            raise ValueError(f"mspe is negative for {few(index[values['mspe'] < 0])}.")
        with np.errstate(divide="ignore", invalid="ignore"):
            values["cv"] = np.sqrt(values["mspe"]) / np.abs(values["estimate"])
            values["direct_cv"] = values["direct_se"] / np.abs(values["direct"])
        self._index, self._columns = index, {name: values[name] for name in _LEADING} | values
        self.notes = list(notes)
        self.settings = dict(settings or {})
        self.adjustments: list[pd.DataFrame] = []
        self.results: Any = None
        self.pivots: Floats | None = None
        self.other_intervals = {}

    @property
    def _areas(self) -> pd.Index:
        """Each row's area, as one flat label."""
        return leading_labels(self._index, self.area_levels)

    @property
    def _indicators(self) -> pd.Index | None:
        """Each row's indicator, or None where an area has one value."""
        if self._index.nlevels == self.area_levels:
            return None
        return self._index.get_level_values(self.area_levels)

    def _wide(self, name: str) -> pd.Series | pd.DataFrame:
        return self._shaped(self._columns[name], name)

    def _shaped(self, by_row: Floats, name: str) -> pd.Series | pd.DataFrame:
        values = pd.Series(by_row.copy(), self._index.view(), name=name, copy=False)
        if (indicators := self._indicators) is None:
            return values
        rows = pd.factorize(self._areas)[0]
        areas = self._index.droplevel(self.area_levels)[np.unique(rows, return_index=True)[1]]
        columns, labels = pd.factorize(indicators)
        wide = np.full((len(areas), len(labels)), np.nan)
        wide[rows, columns] = values.to_numpy()
        return pd.DataFrame(wide, areas, labels.set_names([indicators.name]))

    @property
    def estimate(self) -> pd.Series | pd.DataFrame:
        """The estimates: a Series by area, or a DataFrame of area by indicator or category."""
        return self._wide("estimate")

    @property
    def mspe(self) -> pd.Series | pd.DataFrame:
        """Their mean squared prediction errors, in the same shape."""
        return self._wide("mspe")

    @property
    def intervals(self) -> pd.DataFrame:
        """The columns ``lower`` and ``upper`` of `summary_frame`."""
        return pd.DataFrame(
            {name: self._columns[name] for name in ("lower", "upper")},
            self._index.copy(),
            copy=True,
        )

    @property
    def predicted_mean(self) -> pd.Series | pd.DataFrame:
        """`estimate`, under its name in statsmodels."""
        return self.estimate

    @property
    def se_mean(self) -> pd.Series | pd.DataFrame:
        """The root of `mspe`."""
        errors = np.sqrt(self.mspe)
        return errors.rename("se") if isinstance(errors, pd.Series) else errors

    def conf_int(self, alpha: float | None = None, *, simultaneous: bool = False) -> pd.DataFrame:
        """The intervals, at their own level or at another by the same method.

        Another level may repeat the prediction, with the same seed. After loading, a plain normal
        interval has any level and most others have 0.01, 0.05, 0.1 and 0.2; the rest is refused.

        Parameters
        ----------
        alpha : float, optional
            One minus the level. The default is the one that the estimates were made with.
        simultaneous : bool, default False
            Wider intervals, which hold for all areas at once, within each indicator and date.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, indexed like `summary_frame`.
        """
        ends = self._simultaneous_ends(self._level(alpha)) if simultaneous else self._ends_at(alpha)
        return pd.DataFrame(ends.T, self._index.copy(), ["lower", "upper"])

    def summary_frame(
        self, alpha: float | None = None, *, max_cv: float | None = None
    ) -> pd.DataFrame:
        """One row for each area, or for each area and indicator or category.

        Parameters
        ----------
        alpha : float, optional
            One minus the level of ``lower`` and ``upper``, as in `conf_int`.
        max_cv : float, optional
            Adds the column ``reliable``: whether the CV is known and at most this, such as 0.2.

        Returns
        -------
        DataFrame
            ``estimate``, ``mspe``, ``cv`` (root MSPE over the estimate, as a share), ``lower``,
            ``upper``, ``direct``, ``direct_se``, ``direct_cv`` and ``in_sample``. After steps,
            also ``unadjusted``, and ``outside`` for an estimate outside its own interval.
        """
        table = pd.DataFrame(self._columns, self._index.copy(), copy=True)
        if alpha is not None:
            table["lower"], table["upper"] = lower, upper = self._ends_at(alpha)
            if "outside" in table:
                estimate = self._columns["estimate"]
                slack = 1e-12 * np.abs(estimate)
                table["outside"] = (estimate < lower - slack) | (estimate > upper + slack)
        if max_cv is not None:
            if check_positive("max_cv", max_cv) > 1:
                raise ValueError(f"max_cv={max_cv!r} must be a share: write 0.2 for a CV of 20%.")
            table["reliable"] = table["cv"] <= max_cv
        return table

    def cv_table(self, *, max_cv: float | None = None) -> pd.DataFrame:
        """The spread of the direct estimates' CVs beside that of these estimates'.

        Parameters
        ----------
        max_cv : float, optional
            Adds the number of areas whose CV is at most this.

        Returns
        -------
        DataFrame
            For ``direct`` and ``model``, and for each indicator: the number of areas that have a
            finite CV, and its minimum, quartiles, mean and maximum.
        """
        table = self.summary_frame(max_cv=max_cv)
        long = self._indicators is not None
        rows = {}
        for label, part in table.groupby(level=-1, sort=False) if long else [(None, table)]:
            for source, name in (("direct", "direct_cv"), ("model", "cv")):
                cv = part[name][np.isfinite(part[name])]
                low, middle, high = cv.quantile([0.25, 0.5, 0.75])
                row = {"areas": len(cv), "min": cv.min(), "25%": low, "median": middle}
                row |= {"mean": cv.mean(), "75%": high, "max": cv.max()}
                if max_cv is not None:
                    row["reliable"] = int((cv <= max_cv).sum())
                rows[(label, source) if long else source] = row
        return pd.DataFrame.from_dict(rows, orient="index")

    def summary(self, *, max_cv: float | None = None) -> Summary:
        """The estimates as a table for printing, or for HTML, LaTeX or CSV.

        Parameters
        ----------
        max_cv : float, optional
            As in `summary_frame`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        table = self.summary_frame(max_cv=max_cv)
        shown = ["estimate", "mspe", "cv", "lower", "upper", "direct", "reliable"]
        table = table[table.columns.intersection(shown, sort=False)].dropna(axis=1, how="all")
        facts = {"areas": self._areas.nunique()}
        facts |= {k: str(v) for k, v in self.settings.items() if isinstance(v, str | int | float)}
        steps = [f"Step {i}: {step}." for i, step in enumerate(self.settings.get("steps", ()), 1)]
        return Summary(
            [facts_table(facts, "Area estimates"), frame_table(table)], steps + self.notes
        )

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__}\n{self.summary_frame()!r}", *self.notes]
        return printable("\n".join(lines))

    def _repr_html_(self) -> str:
        return printable(self.summary_frame()._repr_html_()) + Summary([], self.notes).as_html()
