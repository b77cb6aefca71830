"""The EBLUP on a real population of 6,194 schools: ``python -m tests.studies.unit_schools``."""

import warnings

import numpy as np
import pandas as pd

import saemodels as sae
from tests import reference

FORMULA = 'api00 ~ meals + ell + Q("col.grad") + stype'
JOINS = {"EBLUP, census EB": {}, "EBLUP, linked sample": {"unit_id": "school"}}


def simulate(runs, seed=1):
    """Root mean squared error and coverage over counties, in simple random samples of 600."""
    rng = np.random.default_rng(seed)
    schools = reference.data("api_population.csv").assign(school=lambda frame: frame.index)
    truth, rows = schools.groupby("cname")["api00"].mean(), []
    for _ in range(runs):
        sample = schools.sample(600, random_state=rng)
        for name, options in JOINS.items():
            model = sae.NestedErrorEBP(FORMULA, sample, area="cname", population=schools, **options)
            with warnings.catch_warnings(action="ignore", category=sae.BoundaryWarning):
                table = model.fit().get_prediction().summary_frame().droplevel("indicator")
            areas = table.in_sample.map({True: "sampled", False: "unsampled"})
            found = {"squared": (table.estimate - truth) ** 2, "areas": areas, "estimator": name}
            rows.append(pd.DataFrame(found | {"coverage": truth.between(table.lower, table.upper)}))
        error = (table.direct - truth).dropna()
        covered = error.abs() <= 1.96 * table.direct_se[error.index]
        found = {"squared": error**2, "areas": "sampled", "estimator": "Direct"}
        rows.append(pd.DataFrame(found | {"coverage": covered}))
    means = pd.concat(rows).groupby(["estimator", "areas"]).mean()
    return means.assign(rmse=means.squared**0.5)


if __name__ == "__main__":
    print("| Estimator | Counties | Root mean squared error | Coverage, % |\n|---|---|--:|--:|")
    for (estimator, areas), row in simulate(200).iterrows():
        print(f"| {estimator} | {areas} | {row.rmse:.1f} | {100 * row.coverage:.1f} |")
