"""Worksheets in which text is always text, never a formula."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from saemodels.intake.escaping import encodable, label_text, printable, shortened
from saemodels.reporting.summary import Table
from saemodels.tools.options import require

# A spreadsheet keeps 15 digits of a number, and a code must keep them all.
_LARGEST_EXACT = 10**15
_LONGEST_CELL, _LONGEST_NAME = 32_767, 31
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


def sheet_name(wanted: str, taken: Iterable[str]) -> str:
    """A name that Excel accepts, and that no other sheet has in any letter case."""
    plain = " ".join(re.sub(r"[\\/*?:\[\]']|_(?=x[0-9A-Fa-f]{4}_)", " ", printable(wanted)).split())
    used = {name.casefold() for name in taken} | {"history", ""}
    name, number = shortened(plain, _LONGEST_NAME), 1
    while name.casefold() in used:
        number += 1
        name = f"{shortened(plain, _LONGEST_NAME - 8)} ({number})".strip()
    return name


class Sheet:
    """A worksheet that is written row by row."""

    def __init__(self, workbook: Any, name: str) -> None:
        self.sheet, self.row = workbook.create_sheet(name), 0
        self.styles = require("openpyxl.styles", "excel")
        self.bold = self.styles.Font(bold=True)
        self.widths: dict[str, int] = {}

    def add(
        self, values: Iterable[Any], heading: bool = False, formats: Sequence[str | None] = ()
    ) -> list[Any]:
        """Write a row, and return its cells."""
        self.row += 1
        values, cells = list(map(_cell_value, values)), []
        for column, value in enumerate(values, 1):
            cell = self.sheet.cell(self.row, column, value)
            if isinstance(value, str):
                cell.data_type, cell.number_format = "s", "@"
            elif formats and formats[column - 1]:
                cell.number_format = formats[column - 1]
            if heading:
                cell.font = self.bold
            wanted = min(len(value) + 2 + 2 * heading, 50) if isinstance(value, str) else 13
            if len(values) > 1 and wanted > self.widths.get(letter := cell.column_letter, 0):
                self.widths[letter] = self.sheet.column_dimensions[letter].width = max(wanted, 13)
            cells.append(cell)
        return cells

    def add_list(
        self, rows: Iterable[Sequence[Any]], labels: int, formats: Sequence[str | None] = ()
    ) -> None:
        """A header and its rows, with filters. The header and the labels stay in view."""
        rows = iter(rows)
        header = self.add(next(rows), heading=True)
        for cell in header:
            cell.font = self.styles.Font(bold=True, color="FFFFFF")
            cell.fill = self.styles.PatternFill("solid", fgColor="12436D")
        top = self.row
        for row in rows:
            self.add(row, formats=formats)
        self.sheet.auto_filter.ref = f"A{top}:{header[-1].column_letter}{self.row}"
        self.sheet.freeze_panes = f"{header[labels].column_letter}{top + 1}"
        self.sheet.print_title_rows = f"{top}:{top}"
        self.sheet.page_setup.orientation, self.sheet.page_setup.fitToHeight = "landscape", 0
        self.sheet.sheet_properties.pageSetUpPr.fitToPage = True

    def add_note(self, note: str, columns: int) -> None:
        """A paragraph across some columns, in a row that is tall enough for it."""
        (cell,) = self.add([note])
        cell.alignment = self.styles.Alignment(wrap_text=True, vertical="top")
        self.sheet.merge_cells(None, self.row, 1, self.row, columns)
        room = sum(max(width, 13) for width in list(self.widths.values())[:columns])
        self.sheet.row_dimensions[self.row].height = min(15 * math.ceil(len(note) / room), 400)

    def add_tables(self, tables: Sequence[Table], notes: Iterable[str]) -> None:
        for table in tables:
            if table.title:
                self.add([table.title], heading=True)
            for number, row in enumerate(table.values):
                self.add(row, heading=table.has_header and not number)
            self.add([])
        for note in dict.fromkeys(notes):
            self.add([note])
