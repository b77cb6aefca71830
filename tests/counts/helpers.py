import numpy as np

from saemodels.area.counts import BetaBinomial, PoissonGamma
from tests.studies.counts import under_model

KINDS = ("beta", "gamma")


def frame(kind, sampled=30, seed=0):
    """Areas with clear effects, of which the last sixth are unsampled."""
    rate, size = (0.2, 40) if kind == "beta" else (1.0, 8)
    data = under_model(kind, sampled, rate, size, 0.5, np.random.default_rng(seed))[0].area_data
    labels = [f"a{number:02}" for number in range(len(data))]
    return data.assign(area=labels, people=100.0 + 10 * np.arange(len(data)))


def build(kind, data=None, formula="y ~ x", **options):
    data, options = frame(kind) if data is None else data, {"area": "area"} | options
    if kind == "beta":
        return BetaBinomial(formula, data, effective_n="n", **options)
    return PoissonGamma(formula, data, exposure="n", **options)
