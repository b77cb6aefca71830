"""The poverty map procedure, judged against true values over repeated samples.

The schools are real (R's survey package, from the California Department of Education), and need
SAEMODELS_REFERENCE. The country is generated.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import saemodels as sae
from tests import reference
from tests.studies.survey_common import DESIGN, markdown

#: name: (design effect, limited translation, options of get_prediction)
VARIANTS = {
    "As published": ("group", True, {"backtransform": "naive", "repeat_steps": False}),
    "Steps repeated": ("group", True, {"backtransform": "naive"}),
    "Pooled deff, steps repeated": ("pooled", True, {"backtransform": "naive"}),
    "Pooled deff, raking alone": ("pooled", False, {}),
}
BINOMIAL = {
    "Pooled deff, steps repeated, binomial": (
        "pooled",
        True,
        {"backtransform": "naive", "bootstrap": "binomial"},
    ),
    "Pooled deff, raking alone, binomial": ("pooled", False, {"bootstrap": "binomial"}),
}
SCHOOL_RATES = {"low score": "api00 < 600", "missed target": "`sch.wide` == 'No'"}
_SCHOOLS_DRAWN = {"E": 300, "M": 150, "H": 150}
_REGIONS = {
    "South": "Imperial|Los Angeles|Orange|Riverside|San Bernardino|San Diego|Santa Barbara|Ventura",
    "Bay": "Alameda|Contra Costa|Marin|Napa|San Francisco|San Mateo|Santa Clara|Solano|Sonoma",
    "Valley": "Fresno|Kern|Kings|Madera|Merced|Sacramento|San Joaquin|Stanislaus|Tulare",
}


def run_procedure(data, areas, formula, design, zone, variants, reps, rng):
    """The summary frames of the direct estimator and of each variant, for the column ``y``."""
    area = areas.index.name
    rest = {name: value for name, value in design.items() if name != "weights"}
    official = sae.survey.direct(data, "y", area="region", **design)
    trimmed = sae.survey.trim_weights(data, "weight", by=["region", zone], column="y", **rest)
    weights = trimmed.weights * data.get("members", 1)
    frames = {"Direct": sae.survey.direct(data, "y", area=area, **design).summary_frame()}
    fits = {}
    for name in variants:
        deff, limited, options = (VARIANTS | BINOMIAL)[name]
        options = {"bootstrap": "parametric"} | options
        if deff not in fits:
            direct = sae.survey.direct(
                data, "y", area=area, weights=weights, deff=deff, deff_by="region", **rest
            )
            table = sae.survey.area_table(direct, areas)
            model = sae.FayHerriot(formula, table, effective_n="effective_n", transform="arcsine")
            fits[deff] = model.fit("ampl")
        steps = [sae.LimitedTranslation()] if limited else []
        steps.append(sae.Benchmark(official, by="region", size="population"))
        frames[name] = (
            fits[deff]
            .get_prediction(steps=steps, interval="bootstrap", reps=reps, rng=rng, **options)
            .summary_frame()
        )
    return frames


def _scores(frames, truth):
    n = frames["Direct"]["n"].reindex(truth.index, fill_value=0)
    parts = {}
    for name, frame in frames.items():
        true = truth[frame.index]
        # The truth may lie exactly on a bound of 0 or 1.
        covered = true.between(frame["lower"] - 1e-12, frame["upper"] + 1e-12)
        outside = ~frame["estimate"].between(frame["lower"] - 1e-12, frame["upper"] + 1e-12)
        parts[name] = pd.DataFrame(
            {
                "n": n[frame.index],
                "error": frame["estimate"] - true,
                "mspe": frame["mspe"],
                "covered": covered,
                "length": frame["upper"] - frame["lower"],
                "outside": outside,
            }
        )
    return pd.concat(parts, names=["estimator", "area"]).reset_index()


def _summarise(scores, small):
    scores = pd.concat(scores)
    kinds = {
        "sampled": scores["n"] > 0,
        f"n under {small}": scores["n"].between(1, small - 1),
        f"n {small} or more": scores["n"] >= small,
        "unsampled": scores["n"] == 0,
    }
    rows = {}
    for kind, chosen in kinds.items():
        for name, part in scores[chosen].groupby("estimator", sort=False):
            mse = (part["error"] ** 2).mean()
            rows[kind, name] = {
                "RMSE": 100 * mse**0.5,
                "bias": 100 * part["error"].mean(),
                "MSPE / MSE": np.nan if name == "Direct" else part["mspe"].mean() / mse,
                "coverage %": 100 * part["covered"].mean(),
                "length": 100 * part["length"].mean(),
                "outside %": 100 * part["outside"].mean(),
            }
    return pd.DataFrame(rows).T.rename_axis(["areas", "estimator"])


def schools(rate, samples, variants=tuple(VARIANTS), reps=500):
    """Samples of 600 schools, stratified by type, for a rate in 57 counties."""
    units = reference.data("api_population.csv")
    units["y"] = units.eval(SCHOOL_RATES[rate])
    matches = [units["cname"].str.fullmatch(counties) for counties in _REGIONS.values()]
    units["region"] = np.select(matches, list(_REGIONS), "Other")
    units["fpc"] = units.groupby("stype")["stype"].transform("size")
    units["weight"] = units["fpc"] / units["stype"].map(_SCHOOLS_DRAWN)
    units["high"] = units["stype"] == "H"
    counties = units.groupby("cname")
    areas = counties[["meals", "ell", "high"]].mean()
    areas = areas.assign(region=counties["region"].first(), population=counties.size())
    design = {"weights": "weight", "strata": "stype", "fpc": "fpc"}
    scores = []
    for number in range(samples):
        rng = np.random.default_rng(number)
        rows = [
            rng.choice(np.flatnonzero(units["stype"] == kind), n, replace=False)
            for kind, n in _SCHOOLS_DRAWN.items()
        ]
        data, formula = units.iloc[np.concatenate(rows)], "direct ~ meals + ell + high"
        frames = run_procedure(data, areas, formula, design, "stype", variants, reps, rng)
        scores.append(_scores(frames, counties["y"].mean()))
    return _summarise(scores, 10)


def binomial(rate, samples):
    """The same samples, with a bootstrap that draws counts."""
    return schools(rate, samples, BINOMIAL).drop("Direct", level="estimator")


def countries(per_area, samples, variants=tuple(VARIANTS), reps=500):
    """A new country of 100 areas, and a clustered survey of it, in each sample."""
    formula = "direct ~ schooling + benefit_rate + np.log(night_lights)"
    scores = []
    for number in range(samples):
        rng = np.random.default_rng(number)
        country = sae.datasets.make_country(
            households=150_000, areas=100, sample=90 * per_area, rng=rng
        )
        data = country.survey.assign(y=lambda d: d["income"] < d["poverty_line"])
        frames = run_procedure(data, country.areas, formula, DESIGN, "zone", variants, reps, rng)
        scores.append(_scores(frames, country.truth["headcount"]))
    return _summarise(scores, per_area)


def main(samples=200):
    warnings.filterwarnings("ignore", ".*direct rates are exactly 0")
    for rate in SCHOOL_RATES:
        markdown(f"Schools: {rate}", schools(rate, samples))
        markdown(f"Schools, binomial bootstrap: {rate}", binomial(rate, samples))
    for per_area in (50, 200):
        table = countries(per_area, samples // 2).loc[["sampled", "unsampled"]]
        markdown(f"Generated countries: about {per_area} households per area", table)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
