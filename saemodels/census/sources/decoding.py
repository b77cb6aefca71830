"""Opening a text file, whatever its compression and its encoding."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, TextIO

from saemodels.census.sources.files import File, is_clutter
from saemodels.census.sources.settings import advice
from saemodels.tools.messages import few
from saemodels.tools.options import require

UNREADABLE = "\ufffd"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def _unpack(file: File, stack: contextlib.ExitStack) -> Any:
    raw = stack.enter_context(file.path.open("rb"))
    start = raw.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(raw)
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return bz2.open(raw)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open(raw)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return io.BufferedReader(require("pyarrow", "parquet").CompressedInputStream(raw, "zstd"))
    if not start.startswith(b"PK\x03\x04"):
        return raw
    archive = stack.enter_context(zipfile.ZipFile(raw))
    names = [name for name in archive.namelist() if not name.endswith(("/", ".DS_Store"))]
    names = [name for name in names if not is_clutter(name)]
    if len(names) != 1:
        raise ValueError(
            f"{file.name} is an archive or a workbook that holds {few(names) or 'no data'}, and "
            "not one text file. Unpack it and pass the folder, or save the sheet as CSV."
        )
    return archive.open(names[0])


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each Latin letter and digit.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


@contextlib.contextmanager
def open_text(file: File, encoding: str | None) -> Iterator[TextIO]:
    """The file's lines. With no encoding known, bytes that are not UTF-8 become `UNREADABLE`."""
    try:
        with contextlib.ExitStack() as stack:
            raw = stack.enter_context(_unpack(file, stack))
            encoding = _marked_encoding(raw.peek(512)[:512]) or encoding
            errors = "strict" if encoding else "replace"
            yield stack.enter_context(io.TextIOWrapper(raw, encoding or "utf-8", errors))
    except UnicodeError as error:
        raise ValueError(
            f"{file.name} is not in the encoding {encoding!r} throughout ({error}). State the "
            f"right one, as in {advice('encoding=...')}, or export the file again."
        ) from error
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{file.name} is damaged or cut short ({error}). Copy it again."
        ) from error


def unknown_encoding(file: File, line: int, text: str) -> ValueError:
    option = advice("encoding='cp1252'")
    return ValueError(
        f"Line {line} of {file.name} is not UTF-8 text: {text!r}. State the file's encoding, as "
        f"in {option} for Windows in western Europe and the Americas; others are 'cp1250', "
        "'cp1251', 'cp850' and 'mac_roman'."
    )
