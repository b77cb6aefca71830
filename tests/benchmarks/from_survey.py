"""From records to a fitted Fay-Herriot model, against the direct estimates alone."""

import saemodels as sae
from tests.benchmarks.harness import report, seconds

RECORDS, AREAS = 250_000, 345
DESIGN = {"area": "area", "weights": "weight", "strata": "stratum", "clusters": "cluster"}
TERMS = "schooling + urban + benefit_rate + np.log(night_lights)"


def compare(survey, areas, response):
    alone = seconds(lambda: sae.survey.direct(survey, response, **DESIGN), 15)
    formula = f"{response} ~ {TERMS}"
    whole = seconds(lambda: sae.FayHerriot.from_survey(formula, survey, areas, **DESIGN).fit(), 15)
    what = f"from_survey and fit for {response}: {len(survey):,} records, {AREAS} areas"
    report(what, whole / alone, "times survey.direct", at_most=2)


def main():
    country = sae.datasets.make_country(
        households=2 * RECORDS, areas=AREAS, sample=int(1.035 * RECORDS), rng=1
    )
    survey = country.survey.assign(poor=lambda d: d["income"] < d["poverty_line"])
    for response in ("income", "poor"):
        compare(survey, country.areas, response)


if __name__ == "__main__":
    main()
