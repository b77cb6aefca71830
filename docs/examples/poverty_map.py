"""From household records to poverty rates by area that add up to the official regional ones."""

import saemodels as sae

country = sae.datasets.make_country(households=100_000, areas=100, rng=1)  # synthetic
households = country.survey
households["poor"] = households["income"] < households["poverty_line"]
design = {"strata": "stratum", "clusters": "cluster"}
design["fpc"] = ["stratum_clusters", "cluster_households"]

# The official regional rates use the original weights, and the areas use trimmed ones.
official = sae.survey.direct(households, "poor", area="region", weights="person_weight", **design)
trimmed = sae.survey.trim_weights(
    households, "weight", by=["region", "zone"], column="poor", **design
)
people = trimmed.weights * households["members"]
direct = sae.survey.direct(
    households, "poor", area="area", weights=people, deff_by="region", **design
)
areas = sae.survey.area_table(direct, country.areas)

results = sae.FayHerriot.from_formula(
    "direct ~ schooling + benefit_rate + np.log(night_lights)",
    areas,
    effective_n="effective_n",
    transform="arcsine",
).fit("ampl")
steps = [sae.LimitedTranslation(), sae.Benchmark(official, by="region", size="population")]
rates = results.get_prediction(
    backtransform="naive", steps=steps, interval="bootstrap", reps=2000, rng=1
)

print(results.summary())
print(rates.summary(max_cv=0.3))
print(rates.adjustments[-1])
