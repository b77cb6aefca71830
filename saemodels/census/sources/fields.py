"""What a column of a text file holds, judged from all its values, and its conversion."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from saemodels.census.sources.settings import CensusFile
from saemodels.intake.columns import MISSING_MARKS

# "none" and "missing" are common levels.
_MARKS = MISSING_MARKS - {"none", "missing"}
_TRUTHS = {"true": True, "false": False}
_PLAIN_SIGNS = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
_EXCEL_TEXT = re.compile(r'^="(.*)"$')
_PADDED = re.compile(r"^0\d.*", re.MULTILINE)
_TOO_LONG = re.compile(r"^[-+]?\d{19,}$", re.MULTILINE)

Kind = Literal["text", "truth", "whole", "real", "mixed"]


class Notation(NamedTuple):
    decimal: str
    thousands: str

    def plain(self, number: str) -> str:
        return number.replace(self.thousands, "").replace(self.decimal, ".")


def notations(options: CensusFile) -> list[Notation]:
    """The ways of writing numbers that the options leave open, the plainest first."""
    return [
        Notation(decimal, thousands)
        for thousands in ("", ",", ".", " ", "'")
        for decimal in ".,"
        if decimal != thousands
        and options.decimal in (None, decimal)
        and options.thousands in (None, thousands)
    ]


@functools.cache
def _misfit(*allowed: Notation) -> re.Pattern[str]:
    """Finds the lines that are no number in any of the notations."""
    forms = []
    for decimal, thousands in allowed:
        point, mark = re.escape(decimal), re.escape(thousands)
        # Groups of two are the lakhs and crores of South Asia.
        grouped = rf"|[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" if mark else ""
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
        forms.append(rf"(?:\d+{grouped})(?:{point}\d*)?|{point}\d+")
    return re.compile(rf"^(?![-+]?(?:{'|'.join(forms)})(?:[eE][-+]?\d+)?$).+", re.M | re.ASCII)


def distinct(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's number among the distinct values, and those without padding."""
    codes, found = pd.factorize(values.to_numpy())
    texts = list(map(str.strip, found.tolist()))
    if '="' in "".join(texts):
        texts = [_EXCEL_TEXT.sub(r"\1", text) for text in texts]
    return codes, texts


def _as_lines(texts: list[str]) -> str:
    lines = "\n".join(texts)
    if lines.count("\n") >= len(texts):
        lines = "\n".join(text.replace("\n", "\t") for text in texts)
    return lines if lines.isascii() else lines.translate(_PLAIN_SIGNS)


class Example(NamedTuple):
    line: int
    text: str


@dataclass
class Evidence:
    """What has been seen in one column of one file.

    ``fitting`` are the notations in which every number so far can be read, and ``decisive`` is
    the first number whose value depends on the decimal mark.
    """

    allowed: list[Notation]
    missing: frozenset[str] | None
    rows: int = 0
    word_rows: int = 0
    truths_only: bool = True
    too_long: bool = False
    padded_width: int = 0
    least_width: int = 2**31
    word: Example | None = None
    punctuated: Example | None = None
    decisive: Example | None = None
    clash: Example | None = None
    marks: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.fitting = list(self.allowed)

    def add(self, values: pd.Series) -> None:
        codes, texts = distinct(values)
        lines = _as_lines(texts)
        signed = lines.split("\n")

        def example(text: str) -> Example:
            at = signed.index(text)
            return Example(int(values.index[np.argmax(codes == at)]), texts[at])

        plain = self.fitting[:1] or self.allowed[:1]
        odd = _misfit(*plain).findall(lines)
        words = set(_misfit(*self.allowed).findall("\n".join(odd)))
        if self.missing is None:
            gaps = {word for word in words if word.casefold() in _MARKS}
            self.marks = {gap: example(gap).line for gap in gaps} | self.marks
        else:
            gaps = set(self.missing)
        words -= gaps
        self.rows += len(codes)
        if words:
            self.word = self.word or example(next(filter(words.__contains__, signed)))
            self.word_rows += int(np.array([text in words for text in signed])[codes].sum())
            self.truths_only &= all(word.casefold() in _TRUTHS for word in words)
        others = words | gaps | {""}
        numbers = [text for text in signed if text not in others]
        if numbers:
            self._add_numbers(numbers, example, None if odd else plain[0])

    def _add_numbers(
        self, numbers: list[str], example: Callable[[str], Example], checked: Notation | None
    ) -> None:
        lines = "\n".join(numbers)
        self.truths_only = False
        self.too_long |= bool(_TOO_LONG.search(lines))
        self.padded_width = max([self.padded_width, *map(len, _PADDED.findall(lines))])
        self.least_width = min(self.least_width, min(map(len, numbers)))
        if not (marked := re.search(r"^.*[.,' eE].*", lines, re.MULTILINE)):
            return
        self.punctuated = self.punctuated or example(marked[0])
        if self.decisive is None and (pointed := re.search(r"^.*[.,].*", lines, re.MULTILINE)):
            self.decisive = example(pointed[0])
        for notation in list(self.fitting):
            if (
                checked is not None
                and notation.decimal == checked.decimal
                and not checked.thousands
            ):
                continue
            if misfit := _misfit(notation).search(lines):
                self.fitting.remove(notation)
                self.clash = example(misfit[0])

    @property
    def decimals(self) -> set[str]:
        return {notation.decimal for notation in self.fitting}


@dataclass(frozen=True)
class Field:
    """How to convert a column. In a "mixed" one the words stay, for an error to name them."""

    kind: Kind
    notation: Notation
    missing: frozenset[str]

    def convert(self, values: pd.Series) -> np.ndarray:
        codes, texts = distinct(values)
        present = np.array([text not in self.missing for text in texts])
        found = self._parse([text for text in texts if text not in self.missing])
        if present.all():
            return found[codes]
        # Floats would round long codes.
        spread = np.full(len(texts), np.nan, dtype=float if self.kind == "real" else object)
        spread[present] = found
        return spread[codes]

    def _parse(self, texts: list[str]) -> np.ndarray:
        if self.kind == "text" or not texts:
            return np.array(texts, dtype=object)
        if self.kind == "truth":
            return np.array([_TRUTHS[text.casefold()] for text in texts])
        if self.kind == "mixed":
            whole = re.compile(r"0|-?[1-9]\d*")
            return np.array([int(t) if whole.fullmatch(t) else t for t in texts], dtype=object)
        numbers = self.notation.plain(_as_lines(texts)).split("\n")
        if self.kind == "whole":
            return np.array(list(map(int, numbers)), dtype=np.int64)
        return np.array(list(map(float, numbers)))
