"""Labels stay text in every format that we write."""

import datetime
import html
import re

from saemodels.intake.codes import as_typed, decoded

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    # After a line break these would be read as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
    "\t": " ",
    "`": "{`}",
}
_UNENCODABLE = re.compile(r"[\x00\ud800-\udfff]")
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|-inf")


def label_text(label: object) -> str:
    """A label as its reader would write it."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    if isinstance(label, bytes):
        return decoded(label).rstrip()
    if isinstance(label, float):
        return str(as_typed(float(label)))
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    return str(label)


def _code(found: re.Match[str]) -> str:
    return found[0].encode("unicode_escape").decode()


def encodable(text: str) -> str:
    """Text that UTF-8 can hold and any reader of text can take: the rest is shown by its code."""
    return _UNENCODABLE.sub(_code, text)


def printable(text: str) -> str:
    """As `encodable`, and with control characters other than tab and line ends shown too."""
    return _UNPRINTABLE.sub(_code, text)


def shortened(text: str, longest: int) -> str:
    """Text cut to a length in the middle, since long names often differ at their ends."""
    if len(text) <= longest:
        return text
    tail = longest // 4
    return f"{text[: longest - tail - 1]}\u2026{text[-tail:]}"


def html_text(text: str) -> str:
    """Text that a browser prints as it stands."""
    return html.escape(printable(text))


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return "".join(_LATEX.get(character, character) for character in printable(text))


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet will not run as a formula when it opens a CSV file."""
    text = encodable(text)
    runs = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text.strip())
    return f"'{text}" if runs else text
