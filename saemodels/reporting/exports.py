"""The files that `AreaEstimates` writes."""

import csv
import os
from typing import Any, cast

from saemodels.intake.escaping import spreadsheet_text
from saemodels.reporting.contents import flat_rows
from saemodels.reporting.disclosure import without_records
from saemodels.reporting.report import report_html
from saemodels.reporting.workbook import build_workbook
from saemodels.storage.files import atomic_write
from saemodels.tools.messages import DataWarning, warn


class EstimateExports:
    """Labels stay text in each format, and a write that fails leaves an older file whole."""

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
        rows = flat_rows(cast(Any, estimates).summary_frame(max_cv=max_cv))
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
        shapes: Any = None,
        area: Any = None,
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
