"""MSPE and intervals of the EBP against known truth: ``python -m tests.studies.unit_mspe``.

The first table is Molina and Rao's (2010) design with unsampled areas added, and the second
varies it. Arguments choose one of "design" and "variations".
"""

import sys
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import saemodels as sae

LINE = 12
THREE = ("mean", "headcount", "poverty_gap")


@dataclass(frozen=True)
class Setting:
    """A design, a model and a request. With ``apart``, the sample is no part of the population."""

    sampled: int = 80
    unsampled: int = 20
    size: int = 250
    sample: int = 50
    sigma_u: float = 0.15
    apart: bool = False
    heavy_tails: bool = False
    linear: bool = False
    indicators: tuple = THREE
    model: dict = field(default_factory=lambda: {"transform": "log", "unit_id": "id"})
    request: dict = field(default_factory=dict)
    reps: int = 200
    runs: int = 200


def units(setting, areas, size, rng):
    area = np.arange(areas).repeat(size)
    count = setting.sampled + setting.unsampled
    return pd.DataFrame(
        {
            "id": np.arange(len(area)),
            "area": area,
            "region": area % 10,
            "x1": rng.binomial(1, 0.3 + 0.5 * (area + 1) / count),
            "x2": rng.binomial(1, 0.2, len(area)),
            "weight": rng.uniform(1, 5, len(area)),
        }
    )


def with_income(frame, setting, effects, rng):
    errors = rng.standard_normal(len(frame))
    if setting.heavy_tails:
        errors = rng.standard_t(5, len(frame)) * 0.6**0.5
    scaled = 3 + 0.03 * frame.x1 - 0.04 * frame.x2 + effects[frame.area] + 0.5 * errors
    return frame.assign(income=scaled if setting.linear else np.exp(scaled))


def true_values(population, setting):
    """From the definitions, without the package. All domains have one size."""
    domain = population[setting.request.get("by", "area")].to_numpy()
    y = population.income.to_numpy()[np.argsort(domain, kind="stable")]
    y = np.sort(y.reshape(domain.max() + 1, -1))
    n = y.shape[1]
    values = {
        "mean": y.mean(axis=1),
        "headcount": (y < LINE).mean(axis=1),
        "poverty_gap": np.maximum(1 - y / LINE, 0).mean(axis=1),
        "median": np.median(y, axis=1),
        "gini": y @ (2 * np.arange(1, n + 1) - n - 1) / (n * y.sum(axis=1)),
    }
    return np.column_stack([values[name] for name in setting.indicators])


def simulate(setting, seed=1):
    """By indicator and kind of area: estimated over true MSPE, coverage, and the root MSPE."""
    rng, count = np.random.default_rng(seed), setting.sampled + setting.unsampled
    census = units(setting, count, setting.size, rng)
    others = units(setting, setting.sampled, setting.sample, rng)
    chosen = (census.area < setting.sampled) & (census.id % setting.size < setting.sample)
    outcomes = []
    for _ in range(setting.runs):
        effects = rng.normal(0, setting.sigma_u, count)
        population = with_income(census, setting, effects, rng)
        survey = with_income(others, setting, effects, rng) if setting.apart else population[chosen]
        with warnings.catch_warnings(action="ignore", category=sae.BoundaryWarning):
            results = sae.NestedErrorEBP(
                "income ~ x1 + x2", survey, area="area", population=census, **setting.model
            ).fit()
        table = results.get_prediction(
            indicators=setting.indicators,
            poverty_line=LINE,
            reps=setting.reps,
            rng=rng,
            progress=False,
            interval="bootstrap",
            misfit="ignore",
            **setting.request,
        ).summary_frame()
        truth = true_values(population, setting).ravel()
        error, covered = table.estimate - truth, (table.lower <= truth) & (truth <= table.upper)
        outcomes.append([table.mspe, error**2, error**2 <= 1.96**2 * table.mspe, covered])
    names = ["mspe", "true", "normal", "bootstrap"]
    means = pd.DataFrame(np.mean(outcomes, axis=0).T, table.index, names)
    kinds = table.in_sample.map({True: "sampled", False: "unsampled"})
    means = means.groupby(["indicator", kinds], sort=False).mean()
    return means.assign(ratio=means.mspe / means.true, rmspe=means.true**0.5)


LOG = {"transform": "log"}
DESIGN = {
    "Linked sample": Setting(),
    "Census EB, survey apart": Setting(model=LOG, apart=True),
    "Census EB, survey a fifth of the census": Setting(model=LOG, runs=50),
    "ELL": Setting(model=LOG, apart=True, request={"estimator": "ell"}, runs=50),
}
SMALL = Setting(
    40, 10, 100, 10, 0.2, apart=True, indicators=("headcount",), model=LOG, reps=100, runs=100
)
FEW = replace(SMALL, sampled=12, unsampled=4, size=200, sample=5, sigma_u=0.25, runs=300)
LINEAR = replace(FEW, linear=True, indicators=("mean",), model={"unit_id": "id"}, apart=False)
VARIATIONS = {
    "Survey weights": replace(SMALL, model=LOG | {"weights": "weight"}),
    "Box-Cox, estimated": replace(SMALL, model={"transform": "box-cox"}, indicators=THREE[:2]),
    "Gini and median": replace(SMALL, indicators=("gini", "median"), request={"draws": 10}),
    "Regions": replace(
        SMALL, indicators=("headcount", "gini"), request={"by": "region", "draws": 10}
    ),
    "Benchmarked": replace(SMALL, request={"steps": [sae.Benchmark(by="region")]}),
    "t(5) errors, parametric": replace(SMALL, heavy_tails=True),
    "t(5) errors, residual": replace(SMALL, heavy_tails=True, request={"bootstrap": "residual"}),
    "No area effects": replace(SMALL, sigma_u=0),
    "Small area effects": replace(SMALL, sigma_u=0.08),
    "12 areas of 5": FEW,
    "12 areas of 5, uncorrected": replace(FEW, request={"mspe": "bootstrap"}),
    "12 areas of 5, Prasad-Rao": LINEAR,
}


def print_table(settings):
    print("| Setting | Indicator | Areas | Root MSPE | MSPE ratio | Normal, % | Bootstrap, % |")
    print("|---|---|---|--:|--:|--:|--:|")
    for name, setting in settings.items():
        for (indicator, kind), row in simulate(setting).iterrows():
            figures = f"{row.rmspe:.3g} | {row.ratio:.2f} | {100 * row.normal:.1f}"
            figures += f" | {100 * row.bootstrap:.1f}"
            print(f"| {name} | {indicator} | {kind} | {figures} |", flush=True)
            name = ""
    print()


if __name__ == "__main__":
    for part in sys.argv[1:] or ("design", "variations"):
        print_table({"design": DESIGN, "variations": VARIATIONS}[part])
