"""Each variant's MSPE and intervals against the truth, under its own model.

``python -m tests.studies.area_variants [spatial] [measurement-error] [robust] [bayes]``
"""

import sys
import warnings
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import saemodels as sae
from tests.variants.data import dense_weights, random_map

# The fewest replicates whose extremes bound a 95% interval.
REPS = 39


@dataclass
class Setting:
    """``areas`` are sampled, and a quarter as many are not."""

    name: str
    model: type
    areas: int
    mspes: tuple
    intervals: tuple = ()
    options: dict = field(default_factory=dict)
    rho: float = 0.0
    outliers: float = 0.0
    noisy: bool = False
    log: bool = False


def surveys(setting, count, rng):
    """Data sets on one design, each with the true values and the model's options."""
    size, unit = setting.areas * 5 // 4, 0.25 if setting.log else 1.0
    design = np.random.default_rng(size)
    edges, x = random_map(size, design), design.normal(0, 2, size)
    var, x_var = design.uniform(0.3, 2.0, size), design.uniform(0.1, 1.0, size)
    mixing = np.linalg.inv(np.eye(size) - setting.rho * dense_weights(edges, size))
    options = {"sampling_var": "var", "transform": "log" if setting.log else None}
    if setting.model is sae.SpatialFayHerriot:
        options["neighbors"] = edges
    for _ in range(count):
        effects = rng.standard_normal(size) * np.where(rng.random(size) < setting.outliers, 5, 1)
        truth = unit * (10 + x + mixing @ effects)
        y = truth + unit * rng.normal(0, np.sqrt(var))
        y[setting.areas :] = np.nan
        seen = x + setting.noisy * rng.normal(0, np.sqrt(x_var))
        data = pd.DataFrame({"y": y, "x": seen, "var": var * unit**2, "x_var": x_var})
        if setting.log:
            data["y"], truth = np.exp(y), np.exp(truth)
            data["var"] *= data["y"] ** 2
        yield data, truth, options


def measure(setting, count, bootstrapped, seed=0):
    """Each measure for the sampled and the unsampled areas.

    An MSPE is given over the true one, as the mean of the areas' ratios. Only the first
    ``bootstrapped`` data sets get bootstrap intervals.
    """
    rng, found = np.random.default_rng(seed), defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SAEWarning)
        for number, (data, truth, options) in enumerate(surveys(setting, count, rng)):
            results = setting.model("y ~ x", data, **options, **setting.options).fit()
            found["true"].append((results.predict().to_numpy() - truth) ** 2)
            plain = sae.FayHerriot(
                "y ~ x", data, sampling_var="var", transform=options["transform"]
            )
            found["plain"].append((plain.fit().predict().to_numpy() - truth) ** 2)
            requests = [(mspe, "normal", 2) for mspe in setting.mspes]
            requests += [(None, interval, 2) for interval in setting.intervals]
            if bootstrapped:
                # The mean of a bootstrap MSPE does not depend on the number of replicates.
                requests.append(("bootstrap", None, 2))
            if number < bootstrapped:
                requests.append((None, "bootstrap", REPS))
            for mspe, interval, reps in requests:
                estimates = results.get_prediction(
                    mspe=mspe, interval=interval, reps=reps, rng=number
                )
                if mspe:
                    found["mspe", mspe].append(estimates.mspe.to_numpy())
                if interval:
                    lower, upper = estimates.intervals.to_numpy().T
                    found["coverage", mspe or interval].append((lower <= truth) & (truth <= upper))
    means = {key: np.mean(values, axis=0) for key, values in found.items()}
    true = means.pop("true")
    for key in means:
        if key[0] == "mspe":
            means[key] = means[key] / true
    means["plain"] = true / means["plain"]
    cut = setting.areas
    return {key: (values[:cut].mean(), values[cut:].mean()) for key, values in means.items()}


def _spatial(name, areas, **truth):
    return Setting(name, sae.SpatialFayHerriot, areas, ("prasad-rao",), **truth)


def _noisy(name, areas, **truth):
    options = {"exog_var": {"x": "x_var"}}
    model = sae.MeasurementErrorFayHerriot
    return Setting(name, model, areas, ("jackknife",), options=options, noisy=True, **truth)


def _robust(name, areas, **truth):
    return Setting(name, sae.RobustFayHerriot, areas, ("mixture", "pseudo-linear"), **truth)


def _bayes(name, areas, **truth):
    return Setting(name, sae.BayesFayHerriot, areas, ("posterior",), ("credible",), **truth)


STUDIES = {
    "spatial": [
        _spatial("rho 0.7", 120, rho=0.7),
        _spatial("rho 0.7", 40, rho=0.7),
        _spatial("rho 0", 40),
        _spatial("rho 0.5, log", 120, rho=0.5, log=True),
    ],
    "measurement-error": [_noisy("plain", 80), _noisy("plain", 32), _noisy("log", 60, log=True)],
    "robust": [
        _robust("no outliers", 80),
        _robust("no outliers", 32),
        _robust("outliers", 80, outliers=0.08),
        _robust("outliers", 32, outliers=0.08),
        _robust(
            'outliers, `outliers="effects"`', 80, outliers=0.08, options={"outliers": "effects"}
        ),
        _robust("outliers, `max_shift=1`", 80, outliers=0.08, options={"max_shift": 1}),
        _robust("no outliers, log", 80, log=True),
    ],
    "bayes": [
        _bayes("plain", 80),
        _bayes("plain", 32),
        _bayes("plain", 16),
        _bayes("log", 60, log=True),
    ],
}


def main(names, count=300, bootstrapped=25):
    for name in names or STUDIES:
        print(f"\n## {name}\n")
        print("| Setting | Areas | Error / plain model's | Method | MSPE / true | Coverage, % |")
        print("|---|---|---|---|---|---|")
        for setting in STUDIES[name]:
            found = measure(setting, count, bootstrapped)
            start = f"| {setting.name} | {setting.areas} | {_pair(found['plain'])} |"
            for method in [key[1] for key in found if key[0] == "coverage"]:
                ratio = found.get(("mspe", method), np.nan)
                coverage = np.array(found["coverage", method])
                print(
                    f"{start} {method} | {_pair(ratio)} | {_pair(100 * coverage, 1)} |", flush=True
                )
                start = "| | | |"


def _pair(values, digits=2):
    return "" if np.isnan(values).any() else " / ".join(f"{v:.{digits}f}" for v in values)


if __name__ == "__main__":
    main(sys.argv[1:])
