"""One small Fay-Herriot fit, which loops repeat: python -m tests.benchmarks.area_small_fit"""

import saemodels as sae
from tests.benchmarks.area import fit, make_areas
from tests.benchmarks.harness import draw_seconds, report, seconds


def main():
    model = fit(make_areas(345)).model
    y, exog, variances = model.endog, model.exog, model.sampling_var

    def work():
        return sae.FayHerriot(y, exog, sampling_var=variances).fit().mspe("prasad-rao")

    # In turns, so that the work and the yardstick meet the same spells of a shared machine.
    ours, draw = map(
        min, zip(*((seconds(work, 200), draw_seconds()) for _ in range(5)), strict=True)
    )
    what = "Fay-Herriot fit with MSPE from arrays, 345 areas"
    report(what, ours / draw, "draws", at_most=100_000)
    report("The same", 1e3 * ours, "ms")


if __name__ == "__main__":
    main()
