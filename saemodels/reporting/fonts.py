"""Fonts for labels in scripts that matplotlib's own font lacks."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from functools import cache
from typing import Any

from saemodels.tools.messages import few, warn
from saemodels.tools.options import require

# It holds a box for every character, and matplotlib 3.11 ships it.
_BOXES = "Last Resort High-Efficiency"
_FOR_BROWSER = ContextVar("for_browser", default=False)


@contextlib.contextmanager
def left_to_browser() -> Iterator[None]:
    """For figures whose text a browser will draw, so that no font is missed here."""
    token = _FOR_BROWSER.set(True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph |Matplotlib currently does not support")
            yield
    finally:
        _FOR_BROWSER.reset(token)


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(require("matplotlib.font_manager", "plot").get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def _chosen_families() -> list[str]:
    return list(require("matplotlib", "plot").rcParams["font.family"])


def lacking(texts: Iterable[str]) -> set[int]:
    """The characters that the fonts in matplotlib's settings cannot draw."""
    manager = require("matplotlib.font_manager", "plot")
    wanted = {ord(character) for text in texts for character in text if not character.isascii()}
    for family in _chosen_families() if wanted else ():
        wanted -= _characters(manager.findfont(manager.FontProperties(family=[family])))
    return wanted


def figure_texts(figure: Any) -> list[Any]:
    """Every text of a figure."""
    return figure.findobj(require("matplotlib.text", "plot").Text)


def add_fonts(figure: Any) -> None:
    """Give texts the installed fonts that they need, and warn once if there are none."""
    texts = [text for text in figure_texts(figure) if not text.get_text().isascii()]
    absent = lacking(text.get_text() for text in texts)
    if not absent or _FOR_BROWSER.get():
        return
    texts = [text for text in texts if absent & set(map(ord, text.get_text()))]
    installed = require("matplotlib.font_manager", "plot").fontManager.ttflist
    plain = [
        font for font in installed if font.style == "normal" and font.weight in (400, "normal")
    ]
    families = _chosen_families()
    for font in sorted(plain, key=lambda font: ("Sans" not in font.name, font.name)):
        if absent and font.name != _BOXES and absent & (held := _characters(font.fname)):
            families.append(font.name)
            absent -= held
    if absent:
        families += [_BOXES] * any(font.name == _BOXES for font in installed)
        labels = (t.get_text() for t in texts if absent & set(map(ord, t.get_text())))
        warn(
            f"No installed font can draw {few(dict.fromkeys(labels), 3)}. Install one that can, "
            "such as Noto Sans for that script, delete the fontlist files in "
            f"{require('matplotlib', 'plot').get_cachedir()}, and start Python again. The pages "
            "of to_atlas and to_report need no such font, since the reader's browser draws names."
        )
    for text in texts:
        text.set_fontfamily(families)
