"""The Excel workbook."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from saemodels.intake.escaping import encodable, label_text, shortened
from saemodels.reporting import contents
from saemodels.reporting.summary import Table
from saemodels.tools.options import require

_MOST_ROWS = 1_048_575
# A spreadsheet keeps 15 digits of a number, and a code must keep them all.
_LARGEST_EXACT = 10**15
_LONGEST_CELL = 32_767
# What XML cannot hold is written as _xHHHH_, so text of that form must have its "_" written so too.
_ESCAPED = re.compile(r"[\x01-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def _cell_value(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, numbers.Integral):
        return value if abs(int(value)) < _LARGEST_EXACT else str(value)
    if isinstance(value, float) and not math.isinf(value):
        return None if math.isnan(value) else value
    text = _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", encodable(label_text(value)))
    return shortened(text, _LONGEST_CELL) or None


class _Sheet:
    """Writes rows in which text is always text, never a formula."""

    def __init__(self, workbook: Any, name: str) -> None:
        self.sheet, self.row = workbook.create_sheet(name), 0
        self.bold = require("openpyxl.styles", "excel").Font(bold=True)
        self.widths: dict[str, int] = {}

    def add(self, values: Iterable[Any], heading: bool = False) -> None:
        self.row += 1
        values = list(map(_cell_value, values))
        for column, value in enumerate(values, 1):
            cell = self.sheet.cell(self.row, column, value)
            if isinstance(value, str):
                cell.data_type, cell.number_format = "s", "@"
            if heading:
                cell.font = self.bold
            wanted = min(len(value) + 2, 50) if isinstance(value, str) else 13
            if len(values) > 1 and wanted > self.widths.get(letter := cell.column_letter, 0):
                self.widths[letter] = self.sheet.column_dimensions[letter].width = max(wanted, 13)

    def add_tables(self, tables: Sequence[Table], notes: Iterable[str]) -> None:
        for table in tables:
            if table.title:
                self.add([table.title], heading=True)
            for number, row in enumerate(table.values):
                self.add(row, heading=table.has_header and not number)
            self.add([])
        for note in dict.fromkeys(notes):
            self.add([note])


def build_workbook(estimates: Any, max_cv: float | None, records: bool) -> Any:
    """The estimates at full precision, the model, and the diagnostics."""
    workbook = require("openpyxl", "excel").Workbook()
    workbook.remove(workbook.active)
    table = estimates.summary_frame(max_cv=max_cv)
    if len(table) > _MOST_ROWS:
        raise ValueError(
            f"A sheet holds {_MOST_ROWS:,} rows, and there are {len(table):,}. Use to_csv."
        )
    sheet = _Sheet(workbook, "estimates")
    for number, row in enumerate(contents.flat_rows(table)):
        sheet.add(row, heading=not number)
    sheet.sheet.freeze_panes = sheet.sheet.cell(2, table.index.nlevels + 1)

    tables, notes = [], list(estimates.notes)
    if estimates.results is not None:
        summary = estimates.results.summary()
        tables, notes = summary.tables, [*summary.notes, *notes]
    _Sheet(workbook, "model").add_tables([*tables, contents.settings_table(estimates)], notes)
    checks = contents.diagnostics(estimates, records)
    tables = [
        contents.cv_table(estimates, max_cv),
        *checks.tables,
        *contents.step_tables(estimates),
    ]
    _Sheet(workbook, "diagnostics").add_tables(
        tables, [note for note in checks.notes if note not in notes]
    )
    return workbook
