"""Finding the files of a census, and telling their format."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from saemodels.census.sources.source import check_present
from saemodels.tools.messages import DataWarning, few, warn

PathLike = str | os.PathLike[str]

_FORMATS = {
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt", ".psv", ".dat"], "text"),
    **dict.fromkeys([".parquet", ".parq", ".pq"], "Parquet"),
    **dict.fromkeys([".sav", ".zsav"], "SPSS"),
    **dict.fromkeys([".xpt", ".xport"], "SAS transport"),
    ".sas7bdat": "SAS",
    ".dta": "Stata",
}
_SIGNATURES = {b"PAR1": "Parquet", b"<stata_dta>": "Stata", b"$FL2": "SPSS", b"$FL3": "SPSS"}
_PACKED = (".gz", ".bz2", ".xz", ".zip", ".zst")
_NOT_DATA = re.compile(
    r"\._.*|~\$.*|(eh)?thumbs\.db|desktop\.ini|icon\r|__macosx|\$recycle\.bin"
    r"|(read_?me|licen[cs]e|l[eé]ame|leia-?me|lisez-?moi)(\.txt)?"
    r"|.*\.(crc|md|rst|pdf|docx?|rtf|html?|log|do|sps|sas|r|py|png|jpe?g|md5|sha256|lnk)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class File:
    """``name`` is what messages call it, and ``keys`` are its ``column=value`` subfolders."""

    path: Path
    name: str
    format: str
    keys: dict[str, str | None]

    def guess_rows(self, columns: int) -> float:
        """The number of rows, at four bytes for a value."""
        return self.path.stat().st_size / (4 * columns)

    def check_columns(self, columns: list[str], names: list[str]) -> None:
        check_present(names, columns, f"the census's file {self.name}")
        for name in names:
            if columns.count(name) > 1:
                raise ValueError(
                    f"There are several columns named {name!r} in {self.name}. Keep one."
                )


def is_clutter(name: str) -> bool:
    """Whether a path within a folder or archive is a system's file or a document."""
    return any(_NOT_DATA.fullmatch(part) for part in Path(name).parts)


def _unpacked(name: str) -> Path:
    path = Path(name.lower())
    return path.with_suffix("") if path.suffix in _PACKED else path


def _format(path: Path, named_by_user: bool) -> str:
    suffix, packed = _unpacked(path.name).suffix, path.suffix.lower() in _PACKED
    with path.open("rb") as file:
        start = file.read(16)
    signed = [name for mark, name in _SIGNATURES.items() if start.startswith(mark)]
    found = _FORMATS.get(suffix) or next(iter(signed), None)
    if found is None and named_by_user and not suffix:
        return "text"
    if found is None:
        remedy = "Read it with pandas, and pass the frame"
        if not named_by_user:
            remedy = "Move it out of the folder, or pass a list of the census's files"
        raise ValueError(
            f"{path} is not a Parquet file, nor named as a CSV, Stata, SPSS or SAS file is "
            f"(.csv, .tsv, .txt, .dta, .sav, .sas7bdat, .xpt). {remedy}."
        )
    if packed and found != "text" and not signed:
        raise ValueError(f"{path} is a compressed {found} file. Unpack it, to be read in pieces.")
    return found


def _in_folder(folder: Path) -> list[File]:
    files, hidden = [], []
    walked = os.walk(folder, onerror=_raise, followlinks=True)
    for path in sorted(Path(root, name) for root, _, names in walked for name in names):
        relative = path.relative_to(folder)
        name = relative.as_posix()
        if is_clutter(relative.name) or "__MACOSX" in relative.parts:
            continue
        if any(part[0] in "._$" and "=" not in part for part in relative.parts):
            if _unpacked(name).suffix in _FORMATS:
                hidden.append(name)
            continue
        pairs = (part.split("=", 1) for part in relative.parts[:-1] if "=" in part)
        keys = {
            unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, value in pairs
        }
        files.append(File(path, name, _format(path, named_by_user=False), keys))
    if hidden:
        warn(
            f"The census leaves out {few(hidden)} in {folder}, since names that start with '.' or "
            "'_' mark hidden or unfinished files. Rename them if they belong to it.",
            DataWarning,
        )
    if not files:
        raise ValueError(f"The folder {folder} holds no file of a census. Check the path.")
    stems = Counter(_unpacked(file.name) for file in files)
    twins = [f.name for f in files if stems[_unpacked(f.name)] > 1 and f.name.endswith(_PACKED)]
    if twins:
        raise ValueError(
            f"{folder} holds {few(twins)} both compressed and unpacked, so their rows would count "
            "twice. Remove one copy, or pass a list of the census's files."
        )
    return files


def _raise(error: OSError) -> None:
    raise error


def find_files(paths: PathLike | Sequence[PathLike]) -> list[File]:
    """The files that a path or several name, which must all have one format."""
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    files: list[File] = []
    for path in (Path(each).expanduser().resolve() for each in given):
        if not path.exists():
            raise FileNotFoundError(f"The census {path} does not exist. Check the path.")
        if path.is_dir():
            files += _in_folder(path)
        else:
            files.append(File(path, path.name, _format(path, named_by_user=True), {}))
    if not files:
        raise ValueError("The list of the census's files is empty. Check the pattern that made it.")
    if len({file.name for file in files}) < len(files):
        files = [File(file.path, str(file.path), file.format, file.keys) for file in files]
    repeats = [str(path) for path, n in Counter(f.path.resolve() for f in files).items() if n > 1]
    if repeats:
        raise ValueError(f"The census has {few(repeats)} more than once. Name each file once.")
    examples = {file.format: file.name for file in files}
    if len(examples) > 1:
        raise ValueError(
            f"The census has files of several formats, which may be copies of each other: "
            f"{few(examples.values())}. Pass a list of its files, all of one format."
        )
    return files
