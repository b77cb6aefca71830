import pytest

import saemodels as sae
from tests.area.helpers import make_areas, model_of

HOSTILE = [
    "=1+1",
    "<b>",
    "a_b & c",
    "007",
    "$x^$",
    "[1] 50% \\ {~#",
    'say "a, b"; c',
    "@cmd",
    "Mödling",
]


@pytest.fixture(scope="module")
def hostile():
    return HOSTILE


@pytest.fixture(scope="module")
def results():
    areas = make_areas(20, 2, sigma2_u=3)
    areas.loc[: len(HOSTILE) - 1, "area"] = HOSTILE
    areas["region"] = areas.region.replace({"south": "<i>&_%", "west": "=w, x"})
    return model_of(areas, "y ~ I(x1 < 0) + C(region, Sum) + region:x2").fit("amrl")


@pytest.fixture(scope="module")
def estimates(results):
    steps = [sae.LimitedTranslation(0.2), sae.Benchmark(by="region", size="size")]
    return results.get_prediction(steps=steps, interval="bootstrap", reps=99, rng=4321)
