"""Public data and verified values, read in place from the folder SAEMODELS_REFERENCE names."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest


def folder():
    name = os.environ.get("SAEMODELS_REFERENCE")
    if not name:
        pytest.skip("SAEMODELS_REFERENCE is not set, so the reference data are not at hand")
    return Path(name)


def data(name, **options):
    """Read a table, such as ``data("milk.csv")``."""
    return pd.read_csv(folder() / "data" / name, **options)


def case(name):
    """Read a reference case, such as ``case("area/fh_milk_reml")``."""
    return json.loads((folder() / "reference" / f"{name}.json").read_text(encoding="utf-8"))
