"""The bootstrap's short cuts."""

from unittest import mock

import numpy as np
import pytest
from scipy import special

from saemodels.census.sums import number_rows
from saemodels.indicators import read_indicators
from saemodels.numerics.normal import rough_ndtr
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.grid import Grid
from saemodels.unit.kernels.simulated import SimulatedUnits
from tests.studies.unit_short_cuts import (
    EXACT,
    RECOMMENDED,
    SETTINGS,
    SIMULATED,
    Setting,
    bootstrap,
    build,
    compare,
)


@pytest.mark.parametrize(
    ("name", "indicators", "replicates"),
    [
        ("1% poor, with population weights", EXACT, 16_000),
        ("2% poor, clusters not linked", EXACT, 16_000),
        ("Areas of 20", SIMULATED, 2_400),
    ],
)
def test_against_full_simulation(name, indicators, replicates):
    table = compare(SETTINGS[name], indicators, replicates)
    for figure, most in {"mspe": 2, "normal": 0.5, "bootstrap": 0.5}.items():
        assert (table[figure].abs() < most + 2 * table[f"{figure}_se"]).all()


def cells_of(weights, shared=None):
    sums = (np.array([function(w) for w in weights], float) for function in (sum, len, np.var))
    total, count, variance = sums
    zeros, squares = np.zeros(len(weights), np.intp), count * variance + total**2 / count
    clusters = {} if shared is None else {"cluster": zeros - 1, "shared": zeros + shared}
    return Cells(zeros, zeros, zeros[:, None], total, {}, None, count, squares, **clusters)


def test_simulated_units_have_the_real_ones_weights():
    rng = np.random.default_rng(1)
    cells = cells_of([rng.lognormal(0, 1.5, count) for count in (1, 2, 7, 16, 300)])
    units = SimulatedUnits.of(cells, 16)
    assert np.bincount(units.cell, units.weight**2) == pytest.approx(cells.squares)
    assert np.bincount(units.cell, units.weight) + units.rest == pytest.approx(cells.weight)
    assert units.rest[:4] == pytest.approx(0)
    assert np.bincount(units.cell, units.weight * units.offset) == pytest.approx(0, abs=1e-9)


def test_few_clusters_get_effects_of_their_own():
    # Of the pairs among 200 units in 10 clusters, 19 in 199 share a cluster.
    cells = cells_of([np.ones(count) for count in (10, 160, 30)], shared=19 / 199)
    parts, units = SimulatedUnits.of(cells, 16).in_clusters(cells, np.random.default_rng(1))
    assert np.bincount(-1 - parts.cluster, parts.weight) == pytest.approx(np.full(10, 20))
    assert parts.shared == pytest.approx(1)
    simulated = np.bincount(units.cell, units.weight, len(parts))
    assert simulated + units.rest == pytest.approx(parts.weight)


def test_many_clusters_keep_their_pairs():
    cells = cells_of([np.ones(count) for count in (300, 1400, 300)], shared=19 / 1999)
    parts, _ = SimulatedUnits.of(cells, 16).in_clusters(cells, np.random.default_rng(1))
    sizes, shared = np.bincount(-1 - parts.cluster, parts.weight), parts.shared[::3]
    assert sizes.sum() == pytest.approx(2000)
    assert shared @ (sizes * (sizes - 1)) == pytest.approx(2000 * 19)
    assert shared == pytest.approx([1] * 16 + [0], abs=0.04)


def test_the_table_of_normal_chances():
    z = np.append(np.linspace(-9, 9, 100_001), [-np.inf, np.inf, np.nan])
    np.testing.assert_allclose(rough_ndtr(z), special.ndtr(z), rtol=0, atol=3e-8)


def test_a_smoothed_quantile_of_even_steps_is_the_quantile():
    values, weights = np.arange(200.0)[None], np.ones(200)
    indicators = read_indicators(["median", "quantile_10", "gini", "quintile_share"])
    expected = indicators.evaluate(values, weights)
    assert indicators.smoothed(values, weights, 0.05) == pytest.approx(expected)


@pytest.mark.parametrize("span", [3, 10**4, 2**26, 2**40])
def test_keys_are_numbered_in_order(span):
    first, last = np.random.default_rng(1).integers(-span, span, (2, 200)).repeat(2, axis=1)
    keys = np.array([first // 7, first // 7, last // 2**16])
    distinct, expected = np.unique(keys, axis=1, return_inverse=True)
    code, rows = number_rows(list(keys))
    assert code.tolist() == expected.ravel().tolist()
    assert keys[:, rows].tolist() == distinct.tolist()


@pytest.mark.parametrize("error_variance", [[[0.3]], [[0.25, 0.3, 0.4]]])
def test_a_grid_gives_each_cells_expectation(error_variance):
    rng, error_variance = np.random.default_rng(1), np.array(error_variance)
    centre, variance = rng.normal(6, 0.5, (3000, 3)), rng.uniform(0, 0.2, (3000, 1))
    grid = Grid.of(centre, variance, error_variance)

    def chance(centre, variance):
        return special.ndtr((5.5 - centre) / np.sqrt(variance + error_variance))

    def mean(centre, variance):
        return np.exp(centre + (variance + error_variance) / 2)

    poor, rich = (grid.read(of(grid.centre, grid.variance)) for of in (chance, mean))
    assert poor == pytest.approx(chance(centre, variance), abs=1e-3)
    assert rich == pytest.approx(mean(centre, variance), rel=1e-3)
    # A variance within 5% of its nodes' leaves 0.05**2 / 3 / 8 of a fourth derivative below 0.56.
    assert poor.mean() == pytest.approx(chance(centre, variance).mean(), abs=6e-5)


def test_no_grid_is_laid_over_few_or_far_cells():
    centre, variances = np.linspace(0, 1, 500)[:, None], (np.zeros((1, 1)), np.ones((1, 1)))
    assert Grid.of(centre, *variances) is not None
    assert Grid.of(centre[::100], *variances) is None
    assert Grid.of(np.vstack([centre, [[1e12]]]), *variances) is None
    assert Grid.of(np.vstack([centre, [[np.nan]]]), *variances) is None


@pytest.mark.parametrize("transform", ["log", "box-cox"])
@pytest.mark.parametrize("line", [300, "line"])
def test_a_grid_leaves_the_mspe_as_it_is(transform, line):
    model = RECOMMENDED | {"transform": transform}
    results = build(Setting(100, sd_cluster=0.25, model=model), 1)[0]
    request = {"indicators": EXACT, "poverty_line": line, "reps": 20, "rng": 1}
    errors = bootstrap(results, **request)[0]
    with mock.patch.object(Grid, "of", return_value=None):
        without = bootstrap(results, **request)[0]
    assert 0 < ((errors - without).std(axis=(0, 1)) / without.std(axis=(0, 1))).max() < 0.01
