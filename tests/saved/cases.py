"""One fit of each model, for the files that every later release must open.

``python -m tests.saved.cases`` writes the current format's files, and never replaces one.
``--write FOLDER`` puts them elsewhere, and ``--check FOLDER`` opens those of another environment.
"""

import argparse
import datetime
import json
import sys
import warnings
import zipfile
from decimal import Decimal
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import saemodels as sae
from saemodels.storage.files import FORMAT_VERSION
from tests.area.helpers import make_areas, model_of
from tests.blocks import data as blocks
from tests.counts import helpers as counts

FOLDER = Path(__file__).parent
BANDS = {"limits": ["extreme_line", "poverty_line"], "names": ["extreme_poor", "poor", "not_poor"]}
CLUSTERS = {"clusters": "cluster", "link_clusters": True}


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
        "cluster",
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


def spree(census, cls=sae.SPREEModel, **options):
    later = country().after(3)
    rows = later.areas["households"]
    return cls.from_formula(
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


def script():
    """A fresh run of the analyst's script."""
    names = {"__name__": "__main__"}
    exec(compile((FOLDER / "script.py").read_text(), "script.py", "exec"), names)
    return SimpleNamespace(**names)


def area_subclass():
    own = script()
    formula = "y ~ center(x1) + standardize(root(x2))"
    model = model_of(make_areas(24, 2, sigma2_u=3), formula, own.Inflated, eval_env=vars(own))
    model.factor = 2
    return model.fit()


def columns(count):
    """A column of each type that needs no optional library."""
    steps = np.arange(count)
    days = pd.date_range("2020-03-20", periods=count)
    made = {
        "year": pd.period_range("2000", periods=count, freq="Y"),
        "day": days.as_unit("s"),
        "zoned": days.tz_localize("Europe/Madrid"),
        "wait": pd.to_timedelta(steps, "D"),
        "band": pd.cut(steps, 3),
        "amount": [Decimal(int(step)) / 10 for step in steps],
        "code": [b"\xff%d" % step for step in steps],
    }
    if FORMAT_VERSION == 1:
        return pd.DataFrame(made)
    periods = ("Q", "2M", "W", "D", "h", "min", "s", "ms", "us", "ns")
    made |= {f"per {f}": pd.period_range("2020", periods=count, freq=f) for f in periods}
    offset = datetime.timezone(datetime.timedelta(hours=5, minutes=30))
    cells = [
        pd.Timestamp("2020-10-25 01:30:00.000000001", tz="UTC").tz_convert("Europe/Madrid"),
        datetime.datetime(1500, 1, 1, tzinfo=offset),
        datetime.date(2020, 1, 1),
        datetime.time(3, 4),
        datetime.timedelta(400_000, 1, 1),
        pd.Timedelta(1, "ns"),
        pd.Period("2020", "Y"),
        pd.Interval(0, 1.5),
        np.datetime64("2020-01"),
        (1, ("a", b"b")),
        [1, [2]],
        {"a": {1, 2}},
        2**70,
        1j,
        None,
        pd.NA,
        pd.NaT,
    ]
    made |= {
        "offset": days.tz_localize(offset).as_unit("ms"),
        "span": pd.interval_range(days[0].tz_localize("UTC"), periods=count),
        "large": pd.array([None, *(2**62 + steps[1:])], dtype="Int64"),
        "flag": pd.array([None, *(steps[1:] % 2 == 0)], dtype="boolean"),
        "share": pd.array([None, *steps[1:]], dtype="Float32"),
        "text": pd.array([None, *map(str, steps[1:])], dtype="string"),
        "small": steps.astype("u1"),
        "half": steps.astype("f2"),
        "mixed": pd.Series([cells[step % len(cells)] for step in steps], dtype=object),
        "boxed": pd.Series(steps.tolist(), dtype=object),
        ("two", "parts"): steps.astype("i8"),
    }
    return pd.DataFrame(made)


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
    "columns": lambda: model_of(make_areas(24, 2, sigma2_u=3).join(columns(24))).fit(),
    "recommended": lambda: unit_level(
        sae.NestedErrorEBP,
        "income ~ schooling",
        transform="log",
        errors="empirical",
        **CLUSTERS,
    ),
    "variances": lambda: unit_level(
        sae.NestedErrorEBP,
        "income ~ schooling",
        transform="ordered-quantile",
        variance="~ zone",
        area_variances=True,
    ),
    "two_part": lambda: unit_level(
        sae.TwoPartEBP, "I(income * (1 - no_water)) ~ schooling", transform="log"
    ),
    "logit_clusters": lambda: unit_level(
        sae.LogitEBP, "no_insurance ~ schooling", weights="weight", **CLUSTERS
    ),
    "bayes_multidimensional": lambda: unit_level(
        sae.BayesMultidimensional,
        "no_insurance + food_insecure ~ schooling",
        deprivations=["no_water", "no_insurance", "food_insecure"],
        cutoff=0.5,
    ),
    "from_survey": lambda: sae.FayHerriot.from_survey(
        "income ~ schooling",
        country().survey,
        country().areas,
        area="area",
        weights="weight",
        clusters="cluster",
    ).fit(),
    "beta_binomial": lambda: counts.build("beta").fit(),
    "poisson_gamma": lambda: counts.build("gamma").fit(),
    "temporal": lambda: blocks.temporal(blocks.make_panel(12, 4)).fit(),
    "multivariate": lambda: blocks.multivariate(blocks.make_responses(30)).fit(),
    "subarea": lambda: blocks.subarea(blocks.make_subareas()).fit(),
    "selection": lambda: (
        sae.selection.select(
            model_of(make_areas(24, 2, sigma2_u=3), "y ~ center(x1) + x2 + region")
        ).best
    ),
}
#: These hold compiled code, which runs under one minor version of Python.
SCRIPTED = {
    "area_subclass": area_subclass,
    "spatial_subclass": lambda: area_level(script().OwnSpatial, neighbors=chain()),
    "unit_subclass": lambda: unit_level(script().Richer, "income ~ schooling", transform="log"),
    "logit_subclass": lambda: unit_level(script().OwnLogit, "no_insurance ~ schooling"),
    "spree_subclass": lambda: spree(country().population, script().OwnSPREE, structure="gspree"),
    "transform_subclass": lambda: area_level(sae.FayHerriot, transform=script().Root()),
    "transform_closure": lambda: area_level(sae.FayHerriot, transform=script().shifted_by(2.0)),
}
if FORMAT_VERSION > 1:  # Format 1 held pandas' own pickles, which not every pandas reads.
    SCRIPTED["lookup"] = lambda: area_level(
        sae.FayHerriot, "y ~ x1 + looked_up(region)", eval_env=vars(script())
    )
CASES |= SCRIPTED


def numbers(saved):
    """What must come back from a file."""
    if isinstance(saved, sae.AreaEstimates):
        parts = [saved.summary_frame().astype(float), saved.adjustments[0], saved.pivots[0]]
    else:
        parts = [saved.params, saved.bse, saved.llf, getattr(saved, "sigma2_u", 0)]
        parts.append(saved.predict())
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def runs_here(path):
    """Whether the code in a file, if any, was compiled by this version of Python."""
    with zipfile.ZipFile(path) as archive:
        text = archive.read("saemodels.json").decode()
    return text.count('"python": "') == text.count('"python": "{}.{}"'.format(*sys.version_info))


def check(path):
    """A file gives the numbers that were written beside it, and can still do its work."""
    saved, name = sae.load(path), path.name.partition(".")[0]
    assert_allclose(numbers(saved), json.loads(path.with_suffix(".json").read_text()), rtol=1e-7)
    assert "=====" in saved.summary().as_text()
    if isinstance(saved, sae.AreaEstimates):
        return
    options = {"reps": 4, "rng": 0}
    if getattr(saved.model, "survey", None) is not None and "means" not in name:
        options["exog"] = country().census
    if name == "ebp_spree":
        options["exclude"] = "census"
    assert (np.asarray(saved.mspe("bootstrap", **options)) > 0).all()
    if name in ("fay_herriot", "area_subclass", "selection", "lookup"):
        areas = make_areas(24, 2, sigma2_u=3)
        # Another NumPy may round the logarithm of an end of the range past a spline's last knot.
        inner = areas.x2.between(areas.x2.min(), areas.x2.max(), inclusive="neither")
        encoded = saved.model.design.matrix(areas[inner], "areas")
        assert_allclose(encoded, saved.model.area_exog[inner], atol=1e-12)
    if name == "unit_subclass":
        own = saved.predict(country().census, indicators=["mean", "gini", "top"], rng=0)
        assert_allclose(own["top"], own["mean"], rtol=0.05)
        assert own["gini"].between(0.1, 0.9).all()
    if name == "columns":
        expected = columns(24)
        for column in expected.columns.intersection(saved.model.area_data.columns):
            assert saved.model.area_data[column].tolist() == expected[column].tolist(), column


def write(folder, names, suffix=""):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        path = folder / f"{name}{suffix}.sae"
        if not path.exists():
            fitted = CASES[name]()
            fitted.save(path)
            path.with_suffix(".json").write_text(json.dumps(numbers(fitted)) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--write", type=Path, default=FOLDER / f"format_{FORMAT_VERSION}")
    parser.add_argument("--suffix", default="", help="such as .oldest, for a second set of files")
    parser.add_argument("--check", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sae.BoundaryWarning)
    if arguments.check:
        for name in arguments.names:
            check(arguments.check / f"{name}{arguments.suffix}.sae")
        print(f"{len(arguments.names)} files open whole.")
    else:
        write(arguments.write, arguments.names, arguments.suffix)
