"""The spatial model against dense formulas, its neighbours, and Moran's I."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats

import saemodels as sae
from saemodels.area.spatial.banded import BandedCholesky, lower_band
from tests.variants.data import DATA, EDGES, build, dense_weights, make_areas

Spatial = sae.SpatialFayHerriot


class Dense:
    """The textbook formulas, with numerical derivatives."""

    def __init__(self, data, edges):
        self.weights, self.seen = dense_weights(edges, len(data)), data["y"].notna().to_numpy()
        self.exog = np.c_[np.ones(len(data)), data["x"]]
        self.x, self.y, self.var = (
            np.array(v)[self.seen] for v in (self.exog, data.y, data["var"])
        )

    def at(self, theta):
        root = np.linalg.inv(np.eye(len(self.seen)) - theta[1] * self.weights)
        g = theta[0] * root @ root.T
        v = g[self.seen][:, self.seen] + np.diag(self.var)
        gain = np.linalg.solve(v, g[self.seen]).T
        q = np.linalg.inv(self.x.T @ np.linalg.solve(v, self.x))
        beta = q @ self.x.T @ np.linalg.solve(v, self.y)
        return {"v": v, "gain": gain, "q": q, "beta": beta, "g1": np.diag(g - gain @ g[self.seen])}

    def objective(self, theta, method):
        at = self.at(theta)
        value = stats.multivariate_normal.logpdf(self.y, self.x @ at["beta"], at["v"])
        value += (method != "ml") * np.linalg.slogdet(at["q"])[1] / 2
        return value + (np.log(theta[0]) if method == "amrl" else 0)

    def mspe(self, theta, method):
        """g1 less its bias, which comes here from its own curvature, plus g2 and g3."""
        at, steps = self.at(theta), 2e-4 * np.eye(2)

        def slope(name, point=theta):
            return (
                np.array([self.at(point + h)[name] - self.at(point - h)[name] for h in steps])
                / 4e-4
            )

        inverse = np.linalg.inv(at["v"])
        fitted = inverse @ self.x @ at["q"] @ self.x.T @ inverse
        moved = (inverse - fitted) @ slope("v")
        covariance = np.linalg.inv(np.einsum("jab,kba->jk", moved, moved) / 2)
        drift = {
            "reml": np.zeros(2),
            "ml": -np.einsum("ab,jba->j", fitted, slope("v")) / 2,
            "amrl": np.array([1 / theta[0], 0]),
        }[method]
        bend = np.array([slope("g1", theta + h) - slope("g1", theta - h) for h in steps]) / 4e-4
        bias = np.tensordot(covariance, bend) / 2 + covariance @ drift @ slope("g1")
        rest = self.exog - at["gain"] @ self.x
        g3 = np.einsum("jk,jia,kia->i", covariance, slope("gain") @ at["v"], slope("gain"))
        return at["g1"] - bias + np.diag(rest @ at["q"] @ rest.T) + g3


@pytest.mark.parametrize("method", Spatial.methods)
def test_dense_formulas_with_islands_unsampled_areas_and_unequal_weights(method):
    data, edges = make_areas(110, unsampled=12, seed=3)
    edges = edges[~edges.isin([2, 50]).any(axis=1)]
    edges = edges.assign(weight=np.random.default_rng(0).uniform(0.5, 2, len(edges)))
    results, dense = build(Spatial, data, neighbors=edges).fit(method), Dense(data, edges)
    best = optimize.minimize(
        lambda theta: -dense.objective(theta, method),
        [1.0, 0.3],
        method="Nelder-Mead",
        options={"xatol": 1e-7},
    ).x
    assert_allclose([results.sigma2_u, results.rho], best, 1e-5)
    at = dense.at(best)
    effects = at["gain"] @ (dense.y - dense.x @ at["beta"])
    assert_allclose(results.predict(), dense.exog @ at["beta"] + effects, 1e-6)
    assert_allclose(results.cov_params(), at["q"], 1e-4)
    assert_allclose(results.llf, dense.objective(best, "ml"), 1e-7)
    assert_allclose(results.mspe(), dense.mspe(best, method), 1e-4)
    assert results.random_effects[2] == 0
    assert "without neighbours: 2, 50" in str(results.summary())


@pytest.mark.filterwarnings("ignore::saemodels.SAEWarning")
@pytest.mark.parametrize("seed", range(6))
def test_the_highest_maximum_is_found_with_weak_effects(seed):
    data, edges = make_areas(20, unsampled=0, seed=seed)
    data["var"] *= 2.5
    results, dense = build(Spatial, data, neighbors=edges).fit(), Dense(data, edges)
    grid = [(a, rho) for a in np.geomspace(1e-3, 10, 10) for rho in np.linspace(-0.99, 0.99, 9)]
    found = dense.objective((results.sigma2_u, results.rho), "reml")
    assert results.converged
    assert found >= max(dense.objective(point, "reml") for point in grid) - 1e-6
    assert (results.mspe() / data["var"]).between(0, 3).all()


@pytest.mark.parametrize(("size", "width"), [(5, 0), (5, 4), (130, 7), (130, 60), (97, 47)])
def test_banded_factor(size, width):
    rng = np.random.default_rng(size)
    root = np.triu(np.tril(rng.random((size, size))), -width) + 3 * np.eye(size)
    matrix, right = root @ root.T, rng.random((size, 30))
    factor = BandedCholesky(lower_band(sparse.csr_array(matrix), width))
    assert_allclose(matrix @ factor.solve(right), right, atol=1e-9)
    assert_allclose(factor.inverse_diagonal(), np.diag(np.linalg.inv(matrix)))
    assert_allclose(factor.log_determinant, np.linalg.slogdet(matrix)[1])


def test_simulated_effects_have_the_model_covariance():
    results, rng = build(Spatial).fit(), np.random.default_rng(0)
    effects = np.array([results.model.simulate_effects(results.fit, rng) for _ in range(2000)])
    noise = effects @ (np.eye(40) - results.rho * dense_weights(EDGES, 40)).T
    assert_allclose(np.cov(noise.T) / results.sigma2_u, np.eye(40), atol=0.13)


def test_rho_at_its_limit_is_reported():
    chain = pd.DataFrame({"from": range(39), "to": range(1, 40)})
    trend = DATA.assign(y=10.0 * DATA["area"])
    with pytest.warns(sae.SAEWarning, match="rho is at its limit"):
        results = build(Spatial, trend, "y ~ 1", neighbors=chain).fit()
    assert "at its limit" in str(results.summary())


LISTS = {area: list(others) for area, others in EDGES.groupby("from")["to"]}
MATRIX = pd.DataFrame(dense_weights(EDGES, 40))


@pytest.mark.parametrize(
    "neighbors",
    [
        EDGES[EDGES["from"] < EDGES["to"]],
        pd.concat([EDGES, EDGES[:9]]).assign(weight=3),
        EDGES.map(" {:03}".format).astype("category"),
        EDGES.astype("Int64").reindex(range(len(EDGES) + 2)),
        EDGES.to_dict("list"),
        LISTS,
        {area: dict.fromkeys(others, 2.0) for area, others in LISTS.items()},
        MATRIX.iloc[::-1].rename(columns=str),
        MATRIX > 0,
        MATRIX.to_numpy(),
        sparse.csr_matrix(MATRIX.to_numpy()),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_form_of_neighbours_gives_the_same_weights(neighbors):
    assert_allclose(build(Spatial, neighbors=neighbors).neighbors.toarray(), MATRIX)


def test_libpysal_weights_and_graphs():
    libpysal = pytest.importorskip("libpysal")
    lists = {a: [b for b in others if 7 not in (a, b)] for a, others in reversed(LISTS.items())}
    weights = libpysal.weights.W(lists, silence_warnings=True)
    expected = dense_weights(EDGES[(EDGES != 7).all(axis=1)], 40)
    for neighbors in (weights, libpysal.graph.Graph.from_W(weights)):
        assert_allclose(build(Spatial, neighbors=neighbors).neighbors.toarray(), expected)


@pytest.mark.parametrize(
    ("neighbors", "message"),
    [
        (EDGES + 1, "lacks the areas 0, and names 40"),
        (EDGES.rename(columns={"to": "neighbour"}), "needs 'from' and 'to'"),
        (EDGES.assign(weight=-1), "negative or missing weights"),
        (EDGES.assign(weight="1,5"), "holds text"),
        (EDGES.assign(Weights=1), "Rename it 'weight'"),
        (EDGES.assign(weight=0), "links no two areas"),
        (pd.concat([EDGES.assign(weight=1), EDGES[:1].assign(weight=2)]), "several weights"),
        (EDGES.assign(**{"from": EDGES["from"].where(EDGES.index != 3)}), "blank in rows 3"),
        (MATRIX + np.eye(40), r"own neighbours: \(0, 0\)"),
        (MATRIX.iloc[1:, 1:], "lacks the areas 0"),
        (MATRIX.where(MATRIX > 0), "Write 0 for no link"),
        (MATRIX.reset_index(), "must be square"),
        (np.ones((3, 3)), "there are 40 areas"),
        ({0: 1}, "give each area a list"),
        ("neighbours.csv", "not str"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_neighbours(neighbors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(Spatial, neighbors=neighbors)


def test_near_misses_among_labels_are_errors():
    names = [f"Zoné {chr(97 + n // 26)}{chr(97 + n % 26)}" for n in range(40)]
    edges = EDGES.map(lambda n: names[n].replace("é", "e") if n == 5 else names[n])
    with pytest.raises(ValueError, match="nearly match"):
        build(Spatial, DATA.assign(area=names), neighbors=edges)


def test_areas_on_the_map_but_not_in_the_data_are_predicted_from_their_neighbours(tmp_path):
    with pytest.warns(sae.DataWarning, match="names 4 areas that the data lack"):
        results = build(Spatial, DATA[4:]).fit()
    whole = build(Spatial).fit()
    assert_allclose(results.predict(DATA[:4]), whole.predict()[:4], 1e-6)
    assert_allclose(results.mspe(exog=DATA[:4]), whole.mspe()[:4], 1e-5)
    assert results.mspe("bootstrap", reps=20, rng=0).mean() == pytest.approx(0.7, abs=0.2)
    results.save(tmp_path / "fit", remove_data=True)
    with pytest.raises(ValueError, match="remove_data"):
        sae.load(tmp_path / "fit").predict(DATA[:4])
    with pytest.warns(sae.DataWarning, match="predicted as islands"):
        island = results.predict(pd.DataFrame({"x": [1.0]}))
    assert_allclose(island, results.params.sum())


def test_morans_i_has_the_moments_of_its_null_distribution():
    results, seen = build(sae.FayHerriot).fit(), DATA["y"].notna().to_numpy()
    found, spread = sae.morans_i(results, EDGES), np.sqrt(results.sigma2_u + DATA["var"][seen])
    weights = dense_weights(EDGES[(EDGES >= 4).all(axis=1)], 40)[4:, 4:]

    def statistic(resid):
        return 36 / weights.sum() * (resid @ weights * resid).sum(-1) / (resid**2).sum(-1)

    resid = (DATA["y"] - results.model.area_exog @ results.params)[seen] / spread
    assert_allclose(found["statistic"], statistic(resid.to_numpy()))
    x = results.model.exog / spread.to_numpy()[:, None]
    noise = np.random.default_rng(0).standard_normal((40_000, 36))
    null = statistic(noise - noise @ x @ np.linalg.pinv(x))
    assert_allclose(found[["expected", "std_err"]], [null.mean(), null.std()], atol=0.002)


def test_morans_i_finds_correlation_and_refuses_what_it_cannot_test():
    data, edges = make_areas(300)
    assert sae.morans_i(build(sae.FayHerriot, data).fit(), edges)["pvalue"] < 1e-3
    with pytest.raises(TypeError, match="independent effects"):
        sae.morans_i(build(Spatial).fit(), EDGES)
    plain = build(sae.FayHerriot).fit()
    with pytest.raises(ValueError, match="No two sampled areas"):
        sae.morans_i(plain, {0: [10]})
    equal = build(sae.FayHerriot, DATA.assign(var=1.0), "y ~ 1").fit()
    with pytest.raises(ValueError, match="same for any data"):
        sae.morans_i(equal, 1 - np.eye(40))
