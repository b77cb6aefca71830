"""How the count models' time grows with the areas: ``python -m tests.benchmarks.counts``."""

import warnings

import numpy as np

import saemodels as sae
from tests.benchmarks.harness import report, seconds
from tests.studies.counts import under_model


def times(kind, rate, size, areas):
    model, _ = under_model(kind, areas, rate, size, 0.5, np.random.default_rng(0))
    res = model.fit()
    repeat = 3 if areas < 50_000 else 1
    return np.array(
        [
            seconds(lambda: model.fit().get_prediction(), repeat),
            seconds(lambda: res.mspe("bootstrap", reps=10, rng=0, progress=False), repeat),
        ]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SAEWarning)
    for name, *setting in (("BetaBinomial", "beta", 0.05, 60), ("PoissonGamma", "gamma", 1.0, 5)):
        small, large = (times(*setting, areas) for areas in (10_000, 100_000))
        for at, what in enumerate(("fit, MSPE and intervals", "10 bootstrap replicates")):
            report(f"`{name}`, 100,000 areas: {what}", large[at], "s")
            report("The same, over 10,000 areas", large[at] / small[at], "times", at_most=13)
