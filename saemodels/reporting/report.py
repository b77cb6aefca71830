"""The HTML report: one file, with no script and nothing to fetch."""

import base64
import datetime
import io
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from saemodels.intake.escaping import html_text, label_text
from saemodels.reporting import contents, fonts, style
from saemodels.reporting.displays import Tabulated, Wording, read_displays
from saemodels.reporting.handout import Handout, handout_table, limit_notes
from saemodels.reporting.maps import map_size
from saemodels.reporting.model_plots import diagnostic_panels, rows_are_records
from saemodels.reporting.places import (
    ByArea,
    JoinedShapes,
    distinct_places,
    given_names,
    names_of,
    places_and_times,
)
from saemodels.reporting.summary import Table, frame_table
from saemodels.tools.options import require

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.7rem; margin-bottom: .2rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.4rem; border-bottom: 2px solid #0072B2; }
nav a { margin-right: 1rem; color: #005a8c; }
.notes { background: #fdf6e3; border-left: 4px solid #E69F00; padding: .6rem 1rem .6rem 2rem; }
.scroll { overflow: auto; max-height: 36rem; margin: 1rem 0; }
table { border-collapse: collapse; font-size: .88rem; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; padding: .3rem 0; white-space: nowrap; }
th, td { padding: .22rem .7rem; border-bottom: 1px solid #e3e3e3; text-align: right; }
td { white-space: nowrap; }
th[scope=row], th.label { text-align: left; }
th[scope=row] { font-weight: 400; }
th[scope=col] { position: sticky; top: 0; background: #f1f4f7; }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr));
           gap: 1rem; align-items: start; }
figure.wide { grid-column: 1 / -1; }
figure { margin: 0; break-inside: avoid; }
img { max-width: 100%; }
figcaption, .quiet { color: #555; font-size: .88rem; }
@media print { .scroll { max-height: none; } nav { display: none; } }
"""

_GLOSSARY = (
    "mspe is the mean squared prediction error, se is its root, and cv is se as a share of the "
    "estimate. n is the sample size. "
    "lower and upper are the interval. direct is the survey's own estimate. An area that is not "
    "in_sample has no survey data, and rests on the model alone."
)
_SHOWN = [
    "name",
    "estimate",
    "lower",
    "upper",
    "se",
    "mspe",
    "cv",
    "direct",
    "direct_cv",
    "n",
    "population",
    "count",
    "in_sample",
    "reliable",
    "outside",
    "suppressed",
]


def _tables(tables: Iterable[Table]) -> str:
    return "\n".join(f'<div class="scroll">{table.as_html()}</div>' for table in tables)


def _figure(
    draw: Callable[..., Any], caption: str, size: tuple[float, float], grid: int = 1
) -> str:
    # Without pyplot, no window opens and the user's figures are left alone.
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    with fonts.left_to_browser():
        draw(ax=figure.subplots(grid, grid))
        kind, picture = _picture(figure)
    caption, data = html_text(caption), base64.b64encode(picture).decode()
    wide = ' class="wide"' * (size[0] > 8)
    return (
        f'<figure{wide}><img alt="{caption}" width="{size[0] * 90:.0f}" '
        f'src="data:image/{kind};base64,{data}"><figcaption>{caption}</figcaption></figure>'
    )


def _picture(figure: style.Figure) -> tuple[str, bytes]:
    """A PNG, or an SVG whose text the browser draws, if our font cannot."""
    picture = io.BytesIO()
    if not fonts.lacking(text.get_text() for text in fonts.figure_texts(figure)):
        figure.savefig(picture, format="png", dpi=130)
        return "png", picture.getvalue()
    for drawing in (drawing for ax in figure.axes for drawing in ax.collections):
        drawing.set_rasterized(True)
    with require("matplotlib", "plot").rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture, format="svg", dpi=130)
    return "svg+xml", picture.getvalue()


def _indicator_figures(
    estimates: Any,
    indicator: Hashable,
    max_cv: float | None,
    shapes: Any,
    area: Any,
    names: ByArea | None,
    units: str | None,
) -> Iterator[str]:
    table = style.one_indicator(estimates.summary_frame(), indicator, estimates.area_levels)[0]
    if table["estimate"].isna().all():
        return
    tall = (5.5, style.ranked_size(len(table))[1])

    def figure(
        plot: Callable[..., Any], caption: str, size: tuple[float, float], **options: Any
    ) -> str:
        return _figure(partial(plot, indicator=indicator, **options), caption, size)

    with_cv = table["cv"].notna().any()
    for column in (("estimate", "cv") if with_cv else ("estimate",)) if shapes is not None else ():
        options = {"shapes": shapes, "area": area, "column": column, "max_cv": max_cv}
        options |= {"names": names, "units": units}
        yield figure(estimates.plot_map, f"Map of the {column}.", map_size(shapes, 10), **options)
    yield figure(
        estimates.plot_ranked,
        "Where intervals overlap widely, the order is uncertain.",
        tall,
        names=names,
        units=units,
    )
    if with_cv:
        yield figure(
            estimates.plot_cv,
            "Precision of each area's estimate; lower is better.",
            tall,
            max_cv=max_cv,
            names=names,
        )
    if estimates.results is not None and table["direct"].notna().any():
        yield figure(
            estimates.plot_direct,
            "The model pulls noisy direct estimates inwards.",
            (5.5, 4.5),
            units=units,
        )
    if "band_lower" in table and table["band_lower"].notna().any():
        yield figure(
            estimates.plot_band,
            "Limited translation, and any later steps.",
            tall,
            names=names,
            units=units,
        )


def _sections(
    handout: Handout, shapes: Any, area: Any, names: ByArea | None, units: Wording
) -> Iterator[tuple[str, str]]:
    estimates, max_cv, records = handout.estimates, handout.max_cv, handout.records
    displays, results = read_displays(estimates, units=units), estimates.results
    table = handout_table(handout, displays, names)
    parts = []
    for indicator in displays:
        rows = style.one_indicator(table, indicator, estimates.area_levels)[0]
        rows = rows[[name for name in _SHOWN if name in rows]].dropna(axis=1, how="all")
        unit = units.get(indicator) if isinstance(units, Mapping) else units
        drawn = _indicator_figures(estimates, indicator, max_cv, shapes, area, names, unit)
        figures = "\n".join(drawn)
        heading = "" if indicator is None else f"<h3>{html_text(label_text(indicator))}</h3>"
        parts += [heading, f'<div class="figures">{figures}</div>', _tables([frame_table(rows)])]
    limit = "".join(f" {note}" for note in limit_notes(handout))
    yield "Estimates", "\n".join([*parts, f'<p class="quiet">{_GLOSSARY}{limit}</p>'])
    yield "Precision", _tables([contents.cv_table(estimates, max_cv)])
    if steps := contents.step_tables(estimates):
        yield "Adjustments", _tables(steps)
    if results is not None:
        yield "Model", _tables(results.summary().tables)
        checks = contents.diagnostics(estimates, records, handout.suppress_cv is not None)
        draw, caption = results.plot_diagnostics, "Points near the dashed lines support the model."
        if not records and rows_are_records(results):
            draw = partial(diagnostic_panels, results, pooled=True)
            caption += " Residuals are shown as means of groups of survey records."
        try:
            panel = _figure(
                draw,
                caption,
                (8.5, 7),
                2,
            )
        except ValueError as error:
            panel = f"<p>{html_text(f'No diagnostics of the model. {error}')}</p>"
        yield "Diagnostics", panel + _tables(checks.tables)
    advice = "<p>The same data and settings give the same numbers. The seed is rng.</p>"
    yield (
        "Repeating the run",
        advice * ("rng" in estimates.settings) + _tables([contents.settings_table(estimates)]),
    )


def _names_by_place(
    estimates: Tabulated, shapes: Any, area: Any, names: ByArea | str | None
) -> ByArea | None:
    """A name for every area, so that one which lacks its own is reported once."""
    if names is None:
        return None
    places = distinct_places(places_and_times(estimates.summary_frame().index, estimates)[0])[1]
    joined = None if shapes is None else JoinedShapes(shapes, area, places)
    return pd.Series(names_of(places, given_names(names, joined)), places)


def report_html(
    handout: Handout,
    title: str | None,
    shapes: Any,
    area: Any,
    names: ByArea | str | None,
    units: Wording,
) -> str:
    """The whole page."""
    estimates = handout.estimates
    names = _names_by_place(estimates, shapes, area, names)
    results, notes = estimates.results, list(estimates.notes)
    if results is not None:
        notes += [note for note in results.summary().notes if note not in notes]
    if title is None:
        title = "Area estimates" + ("" if results is None else f" of {results.model.endog_names}")
    sections = list(_sections(handout, shapes, area, names, units))
    in_sample = estimates.summary_frame()["in_sample"]
    areas = places_and_times(in_sample.index, estimates)[0]
    sampled = in_sample.groupby(pd.factorize(areas)[0]).any()
    links = "".join(
        f'<a href="#s{number}">{name}</a> ' for number, (name, _) in enumerate(sections)
    )
    items = "".join(f"<li>{html_text(note)}</li>" for note in notes)
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{html_text(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{html_text(title)}</h1>",
            f'<p class="quiet">{len(sampled):,} areas, {sampled.sum():,} of them sampled.',
            f"Written on {datetime.date.today()}.</p>",
            f"<nav>{links}</nav>",
            f'<ul class="notes">{items}</ul>' if notes else "",
            *(f'<h2 id="s{n}">{name}</h2>\n{body}' for n, (name, body) in enumerate(sections)),
            "</body>\n</html>\n",
        ]
    )
