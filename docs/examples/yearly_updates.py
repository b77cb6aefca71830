"""Poverty by area in the census year, updated from each later survey (EBP-MSPREE)."""

import pandas as pd

import saemodels as sae
from saemodels.spree import Margins, allocate

country = sae.datasets.make_country(households=60_000, areas=81, sample=8_000, rng=1)  # synthetic
status = ["extreme_poor", "poor", "not_poor"]
bands = sae.IncomeBands(["extreme_line", "poverty_line"], names=status)
run = {"reps": 200, "rng": 1}

# The census has no income, so the survey of its own year predicts the table.
ebp = sae.NestedErrorEBP.from_formula(
    "income ~ age + schooling + assets + members + zone + employment + dwelling",
    country.survey,
    area="area",
    population=country.census,
    transform="log",
).fit()
estimates = {0: ebp.get_prediction(indicators=bands, population_weights="members", **run)}

for year in range(1, 7):
    now = country.after(year)
    people = allocate(
        now.regions["population"], size=now.areas["satellite"], by=now.areas["region"]
    )
    results = sae.SPREEModel.from_formula(
        "~ area + status",
        ebp,
        bands=bands,
        population_weights="members",
        survey=now.survey,
        weights="person_weight",
        strata="stratum",
        clusters="cluster",
        fpc=["stratum_clusters", "cluster_households"],
        row_margins=Margins(people, variance=(0.03 * people) ** 2),
        structure="mspree",
    ).fit("iwls")
    estimates[year] = results.get_prediction(proportions=True, **run)

print(results.summary())

print("\nExtreme poverty by year")
rates = pd.DataFrame({year: table.estimate["extreme_poor"] for year, table in estimates.items()})
print(rates.head().round(3))

print("\nCoefficients of variation in year 6")
print(estimates[6].cv_table().round(3))

print("\nWhere extreme poverty fell most")
changes = sae.change(estimates[0], estimates[6], indicators="extreme_poor", correction="fdr_bh")
shown = ["before", "after", "difference", "z", "pvalue_adjusted", "significant"]
print(changes.sort_values("rank")[shown].head(10).round(3))

print("\nRoot mean squared error in year 6, against the generated truth")
truth = now.truth["extreme_poor"] / now.truth["population"]
direct = estimates[6].summary_frame()["direct"].xs("extreme_poor", level=1)
rivals = pd.DataFrame({"direct": direct, "stale EBP": rates[0], "EBP-MSPREE": rates[6]}).dropna()
print((rivals.sub(truth, axis=0) ** 2).mean().pow(0.5).round(4))
