"""A survey and a census whose every record can be recognized in the bytes of a file."""

import base64
import contextlib
import io
import re
import zipfile
from functools import cache

import numpy as np
import pandas as pd

AREAS = 12


def _households(count, prefix, rng):
    area = rng.integers(AREAS, size=count)
    x = rng.normal(size=count)
    signal = 0.4 * x + np.linspace(-0.8, 0.8, AREAS)[area]
    codes = [f"{prefix}{number:05}" for number in range(count)]
    return pd.DataFrame(
        {
            "area": [f"a{number:02}" for number in area],
            "household": codes,
            "x": x,
            "z": rng.normal(size=count),
            "zone": rng.choice(["rural", "urban"], count),
            "weight": rng.uniform(5, 9, count),
            "income": np.exp(9 + signal + rng.normal(0, 0.5, count)),
            "poor": (signal + rng.logistic(size=count) < 0).astype(int),
            "hungry": (signal + rng.logistic(size=count) < 0).astype(int),
        },
        index=pd.Index([f"{code}row" for code in codes]),
    )


@cache
def _tables():
    rng = np.random.default_rng(0)
    survey, census = _households(400, "SURVEYED", rng), _households(2_000, "COUNTED", rng)
    survey.attrs["households"] = list(survey.household)
    census.attrs["households"] = list(census.household[:5])
    return survey, census


def survey():
    return _tables()[0].copy()


def census():
    return _tables()[1].copy()


def unpacked(content):
    """The bytes of a file, with those of the archives and data URLs inside it."""
    parts = [content]
    if zipfile.is_zipfile(io.BytesIO(content)):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return b"\n".join(unpacked(archive.read(name)) for name in archive.namelist())
    for encoded in re.findall(rb"base64,([\w+/=]+)", content):
        with contextlib.suppress(ValueError):
            parts.append(unpacked(base64.b64decode(encoded)))
    return b"\n".join(parts)


def traces(content, table):
    """The columns of which ``content`` holds a value: as text, or as 8 bytes in either order."""
    content = unpacked(content)
    words = np.concatenate(
        [
            np.frombuffer(content, order, (len(content) - start) // 8, start)
            for order in ("<u8", ">u8")
            for start in range(8)
        ]
    )
    # Ten significant digits do not agree by chance, and outlast a spreadsheet's rounding.
    printed = {f"{float(text):.10g}" for text in re.findall(rb"\d+\.\d{6,}", content)}
    found = []
    for name, values in table.items():
        if values.dtype == float:
            numbers = values.dropna().to_numpy()
            in_text = printed & {f"{abs(number):.10g}" for number in numbers}
            if in_text or pd.Index(words).isin(numbers.view("u8")).any():
                found.append(name)
        elif name == "household":
            prefix = values.iloc[0].rstrip("0123456789")
            if any(prefix.encode(codec) in content for codec in ("ascii", "utf-32-le")):
                found.append(name)
    return found
