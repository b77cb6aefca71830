import pandas as pd
import pytest

import saemodels as sae


@pytest.mark.parametrize("areas", [4, 43, 350])
def test_shapes_tile_one_island(areas):
    shapely = pytest.importorskip("shapely", "2.1")
    pytest.importorskip("geopandas")
    country = sae.datasets.make_country(households=20 * areas, areas=areas, rng=areas)
    shapes = country.shapes
    assert shapes["area"].tolist() == country.areas.index.tolist()
    assert shapes["region"].tolist() == country.areas["region"].tolist()
    assert shapes["name"].is_unique and shapes.is_valid.all()
    assert shapely.coverage_is_valid(shapes.geometry.to_numpy())
    island = shapes.union_all()
    assert island.geom_type == "Polygon" and not island.interiors
    assert country.after(3).shapes.geom_equals_exact(shapes, 0).all()


def test_asking_for_names_changes_no_other_table():
    first, second = (sae.datasets.make_country(households=500, areas=8, rng=1) for _ in range(2))
    assert first.names.index.equals(second.areas.index)
    pd.testing.assert_frame_equal(first.survey, second.survey)
