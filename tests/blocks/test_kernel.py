"""Fits, predictions and MSPE against dense formulas and against the plain models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import saemodels as sae
from saemodels.area.blocks import MultivariateFayHerriot
from saemodels.area.blocks.kernels.inverse import invert
from tests.blocks.data import (
    Dense,
    make_panel,
    make_responses,
    make_subareas,
    multivariate,
    ring,
    ring_weights,
    subarea,
    temporal,
)

pytestmark = pytest.mark.filterwarnings("ignore::saemodels.BoundaryWarning")


def dense_panel(data, process):
    time, area, spread = (data[name].to_numpy(float) for name in ("year", "area", "var"))
    time, same = time - time.min(), area[:, None] == area
    lags, earlier = np.abs(time[:, None] - time), np.minimum(time[:, None], time)
    errors = same * np.select([lags == 0, lags == 1, lags == 2], [1, 0.45, 0.2])

    def covariance(first, added, rho=1.0, space=None):
        if space is not None:
            spreading = np.linalg.inv(np.eye(len(set(area))) - space * ring_weights(len(set(area))))
            lasting = (spreading @ spreading.T)[np.ix_(data["area"], data["area"])]
            return first * lasting + same * added * rho**lags / (1 - rho**2)
        if process == "ar1":
            return same * (first + added * rho**lags / (1 - rho**2))
        total = sum(rho ** (2 * j) * (j < earlier) for j in range(int(time.max())))
        return same * rho**lags * (first * rho ** (2 * earlier) + added * total)

    exog = np.column_stack([np.ones(len(data)), data["x"], data["trend"]])
    return Dense(data["y"].to_numpy(), exog, errors * np.sqrt(np.outer(spread, spread)), covariance)


def group_sums(labels, size):
    sums = pd.get_dummies(labels).to_numpy(float).T * size.to_numpy()
    return sums / sums.sum(axis=1, keepdims=True)


def check_dense(results, dense, groups):
    """Returns the function that gives the dense EBLUP and MSPE of any sums."""
    restricted, values = results.method == "reml", results.fit.values[results.fit.free]
    height = results.llf_restricted if restricted else results.llf
    assert height == pytest.approx(dense.loglike(values, restricted), abs=1e-8)
    for step in 1e-4 * np.eye(len(values)):
        nearby = [point for point in (values + step, values - step) if point[:2].min() >= 0]
        assert max(dense.loglike(point, restricted) for point in nearby) < height
    for sums, by in ((np.eye(len(dense.y)), {}), (groups, {"by": "region", "size": "size"})):
        table = results.get_prediction(**by).summary_frame()
        expected = dense.predict(values, sums, restricted)
        assert_allclose(table[["estimate", "mspe"]].T, expected, rtol=1e-6)
    return lambda sums: dense.predict(values, sums, restricted)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("process", ["ar1", "dynamic", "random-walk", "space"])
def test_panel_with_uneven_years_and_an_unsampled_area(process, method):
    space, process = process == "space", process.replace("space", "ar1")
    data = make_panel(20, 6, seed=1, process=process, space=0.6 * space).query("year != 2018")
    data.loc[data["area"] == 3, ["y", "var"]] = np.nan
    results = temporal(data, process=process, neighbors=ring(20) if space else None).fit(method)
    groups = group_sums(data["region"] * 10_000 + data["year"], data["size"])
    predict = check_dense(results, dense_panel(data, process), groups)
    signs = data["year"].map({2015: -0.5, 2016: -0.5, 2020: 1}).fillna(0).to_numpy()
    own = pd.get_dummies(data["area"]).to_numpy(float).T
    regions = groups.reshape(3, 5, -1).sum(axis=1)
    for sums, by in ((own, {}), (regions, {"by": "region", "size": "size"})):
        change = results.change([2015, 2016], 2020, **by)
        assert_allclose([change["difference"], change["se"] ** 2], predict(sums * signs), 1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_subareas(method):
    data = make_subareas()
    data.loc[data["region"] == 2, ["y", "var"]] = np.nan
    same, exog = np.equal.outer(*[data["region"].to_numpy()] * 2), np.vander(data["x"], 2)
    dense = Dense(
        data["y"].to_numpy(), exog, np.diag(data["var"]),
        lambda larger, own: larger * same + own * np.eye(len(data)),
    )  # fmt: skip
    check_dense(subarea(data).fit(method), dense, group_sums(data["region"], data["size"]))


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_several_responses(method):
    data = make_responses()
    model = multivariate(data)
    errors = data[["var1", "cov", "cov", "var2"]].to_numpy().reshape(-1, 2, 2)
    dense = Dense(
        data[["y1", "y2"]].to_numpy().ravel(), model.area_exog,
        linalg.block_diag(*np.nan_to_num(errors)),
        lambda a, b, c: np.kron(np.eye(len(data)), [[a, c], [c, b]]),
    )  # fmt: skip
    results = model.fit(method)
    groups = group_sums(data["region"], data["size"])
    predict = check_dense(results, dense, np.kron(groups, np.eye(2)))
    gap = results.contrast({"y1": 1, "y2": -1}, by="region", size="size")
    assert_allclose([gap.estimate, gap.mspe], predict(np.kron(groups, [1, -1])), rtol=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_a_short_panel_reaches_the_highest_maximum(seed):
    data = make_panel(8, 3, seed=seed, gaps=0)
    dense, bounds = dense_panel(data, "ar1"), [(0, 30), (0, 30), (-0.999, 0.999)]
    best = min(
        optimize.minimize(
            lambda x: -dense.loglike([x[0], x[1] * (1 - x[2] ** 2), x[2]]),
            [1, 1, rho],
            bounds=bounds,
        ).fun
        for rho in (-0.7, 0.7)
    )
    results = temporal(data).fit()
    assert results.converged and results.llf_restricted > -best - 1e-6


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("process", ["ar1", "dynamic", "random-walk", "response"])
def test_one_date_or_one_response_is_fay_herriot(process, method):
    data = make_panel(30, 1)
    plain = sae.FayHerriot("y ~ x", data, sampling_var="var", area="area").fit(method)
    if process == "response":
        model = MultivariateFayHerriot(["y ~ x"], data, sampling_var=["var"], area="area")
    else:
        model = temporal(data, "y ~ x", process=process)
    results = model.fit(method)
    assert_allclose(
        [*np.ravel(results.sigma2_u), *results.params, results.aic],
        [plain.sigma2_u, *plain.params, plain.aic],
    )
    assert_allclose(*(r.get_prediction().summary_frame().astype(float) for r in (results, plain)))
    assert_allclose(*(r.diagnostics().observations for r in (results, plain)), rtol=1e-6)
    assert_allclose(results.effects_standardized, plain.effects_standardized, rtol=1e-6)


def test_one_date_with_neighbours_is_the_spatial_model():
    data, options = make_panel(40, 1, space=0.7), {"neighbors": ring(40)}
    plain = sae.SpatialFayHerriot("y ~ x", data, sampling_var="var", area="area", **options).fit()
    results = temporal(data, "y ~ x", **options).fit()
    assert_allclose([results.rho_space, *results.predict()], [plain.rho, *plain.predict()], 1e-5)


def test_units_and_origins_do_not_matter():
    data = make_responses()
    scaled = data.assign(y1=1e6 * data["y1"] + 1e10, var1=1e12 * data["var1"], x1=data["x1"] + 1e4)
    scaled = scaled.assign(y2=data["y2"] / 1e4, var2=data["var2"] / 1e8, cov=100 * data["cov"])
    mspe = multivariate(scaled).fit().mspe()
    assert_allclose(mspe / [1e12, 1e-8], multivariate(data).fit().mspe(), rtol=1e-6)
    panel = make_panel().sort_values("year").eval("decade = 10 * year")
    yearly, slow = (temporal(panel, time=t, sampling_corr=None).fit() for t in ("year", "decade"))
    assert slow.rho_time**10 == pytest.approx(yearly.rho_time)
    assert_allclose(slow.mspe(), yearly.mspe(), rtol=1e-6)


def test_variances_of_zero_are_valid_fits():
    panel = make_panel(gaps=0).eval("y = x + 0.01 * truth")
    with pytest.warns(sae.BoundaryWarning, match="sigma2_u is estimated as 0"):
        results = temporal(panel, sampling_corr=None).fit()
    assert results.converged and results.on_boundary and results.sigma2_time == 0
    assert_allclose(results.predict(), results.model.area_exog @ results.params)
    assert (results.mspe() > 0).all() and (results.mspe("bootstrap", reps=20, rng=0) > 0).all()
    alike = make_responses(gaps=0).eval("y2 = y1").assign(var2=lambda d: d["var1"], cov=0.0)
    with pytest.warns(sae.BoundaryWarning, match="singular"):
        results = multivariate(alike, ["y1 ~ x1", "y2 ~ x1"]).fit()
    assert results.converged and results.effects_corr.iloc[0, 1] == pytest.approx(1)
    assert np.isfinite(results.mspe()).all().all()


@pytest.mark.parametrize("size", [1, 5, 30])
def test_inverting_a_stack(size):
    roots = np.random.default_rng(0).normal(size=(3, size, size + 2))
    matrices = roots @ roots.swapaxes(1, 2) * [[[1]], [[1]], [[-1]]]
    inverses, logs = invert(matrices)
    assert_allclose(inverses[:2], np.linalg.inv(matrices[:2]), atol=1e-9)
    assert_allclose(logs, [*np.linalg.slogdet(matrices[:2])[1], np.nan])


def test_predictions_stay_accurate_at_the_limit_of_rho_space():
    data = make_panel(10, 4, space=0.6)
    model = temporal(data, neighbors=ring(10))
    near, nearer = (model.fit(rho_space=rho) for rho in (0.99, 0.999))
    assert_allclose(nearer.predict(), near.predict(), atol=0.01)
    assert_allclose(nearer.mspe(), near.mspe(), rtol=0.01)


@pytest.mark.parametrize("strength", [0, 0.5, 3])
def test_four_responses_converge_to_a_covariance_of_low_rank(strength):
    rng = np.random.default_rng(0)
    effects, variances = (
        rng.normal(size=(25, 2)) @ rng.normal(size=(2, 4)),
        rng.uniform(0.3, 3, (25, 4)),
    )
    y = rng.normal(strength * effects, np.sqrt(variances))
    data = pd.DataFrame(np.hstack([y, variances]), columns=[*"abcd", *"ABCD"])
    results = MultivariateFayHerriot(
        [f"{k} ~ 1" for k in "abcd"], data, sampling_var=[*"ABCD"]
    ).fit()
    assert results.converged and results.on_boundary
