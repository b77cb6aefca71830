"""The spatial model at the size of the counties of the United States."""

import numpy as np

import saemodels as sae
from tests.benchmarks.harness import peak_megabytes, report, seconds
from tests.variants.data import make_areas

AREAS = 3_143


def fit(data, edges, mspe=True):
    model = sae.SpatialFayHerriot("y ~ x", data, sampling_var="var", area="area", neighbors=edges)
    results = model.fit()
    return results.mspe("prasad-rao") if mspe else results


def main():
    data, edges = make_areas(AREAS, unsampled=0)
    matrix = np.random.default_rng(0).random((AREAS, AREAS))
    inversion = seconds(lambda: np.linalg.inv(matrix), 2)
    what = f"Spatial Fay-Herriot, {AREAS:,} areas with {len(edges) / AREAS:.1f} neighbours each"
    alone = seconds(lambda: fit(data, edges, mspe=False), 2)
    report(f"{what}: fit", alone / inversion, "dense inversions")
    both = seconds(lambda: fit(data, edges), 2)
    report("The same, with analytic MSPE", both / inversion, "dense inversions", at_most=10)
    report("Its peak memory, imports included", peak_megabytes(fit, data, edges), "MB")


if __name__ == "__main__":
    main()
