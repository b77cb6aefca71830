"""Simulated data with known true values, and the dense formulas that the kernel must equal."""

import numpy as np
import pandas as pd
from scipy import linalg

from saemodels.area.blocks import MultivariateFayHerriot, SubareaFayHerriot, TemporalFayHerriot

OVERLAP = [0.45, 0.2]


def process_cov(process, dates):
    time = np.arange(dates)
    lags, earlier = np.abs(time[:, None] - time), np.minimum(time[:, None], time)
    if process == "ar1":
        return 1.2 + 0.8 * 0.5**lags / 0.75
    rho = 1.0 if process == "random-walk" else 0.9
    added = np.append(0, np.cumsum(rho ** (2 * time)))[earlier]
    return rho**lags * (1.5 * rho ** (2 * earlier) + 0.4 * added)


def ring(areas):
    """Each area's neighbours are the two beside it."""
    return pd.DataFrame({"from": np.arange(areas), "to": (np.arange(areas) + 1) % areas})


def ring_weights(areas):
    return (np.roll(np.eye(areas), 1, 0) + np.roll(np.eye(areas), -1, 0)) / 2


def make_panel(areas=25, dates=5, seed=0, process="ar1", overlap=OVERLAP, gaps=0.1, space=0.0):
    """The covariates, variances and gaps are the same for every seed."""
    design, rng = np.random.default_rng(100), np.random.default_rng(seed)
    x, spread = design.normal(2, 1, (areas, dates)), design.uniform(0.6, 1.4, (areas, 1))
    spread = spread * design.uniform(0.9, 1.1, x.shape)
    effects = process_cov(process, dates)
    truth = 10 + 1.2 * x + 0.3 * np.arange(dates)
    if space:
        effects = effects - 1.2
        filtering = np.eye(areas) - space * ring_weights(areas)
        truth += np.linalg.solve(filtering, rng.normal(0, 0.8, (areas, 1)))
    truth += rng.standard_normal(x.shape) @ np.linalg.cholesky(effects).T
    errors = np.linalg.cholesky(linalg.toeplitz([1, *overlap, *np.zeros(dates)][:dates]))
    y = truth + spread * (rng.standard_normal(x.shape) @ errors.T)
    y[design.random(x.shape) < gaps] = np.nan
    area, trend = np.divmod(np.arange(x.size), dates)
    columns = {"x": x, "truth": truth, "y": y, "var": np.where(np.isnan(y), np.nan, spread**2)}
    labels = {"area": area, "year": 2015 + trend, "trend": trend, "region": area % 3}
    labels["size"] = 100 + 7 * (area % 11) + trend
    return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})


def temporal(data, formula="y ~ x + trend", model=TemporalFayHerriot, **options):
    given = {"sampling_var": "var", "area": "area", "time": "year", "sampling_corr": OVERLAP}
    return model(formula, data, **given | options)


def make_responses(areas=50, seed=0, gaps=0.1, correlation=0.6):
    design, rng = np.random.default_rng(101), np.random.default_rng(seed)
    x, spread = design.normal(2, 1, (areas, 2)), design.uniform(0.6, 1.3, (areas, 2))
    shared = design.uniform(0.1, 0.5, areas)
    first, second, error, other = rng.standard_normal((4, areas))
    second = correlation * first + np.sqrt(1 - correlation**2) * second
    truth = np.column_stack([10 + x[:, 0] + 1.2 * first, 6 + x @ [0.4, -0.5] + second])
    y = truth + spread * np.column_stack([error, shared * error + np.sqrt(1 - shared**2) * other])
    y[design.random(y.shape) < gaps] = np.nan
    columns = {"x": x, "truth": truth, "y": y, "var": np.where(np.isnan(y), np.nan, spread**2)}
    table = {f"{name}{at + 1}": values[:, at] for name, values in columns.items() for at in (0, 1)}
    area = np.arange(areas)
    labels = {"area": area, "region": area % 3, "size": 50 + area}
    return pd.DataFrame(labels | table | {"cov": shared * spread.prod(axis=1)})


def multivariate(
    data, formulas=("y1 ~ x1", "y2 ~ x1 + x2"), model=MultivariateFayHerriot, **options
):
    given = {"sampling_var": ["var1", "var2"], "sampling_cov": {("y1", "y2"): "cov"}}
    return model(formulas, data, **given | {"area": "area"} | options)


def make_subareas(larger=15, seed=0, gaps=0.2):
    design, rng = np.random.default_rng(102), np.random.default_rng(seed)
    region = np.repeat(np.arange(larger), design.integers(1, 9, larger))
    count = len(region)
    x, spread = design.normal(2, 1, count), design.uniform(0.6, 1.4, count)
    truth = 10 + 1.2 * x + rng.standard_normal(larger)[region] + rng.normal(0, 0.85, count)
    y = np.where(design.random(count) < gaps, np.nan, rng.normal(truth, spread))
    table = {"area": np.arange(count), "region": region, "size": design.integers(50, 500, count)}
    variance = np.where(np.isnan(y), np.nan, spread**2)
    return pd.DataFrame(table | {"x": x, "truth": truth, "y": y, "var": variance})


def subarea(data, formula="y ~ x", **options):
    given = {"sampling_var": "var", "area": "area", "within": "region"}
    return SubareaFayHerriot(formula, data, **given | options)


class Dense:
    """The linear mixed model, with matrices as large as the data."""

    def __init__(self, y, exog, errors, covariance):
        self.seen = ~np.isnan(y)
        self.y, self.exog, self.covariance = np.nan_to_num(y), exog, covariance
        self.errors = np.nan_to_num(errors)

    def parts(self, values):
        pairs, effects = np.ix_(self.seen, self.seen), self.covariance(*values)
        inverse = np.zeros(effects.shape)
        inverse[pairs] = np.linalg.inv((effects + self.errors)[pairs])
        cov = np.linalg.inv(self.exog.T @ inverse @ self.exog)
        params = cov @ self.exog.T @ inverse @ self.y
        return effects, inverse, cov, params, self.y - self.exog @ params

    def loglike(self, values, restricted=True):
        _, inverse, cov, _, resid = self.parts(values)
        own = np.linalg.slogdet(inverse[np.ix_(self.seen, self.seen)] / (2 * np.pi))[1]
        other = restricted * np.linalg.slogdet(2 * np.pi * cov)[1]
        return (own + other - resid @ inverse @ resid) / 2

    def predict(self, values, sums, restricted=True):
        """The EBLUP and the second-order MSPE of each row of ``sums``."""
        effects, inverse, cov, params, resid = self.parts(values)
        steps = 1e-6 * np.eye(len(values))
        slopes = [
            (self.covariance(*values + h) - self.covariance(*values - h)) / 2e-6 for h in steps
        ]
        spread = np.linalg.inv(
            [[np.trace(inverse @ a @ inverse @ b) / 2 for a in slopes] for b in slopes]
        )
        left, solved = sums - sums @ effects @ inverse, inverse @ self.exog
        total = left @ effects @ sums.T + left @ self.exog @ cov @ self.exog.T @ left.T
        for a, b in np.ndindex(spread.shape):
            total += 2 * spread[a, b] * left @ slopes[a] @ inverse @ slopes[b] @ left.T
            if not restricted:
                trace = np.trace(cov @ solved.T @ slopes[b] @ solved)
                total += spread[a, b] * trace / 2 * left @ slopes[a] @ left.T
        return sums @ (self.exog @ params + effects @ inverse @ resid), np.diag(total)
