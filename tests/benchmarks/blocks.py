"""The model over time: against metafor, at the size of the US counties, and as areas grow."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.harness import peak_megabytes, report, seconds
from tests.blocks.data import make_panel, make_subareas, ring, subarea, temporal

METAFOR = """
suppressMessages(library(metafor))
d <- read.csv(commandArgs(TRUE)[1])
d$unit <- d$area
used <- system.time(fit <- rma.mv(
  y ~ x + trend, var, random = list(~ 1 | unit, ~ year | area), struct = "AR", data = d,
  sparse = as.logical(commandArgs(TRUE)[2])
))
cat(used[[1]] + used[[2]], fit$sigma2, fit$tau2 * (1 - fit$rho^2), fit$rho)
"""


def estimate(data, **options):
    return temporal(data, sampling_corr=None, **options).fit().get_prediction()


def panel(areas, dates):
    return make_panel(areas, dates, overlap=[], gaps=0)


def metafor_seconds(data, sparse):
    """Its CPU time for the fit alone, whose estimates must be ours."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "panel.csv")
        command = ["Rscript", "-e", METAFOR, str(path), str(sparse).upper()]
        used, *values = map(float, subprocess.check_output(command, text=True).split())
    ours = estimate(data).results.variance_components["estimate"]
    np.testing.assert_allclose(ours, values, rtol=1e-3)
    return used


def main():
    small = panel(100, 8)
    own, what = seconds(lambda: estimate(small)), "100 areas by 8 years, with MSPE"
    report(what, own, "s")
    for sparse in (False, True) if shutil.which("Rscript") else ():
        ratio = metafor_seconds(small, sparse) / own
        against = f"The same, against `rma.mv`'s fit{' with `sparse=TRUE`' * sparse}"
        report(against, ratio, "times faster", at_least=None if sparse else 100)
    results = estimate(small).results
    bootstrap = seconds(lambda: results.mspe("bootstrap", rng=0, progress=False), 1)
    report("Its bootstrap MSPE, with 500 replicates", bootstrap, "s")
    tenth, counties = panel(314, 15), panel(3_143, 15)
    large = seconds(lambda: estimate(counties), 2)
    report("3,143 areas by 15 years, with MSPE", large, "s")
    peak = peak_megabytes(estimate, counties)
    report("Its peak memory, imports included", peak, "MB", at_most=500)
    report(
        "Its time over that of 314 areas",
        large / seconds(lambda: estimate(tenth)),
        "times",
        at_most=12,
    )
    nested = make_subareas(10_000).eval("region = region % 20")
    flat = seconds(lambda: subarea(nested).fit().get_prediction(), 2)
    report(f"{len(nested):,} subareas in 20 larger areas, with MSPE", flat, "s")
    mapped = make_panel(500, 8, overlap=[], gaps=0, space=0.6)
    dense = seconds(lambda: estimate(mapped, neighbors=ring(500)), 1)
    report("500 areas by 8 years with `neighbors=`, with MSPE", dense, "s")


if __name__ == "__main__":
    main()
