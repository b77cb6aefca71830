"""Area data as offices hold them: compound labels, other libraries, totals and shapes."""

import warnings

import numpy as np
import pandas as pd
import pytest

import saemodels as sae
from tests.area.helpers import make_areas, model_of

KEY = ["region", "district"]
AREAS = make_areas(30, unsampled=2).assign(district=np.arange(30) // 3)
LABELS = list(zip(AREAS["region"], AREAS["district"], strict=True))


def test_two_columns_label_every_output(tmp_path):
    results, plain = model_of(AREAS, area=KEY).fit(), model_of(AREAS).fit()
    results.save(tmp_path / "fit")
    outputs = [
        results.predict(),
        results.intervals(),
        results.eblup,
        results.resid,
        results.mspe_components(),
        results.diagnostics().observations,
        results.predict(AREAS.iloc[::-1]),
        sae.load(tmp_path / "fit").eblup,
        model_of(AREAS.set_index(KEY), area=None).fit().predict(AREAS.set_index(KEY[::-1])),
        model_of(AREAS, cls=sae.RobustFayHerriot, area=KEY).fit().robust_weights,
        model_of(AREAS, cls=sae.BayesFayHerriot, area=KEY).fit().posterior_draws(reps=2).T,
        sae.selection.select(results.model).get_prediction().estimate,
    ]
    for output in outputs:
        assert output.index.names == KEY and set(output.index) <= set(LABELS)
    np.testing.assert_allclose(results.predict(), plain.predict())
    other = results.predict(AREAS.head(2).assign(district=[0, 99]))
    assert other.index.tolist() == [("north", 0), ("south", 99)]
    assert other.iloc[0] == results.eblup.iloc[0] and other.iloc[1] != results.eblup.iloc[1]
    np.testing.assert_allclose(results.predict(by=KEY, size=1).loc[LABELS], plain.predict())
    assert len(results.intervals("synthetic", reps=40, rng=0)) == 30


def test_names_in_place_of_codes_are_pointed_out():
    results = model_of(AREAS.assign(area=range(30))).fit()
    with pytest.warns(sae.DataWarning, match="predicted as unsampled.*names"):
        results.predict(
            AREAS.assign(area=[f"Town {chr(97 + i % 26) * (1 + i // 26)}" for i in range(30)])
        )


def test_neighbours_take_labels_of_two_columns():
    def rho(neighbors, area=KEY):
        return model_of(AREAS, cls=sae.SpatialFayHerriot, area=area, neighbors=neighbors).fit().rho

    matrix, index = np.eye(30, k=1) + np.eye(30, k=-1), pd.MultiIndex.from_frame(AREAS[KEY])
    ends = AREAS[KEY].add_prefix("from_").join(AREAS[KEY].shift(-1).add_prefix("to_"))
    for neighbors in (
        {"from": LABELS[:-1], "to": LABELS[1:]},
        dict(zip(LABELS[:-1], ([label] for label in LABELS[1:]), strict=True)),
        pd.DataFrame(matrix, index, index).iloc[::-1],
        ends,
    ):
        assert rho(neighbors) == pytest.approx(rho(matrix, "area"))


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_frames_of_other_libraries(library):
    module = pytest.importorskip(library)
    convert = module.DataFrame if library == "polars" else module.table
    frame = convert(AREAS.to_dict("list"))
    edges = {"from": AREAS["area"][:-1].tolist(), "to": AREAS["area"][1:].tolist()}
    results, expected = model_of(frame).fit(), model_of(AREAS).fit()
    np.testing.assert_allclose(results.predict(frame), expected.predict())
    assert sae.morans_i(results, convert(edges)).equals(sae.morans_i(expected, edges))


def test_a_function_of_the_response_says_that_the_variance_is_not_transformed():
    with pytest.warns(sae.DataWarning, match='describe np.log.y. itself.*transform="log"'):
        model_of(AREAS, "np.log(y) ~ x1")
    with pytest.warns(sae.DataWarning, match="describe I.y / 100. itself"):
        model_of(AREAS, "I(y / 100) ~ x1")
    logged = AREAS.assign(log_var=AREAS["var"] / AREAS["y"] ** 2)
    by_hand = model_of(logged, "np.log(y) ~ x1", sampling_var="log_var").fit()
    np.testing.assert_allclose(
        by_hand.eblup, model_of(AREAS, "y ~ x1", transform="log").fit().eblup
    )
    assert any("not transformed" in note for note in by_hand.notes)


def test_sizes_give_away_rows_of_totals():
    parts = []
    for region, part in make_areas(30).groupby("region"):
        total = part[["x1", "x2", "y"]].apply(np.average, weights=part["size"]).to_dict()
        parts += [pd.DataFrame([total | {"area": region, "size": part["size"].sum(), "var": 0.1}])]
        parts += [part]
    with pytest.warns(sae.DataWarning, match="'size', the rows 'north', 'south', 'west' are"):
        model_of(pd.concat(parts))


def test_areas_of_random_sizes_pass():
    rng, alarms = np.random.default_rng(0), 0
    for seed in range(200):
        areas = make_areas(int(rng.integers(6, 80)), rng=seed)
        areas["n"] = np.ceil(rng.lognormal(3, 1, len(areas)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model_of(areas, "y ~ 1")
        alarms += bool(caught)
    assert alarms <= 1


def squares():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(i % 6, i // 6, i % 6 + 1, i // 6 + 1) for i in range(30)]
    return geopandas.GeoDataFrame(AREAS[["area", *KEY]], geometry=boxes)


def spatial(neighbors, **options):
    return model_of(AREAS, cls=sae.SpatialFayHerriot, neighbors=neighbors, **options)


def test_shapes_are_joined_by_label():
    shapes, (y, x) = squares().sample(frac=1, random_state=0), np.divmod(np.arange(30), 6)
    queen = np.maximum(abs(x - x[:, None]), abs(y - y[:, None])) == 1
    for model in (
        spatial(shapes),
        spatial(shapes, area=KEY),
        spatial(shapes.set_index("area").geometry),
    ):
        assert ((model.neighbors.toarray() > 0) == queen).all()
    plain = model_of(AREAS).fit()
    pd.testing.assert_series_equal(sae.morans_i(plain, shapes), sae.morans_i(plain, queen * 1))


def test_shapes_that_do_not_fit_the_areas():
    shapes = squares()
    with pytest.raises(ValueError, match="lacks the areas 'a000'.*needs a shape"):
        spatial(shapes.iloc[1:])
    with pytest.raises(ValueError, match="set_index"):
        spatial(shapes.rename(columns={"area": "code"}))
    with pytest.raises(ValueError, match="points or lines"):
        spatial(shapes.set_geometry(shapes.centroid))
    with pytest.warns(sae.DataWarning, match="several shapes for 'a000'"):
        assert spatial(pd.concat([shapes, shapes.head(1)])).neighbors[[0]].nnz == 3
    with pytest.warns(sae.DataWarning, match="1 area that the data lack .'sea'"):
        spatial(pd.concat([shapes, shapes.head(1).assign(area="sea")]))
    shapes.loc[0, "geometry"] = shapes.translate(-9, 0)[0]
    with pytest.warns(sae.DataWarning, match="'a000' touch no other"):
        assert spatial(shapes).neighbors[[0]].nnz == 0


def test_spatial_residuals_have_the_variance_of_the_dense_formula():
    areas = make_areas(30).assign(y=lambda d: d["y"] + np.linspace(0, 20, 30))
    chain = np.eye(30, k=1) + np.eye(30, k=-1)
    results = model_of(areas, cls=sae.SpatialFayHerriot, neighbors=chain).fit()
    model, exog = results.model, results.model.exog
    spread = np.linalg.inv(np.eye(30) - results.rho * model.neighbors.toarray())
    inverse = np.linalg.inv(results.sigma2_u * spread @ spread.T + np.diag(model.sampling_var))
    project = inverse - inverse @ exog @ np.linalg.solve(exog.T @ inverse @ exog, exog.T @ inverse)
    expected = project @ model.endog / np.sqrt(np.diag(project))
    np.testing.assert_allclose(results.resid_standardized, expected, rtol=1e-6)


def test_a_map_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(sae.limits, "spatial_areas", 29)
    with pytest.raises(ValueError, match="30 areas.*limits.spatial_areas"):
        spatial(np.eye(30, k=1))
    monkeypatch.setattr(sae.limits, "spatial_areas", 30)
    with pytest.raises(ValueError, match="so many neighbours"):
        spatial(1 - np.eye(30)).fit()
