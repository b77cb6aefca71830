"""Are the variances and intervals of the design-based estimators honest?

Surveys are drawn again and again from one generated country.
"""

import warnings

import numpy as np
import pandas as pd

from saemodels import datasets, survey
from tests.studies.survey_common import DESIGN, markdown

INDICATORS = [
    "mean",
    "headcount",
    "poverty_gap",
    "gini",
    "theil",
    "quintile_share",
    "atkinson",
    "p90_p10",
    "quantile_10",
    "quantile_25",
    "median",
    "quantile_75",
    "quantile_90",
]


def indicators(country, sample, samples, names=INDICATORS):
    """By indicator, the mean estimated variance over the true MSE, and the coverage."""
    options = {"area": "area", "indicators": names, "poverty_line": "poverty_line"}
    truth = survey.direct(country.population, "income", weights="members", **options)
    truth = truth.summary_frame()["estimate"]
    rows = []
    for number in range(samples):
        data = country.draw_survey(sample=sample, rng=number)
        found = survey.direct(data, "income", **options, **DESIGN).summary_frame()
        true = truth[found.index]
        error = found["estimate"] - true
        unbounded = (found["lower"] + found["upper"]).isna()
        part = {"variance": found["mspe"].fillna(found["raw_variance"]), "square": error**2}
        part["covered"] = ~((true < found["lower"]) | (true > found["upper"]))
        part["normal"] = error**2 <= 1.96**2 * part["variance"]
        rows.append(pd.DataFrame(part | {"unbounded": unbounded}))
    means = pd.concat(rows).groupby(["indicator", "area"], sort=False).mean()
    by_name = means.assign(ratio=means["variance"] / means["square"]).groupby(
        "indicator", sort=False
    )
    return pd.DataFrame(
        {
            "variance / MSE": by_name["ratio"].mean(),
            "coverage %": 100 * by_name["covered"].mean(),
            "open-ended %": 100 * by_name["unbounded"].mean(),
            "normal coverage %": 100 * by_name["normal"].mean(),
        }
    )


def design_effects(country, samples):
    """How well p (1 - p) / effective_n, at the true p, tracks each area's true MSE."""
    truth, squares = country.truth["headcount"], []
    implied = {"area": [], "moderated": [], "pooled": [], "group": []}
    for number in range(samples):
        data = country.draw_survey(rng=number)
        for method, values in implied.items():
            found = survey.direct(
                data,
                "income",
                area="area",
                poverty_line="poverty_line",
                deff=method,
                deff_by="region",
                **DESIGN,
            ).summary_frame()
            values.append((truth * (1 - truth) / found["effective_n"]).dropna())
        squares.append(((found["estimate"] - truth) ** 2).dropna())
    rows = {}
    for method, values in implied.items():
        ratios = np.ravel(np.array(values) / np.mean(squares, axis=0))
        low, high = np.quantile(ratios, [0.05, 0.95])
        rows[method] = {"mean implied / true MSE": ratios.mean(), "5%": low, "95%": high}
    return pd.DataFrame(rows).T.rename_axis("deff")


def baselines(country, samples):
    """The synthetic and composite estimators of the poverty rate."""
    census, truth = country.census, country.truth["headcount"]
    counts = pd.crosstab(census["area"], census["dwelling"], census["members"], aggfunc="sum")
    options = {"area": "area", "poststrata": "dwelling", "population": counts.fillna(0)}
    rows = {"synthetic": [], "composite": []}
    for number in range(samples):
        data = country.draw_survey(rng=number)
        poor = data["income"] < data["poverty_line"]
        for name, values in rows.items():
            found = getattr(survey, name)(data, poor, **options, **DESIGN).summary_frame()
            covered = truth.between(found["lower"], found["upper"]).mean()
            values.append(
                [found["mspe"].mean(), ((found["estimate"] - truth) ** 2).mean(), covered]
            )
    mspe, mse, covered = np.mean(list(rows.values()), axis=1).T
    return pd.DataFrame(
        {"RMSE, points": 100 * mse**0.5, "MSPE / MSE": mspe / mse, "coverage %": 100 * covered},
        pd.Index(list(rows), name="estimator"),
    )


def main():
    warnings.filterwarnings("ignore", "With deff=")
    country = datasets.make_country(households=200_000, areas=40, rng=1)
    for per_area in (50, 250):
        markdown(f"About {per_area} households per area", indicators(country, 36 * per_area, 200))
    markdown("Design effects of the poverty rate", design_effects(country, 400))
    markdown("Baselines", baselines(country, 200))


if __name__ == "__main__":
    main()
