"""The Excel workbook."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from saemodels.intake.escaping import printable
from saemodels.reporting import contents
from saemodels.reporting.displays import Display, by_indicator
from saemodels.reporting.handout import Handout, limit_notes, reader_marks
from saemodels.reporting.sheets import Sheet, sheet_name
from saemodels.reporting.words import words
from saemodels.tools.options import require

# A sheet's last rows are kept for its title and notes.
_MOST_ROWS = 1_048_000
_ANNEX = ("estimates", "model", "diagnostics")
_IN_UNITS = ("estimate", "se", "lower", "upper")
_COUNTS = ("n", "population", "count")


def build_workbook(
    handout: Handout,
    table: pd.DataFrame,
    displays: Mapping[Hashable, Display],
    language: str,
    annex: bool,
) -> Any:
    """The technical annex, and a sheet for readers of each indicator of `handout_table`."""
    workbook = require("openpyxl", "excel").Workbook()
    workbook.remove(workbook.active)
    if len(table) > _MOST_ROWS:
        raise ValueError(
            f"A sheet holds {_MOST_ROWS:,} rows, and there are {len(table):,}. Use to_csv."
        )
    if annex:
        _add_annex(workbook, handout, table.get("name"))
    for key, rows in by_indicator(table, handout.estimates.area_levels).items():
        name = sheet_name(displays[key].label, [*workbook.sheetnames, *_ANNEX])
        _fill_indicator(Sheet(workbook, name), rows, displays[key], handout, language)
    return workbook


def _add_annex(workbook: Any, handout: Handout, names: pd.Series | None) -> None:
    estimates, max_cv = handout.estimates, handout.max_cv
    table = estimates.summary_frame(max_cv=max_cv)
    if names is not None and "name" not in table:
        table.insert(0, "name", names.to_numpy())
    Sheet(workbook, "estimates").add_list(contents.flat_rows(table), table.index.nlevels)

    tables, notes = [], [*estimates.notes, *limit_notes(handout)]
    if estimates.results is not None:
        summary = estimates.results.summary()
        tables, notes = summary.tables, [*summary.notes, *notes]
    Sheet(workbook, "model").add_tables([*tables, contents.settings_table(estimates)], notes)
    checks = contents.diagnostics(estimates, handout.records, handout.suppress_cv is not None)
    tables = [
        contents.cv_table(estimates, max_cv),
        *checks.tables,
        *contents.step_tables(estimates),
    ]
    Sheet(workbook, "diagnostics").add_tables(
        tables, [note for note in checks.notes if note not in notes]
    )


def _fill_indicator(
    sheet: Sheet, rows: pd.DataFrame, display: Display, handout: Handout, language: str
) -> None:
    said = words(language)
    marks = reader_marks(rows)
    columns = ("name", *_IN_UNITS, "cv", *_COUNTS)
    shown = rows[[c for c in columns if c in rows and (c == "estimate" or rows[c].notna().any())]]
    remarks = [
        "; ".join(said[kind] for kind, marked in marks.items() if marked[i])
        for i in range(len(rows))
    ]
    depth = rows.index.nlevels
    formats = [None] * depth + [_number_format(name, display) for name in shown] + [None]
    body = contents.flat_rows(shown.assign(remarks=remarks))
    next(body)
    labels = [said["code"] if name is None else name for name in rows.index.names]
    header = [*labels, *(said[name] for name in (*shown, "remarks"))]
    sheet.add_list([header, *body], depth + ("name" in shown), formats)
    sheet.sheet.oddHeader.left.text = printable(display.label)[:100].replace("&", "&&")

    settings = handout.estimates.settings
    level = _percent(1 - settings.get("alpha", 0.05), language)
    method = "direct" if str(settings.get("estimator")).startswith("direct") else "model"
    notes = [said[f"about_{method}"]]
    notes += [said["about_intervals"].format(level=level)] * ("lower" in shown)
    notes += [said["about_count"]] * ("count" in shown)
    for kind, limit in (("unreliable", handout.max_cv), ("suppressed", handout.suppress_cv)):
        if limit is not None:
            meaning = said["meaning_unreliable"].format(limit=_percent(limit, language))
            notes.append(said["labelled"].format(label=said[kind], value=meaning))
    if marks["unsampled"].any():
        meaning = said["meaning_unsampled"]
        notes.append(said["labelled"].format(label=said["unsampled"], value=meaning))
    sheet.add([])
    sheet.add([display.label], heading=True)
    for note in (*notes, *handout.estimates.notes):
        sheet.add_note(note, len(header))


def _percent(share: float, language: str) -> str:
    point, sign = words(language)["decimal_point"], words(language)["percent_sign"]
    return f"{100 * share:g}".replace(".", point) + sign


def _number_format(column: str, display: Display) -> str | None:
    if column not in _IN_UNITS:
        return "0.0%" if column == "cv" else "#,##0" if column in _COUNTS else None
    digits = display.digits + (column == "se")
    prefix, suffix = (
        "".join(f"\\{character}" for character in printable(text))
        for text in (display.prefix, display.suffix)
    )
    return f"{prefix}#,##0{'.' * bool(digits)}{'0' * digits}{'%' * display.percent}{suffix}"
