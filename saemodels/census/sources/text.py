"""A census in CSV or other delimited text files.

A column is read through once before it is used, so that all pieces give it one type.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from saemodels.census.sources.decoding import UNREADABLE, unknown_encoding
from saemodels.census.sources.delimited import Delimited
from saemodels.census.sources.fields import Evidence, Field, Kind, Notation, notations
from saemodels.census.sources.files import File
from saemodels.census.sources.settings import CensusFile, SurveyColumns, advice
from saemodels.census.sources.source import Partition, Source, check_present, cut, places

_STRAY_SHARE = 0.01


def _blocks(table: Delimited, names: list[str]) -> Iterator[pd.DataFrame]:
    """The columns as text, with those that ``column=value`` subfolders give."""
    keys = {k: v or "" for k, v in table.file.keys.items() if k not in table.columns}
    for block in table.blocks([name for name in names if name not in keys] or table.columns[:1]):
        yield block.assign(**keys)[names]


@dataclass
class _TextFile(Partition):
    table: Delimited
    fields: dict[str, Field]

    def size(self) -> float:
        return self.table.file.guess_rows(len(self.table.columns))

    def pieces(self, rows: int) -> Iterator[pd.DataFrame]:
        for block in _blocks(self.table, list(self.fields)):
            columns = {name: field.convert(block[name]) for name, field in self.fields.items()}
            index = places(self.table.file.name, "line", block.index)
            yield from cut(pd.DataFrame(columns, index), rows)


class TextSource(Source):
    """Text files, each with its own header."""

    def __init__(self, files: list[File], options: CensusFile, like: pd.DataFrame | None) -> None:
        self.options = options
        self.tables = [Delimited(file, options) for file in files]
        names = (name for table in self.tables for name in [*table.columns, *table.file.keys])
        self.columns = list(dict.fromkeys(filter(None, names)))
        self.survey = SurveyColumns.of(like, self.columns)
        check_present(options.dtype or (), self.columns)
        self._fields: dict[str, list[Field]] = {}
        self._stamps = self._stamp()

    def _stamp(self) -> list[tuple[int, int]]:
        return [(s.st_size, s.st_mtime_ns) for s in (t.file.path.stat() for t in self.tables)]

    def _partitions(self, names: list[str]) -> list[Partition]:
        if (stamps := self._stamp()) != self._stamps:
            self.tables = [Delimited(table.file, self.options) for table in self.tables]
            self._fields, self._stamps = {}, stamps
        for table in self.tables:
            keys = [key for key in table.file.keys if key not in table.columns]
            table.file.check_columns([*table.columns, *keys], names)
        if new := [name for name in names if name not in self._fields]:
            seen = [self._examine(table, new) for table in self.tables]
            for name in new:
                self._fields[name] = self._settle(name, [evidence[name] for evidence in seen])
        return [
            _TextFile(table, {name: self._fields[name][at] for name in names})
            for at, table in enumerate(self.tables)
        ]

    def _evidence(self) -> Evidence:
        stated = self.options.na_values
        missing = None if stated is None else frozenset(map(str, stated))
        return Evidence(notations(self.options), missing)

    def _examine(self, table: Delimited, names: list[str]) -> dict[str, Evidence]:
        seen = {name: self._evidence() for name in names}
        for block in _blocks(table, names):
            for name, values in block.items():
                if table.encoding is None and UNREADABLE in "".join(values.tolist()):
                    line = values.str.contains(UNREADABLE).idxmax()
                    raise unknown_encoding(table.file, line, values[line])
                seen[name].add(values)
        return seen

    def _settle(self, name: str, seen: list[Evidence]) -> list[Field]:
        kind, fields = self._kind(name, seen), []
        for table, evidence in zip(self.tables, seen, strict=True):
            missing = {"", *(evidence.marks if evidence.missing is None else evidence.missing)}
            notation = evidence.allowed[0]
            if kind in ("whole", "real"):
                notation = self._notation(name, table, evidence, seen)
            elif kind == "text":
                missing -= self._names_among_marks(name, table, evidence)
            fields.append(Field(kind, notation, frozenset(missing)))
        return fields

    def _kind(self, name: str, seen: list[Evidence]) -> Kind:
        stated = (self.options.dtype or {}).get(name)
        if stated is str or (stated is None and name in self.survey.text):
            return "text"
        amounts = stated is float or name in self.survey.numbers
        punctuated = any(evidence.punctuated for evidence in seen)
        padded = max(evidence.padded_width for evidence in seen)
        if words := sum(evidence.word_rows for evidence in seen):
            if all(evidence.truths_only for evidence in seen):
                return "truth"
            stray = words <= _STRAY_SHARE * sum(evidence.rows for evidence in seen)
            if stated is float or (punctuated and (amounts or stray)):
                raise self._word_among_numbers(name, seen)
            return "mixed" if (amounts or stray) and not padded else "text"
        if punctuated or stated is float:
            return "text" if padded and not amounts else "real"
        # As numbers, "01" and "1" would become one code.
        uneven = padded > min(evidence.least_width for evidence in seen)
        if any(evidence.too_long for evidence in seen) or (padded and (uneven or not amounts)):
            return "text"
        return "whole"

    def _word_among_numbers(self, name: str, seen: list[Evidence]) -> ValueError:
        table, word = next((t, e.word) for t, e in zip(self.tables, seen, strict=True) if e.word)
        return ValueError(
            f"Column {name!r} holds text where numbers are needed: {word.text!r} on line "
            f"{word.line} of {table.file.name}. Write plain numbers, without units or signs of "
            f"currency. If the column holds codes, pass {advice(f'dtype={{{name!r}: str}}')}."
        )

    def _names_among_marks(self, name: str, table: Delimited, evidence: Evidence) -> set[str]:
        """A label such as "NA" is a name if the survey has it too."""
        for mark, line in evidence.marks.items():
            if mark not in self.survey.names.get(name, ()):
                raise ValueError(
                    f"Column {name!r} has {mark!r} on line {line} of {table.file.name}, which may "
                    f"be a name or a missing value. For a name, pass {advice('na_values=[]')}. "
                    "If the value is missing, fill it in or remove the row."
                )
        return set(evidence.marks)

    def _notation(
        self, name: str, table: Delimited, evidence: Evidence, seen: list[Evidence]
    ) -> Notation:
        codes = advice(f"dtype={{{name!r}: str}}")
        if not evidence.fitting:
            assert evidence.clash is not None
            raise ValueError(
                f"Column {name!r} of {table.file.name} writes numbers in more than one way: "
                f"{evidence.clash.text!r} on line {evidence.clash.line} does not go with the "
                f"others. Use one decimal mark throughout, or pass {codes} if they are codes."
            )
        if evidence.decisive is None or len(evidence.decimals) == 1:
            return evidence.fitting[0]
        proven = self._proven_decimals(table) or {
            mark for other in seen if len(other.decimals) == 1 for mark in other.decimals
        }
        if len(proven) == 1:
            return next(notation for notation in evidence.fitting if notation.decimal in proven)
        line, text = evidence.decisive
        mark = "." if "." in text else ","
        raise ValueError(
            f"Column {name!r} has {text!r} on line {line} of {table.file.name}, and nothing shows "
            f"whether {mark!r} marks decimals or thousands. Pass {advice(f'decimal={mark!r}')} or "
            f"{advice(f'thousands={mark!r}')}."
        )

    def _proven_decimals(self, table: Delimited) -> set[str]:
        """The decimal marks of the columns whose first rows can be read in one way only."""
        proven: set[str] = set()
        rows = [row for row in table.sample if len(row) >= len(table.columns)]
        for name, values in zip(table.columns, zip(*rows, strict=False), strict=False):
            evidence = self._evidence()
            evidence.add(pd.Series(values, dtype=object))
            if len(evidence.decimals) == 1 and not evidence.word and name not in self.survey.text:
                proven |= evidence.decimals
        return proven
