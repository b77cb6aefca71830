"""Fay-Herriot, with 5 covariates: python -m tests.benchmarks.area"""

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import saemodels as sae
from tests.benchmarks.harness import draw_seconds, peak_megabytes, report, seconds

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"


def make_areas(count):
    rng = np.random.default_rng(0)
    areas = pd.DataFrame(rng.normal(size=(count, 5)), columns=[f"x{i}" for i in range(1, 6)])
    variances = rng.uniform(0.3, 3, count)
    y = areas.sum(axis=1) + rng.normal(0, np.sqrt(1 + variances))
    return areas.assign(y=y, var=variances, area=np.arange(count))


def fit(areas):
    return sae.FayHerriot.from_formula(FORMULA, areas, sampling_var="var", area="area").fit("reml")


def fit_with_mspe(count):
    fit(make_areas(count)).mspe("prasad-rao")


def samplics_seconds(y, exog, variances):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from samplics.sae import EblupAreaModel
    except ImportError:
        return None

    def work():
        model, area = EblupAreaModel(), np.arange(len(y))
        model.fit(yhat=y, X=exog, area=area, error_std=np.sqrt(variances), intercept=False)
        model.predict(X=exog, area=area, intercept=False)

    return seconds(work)


def main():
    areas = make_areas(345)
    ours = seconds(lambda: fit(areas).mspe("prasad-rao"), 50)
    ols = seconds(lambda: smf.ols(FORMULA, areas).fit(), 50)
    report(
        "REML and Prasad-Rao from a formula, 345 areas",
        ours / ols,
        "times `ols().fit()`",
        at_most=1.5,
    )
    model = fit(areas).model
    y, exog, variances = model.endog, model.exog, model.sampling_var
    ours = seconds(
        lambda: sae.FayHerriot(y, exog, sampling_var=variances).fit().mspe("prasad-rao"), 50
    )
    if peer := samplics_seconds(y, exog, variances):
        report("The same from arrays", peer / ours, "times faster than samplics", at_least=40)
    else:
        print("| The same from arrays | not run: samplics is not installed | |")

    results, draw = fit(make_areas(3143)), draw_seconds()
    times = {
        "MSPE": seconds(lambda: results.mspe("bootstrap", reps=1000, rng=0), 3),
        "interval": seconds(lambda: results.intervals("bootstrap", reps=1000, rng=0), 3),
    }
    for name, time in times.items():
        what = f"Bootstrap {name}, 3,143 areas, 1,000 replicates"
        report(what, time / draw / 3143e3, "draws per area and replicate", at_most=20)
    ratio = seconds(lambda: results.intervals("yl")) / min(times.values())
    report("`yl` for all 3,143 areas", ratio, "times that bootstrap", at_most=1)

    report("Fit and MSPE, 100,000 areas", peak_megabytes(fit_with_mspe, 100_000), "MB", at_most=500)
    frames = [make_areas(count) for count in (10_000, 100_000)]
    small, large = (seconds(lambda areas=areas: fit(areas).mspe("prasad-rao")) for areas in frames)
    report("The same, against 10,000 areas", large / small, "times the time", at_most=12)


if __name__ == "__main__":
    main()
