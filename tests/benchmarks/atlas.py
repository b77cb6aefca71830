"""The size of an atlas with as many areas as the United States has counties."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import saemodels as sae

AREAS = 3143
INDICATORS = ["headcount", "poverty_gap", "poverty_severity", "mean", "gini"]


def write_large_atlas(path, finer=1):
    """Return the file's size. ``finer`` multiplies the points on the borders."""
    shapes = sae.datasets.make_country(households=20 * AREAS, areas=AREAS, rng=1).shapes
    if finer > 1:
        step = shapes.length.sum() / shapes.count_coordinates().sum() / finer
        rough = shapes.segmentize(step).transform(lambda xy: xy + 0.05 * np.sin(9 * xy[:, ::-1]))
        shapes = shapes.set_geometry(rough.set_precision(1e-6))
    rng = np.random.default_rng(1)
    index = pd.MultiIndex.from_product([shapes["area"], INDICATORS], names=["area", "indicator"])
    values = rng.uniform(0.1, 0.6, len(index)) * np.tile([1, 0.3, 0.1, 9000, 1], AREAS)
    se = values * rng.uniform(0.05, 0.4, len(index))
    table = {"estimate": values, "mspe": se**2, "lower": values - 2 * se, "upper": values + 2 * se}
    table |= {"in_sample": True, "n": 120, "population": rng.integers(10**4, 10**6, len(index))}
    sae.AreaEstimates(pd.DataFrame(table, index)).to_atlas(path, shapes, names="name")
    print(f"{shapes.count_coordinates().sum():,} points: {path.stat().st_size / 1e6:.1f} MB")
    return path.stat().st_size


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for finer in (1, 10):
            write_large_atlas(Path(folder) / "atlas.html", finer)
