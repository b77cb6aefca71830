import pytest

from saemodels import datasets


@pytest.fixture(scope="session")
def country():
    return datasets.make_country(households=40_000, areas=40, rng=5)


@pytest.fixture
def households(country):
    return country.survey.assign(poor=lambda d: d["income"] < d["poverty_line"])
