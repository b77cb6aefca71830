"""A census in the files of Stata, SPSS or SAS."""

import contextlib
import itertools
import struct
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from saemodels.census.sources.files import File
from saemodels.census.sources.settings import CensusFile, SurveyColumns, advice
from saemodels.census.sources.source import Partition, Source, check_present, cut, numbered
from saemodels.tools.messages import few
from saemodels.tools.options import require

_READERS = {"SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
_VALUES_AT_ONCE = 2**22
_FIRST_UNICODE_STATA = 118


@contextlib.contextmanager
def _naming(file: File) -> Iterator[None]:
    """Turn a reader's complaint into one that names the file."""
    errors: tuple[type[Exception], ...] = (ValueError, struct.error)
    if file.format in _READERS:
        readstat = require("pyreadstat", "readstat")
        errors += (readstat.ReadstatError, readstat.PyreadstatError)
    try:
        yield
    except errors as error:
        option = advice("encoding='cp1252'")
        raise ValueError(
            f"{file.path} cannot be read as a {file.format} file ({error}). Check that it is one, "
            f"and whole. If its text is in a code page, state that, as in {option}."
        ) from error


def _labelled(values: pd.Series, labels: dict[Any, str], seen: set[Any], file: File) -> Any:
    """Codes as their labels, in the codes' order. A code without a label stays, as in pandas."""
    present = values.dropna().unique().tolist()
    seen.update(code for code in present if code in labels)
    first: dict[str, Any] = {}
    shared = [labels[c] for c in sorted(seen) if first.setdefault(labels[c], c) != c]
    if shared:
        raise ValueError(
            f"Column {values.name!r} of {file.name} gives the labels {few(shared)} to several "
            f"codes, which would be merged. Use the codes: pass {advice('value_labels=False')}, "
            "and read the survey with convert_categoricals=False."
        )
    known = pd.Index(sorted({*labels, *present}))
    merged, names = pd.factorize(np.array([labels.get(c, c) for c in known.tolist()], dtype=object))
    codes = np.append(merged, -1)[known.get_indexer(values)]
    return pd.Categorical.from_codes(codes, names, ordered=file.format == "Stata")


class _Reader:
    """One file, with its columns and the value labels of each."""

    columns: list[str]
    labels: dict[str, dict[Hashable, str]]

    def __init__(self, file: File, encoding: str | None) -> None:
        self.file, self.encoding = file, encoding
        with _naming(file):
            self._read_header()

    def _read_header(self) -> None:
        raise NotImplementedError

    def frames(self, names: list[str], rows: int) -> Iterator[pd.DataFrame]:
        raise NotImplementedError


class _Stata(_Reader):
    def _read_header(self) -> None:
        with pd.read_stata(self.file.path, iterator=True) as reader:
            self.columns, sets = list(reader.variable_labels()), reader.value_labels()
            # pandas has no public way to tell a column's set of labels, or the file's version.
            used = zip(self.columns, reader._lbllist, strict=True)
            if reader._format_version >= _FIRST_UNICODE_STATA:
                self.encoding = None
        self.labels = {
            name: {int(code): self._recoded(label) for code, label in sets[key].items()}
            for name, key in used
            if key in sets
        }

    def _recoded(self, value: object) -> Any:
        """pandas reads the files of Stata 13 and earlier as Latin-1."""
        if self.encoding is None or not isinstance(value, str):
            return value
        return value.encode("latin-1").decode(self.encoding)

    def frames(self, names: list[str], rows: int) -> Iterator[pd.DataFrame]:
        # pandas holds every column of the rows that it reads.
        size = max(1, min(rows, _VALUES_AT_ONCE // len(self.columns)))
        with pd.read_stata(
            self.file.path, columns=names, convert_categoricals=False, chunksize=size
        ) as reader:
            for frame in reader:
                if self.encoding is not None:
                    for name in frame.select_dtypes(exclude=["number", "datetime"]):
                        frame[name] = frame[name].map(self._recoded)
                yield frame


class _ReadStat(_Reader):
    def _read(self, **options: Any) -> Any:
        read = getattr(require("pyreadstat", "readstat"), _READERS[self.file.format])
        return read(str(self.file.path), encoding=self.encoding, **options)

    def _read_header(self) -> None:
        header = self._read(metadataonly=True)[1]
        self.columns, self.labels = list(header.column_names), dict(header.variable_value_labels)

    def frames(self, names: list[str], rows: int) -> Iterator[pd.DataFrame]:
        # Each call may pass over all earlier rows again, so the calls are few and large.
        size = max(1, _VALUES_AT_ONCE // len(names))
        for start in itertools.count(0, size):
            frame = self._read(usecols=names, row_offset=start, row_limit=size)[0]
            yield from (piece.copy() for piece in cut(frame, rows))
            if len(frame) < size:
                return


@dataclass
class _Records(Partition):
    names: list[str]
    reader: _Reader
    labelled: list[str]

    def size(self) -> float:
        return self.reader.file.guess_rows(len(self.reader.columns))

    def _frames(self, rows: int, every_column: bool) -> Iterator[pd.DataFrame]:
        with _naming(self.reader.file):
            yield from self.reader.frames(self.reader.columns if every_column else self.names, rows)

    def read(self, rows: int, every_column: bool) -> Iterator[pd.DataFrame]:
        file, labels = self.reader.file, self.reader.labels
        seen: dict[str, set[Hashable]] = {name: set() for name in self.labelled}
        for frame in numbered(self._frames(rows, every_column), file.name):
            for name in self.labelled:
                frame[name] = _labelled(frame[name], labels[name], seen[name], file)
            yield frame


class StatisticalSource(Source):
    """Files of Stata, SPSS or SAS. All their kinds of missing value are missing."""

    def __init__(self, files: list[File], options: CensusFile, like: pd.DataFrame | None) -> None:
        kind = _Stata if files[0].format == "Stata" else _ReadStat
        self.readers = [kind(file, options.encoding) for file in files]
        self.columns = list(dict.fromkeys(name for r in self.readers for name in r.columns))
        chosen = options.value_labels
        if chosen is None:
            survey = SurveyColumns.of(like, self.columns)
            self.labelled = set(self.columns) - survey.numbers - survey.digits
        elif isinstance(chosen, bool):
            self.labelled = set(self.columns if chosen else ())
        else:
            self.labelled = set(chosen)
            check_present(chosen, self.columns)

    def _partitions(self, names: list[str]) -> list[Partition]:
        labelled = [name for name in names if name in self.labelled]
        for reader in self.readers:
            reader.file.check_columns(reader.columns, names)
        for name in labelled:
            bare = [reader.file.name for reader in self.readers if name not in reader.labels]
            if 0 < len(bare) < len(self.readers):
                raise ValueError(
                    f"Column {name!r} has value labels in some files of the census, and none in "
                    f"{few(bare)}. Label it in all, or pass {advice('value_labels=False')}."
                )
        return [_Records(names, r, [n for n in labelled if n in r.labels]) for r in self.readers]
