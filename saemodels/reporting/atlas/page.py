"""The atlas's files and data, joined into one page."""

import base64
import datetime
import hashlib
import json
import re
from collections.abc import Sequence
from importlib import resources

from saemodels._version import __version__
from saemodels.intake.escaping import html_text, printable
from saemodels.reporting.atlas.content import Edition, Json
from saemodels.reporting.words import words

# Each file uses what those before it define.
_SCRIPTS = ("core.js", "summary.js", "map.js", "chart.js", "table.js", "search.js", "main.js")
_CREDIT = "Data: "


def _asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text("utf-8")


def atlas_html(
    content: Json,
    editions: Sequence[Edition],
    language: str,
    title: str | None,
    source: str | None,
    notes: str | Sequence[str],
) -> str:
    """The whole page."""
    said, handout = words(language), editions[0].handout
    settings = handout.estimates.settings
    technical = list(dict.fromkeys(note for e in editions for note in e.handout.estimates.notes))
    credits = [note.removeprefix(_CREDIT) for note in technical if note.startswith(_CREDIT)]
    if title is None:
        poverty = any(indicator["poorest"] == "high" for indicator in content["indicators"])
        title = said["title_poverty" if poverty else "title"]
    estimator = str(settings.get("estimator"))
    content = content | {
        "language": language,
        "words": said,
        "level": 1 - settings.get("alpha", 0.05),
        "maxCv": handout.max_cv,
        "suppressCv": handout.suppress_cv,
        "method": "direct" if estimator.startswith("direct") else "model",
        "source": printable(" ".join(credits) if source is None else str(source)),
        "notes": [printable(str(note)) for note in ([notes] if isinstance(notes, str) else notes)],
        "technical": [printable(note) for note in technical if not note.startswith(_CREDIT)],
        "date": datetime.date.today().isoformat(),
        "version": __version__,
    }
    data = json.dumps(content, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    script = '"use strict";\n' + "\n".join(map(_asset, _SCRIPTS))
    fields = {key: html_text(text) for key, text in said.items()} | {
        "language": language,
        "title": html_text(str(title)),
        "style": _asset("atlas.css"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        # No name can then close the element that holds the data.
        "data": data.replace("<", r"\u003c"),
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda field: fields[field[1]], _asset("atlas.html"))
