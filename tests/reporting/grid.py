"""Thirty areas in five rows of six, whose figures can be told from their numbers."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import saemodels as sae

CODES = pd.Index([f"{i:03}" for i in range(1, 31)], name="code")
SCRIPT = '</script><img src="x" onerror="console.error(1)">{{style}}'
NAMES = pd.Series(
    ["Peña", SCRIPT, "北京", "=1+1", "القاهرة", *(f"Town {i}" for i in range(6, 31))], CODES
)
POPULATION = pd.Series(100.0 * np.arange(1, 31), CODES)


def grid_table(shift=0.0):
    """Area i has a poverty rate of i%, with an error of 0.8 points, and a mean of 2000 - 10 i."""
    i = np.arange(1, 31)
    parts = {}
    for name, value, se in (("headcount", i / 100 + shift, 0.008), ("mean", 2000.0 - 10 * i, 25)):
        table = {"estimate": value, "mspe": se**2, "lower": value - se, "upper": value + se}
        parts[name] = pd.DataFrame(table | {"in_sample": i != 20, "n": 10 * (i != 20)}, CODES)
    return pd.concat(parts, names=["indicator"]).swaplevel()


def grid_estimates(shift=0.0):
    return sae.AreaEstimates(grid_table(shift))


def grid_over_time():
    table = pd.concat({2020: grid_table(0.1), 2026: grid_table()}, names=["year"])
    return sae.AreaEstimates(table.swaplevel(0, 1), settings={"time": "year"})


def grid_shapes():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely", "2.1")
    squares = [shapely.box(i % 6, -(i // 6), i % 6 + 1, 1 - i // 6) for i in range(30)]
    shapes = geopandas.GeoDataFrame({"code": CODES, "name": NAMES.to_numpy()}, geometry=squares)
    return shapes.set_crs(3857).iloc[::-1]


def atlas_data(path):
    page = path.read_text(encoding="utf-8")
    return json.loads(re.search('type="application/json">(.*?)</script>', page, re.S)[1])
