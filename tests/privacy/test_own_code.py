"""A user's subclasses and functions carry no records into a saved file."""

import collections
import functools
import types

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import interpolate

import saemodels as sae
from tests.area.helpers import make_areas, model_of
from tests.privacy.markers import census, survey, traces

HOLDERS = {
    "frame": lambda t: t,
    "some rows": lambda t: t[t.zone == "urban"],
    "a few rows": lambda t: t[:20],
    "array": lambda t: t.x.to_numpy(),
    "part of an array": lambda t: t.x.to_numpy()[:150],
    "matrix": lambda t: t[["x", "z"]].to_numpy(),
    "fields": lambda t: t.to_records(),
    "index": lambda t: t.index,
    "dict": lambda t: dict(zip(t.household, t.poor, strict=True)),
    "set": lambda t: set(t.household),
    "tuple": lambda t: tuple(t.x),
    "deque": lambda t: collections.deque(t.household),
    "nested": lambda t: {"a": [{"b": (list(t.household),)}]},
    "by area": lambda t: {area: list(rows.household) for area, rows in t.groupby("area")},
    "text": lambda t: t.to_csv(),
    "object": lambda t: types.SimpleNamespace(values=t.x.to_numpy()),
    "closure": lambda t: lambda: t,
    "default": lambda t: lambda codes=tuple(t.household): codes,
    "partial": lambda t: functools.partial(np.searchsorted, t.x.to_numpy()),
    "method": lambda t: dict(zip(t.household, t.x, strict=True)).get,
    "interpolator": lambda t: interpolate.interp1d(t.x, t.income),
    "indicator": lambda t: sae.Indicator(lambda y: t.x.mean()),
}


def fit_with(value, sample=None, **members):
    cls = type("Own", (sae.NestedErrorEBP,), members)
    sample = survey() if sample is None else sample
    model = cls("income ~ x", sample, area="area", population=census())
    model.own = value
    return model.fit()


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("place", ["attribute", "global"])
@pytest.mark.parametrize(("table", "remove_data"), [(census, False), (survey, True)])
def test_records_stay_out(holder, place, table, remove_data, tmp_path):
    value = HOLDERS[holder](table())
    if place == "global":
        value = eval("lambda: held", {"held": value, "__name__": "__main__"})
    with pytest.warns(sae.SAEWarning, match="only its name was saved"):
        fit_with(value).save(tmp_path / "fit", remove_data=remove_data)
    assert traces((tmp_path / "fit").read_bytes(), table()) == []
    assert sae.load(tmp_path / "fit", namespace={"own": value}).model.own is value


def test_declared_survey_records_are_kept_or_removed_without_a_warning(tmp_path):
    results = fit_with(survey()[:150], data_attributes=("own",))
    results.save(tmp_path / "fit")
    assert len(sae.load(tmp_path / "fit").model.own) == 150
    results.save(tmp_path / "fit", remove_data=True)
    assert sae.load(tmp_path / "fit").model.own is None


def test_declaring_a_census_does_not_let_it_in(tmp_path):
    with pytest.warns(sae.SAEWarning, match="own seems to hold"):
        fit_with(census(), data_attributes=("own",)).save(tmp_path / "fit")
    assert traces((tmp_path / "fit").read_bytes(), census()) == []


def test_a_surveys_categories_do_not_list_the_census(tmp_path):
    codes = pd.CategoricalDtype([*survey().household, *census().household])
    sample = survey().set_index(pd.CategoricalIndex(survey().household, dtype=codes))
    fit_with(None, sample).save(tmp_path / "fit")
    assert traces((tmp_path / "fit").read_bytes(), census()) == []


def test_figures_by_area_and_draws_are_no_records(tmp_path):
    class Own(sae.FayHerriot):
        pass

    areas, draws = make_areas(150), np.random.default_rng(0).normal(size=(1000, 3))
    model = model_of(areas, cls=Own)
    model.draws, model.regions = draws, areas.set_index("area").region
    model.fit().save(tmp_path / "fit", remove_data=True)
    loaded = sae.load(tmp_path / "fit").model
    assert_array_equal(loaded.draws, draws)
    assert loaded.regions.equals(model.regions)
    fit_with(draws).save(tmp_path / "fit")
    assert_array_equal(sae.load(tmp_path / "fit").model.own, draws)


@pytest.mark.parametrize("family", [sae.FayHerriot, sae.SPREEModel])
def test_models_of_tables_keep_no_census_either(family, tmp_path):
    own = type("Own", (family,), {})
    if family is sae.FayHerriot:
        model = model_of(make_areas(), cls=own)
    else:
        rows = census().groupby("area").size()
        model = own.from_formula("~ area + zone", census(), survey=survey(), row_margins=rows)
    model.records = census()
    with pytest.warns(sae.SAEWarning, match="records seems to hold"):
        model.fit().save(tmp_path / "fit")
    assert traces((tmp_path / "fit").read_bytes(), census()) == []
