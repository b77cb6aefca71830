"""The fit, against lme4, statsmodels and integration on a grid."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import saemodels as sae
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.effects import Effects
from saemodels.unit.logit.law import LogitLaw
from tests import reference
from tests.logit.helpers import GRID, country, draw, grid_llf, logit


def fit(data, formula="y ~ x", **options):
    return sae.LogitEBP(formula, data, area="area", **options).fit()


def test_income_logit_glmm():
    case, survey = reference.case("unit/income_logit_glmm"), reference.data("income_survey.csv.gz")
    survey["poor"], expected = survey["income"] < 6557.143, case["values"]
    results = sae.LogitEBP(case["formula"], survey, area="prov", nodes=25).fit()
    assert results.params.to_dict() == pytest.approx(expected["params"], abs=1e-4)
    assert results.bse.to_dict() == pytest.approx(expected["bse"], rel=1e-3)
    assert results.sigma2_u == pytest.approx(expected["sigma2_u"], rel=1e-3)
    assert results.llf == pytest.approx(expected["llf"], abs=1e-4)
    effects, variances = results.random_effects, results.shrinkage * results.sigma2_u
    assert effects.rename(str).to_dict() == pytest.approx(expected["random_effects"], abs=1e-4)
    assert variances.rename(str).to_dict() == pytest.approx(expected["random_effects_var"], 1e-3)


def test_the_fit_is_the_maximum_of_the_integrated_likelihood():
    data = draw(1, areas=10, size=8).assign(n=3)
    data["y"] = np.random.default_rng(0).binomial(
        3, special.expit(data["x"] + data["area"] / 3 - 1)
    )
    results = fit(data, trials="n", nodes=25)
    theta = np.append(results.params, np.sqrt(results.sigma2_u))

    def llf(theta):
        return grid_llf(results.model, theta[:-1], theta[-1])

    assert results.llf == pytest.approx(llf(theta), abs=1e-8)
    assert approx_fprime(theta, llf, centered=True) == pytest.approx(0, abs=1e-4)
    covariance = np.linalg.inv(-approx_hess(theta, llf))[:2, :2]
    assert results.cov_params().to_numpy() == pytest.approx(covariance, rel=1e-3)
    assert results.aic == pytest.approx(-2 * results.llf + 6)


def test_one_node_is_the_laplace_approximation():
    data = draw(3)
    results = fit(data, nodes=1)
    at_modes = stats.bernoulli.logpmf(data["y"], results.fittedvalues).sum()
    penalty = results.random_effects**2 / results.sigma2_u - np.log(results.shrinkage)
    assert results.converged and results.llf == pytest.approx(at_modes - penalty.sum() / 2)


def test_a_coarse_quadrature_is_reported():
    data = draw(4, sigma=3, areas=400, size=2)
    with pytest.warns(sae.SAEWarning, match="nodes=1 the quadrature is too coarse"):
        results = fit(data, nodes=1)
    assert "too coarse" in results.summary().as_text()
    assert fit(data, nodes=31).converged


def test_a_variance_of_zero_is_the_plain_logit():
    data = pd.concat([draw(5, areas=1, size=30).assign(area=area) for area in range(8)])
    with pytest.warns(sae.BoundaryWarning):
        results = fit(data, population=pd.concat([data, data.assign(area=8)]))
    plain = smf.logit("y ~ x", data).fit(disp=0)
    assert results.sigma2_u == 0 and results.on_boundary and results.converged
    assert results.params.to_numpy() == pytest.approx(plain.params.to_numpy(), abs=1e-5)
    assert results.bse.to_numpy() == pytest.approx(plain.bse.to_numpy(), rel=1e-4)
    assert results.llf == pytest.approx(plain.llf)
    assert results.predict().to_numpy() == pytest.approx(data["y"].mean(), abs=1e-5)
    # The variance is uncertain, so an unsampled area errs by more than its binomial noise.
    variance = np.mean(plain.predict() * (1 - plain.predict()))
    assert results.mspe(reps=100, rng=0).loc[8, "mean"] > 1.5 * variance / 240


def test_one_large_area_does_not_hide_the_variance():
    data = pd.DataFrame({"area": range(7), "n": [100_000, *[10] * 6]})
    data["y"] = [50_000, 1, 9, 2, 8, 0, 10]
    results = fit(data, "y ~ 1", trials="n")
    assert results.sigma2_u > 1


@pytest.mark.parametrize("seed", range(12))
def test_no_other_variance_fits_better(seed):
    rng = np.random.default_rng(seed)
    data = draw(seed, sigma=rng.choice([0, 0.3, 1.5]), areas=8, size=10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.BoundaryWarning)
        results = fit(data, nodes=25)
    others = [grid_llf(results.model, results.fit.params, sigma) for sigma in (0, 0.2, 0.6, 1.5)]
    assert results.converged and results.llf >= max(others) - 1e-7


def test_counts_fit_as_their_units_do():
    survey, keys = country().survey, ["area", "zone", "dwelling"]
    counts = survey.groupby(keys, observed=True)["no_insurance"].agg(no_insurance="sum", n="size")
    formula = "no_insurance ~ zone + dwelling"
    units, grouped = fit(survey, formula), fit(counts.reset_index(), formula, trials="n")
    assert grouped.params.to_numpy() == pytest.approx(units.params.to_numpy())
    assert grouped.bse.to_numpy() == pytest.approx(units.bse.to_numpy())
    constant = np.log(special.comb(counts["n"], counts["no_insurance"])).sum()
    assert grouped.llf == pytest.approx(units.llf + constant)


def test_overdispersed_counts_are_reported():
    rng = np.random.default_rng(0)
    data = draw(6).assign(n=30)
    data["y"] = rng.binomial(30, special.expit(data["area"] / 10 - 1 + rng.normal(0, 0.5, 300)))
    with pytest.warns(sae.SAEWarning, match="times as much as binomial"):
        results = fit(data, trials="n", population=data)
    assert any("binomial" in note for note in results.get_prediction(mspe=None).notes)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_scale_of_a_covariate_does_not_matter(scale):
    data = draw(7)
    plain, scaled = fit(data), fit(data.assign(x=(data["x"] + 100) * scale))
    assert scaled.llf == pytest.approx(plain.llf, abs=1e-7)
    assert scaled.tvalues["x"] == pytest.approx(plain.tvalues["x"], rel=1e-5)


def test_arrays_fit_as_the_formula_does():
    data = draw(8)
    exog = np.column_stack([np.ones(len(data)), data["x"]])
    assert sae.LogitEBP(data["y"], exog, area=data["area"]).fit().llf == pytest.approx(
        fit(data).llf
    )


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: d.assign(y=d["x"] > 0), "y ~ x", "Separation: 'x' can predict y"),
        (
            lambda d: d.assign(kind=np.where((d["y"] == 0) & (d.index < 20), "rare", "common")),
            "y ~ x + kind",
            r"Separation: 'kind\[T.rare\]' can predict",
        ),
        (lambda d: d.assign(y=d["area"] % 2), "y ~ x", "never varies within an area"),
        (lambda d: d.assign(y=d["x"] > d["area"] / 10 - 1), "y ~ x", "Separation: the areas and"),
    ],
)
def test_separation_is_an_error(change, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(change(draw(9)), formula)


def test_only_successes_are_an_error():
    data = draw(9).assign(y=lambda d: 1 + d.index % 3)
    with pytest.raises(ValueError, match="rate of y is 1 throughout"):
        fit(data.assign(n=data["y"]), trials="n")


def test_an_extreme_covariate_is_not_separation():
    data = draw(10)
    data.loc[0, ["x", "y"]] = 2000, 1
    assert fit(data).llf == pytest.approx(fit(data.iloc[1:]).llf, abs=1e-6)


def test_separated_replicates_do_not_stop_the_bootstrap():
    data = draw(11, level=-2, areas=6, size=8, sigma=1.5).assign(rare=0)
    data.loc[[0, 1], ["rare", "y"]] = [[1, 0], [1, 1]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.BoundaryWarning)
        results = fit(data, "y ~ x + rare", population=data)
    mspe = results.mspe(reps=60, rng=0).to_numpy()
    assert ((mspe > 0) & (mspe < 0.25)).all()


@pytest.mark.parametrize("sigma", [0.2, 0.42, 0.5, 0.71, 1, 2, 2.9])
def test_prediction_has_enough_nodes(sigma):
    linear = np.linspace(-6, 6, 25)
    law = LogitLaw(np.ones((1, 1)), Effects(np.zeros((1, 1)), np.full((1, 1), sigma**2)))
    area = np.zeros(25, dtype=int)
    cells = Cells(area, area, linear[:, None], area + 1.0, {})
    exact = special.expit(linear[:, None] + sigma * GRID) @ special.softmax(-(GRID**2) / 2)
    assert law.marginals(cells).mean()[:, 0] == pytest.approx(exact, abs=2e-6)
    assert law.rough().marginals(cells).mean()[:, 0] == pytest.approx(exact, abs=2e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log"}, "takes no transform="),
        ({"variance": "~ zone"}, "takes no variance="),
        ({"area_variances": True}, "takes no area_variances="),
        ({"population_means": pd.DataFrame()}, "takes no population_means="),
        ({"size": "members"}, "takes no size="),
        ({"nodes": 0}, "nodes=0 must be a whole number"),
        ({"nodes": 500}, "past the limit of 101"),
        ({"formula": "members ~ zone"}, "must be 0 or 1, and holds 2.0.*trials="),
        ({"formula": "age ~ zone", "trials": "members"}, "whole number from 0 to its trials"),
        ({"trials": "no_water"}, "'no_water' of the survey must be a whole number of at least 1"),
        ({"trials": "cluster_households"}, "no column 'cluster_households' in the census"),
        ({"trials": "age"}, "'age' of the census must be a whole number"),
        ({"trials": "members", "unit_id": "household"}, "excludes_sample=True"),
    ],
)
def test_refused_options(options, message):
    with pytest.raises(ValueError, match=message):
        logit(**options)


def test_refused_keywords_and_methods():
    with pytest.raises(TypeError, match="trials must name a column"):
        logit(trials=3)
    with pytest.raises(TypeError, match="knots"):
        logit(knots=3)
    with pytest.raises(ValueError, match="Choose from 'ml'"):
        logit().fit("reml")
