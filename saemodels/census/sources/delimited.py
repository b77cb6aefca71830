"""The layout of a text file: its separator, its header, and which lines are rows."""

import csv
import io
import itertools
import operator
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TextIO

import numpy as np
import pandas as pd

from saemodels.census.sources.decoding import UNREADABLE, open_text, unknown_encoding
from saemodels.census.sources.files import File
from saemodels.census.sources.settings import CensusFile, advice
from saemodels.intake.labels import tidy
from saemodels.intake.totals import is_total

BLOCK_CHARACTERS = 2**22
_HEAD_LINES, _TAIL_LINES = 200, 20
_SEPARATORS = "\t;|,"
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")

# The text, the first line's number and the count of fields, for each of some records.
_RECORD = np.dtype([("text", object), ("line", np.int64), ("width", np.int64)])


def _split(record: str, sep: str) -> list[str]:
    try:
        return [
            tidy(cell)
            for cell in next(csv.reader([record], delimiter=sep, skipinitialspace=sep != " "))
        ]
    except csv.Error:
        return [record]


def _initials(lines: Iterable[str]) -> set[str]:
    """The lines' first characters, which mostly show that none needs a closer look."""
    return set(map(operator.itemgetter(0), lines))


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _separator(lines: list[str]) -> str:
    """The one that cuts the most lines into equally many fields.

    Decimal commas can do so too, so the comma loses a tie.
    """
    lines = [line for line in lines if line.strip()]

    def agreeing(sep: str) -> int:
        widths = Counter(len(_split(line, sep)) for line in lines)
        return max((times for width, times in widths.items() if width > 1), default=0)

    best = max(_SEPARATORS, key=agreeing)
    return " " if 2 * agreeing(best) < len(lines) == agreeing(" ") else best


def _header_line(rows: list[list[str]]) -> int:
    """The fullest line before the numbers start. Titles and notes fill fewer cells."""
    most = max(map(_filled, rows))
    full = [at for at, row in enumerate(rows) if 2 * _filled(row) > most]
    wordy = itertools.takewhile(lambda at: not any(map(_NUMBER.fullmatch, rows[at])), full)
    # The first name is blank where the rows' index was written too.
    return max(wordy, key=lambda at: _filled(rows[at][1:]), default=full[0])


class Delimited:
    """A text file whose rows are checked against its header, and handed over as text."""

    def __init__(self, file: File, options: CensusFile) -> None:
        self.file, self.encoding, self.footer = file, options.encoding, options.skipfooter
        above = options.skiprows or 0
        with open_text(file, self.encoding) as text:
            lines = list(itertools.islice(text, above, above + _HEAD_LINES))
        if any("\0" in line for line in lines):
            raise ValueError(f"{file.name} is not a text file. Save the census as CSV.")
        declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE) if lines else None
        if declared:
            lines, above = lines[1:], above + 1
        self.sep = options.sep or (declared[1] if declared else _separator(lines))
        rows = [_split(line, self.sep) for line in lines]
        if not any(map(any, rows)):
            raise ValueError(f"{file.name} is empty: it has no header and no rows. Remove it.")
        at = _header_line(rows)
        if options.skiprows is not None:
            at = next(at for at, row in enumerate(rows) if any(row))
        self.header, self.header_line = lines[at].strip(), above + at + 1
        if self.encoding is None and UNREADABLE in self.header:
            raise unknown_encoding(file, self.header_line, self.header)
        self.columns = rows[at][: max(i for i, name in enumerate(rows[at]) if name) + 1]
        self.sample = [row for row in rows[at + 1 :] if any(row)]
        # Some programs end each line with a separator.
        usual = Counter(map(len, self.sample)).most_common(1)
        self.widths = {len(rows[at]), max(len(self.columns), usual[0][0] if usual else 0)}

    def _quoted(self, lines: list[str], text: TextIO, first: int) -> np.ndarray:
        """Records whose quoted fields may hold separators, and run on past the block's end.

        The further lines that they take are added to ``lines``.
        """

        def feed() -> Iterator[str]:
            yield from lines[:]
            while line := text.readline():
                lines.append(line)
                yield line

        reader = csv.reader(feed(), delimiter=self.sep, skipinitialspace=self.sep != " ")
        records, done = [], 0
        while done < len(lines):
            try:
                width = len(next(reader))
            except csv.Error:
                raise self._open_quote(first + done) from None
            own = lines[done : reader.line_num]
            record = "".join(own)
            if len(own) > 1 and record.count(self.sep) >= len(own) * (len(self.columns) - 1) > 0:
                raise self._open_quote(first + done)
            records.append((record, first + done, width))
            done = reader.line_num
        return np.array(records, _RECORD)

    def _open_quote(self, line: int) -> ValueError:
        return ValueError(
            f"Line {line} of {self.file.name} opens a quotation mark that swallows the rows after "
            "it. Close or remove the mark."
        )

    def _records(self) -> Iterator[np.ndarray]:
        """Blocks of records, without empty ones and repeats of the header."""
        nothing, sep = f'{self.sep} \t\n"\x1a\xa0', self.sep
        headers = {mark + self.header + end for mark in ("", "\ufeff") for end in ("", "\n")}
        suspect = {*nothing, *_initials(headers)}
        with open_text(self.file, self.encoding) as text:
            for _ in range(self.header_line):
                text.readline()
            first = self.header_line + 1
            while lines := text.readlines(BLOCK_CHARACTERS):
                if '"' in "".join(lines):
                    block = self._quoted(lines, text, first)
                else:
                    block = np.empty(len(lines), _RECORD)
                    block["text"], block["line"] = lines, np.arange(first, first + len(lines))
                    block["width"] = [line.count(sep) + 1 for line in lines]
                first += len(lines)
                if not suspect.isdisjoint(_initials(lines)):
                    block = block[
                        [bool(t.strip(nothing)) and t not in headers for t in block["text"]]
                    ]
                yield block

    def _rows(self) -> Iterator[np.ndarray]:
        """The records but the footer. The last ones are held back until the end is known."""
        held = np.empty(0, _RECORD)
        tail = self.footer or _TAIL_LINES
        for block in self._records():
            if len(held) > tail:
                yield held[:-tail]
            held = np.concatenate([held[-tail:], block])
        if self.footer is None:
            self._refuse_footer(held[-_TAIL_LINES:])
        if (stop := len(held) - (self.footer or 0)) > 0:
            yield held[:stop]

    def _refuse_footer(self, last: np.ndarray) -> None:
        texts, numbers, widths = last["text"], last["line"], last["width"]
        rows = [_split(text, self.sep) for text in texts]
        ordinary = {cell for row in self.sample[:-_TAIL_LINES] for cell in row}
        fullest = max(map(_filled, rows), default=0)

        def is_footer(at: int) -> bool:
            label = next(filter(None, rows[at]), "")
            if is_total(label):
                return label not in ordinary
            sparse = _filled(rows[at]) == 1 and fullest > 2
            return (sparse or 2 * widths[at] <= len(self.columns)) and not _NUMBER.fullmatch(label)

        found = list(itertools.takewhile(is_footer, reversed(range(len(rows)))))
        if found:
            raise ValueError(
                f"{self.file.name} ends in totals or notes, from line {numbers[found[-1]]}: "
                f"{next(filter(None, rows[found[-1]]), '')!r}. Leave them out with "
                f"{advice(f'skipfooter={len(found)}')}, or pass skipfooter=0 if they are units."
            )

    def _refuse_ragged(self, records: np.ndarray) -> None:
        named = len(self.columns)
        if (records["width"] == named).all():
            return
        for text, number, width in records.tolist():
            if width == named or (width in self.widths and not any(_split(text, self.sep)[named:])):
                continue
            raise ValueError(
                f"Line {number} of {self.file.name} has {width} fields, and the header on line "
                f"{self.header_line} has {named}, with {self.sep!r} between them. Complete the "
                "line, or put quotation marks around a value that holds the separator. If the "
                f"layout was misread, state it with {advice('sep=, skiprows=, skipfooter=')}."
            )

    def _refuse_subtotals(self, records: np.ndarray) -> None:
        """A total's name in a first column of numbers. Among words it may be a category."""
        firsts = [row[0] for row in self.sample]
        if 2 * sum(map(bool, map(_NUMBER.fullmatch, firsts))) <= len(firsts):
            return
        if all("#" <= initial <= "9" for initial in _initials(records["text"].tolist())):
            return
        for text, number, _ in records.tolist():
            if text[0] > "9" or (text[0] in '" ' and text[1:2] > "9"):
                label = _split(text, self.sep)[0]
                if is_total(label):
                    raise ValueError(
                        f"Line {number} of {self.file.name} holds totals: {label!r}. Remove such "
                        f"lines, or pass {advice('skipfooter=0')} if every line is a unit."
                    )

    def blocks(self, names: list[str]) -> Iterator[pd.DataFrame]:
        """These columns as text, indexed by the number of the line."""
        positions = {self.columns.index(name): name for name in names}
        for records in self._rows():
            self._refuse_ragged(records)
            if self.footer != 0:
                self._refuse_subtotals(records)
            try:
                frame = pd.read_csv(
                    io.BytesIO("".join(records["text"].tolist()).encode()),
                    sep=self.sep,
                    header=None,
                    usecols=list(positions),
                    dtype=object,
                    na_filter=False,
                    skipinitialspace=self.sep != " ",
                )
            except pd.errors.ParserError:
                raise self._open_quote(records["line"][-1]) from None
            yield frame.rename(columns=positions).set_axis(records["line"].copy())
