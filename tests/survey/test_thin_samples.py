"""Samples so thin, or so incomplete, that the plain formulas would be over-confident."""

import numpy as np
import pandas as pd
import pytest

import saemodels as sae


def test_changes_between_direct_estimates_keep_their_level():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": np.arange(1500).repeat(12), "c": np.arange(4500).repeat(4)})
    before, after = (
        sae.survey.direct(
            frame, rng.normal(size=4500)[frame.c] + rng.normal(size=18_000), area="a", clusters="c"
        )
        for _ in range(2)
    )
    assert 0.02 < sae.change(before, after).significant.mean() < 0.06
    median = sae.survey.direct(frame, rng.normal(size=18_000), area="a", indicators="median")
    with pytest.raises(ValueError, match="'mean' and after 'median'"):
        sae.change(before, median)


def test_synthetic_intervals_with_four_rows_an_area():
    rng, area = np.random.default_rng(0), np.arange(40).repeat(4)
    options = {
        "area": "a",
        "poststrata": "g",
        "population": pd.DataFrame({"x": 50, "y": 50}, range(40)),
    }
    covered = []
    for _ in range(80):
        effects = rng.normal(0, 0.3, 40)
        frame = pd.DataFrame(
            {"a": area, "g": ["x", "y"] * 80, "v": effects[area] + rng.normal(size=160)}
        )
        ends = sae.survey.synthetic(frame, "v", **options).intervals
        covered.append((ends.lower <= effects) & (effects <= ends.upper))
    assert np.mean(covered) > 0.92


def test_missing_values_are_never_zeros_nor_certainty():
    values = np.where(np.arange(20) < 5, np.nan, np.arange(20.0))
    frame = pd.DataFrame(
        {"a": np.repeat(["A", "B"], 10), "N": np.repeat([10, 50], 10), "y": values}
    )
    options = {"area": "a", "strata": "a", "fpc": "N", "missing": "drop"}
    with pytest.warns(sae.DataWarning) as caught:
        totals = sae.survey.direct(frame, "y", total=True, **options)
        means = sae.survey.direct(frame, "y", **options)
    assert any("8.3% of the weight" in str(warning.message) for warning in caught)
    assert np.isnan(means.mspe["A"]) and np.isnan(totals.mspe["A"])
    counts = pd.DataFrame({"all": [10, 50]}, ["A", "B"])
    with pytest.warns(sae.DataWarning), pytest.raises(ValueError, match="for zeros"):
        sae.survey.synthetic(
            frame.assign(g="all"), "y", poststrata="g", population=counts, method="count", **options
        )
