"""Small versions of the studies. The limits are three or more Monte Carlo errors wide."""

from tests.studies import logit, logit_clusters, logit_multidimensional


def test_mspe_and_coverage_of_rates():
    table = logit.measure(logit.scenario(sigma=0.7), 20, 6)
    assert table["ratio"].between(0.55, 1.6).all()
    assert (table[["normal", "bootstrap"]] > 0.83).all(axis=None)


def test_mspe_and_coverage_with_clusters():
    table = logit.measure(logit_clusters.scenario(link_clusters=True), 8, 3).xs(True, level=1)
    assert table["ratio"].between(0.6, 1.7).all()
    assert (table[["normal", "bootstrap"]] > 0.85).all(axis=None)


def test_mspe_and_coverage_of_multidimensional_poverty():
    table = logit.measure(logit_multidimensional.scenario(), 10, 3).xs(True, level="in_sample")
    assert table["ratio"].between(0.6, 1.6).all()
    assert (table[["normal", "bootstrap"]] > 0.85).all(axis=None)


def test_multidimensional_estimates_beat_direct_ones():
    errors = logit_multidimensional.against_direct(2, households=10_000, areas=30)
    assert (errors.loc["Model, same areas"] < 0.7 * errors.loc["Direct"]).all()
