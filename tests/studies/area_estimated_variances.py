"""Estimated sampling variances, and small populations, where the model is otherwise true.

python -m tests.studies.area_estimated_variances
"""

import warnings

import numpy as np
import pandas as pd

import saemodels as sae

AREAS = 60


def _errors(areas, truth, **options):
    with warnings.catch_warnings(action="ignore", category=sae.BoundaryWarning):
        table = sae.FayHerriot("y ~ x", areas, **options).fit().get_prediction().summary_frame()
    covered = (table.lower <= truth) & (truth <= table.upper)
    return table[["mspe"]].assign(squared=(table.estimate - truth) ** 2, cover=100.0 * covered)


def _scores(rows):
    means = pd.concat(rows).groupby("case", sort=False).mean()
    return means.assign(mspe_ratio=means.mspe / means.squared)[["squared", "mspe_ratio", "cover"]]


def estimated_variances(samples):
    """Variances on 4 degrees of freedom, whose true values scatter around 20 / n."""
    rng, rows = np.random.default_rng(0), []
    areas = pd.DataFrame({"x": rng.normal(size=AREAS), "n": np.geomspace(8, 50, AREAS)})
    cases = {
        "Known": {"sampling_var": "true"},
        "Plugged in": {"sampling_var": "estimated"},
        "sampling_df": {"sampling_var": "estimated", "sampling_df": 4, "variance": "~ np.log(n)"},
    }
    for _ in range(samples):
        truth = areas.x + rng.normal(size=AREAS)
        areas["true"] = 20 / areas.n * rng.lognormal(0, 0.5, AREAS)
        areas["estimated"] = areas.true * rng.chisquare(4, AREAS) / 4
        areas["y"] = rng.normal(truth, np.sqrt(areas.true))
        rows += [_errors(areas, truth, **case).assign(case=name) for name, case in cases.items()]
    return _scores(rows)


def small_populations(samples):
    """Populations of 15 to 500 units, and samples of 10. Every other small area has none."""
    rng, rows = np.random.default_rng(0), []
    areas = pd.DataFrame({"x": rng.normal(size=AREAS), "N": np.geomspace(15, 500, AREAS).round()})
    sampled = (areas.index % 2 == 0) | (areas.N > 50)
    kinds = np.where(sampled, "sampled", "unsampled")
    for _ in range(samples):
        level = areas.x + rng.normal(0, 0.2, AREAS)
        drawn, rest = rng.normal(level, 10**-0.5), rng.normal(level, (areas.N - 10) ** -0.5)
        truth = (10 * drawn + (areas.N - 10) * rest) / areas.N
        areas["y"] = np.where(sampled, drawn, np.nan)
        for name, options in {"No sizes": {}, "size": {"size": "N", "sample_size": 10}}.items():
            found = _errors(areas, truth, sampling_var=0.1, **options)
            rows.append(found.assign(case=[f"{name}, {kind}" for kind in kinds]))
    return _scores(rows)


if __name__ == "__main__":
    for study in (estimated_variances, small_populations):
        for case, (squared, ratio, cover) in study(samples=500).iterrows():
            print(f"| {case} | {squared:.3f} | {ratio:.2f} | {cover:.1f} |")
