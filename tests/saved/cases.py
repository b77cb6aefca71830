"""One fit of each model, for the files that every later release must open.

``python -m tests.saved.cases`` writes the current format's files, and never replaces one.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import saemodels as sae
from saemodels.base.saving import FORMAT_VERSION
from tests.area.helpers import make_areas, model_of

FOLDER = Path(__file__).parent
BANDS = {"limits": ["extreme_line", "poverty_line"], "names": ["extreme_poor", "poor", "not_poor"]}


@cache
def country():
    return sae.datasets.make_country(households=2_400, areas=12, sample=500, rng=1)


def area_level(cls, formula="y ~ x1 + x2", **options):
    return model_of(
        make_areas(24, 2, sigma2_u=3).assign(x1_var=0.05), formula, cls, **options
    ).fit()


def unit_level(cls, formula, **options):
    used = [
        "household",
        "area",
        "income",
        "no_insurance",
        "food_insecure",
        "no_water",
        "schooling",
        "zone",
        "weight",
    ]
    survey = country().survey[[*used, "extreme_line", "poverty_line"]]
    return cls(formula, survey, area="area", population=country().census, **options).fit()


def spree(census, **options):
    later = country().after(3)
    rows = later.areas["households"]
    return sae.SPREEModel.from_formula(
        "~ area + status",
        census,
        survey=later.survey,
        weights="weight",
        row_margins=rows,
        **options,
    ).fit()


def chain():
    labels = make_areas(24).area
    return pd.DataFrame({"from": labels[:-1].to_numpy(), "to": labels[1:].to_numpy()})


CASES = {
    "fay_herriot": lambda: area_level(
        sae.FayHerriot, "y ~ center(x1) + bs(np.log(x2), df=3) + C(region, Sum)", transform="log"
    ),
    "spatial": lambda: area_level(sae.SpatialFayHerriot, neighbors=chain()),
    "measurement_error": lambda: area_level(
        sae.MeasurementErrorFayHerriot, exog_var={"x1": "x1_var"}
    ),
    "robust": lambda: area_level(sae.RobustFayHerriot),
    "bayes": lambda: area_level(sae.BayesFayHerriot, prior=stats.invgamma(2, scale=3)),
    "nested_error": lambda: unit_level(
        sae.NestedErrorEBP, "income ~ schooling + zone", transform="box-cox", weights="weight"
    ),
    "nested_error_means": lambda: sae.NestedErrorEBP(
        "corn ~ corn_pixels",
        sae.datasets.load_crops(),
        area="county",
        population_means=sae.datasets.load_crop_means(),
        size="population",
    ).fit(),
    "logit": lambda: unit_level(sae.LogitEBP, "no_insurance ~ schooling"),
    "multidimensional": lambda: unit_level(
        sae.MultidimensionalEBP,
        "no_insurance + food_insecure ~ schooling",
        deprivations=["no_water", "no_insurance", "food_insecure"],
        cutoff=0.5,
    ),
    "spree": lambda: spree(country().population, structure="gspree"),
    "ebp_spree": lambda: spree(
        unit_level(sae.NestedErrorEBP, "income ~ schooling", transform="log"),
        bands=sae.IncomeBands(**BANDS),
    ),
    "estimates": lambda: area_level(sae.FayHerriot).get_prediction(
        steps=[sae.Benchmark(by="region", size="size")], interval="bootstrap", reps=40, rng=0
    ),
}


def numbers(saved):
    """What must come back from a file."""
    if isinstance(saved, sae.AreaEstimates):
        parts = [saved.summary_frame().astype(float), saved.adjustments[0], saved.pivots[0]]
    else:
        parts = [saved.params, saved.bse, saved.llf, saved.sigma2_u, saved.predict()]
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


if __name__ == "__main__":
    folder = FOLDER / f"format_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for name, build in CASES.items():
        if not (folder / f"{name}.sae").exists():
            fitted = build()
            fitted.save(folder / f"{name}.sae")
            (folder / f"{name}.json").write_text(json.dumps(numbers(fitted)) + "\n")
