"""statsmodels summaries whose exports are escaped."""

import csv
import io
import numbers
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from saemodels.intake.compound import expand_labels
from saemodels.intake.escaping import (
    html_text,
    label_text,
    latex_text,
    printable,
    shortened,
    spreadsheet_text,
)

#: The title of the diagnostics' table that may name single records.
INFLUENTIAL = "Most influential"
_WIDTH = 78
# TeX stops at a cell that is wider than about five metres.
_LONGEST_IN_LATEX = 400


def format_value(value: Any) -> str:
    """A cell of a table, with at least four significant digits at any scale."""
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, numbers.Integral) or not isinstance(value, numbers.Real):
        return label_text(value)
    number = float(value)
    if np.isnan(number):
        return ""
    if number == 0 or not 1e-4 <= abs(number) < 1e10:
        return "0" if number == 0 else f"{number:.3e}"
    digits = int(np.floor(np.log10(abs(number)))) + 1
    return f"{number:.{max(0, 4 - digits, min(4, 6 - digits))}f}"


class Table(SimpleTable):
    """A table. ``left`` numbers the columns that hold labels.

    ``values`` are the cells before they were written as text.
    """

    def __init__(
        self,
        rows: list[list[str]],
        title: str = "",
        header: bool = False,
        left: Sequence[int] = (0,),
        values: list[list[Any]] | None = None,
    ) -> None:
        super().__init__(rows, title=title)
        self.cells, self.has_header, self.left = rows, header, list(left)
        self.values = rows if values is None else values

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cells, self.title, self.has_header, self.left, self.values)

    def as_text(self, **_: Any) -> str:
        cells = [
            [" ".join(printable(cell).expandtabs(1).splitlines()) for cell in row]
            for row in self.cells
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        padded = [j for j in range(len(widths)) if j not in self.left] or [0]
        for extra in range(_WIDTH - sum(widths) - 2 * (len(widths) - 1)):
            widths[padded[extra % len(padded)]] += 1
        lines = [
            "  ".join(
                cell.ljust(widths[j]) if j in self.left else cell.rjust(widths[j])
                for j, cell in enumerate(row)
            )
            for row in cells
        ]
        width = len(lines[0])
        if self.has_header:
            lines.insert(1, "-" * width)
        title = [printable(self.title).center(width)] if self.title else []
        return "\n".join(line.rstrip() for line in [*title, "=" * width, *lines, "=" * width])

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html_text(self.title)}</caption>")
        for i, row in enumerate(self.cells):
            cells = (
                self._html_cell(cell, self.has_header and not i, j in self.left)
                for j, cell in enumerate(row)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    @staticmethod
    def _html_cell(cell: str, heads_column: bool, is_label: bool) -> str:
        if heads_column:
            kind = ' class="label"' if is_label else ""
            return f'<th scope="col"{kind}>{html_text(cell)}</th>'
        return (
            f'<th scope="row">{html_text(cell)}</th>' if is_label else f"<td>{html_text(cell)}</td>"
        )

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        columns = "".join("l" if j in self.left else "r" for j in range(len(self.cells[0])))
        rows = [
            " & ".join(latex_text(shortened(cell, _LONGEST_IN_LATEX)) for cell in row) + r" \\"
            for row in self.cells
        ]
        if self.has_header:
            rows.insert(1, r"\hline")
        if self.title:
            title = (
                rf"\multicolumn{{{len(columns)}}}{{c}}{{\textbf{{{latex_text(self.title)}}}}} \\"
            )
            rows = [title, r"\hline", *rows]
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *rows, r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        return _csv([[self.title], *self.cells] if self.title else self.cells)

    def _repr_html_(self, **_: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, **_: Any) -> str:
        return self.as_latex_tabular()


def _csv(rows: Iterable[Iterable[str]]) -> str:
    stream = io.StringIO()
    # Quoting all text also keeps a semicolon from splitting a label in other locales.
    writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows(map(spreadsheet_text, row) for row in rows)
    return stream.getvalue().removesuffix("\n")


def facts_table(facts: Mapping[str, Any], title: str = "") -> Table:
    """Named values, in two columns as at the top of a statsmodels summary."""
    pairs = [[f"{name}:", value] for name, value in facts.items()]
    half = (len(pairs) + 1) // 2
    right = [*pairs[half:], ["", ""]]
    values = [pairs[i] + right[i] for i in range(half)]
    return Table(
        [list(map(format_value, row)) for row in values], title, left=(0, 2), values=values
    )


def _format_column(values: pd.Series) -> list[str]:
    """Numbers share their decimals, so that the points line up, if each keeps three digits."""
    if values.dtype.kind == "f":
        sizes = np.abs(values.to_numpy(float, na_value=np.nan))
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        if len(sizes) and sizes.min() >= 1e-5 and sizes.max() < 1e10:
            typical = len(format_value(np.median(sizes)).partition(".")[2])
            decimals = max(typical, 2 - int(np.floor(np.log10(sizes.min()))))
            if decimals <= typical + 2:
                return ["" if pd.isna(v) else f"{v:.{decimals}f}" for v in values.tolist()]
    return list(map(format_value, values.tolist()))


def frame_table(frame: pd.DataFrame, title: str = "", rounded: Sequence[str] = ()) -> Table:
    """A data frame, with its index as the labels. The ``rounded`` columns get three decimals."""
    frame = expand_labels(frame)
    depth = frame.index.nlevels
    header = [
        "" if name is None else label_text(name) for name in (*frame.index.names, *frame.columns)
    ]
    labels = [list(map(label_text, frame.index.get_level_values(level))) for level in range(depth)]
    written = [
        ["" if pd.isna(value) else f"{value:.3f}" for value in values]
        if name in rounded
        else _format_column(values)
        for name, values in frame.items()
    ]
    exact = [[None if v is pd.NA else v for v in values.tolist()] for _, values in frame.items()]
    rows, values = (
        [header, *map(list, zip(*labels, *columns, strict=True))] for columns in (written, exact)
    )
    return Table(rows, title, header=True, left=range(depth), values=values)


class Summary(summary.Summary):
    """Tables and notes, for printing and for export as text, HTML, LaTeX or CSV."""

    def __init__(self, tables: Iterable[Table], notes: Iterable[str] = ()) -> None:
        super().__init__()
        self.tables = list(tables)
        self.extra_txt = "\n".join(notes) or None

    @property
    def notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        lines: list[str] = []
        for table in self.tables:
            block = table.as_text().splitlines()
            if lines and not table.title:
                block[0] = max(block[0], lines.pop())
            lines += ["", *block] if lines and table.title else block
        notes = [
            textwrap.fill(printable(note), _WIDTH, subsequent_indent="  ") for note in self.notes
        ]
        return "\n".join([*lines, "", "Notes:", *notes] if notes else lines)

    def as_html(self) -> str:
        notes = [f"<p>{html_text(note)}</p>" for note in self.notes]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        notes = [rf"\noindent {latex_text(note)}" for note in self.notes]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        notes = [_csv([note] for note in self.notes)] if self.extra_txt else []
        return "\n\n".join([*(table.as_csv() for table in self.tables), *notes]) + "\n"

    def __repr__(self) -> str:
        return self.as_text()
