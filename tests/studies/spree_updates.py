"""EBP-MSPREE six years after the census, on generated countries with known truth."""

import warnings
from collections import defaultdict

import pandas as pd

import saemodels as sae
from saemodels.datasets import make_country
from saemodels.spree import Margins, allocate
from saemodels.spree.replicates import SOURCES
from tests.spree.tables import shares
from tests.studies.spree_departures import show

STATUS = ["extreme_poor", "poor", "not_poor"]
BANDS = sae.IncomeBands(["extreme_line", "poverty_line"], names=STATUS)
FORMULA = "income ~ age + schooling + assets + members + zone + employment + dwelling"


def fit_ebp(country):
    model = sae.NestedErrorEBP(
        FORMULA, country.survey, area="area", population=country.census, transform="log"
    )
    with warnings.catch_warnings(action="ignore", category=sae.BoundaryWarning):
        return model.fit()


def update(ebp, later, size, **options):
    """EBP-MSPREE, with regional totals shared out by ``size``."""
    rows = allocate(later.regions["population"], size=size, by=later.areas["region"])
    model = sae.SPREEModel.from_formula(
        "~ area + status",
        ebp,
        survey=later.survey,
        weights="person_weight",
        strata="stratum",
        clusters="cluster",
        fpc=["stratum_clusters", "cluster_households"],
        bands=BANDS,
        population_weights="members",
        row_margins=Margins(rows, variance=(0.03 * rows) ** 2),
        **options,
    )
    with warnings.catch_warnings(action="ignore", category=sae.BoundaryWarning):
        return model.fit("iwls")


def one_country(seed, reps, **size):
    """Each estimator's table of proportions beside the truth, and squared errors of counts."""
    country = make_country(rng=seed, **size)
    ebp, later = fit_ebp(country), country.after(6)
    counts, satellite = later.truth[STATUS], later.areas["satellite"]
    run = {"reps": reps, "rng": seed, "progress": False}
    fits = {
        "EBP-SPREE": update(ebp, later, satellite, structure="spree"),
        "EBP-MSPREE": update(ebp, later, satellite),
        "mixed EBP-MSPREE": update(ebp, later, satellite, mixed=True),
    }
    main = fits["EBP-MSPREE"]
    tables = {
        "stale EBP": ebp.get_prediction(indicators=BANDS, population_weights="members", mspe=None)
    }
    tables |= {name: fit.get_prediction(proportions=True, **run) for name, fit in fits.items()}
    tables["EBP-MSPREE, no departures"] = main.get_prediction(
        proportions=True, exclude="departures", **run
    )
    tables["EBP-MSPREE, counts"] = main.get_prediction(**run)
    first = ebp.get_prediction(indicators=BANDS, population_weights="members", **run)
    changes = sae.change(first, tables["EBP-MSPREE"])
    tables = {name: estimates.summary_frame() for name, estimates in tables.items()}
    tables["direct"] = tables["EBP-MSPREE"][["direct"]].rename(columns={"direct": "estimate"})
    for name, table in tables.items():
        truth = counts if name.endswith("counts") else shares(counts)
        table["truth"], table["sampled"] = truth.stack(), tables["EBP-MSPREE"]["in_sample"]
    tables["change, taken as independent"] = changes.assign(
        estimate=changes["difference"],
        mspe=changes["se"] ** 2,
        truth=(shares(counts) - shares(country.truth[STATUS])).stack(),
    )
    margins = {
        "fixed": update(ebp, later, country.areas["population"]),
        "dynamic": main,
        "true": update(ebp, later, later.areas["population"]),
    }
    errors = {}
    for name, fit in margins.items():
        table = fit.predict()
        errors[name] = (table - counts).assign(total=table.sum(axis=1) - counts.sum(axis=1)) ** 2
    return tables, errors


def run(countries, reps, **size):
    """Root mean squared errors, the MSPE's honesty, and the errors of counts by kind of margin."""
    tables, errors = defaultdict(list), defaultdict(list)
    for seed in range(countries):
        for store, parts in zip((tables, errors), one_country(seed, reps, **size), strict=True):
            for name, part in parts.items():
                store[name].append(part)
    accuracy, honesty = {}, {}
    for name, parts in tables.items():
        table = pd.concat(parts)
        table["squared"] = (table["estimate"] - table["truth"]) ** 2
        if "," not in name:
            by_band = table[table["sampled"]].groupby(level=1)["squared"].mean()[STATUS]
            unsampled = table.loc[~table["sampled"], "squared"].mean()
            accuracy[name] = (100 * by_band**0.5).to_dict() | {
                "unsampled areas": 100 * unsampled**0.5
            }
        if "mspe" in table and table["mspe"].notna().all():
            table["covered"] = table["truth"].between(table["lower"], table["upper"])
            means = table.groupby(level=1)[["mspe", "squared", "covered"]].mean().loc[STATUS]
            honesty[name] = (means["mspe"] / means["squared"]).add_prefix("ratio, ").to_dict()
            honesty[name] |= means["covered"].add_prefix("coverage, ").to_dict()
    moved = {name: (pd.concat(parts).mean() ** 0.5).to_dict() for name, parts in errors.items()}
    return accuracy, honesty, moved


def sources(reps):
    """The share of one country's MSPE that goes when each source is left out."""
    country = make_country(rng=0)
    later = country.after(6)
    results = update(fit_ebp(country), later, later.areas["satellite"])
    options = {"proportions": True, "reps": reps, "rng": 0, "progress": False}
    whole = results.mspe(**options).sum()
    return {s: (1 - results.mspe(exclude=s, **options).sum() / whole).to_dict() for s in SOURCES}


def main(countries=40, reps=100):
    accuracy, honesty, moved = run(countries, reps)
    show(accuracy, "estimator")
    show(honesty, "estimator")
    show(moved, "row margins")
    show(sources(500), "source")


if __name__ == "__main__":
    main()
