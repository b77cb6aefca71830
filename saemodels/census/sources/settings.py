"""What settles how files are read: the user's options, and the survey's columns."""

import codecs
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import pandas as pd

from saemodels.census.sources.files import PathLike
from saemodels.intake.columns import MISSING_MARKS, NUMBER
from saemodels.tools.options import check_count


@dataclass(frozen=True)
class CensusFile:
    """The path of a census, with options for reading it in pieces.

    Pass it wherever a census goes. A plain path is enough unless an error asks for an option.

    Parameters
    ----------
    path : str, path or list of them
        A file, a folder of files, or several.
    sep : str, optional
        The character between the fields of a text file.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'", ""}, optional
        The mark between groups of digits, with "" for none.
    encoding : str, optional
        The encoding of the text, such as ``"cp1252"``.
    skiprows : int, optional
        The number of lines above the header.
    skipfooter : int, optional
        The number of lines of totals or notes at the end of each file, not counting empty ones.
        With 0, no line is taken for a total.
    na_values : list of str, optional
        What stands for a missing value in a text file, beside an empty field. With ``[]``,
        a label such as "NA" is a name.
    dtype : dict, optional
        ``str`` or ``float`` for columns of a text file that are codes or numbers, whatever they
        look like.
    value_labels : bool or list of str, optional
        Whether Stata's and SPSS's value labels replace the codes, or the columns in which they do.
        By default they do, except in columns in which the survey has numbers.

    Examples
    --------
    >>> census = CensusFile("census.csv", decimal=",", encoding="cp1252")
    """

    path: PathLike | Sequence[PathLike]
    _: KW_ONLY
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    skiprows: int | None = None
    skipfooter: int | None = None
    na_values: Sequence[str] | None = None
    dtype: Mapping[str, type] | None = None
    value_labels: bool | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.sep is not None and not re.fullmatch(r'[^"\r\n\x80-\U0010ffff]', str(self.sep)):
            raise ValueError(f"sep={self.sep!r} must be one character, such as ';' or '\\t'.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal={self.decimal!r} must be '.' or ','.")
        if self.thousands not in (None, *{"", ",", ".", " ", "'"} - {self.decimal}):
            raise ValueError(
                f"thousands={self.thousands!r} must be ',', '.', ' ', \"'\" or '', and differ "
                "from decimal."
            )
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"encoding={self.encoding!r} is unknown. Common ones are 'utf-8' and 'cp1252'."
            ) from None
        for name in ("skiprows", "skipfooter"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least=0)
        for name in ("na_values", "value_labels"):
            if isinstance(value := getattr(self, name), str | int) and not isinstance(value, bool):
                object.__setattr__(self, name, [value])
        types = {} if self.dtype is None else self.dtype
        if not isinstance(types, Mapping) or any(t not in (str, float) for t in types.values()):
            raise ValueError(f"dtype={self.dtype!r} must give str or float, as in {{'area': str}}.")

    def _refuse_others(self, kind: str, *allowed: str) -> None:
        for name, value in vars(self).items():
            if value is not None and name not in ("path", *allowed):
                raise ValueError(f"{name}= does not apply to a {kind} file. Leave it out.")


def advice(option: str) -> str:
    return f"saemodels.CensusFile(path, {option})"


@dataclass(frozen=True)
class SurveyColumns:
    """The survey's columns of numbers, of text, and of text that is all digits.

    ``names`` holds the labels of each column that could be taken for a mark of a missing value.
    """

    numbers: set[Hashable] = field(default_factory=set)
    text: set[Hashable] = field(default_factory=set)
    digits: set[Hashable] = field(default_factory=set)
    names: dict[Hashable, set[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, survey: pd.DataFrame | None, wanted: list[str]) -> "SurveyColumns":
        found = cls()
        if not isinstance(survey, pd.DataFrame):
            return found
        levels = [
            (name, survey.index.get_level_values(i)) for i, name in enumerate(survey.index.names)
        ]
        for name, values in [*levels, *survey.items()]:
            if name not in wanted:
                continue
            if values.dtype.kind in "iufb":
                found.numbers.add(name)
                continue
            items = values.dropna().tolist()
            words = {item.strip() for item in items if isinstance(item, str)} - {""}
            if words:
                found.text.add(name)
                found.names[name] = {word for word in words if word.casefold() in MISSING_MARKS}
                if all(map(str.isdecimal, words)):
                    found.digits.add(name)
            elif items and all(isinstance(item, NUMBER) for item in items):
                found.numbers.add(name)
        return found
