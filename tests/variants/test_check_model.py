"""All of our models pass `check_model`, and subclasses with the usual mistakes do not."""

import dataclasses
import importlib
import re
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from saemodels.testing import check_model
from tests.variants.data import DATA, OPTIONS, build


@cache
def country():
    return sae.datasets.make_country(households=1_500, areas=20, sample=600, rng=1)


def unit(cls=sae.NestedErrorEBP, **options):
    options = options or {"population": country().census, "transform": "log"}
    return cls("income ~ schooling + assets", country().survey, area="area", **options)


def spree(cls=sae.SPREEModel, **options):
    rng = np.random.default_rng(0)
    census = pd.DataFrame(rng.gamma(3, 1000, (20, 3)), columns=list("abc")).rename_axis("area")
    now = census * np.exp(rng.normal(0, 0.3, census.shape))
    shares = now.div(now.sum(axis=1), axis=0)[2:]
    survey = pd.DataFrame(rng.multinomial(200, shares), shares.index, shares.columns)
    return cls(census, survey, row_margins=now.sum(axis=1), col_margins=now.sum(), **options)


def means():
    return country().census.groupby("area")[["schooling", "assets"]].mean().reset_index()


OURS = {cls.__name__: (lambda cls=cls: build(cls), {}) for cls in (sae.FayHerriot, *OPTIONS)} | {
    "log, by index": (lambda: build(sae.FayHerriot, area=None, transform="log"), {"method": "fh"}),
    "arrays": (lambda: sae.FayHerriot(DATA["y"], DATA[["x"]].assign(one=1), sampling_var=0.5), {}),
    "EBP": (unit, {"indicators": ["headcount", "gini"], "poverty_line": 300, "draws": 5}),
    "EBLUP": (lambda: unit(population_means=means()), {}),
    "SPREE": (lambda: spree(structure="spree"), {}),
    "mixed MSPREE": (lambda: spree(mixed=True), {"proportions": True}),
}


@pytest.mark.parametrize("name", OURS)
def test_our_models_pass(name):
    make, options = OURS[name]
    assert len(check_model(make(), reps=50, **options)) == 13


class StoresOnSelf(sae.FayHerriot):
    def estimate_variance(self, endog, method):
        self.latest = super().estimate_variance(endog, method)
        return self.latest


class Unseeded(sae.FayHerriot):
    def simulate_effects(self, fit, rng):
        return super().simulate_effects(fit, np.random.default_rng())


class OwnSeed(sae.FayHerriot):
    def simulate(self, fit, rng):
        return super().simulate(fit, np.random.default_rng(0))


class RealDataOnly(sae.FayHerriot):
    def estimate(self, endog, method):
        return super().estimate(self.endog, method)


class PredictsRealData(sae.FayHerriot):
    def predict_areas(self, fit, endog):
        return super().predict_areas(fit, self.endog)


class SampledEffectsOnly(sae.FayHerriot):
    def simulate_effects(self, fit, rng):
        return rng.normal(0, np.sqrt(fit.sigma2_u), len(self.exog))


class VarianceForSpread(sae.FayHerriot):
    def simulate_effects(self, fit, rng):
        return rng.normal(0, fit.sigma2_u**2, len(self.areas))


class Shifted(sae.FayHerriot):
    def predict_areas(self, fit, endog):
        prediction = super().predict_areas(fit, endog)
        return dataclasses.replace(prediction, mean=prediction.mean + 1)


class OverConfident(sae.FayHerriot):
    def analytic_mspe(self, fit, endog, method):
        return super().analytic_mspe(fit, endog, method) / 2


class EmptyInterval(sae.FayHerriot):
    interval_methods = ("mine",)

    def analytic_interval(self, fit, endog, method, alpha):
        return np.full((2, len(self.areas)), np.nan)


class Stale(sae.FayHerriot):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.count = len(self.areas)

    def simulate_effects(self, fit, rng):
        return rng.normal(0, np.sqrt(fit.sigma2_u), self.count)


class Leaks(sae.FayHerriot):
    def estimate(self, endog, method):
        return dataclasses.replace(super().estimate(endog, method), state={"y": endog})


class BadCovariance(sae.FayHerriot):
    def estimate(self, endog, method):
        fit = super().estimate(endog, method)
        return dataclasses.replace(fit, cov_params=np.array([[1.0, 2], [2, 1]]))


class HoldsAGenerator(sae.FayHerriot):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.numbers = (n for n in range(3))


class CannotFit(sae.FayHerriot):
    def estimate_variance(self, endog, method):
        return 1 / 0


class UnitRealDataOnly(sae.NestedErrorEBP):
    def estimate(self, endog, method):
        return super().estimate(self.endog, method)


class UnitNarrowEffects(sae.NestedErrorEBP):
    def simulate_effects(self, fit, count, rng):
        return 0.02 * rng.standard_normal(count)


class UnitLeaks(sae.NestedErrorEBP):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.incomes = self.survey[["income"]]


class SpreeUnseeded(sae.SPREEModel):
    def simulate_effects(self, sigma2_u, rng):
        return super().simulate_effects(sigma2_u, np.random.default_rng())


class SpreeVarianceForSpread(sae.SPREEModel):
    def simulate_effects(self, sigma2_u, rng):
        return rng.normal(0, sigma2_u, self.census.shape)


CHECKS = re.findall('"([a-z-]+)"', check_model.__doc__.split("leave out:")[1].split("**")[0])


@pytest.mark.parametrize(
    ("cls", "check", "message"),
    [
        (StoresOnSelf, "fit", "changed 'model.latest'"),
        (CannotFit, "fit", "ZeroDivisionError in estimate_variance"),
        (BadCovariance, "results", "positive semidefinite"),
        (RealDataOnly, "hooks", "estimate gives the same fit"),
        (PredictsRealData, "hooks", "predict_areas gives the same means"),
        (SampledEffectsOnly, "hooks", r"shape \(36,\), and needs \(40,\)"),
        (EmptyInterval, "methods", "With 'mine': lower is not finite"),
        (Unseeded, "seeds", "One seed gives two results"),
        (OwnSeed, "seeds", "Two seeds give one bootstrap"),
        (Stale, "other-areas", "not in __init__"),
        (HoldsAGenerator, "pickling", "cannot pickle"),
        (HoldsAGenerator, "saving", "generator"),
        (Leaks, "remove-data", r"results.fit.state\['y'\]"),
        (VarianceForSpread, "recovery", "sigma2_u is"),
        (Shifted, "mspe", "Bias is"),
        (OverConfident, "mspe", r"typically 0\.[45]"),
        (UnitRealDataOnly, "hooks", "estimate gives the same fit"),
        (UnitNarrowEffects, "recovery", "sigma2_u is"),
        (UnitLeaks, "remove-data", "results.model.incomes"),
        (SpreeUnseeded, "seeds", "One seed gives two results"),
        (SpreeVarianceForSpread, "recovery", "0.04 times sigma2_u"),
    ],
    ids=lambda value: getattr(
        value, "__name__", value.split()[0] if isinstance(value, str) else ""
    ),
)
def test_broken_subclasses_fail(cls, check, message):
    make = {sae.FayHerriot: build, sae.NestedErrorEBP: unit, sae.SPREEModel: spree}[cls.__base__]
    with pytest.raises(AssertionError, match=f"- {check}: .*{message}"):
        check_model(make(cls), skip=[name for name in CHECKS if name != check])


def test_all_failures_are_listed_and_checks_can_be_skipped():
    with pytest.raises(AssertionError, match="(?s)fails 3 of 13.*pickling.*saving.*remove-data"):
        check_model(build(HoldsAGenerator))
    assert check_model(build(Leaks), reps=50, skip="Remove_Data") == [
        name for name in CHECKS if name != "remove-data"
    ]


def test_wrong_arguments():
    with pytest.raises(TypeError, match="not yet fitted"):
        check_model(build(sae.FayHerriot).fit())
    with pytest.raises(ValueError, match="Did you mean 'seeds'"):
        check_model(build(sae.FayHerriot), skip="seed")


def test_it_needs_no_pytest(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("saemodels.testing")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setattr(sae, "testing", sae.testing)
    for name in ("pytest", "_pytest"):
        monkeypatch.setitem(sys.modules, name, None)
    fresh = importlib.import_module("saemodels.testing").check_model
    assert fresh is not check_model
    with pytest.raises(AssertionError, match="fails 1 of 13 checks.\n- hooks: estimate gives"):
        fresh(build(RealDataOnly), reps=50)
