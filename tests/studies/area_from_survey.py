"""`FayHerriot.from_survey` on real populations: ``python -m tests.studies.area_from_survey``.

Name populations to run only those. The variants, and each choice undone, follow with ``choices``.
"""

import sys
from functools import partial

import pandas as pd

import saemodels as sae
from tests.studies import real_populations as real
from tests.studies.population_data import AT_BOTH_LEVELS


def from_survey(name, survey, seed, model=sae.FayHerriot, method=None, sizes=False, **options):
    areas = real.area_covariates(name)
    terms = " + ".join(areas.columns[1:])
    if sizes:
        options["size"] = real.census(name).records.groupby("area").size()
    options |= real.design(name)
    return {
        indicator: model.from_survey(f"{response} ~ {terms}", survey, areas, **options)
        .fit(method)
        .get_prediction(rng=seed, progress=False)
        for indicator, response in (("mean", "y"), ("headcount", "poor"))
    }


DEFAULT = {"default": from_survey}
CHOICES = DEFAULT | {
    "true sizes": partial(from_survey, sizes=True),
    "`size=False`": partial(from_survey, size=False),
    '`variances="direct"`': partial(from_survey, variances="direct"),
    '`fit("reml")`': partial(from_survey, method="reml"),
    "`BayesFayHerriot`": partial(from_survey, model=sae.BayesFayHerriot),
    "`RobustFayHerriot`": partial(from_survey, model=sae.RobustFayHerriot),
}


def simulate(names, methods=DEFAULT, seeds=real.REPORTED_SEEDS):
    """Figures by indicator, method and population."""
    methods = methods | {"direct": real.direct}
    scores = pd.concat({name: real.evaluate(name, methods, seeds) for name in names})
    scores = scores.drop("direct", level="method").reorder_levels([2, 1, 3, 0]).sort_index()
    sampled = scores.loc[True, ["vs_direct", "bias_pct", "mspe_ratio", "cover"]]
    return sampled.join(scores.loc[False, ["mspe_ratio", "cover"]].add_prefix("unsampled_"))


def _print(table):
    for labels, row in table.iterrows():
        figures = "{:.2f} | {:+.1f} | {:.2f} | {:.1f} | {:.2f} | {:.1f}".format(*row)
        print(f"| {' | '.join(labels)} | {figures} |")


if __name__ == "__main__":
    if sys.argv[1:] == ["choices"]:
        _print(simulate(AT_BOTH_LEVELS, CHOICES, range(10)).groupby(level=[0, 1]).mean())
    else:
        table = simulate(sys.argv[1:] or AT_BOTH_LEVELS).droplevel("method")
        _print(table)
        _print(table.groupby(level=0).mean().rename(lambda indicator: (indicator, "average")))
