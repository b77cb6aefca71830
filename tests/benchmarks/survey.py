"""The poverty map procedure at the size of Chile's survey, and direct estimation at scale."""

import numpy as np

import saemodels as sae
from tests.benchmarks.harness import draw_seconds, report, seconds

AREAS, REPS = 345, 5000
DESIGN = {"strata": "stratum", "clusters": "cluster"}
DESIGN["fpc"] = ["stratum_clusters", "cluster_households"]


def direct(data, weights="person_weight"):
    return sae.survey.direct(data, "poor", area="area", weights=weights, deff_by="region", **DESIGN)


def procedure(data, areas):
    official = sae.survey.direct(data, "poor", area="region", weights="person_weight", **DESIGN)
    trimmed = sae.survey.trim_weights(
        data, "weight", by=["region", "zone"], column="poor", **DESIGN
    )
    results = sae.FayHerriot(
        "direct ~ schooling + urban + benefit_rate + np.log(night_lights)",
        sae.survey.area_table(direct(data, trimmed.weights * data["members"]), areas),
        effective_n="effective_n",
        transform="arcsine",
    ).fit("ampl")
    steps = [sae.LimitedTranslation(), sae.Benchmark(official, by="region", size="population")]
    return results.get_prediction(
        backtransform="naive", steps=steps, interval="bootstrap", reps=REPS, rng=1, progress=False
    )


def survey_of(records):
    """A survey in random order, which is the slow case, and its area table."""
    country = sae.datasets.make_country(
        households=2 * records, areas=AREAS, sample=int(1.035 * records), rng=1
    )
    data = country.survey[
        [
            "region",
            "area",
            "zone",
            "members",
            "weight",
            "person_weight",
            *np.hstack(list(DESIGN.values())),
        ]
    ]
    data = data.assign(poor=country.survey["income"] < country.survey["poverty_line"])
    return data.sample(frac=1, random_state=0), country.areas


def main():
    data, areas = survey_of(250_000)
    whole = seconds(lambda: procedure(data, areas), 3) / draw_seconds() / (AREAS * REPS)
    what = f"Trimming to intervals: {len(data):,} records, {AREAS} areas, {REPS:,} replicates"
    report(what, whole, "draws per area and replicate", at_most=60)
    small = seconds(lambda: direct(data)) / len(data)
    report("Direct estimates, two stages", small / draw_seconds(), "draws per record")
    large = survey_of(2_500_000)[0]
    growth = seconds(lambda: direct(large), 3) / len(large) / small
    report(
        f"Their time per record at {len(large):,} records, against {len(data):,}", growth, "times"
    )


if __name__ == "__main__":
    main()
