"""Saved files: a ZIP archive of records, with a format version."""

import contextlib
import json
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from saemodels._version import __version__
from saemodels.storage.codec import Reader, Writer

FORMAT_VERSION = 2
_MANIFEST = "saemodels.json"
_BROKEN_ARCHIVE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path beside ``path``, which replaces it only if the writing succeeds."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    temporary = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def save(value: object, path: str | os.PathLike[str], remove_data: bool) -> None:
    """Write results or estimates to a file."""
    writer = Writer(remove_data)
    manifest = {"format": FORMAT_VERSION, "saemodels": __version__, "content": writer.write(value)}
    with (
        atomic_write(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for name, content in writer.members.items():
            archive.writestr(name, content)


def load(path: str | os.PathLike[str], *, namespace: Mapping[str, object] | None = None) -> Any:
    """Open results or estimates that ``save`` wrote.

    A saved file holds a formula and may hold functions, and these are code.
    Open only files that you would run as a script.

    Parameters
    ----------
    path : str or path
        The file.
    namespace : mapping, optional
        Your own functions and classes by name, for those that the file refers to and that
        cannot be imported here.

    Returns
    -------
    results or AreaEstimates
        What was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved file, or has a newer format than this release reads.
    """
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = {name: archive.read(name) for name in archive.namelist()}
            manifest = json.loads(members[_MANIFEST])
            newer = manifest["format"] > FORMAT_VERSION
        except (*_BROKEN_ARCHIVE, KeyError, TypeError, ValueError) as error:
            raise ValueError(_damaged(path)) from error
    if newer:
        raise ValueError(
            f"{path} has format {manifest['format']}, from the newer saemodels "
            f"{manifest.get('saemodels')}; this release reads up to format {FORMAT_VERSION}. "
            "Upgrade saemodels to open it."
        )
    try:
        reader = Reader(members.__getitem__, namespace or {}, manifest["format"])
        return reader.read(manifest["content"])
    except (KeyError, IndexError, TypeError) as error:
        raise ValueError(_damaged(path)) from error


def _damaged(path: object) -> str:
    return (
        f"{path} is damaged, or is not a file that saemodels saved. "
        "Restore it from a copy, or fit and save again."
    )
