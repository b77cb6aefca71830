"""An analyst's script. `cases` runs it as ``__main__``, so its code is saved by value."""

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import norm

import saemodels as sae
from saemodels import FayHerriot, Indicator

FACTORS = np.array([1.0, 2.0])
BY_REGION = {"north": 0.5, "south": 1.0, "west": 3.0}


def root(x):
    return np.sqrt(x) * FACTORS[1] + ndtr(x)


def top(values, weights):
    return np.average(values, weights=weights) * FACTORS[0]


class Results(sae.FayHerriotResults):
    def doubled(self):
        return 2 * self.predict()


class Inflated(FayHerriot):
    results_class = Results
    usual = sae.Log(shift=1)
    inherited = FayHerriot.estimate_variance

    def estimate_variance(self, endog, method):
        assert isinstance(self, sae.FayHerriot) and self.usual.shift == 1
        return self.factor * super().estimate_variance(endog, method)


class Richer(sae.NestedErrorEBP):
    indicators = {**sae.NestedErrorEBP.indicators, "top": Indicator(top)}  # noqa: RUF012

    def estimate(self, endog, method):
        fit = super().estimate(endog, method)
        assert isinstance(fit, sae.UnitFit)
        return fit


class OwnLogit(sae.LogitEBP):
    def review(self, fit):
        return super().review(fit)


class OwnSpatial(sae.SpatialFayHerriot):
    pass


class OwnSPREE(sae.SPREEModel):
    def fit(self, *args, **options):
        return super().fit(*args, **options)


class Root(sae.Transform):
    def __init__(self):
        super().__init__(np.sqrt, lambda t: t**2, bounds=(0, np.inf), name="root")


def shifted_by(shift):
    return sae.Transform(lambda y: np.log(y + shift), lambda t: np.exp(t) - shift)


LOOKUP = pd.Series(BY_REGION)
WIDE = norm(scale=3)


def looked_up(region):
    return norm.cdf(LOOKUP[list(region)].to_numpy()) + WIDE.cdf(1)
