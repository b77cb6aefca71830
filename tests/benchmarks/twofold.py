"""The fit with cluster effects against lme4's lmer: python -m tests.benchmarks.twofold"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import saemodels as sae
from saemodels.unit.kernels.mixed.twofold import MixedRegression
from tests.benchmarks.harness import report, seconds

# The least CPU time of the call alone, without starting R or reading the file.
LMER = """
if (!requireNamespace("lme4", quietly = TRUE)) quit(status = 3)
data <- as.matrix(read.table(commandArgs(TRUE)[1]))
area <- factor(data[, 1]); cluster <- factor(data[, 2]); y <- data[, 3]; x <- data[, -(1:3)]
times <- sapply(1:3, function(run) {
    time <- system.time(fit <<- lme4::lmer(y ~ 0 + x + (1 | area) + (1 | cluster)))
    time[["user.self"]] + time[["sys.self"]]
})
parts <- lme4::VarCorr(fit)
cat(min(times), parts$area[1], parts$cluster[1], sigma(fit)^2, lme4::fixef(fit))
"""


def lmer(table):
    """The time, the variances and the coefficients; None without R or lme4."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "survey.txt")
        script.write_text(LMER)
        np.savetxt(data, table)
        done = subprocess.run(["Rscript", script, data], capture_output=True, text=True)
    if done.returncode == 3:
        return None
    done.check_returncode()
    return np.array(done.stdout.split(), dtype=float)


def main():
    rng, cluster = np.random.default_rng(0), np.arange(2_000).repeat(10)
    area, count = cluster // 10, len(cluster)
    exog = np.column_stack([np.ones(count), rng.normal(size=(count, 9))])
    endog = exog @ np.linspace(1, 0, 10) + rng.normal(0, 0.55, count)
    endog += rng.normal(0, 0.15, 200)[area] + rng.normal(0, 0.2, 2_000)[cluster]
    what = "REML fit from arrays, 20,000 units in 2,000 clusters and 200 areas, 10 coefficients"
    if (peer := lmer(np.column_stack([area, cluster, endog, exog]))) is None:
        print(f"| {what} | not run: R or lme4 is not installed | |")
        return

    def fit():
        return sae.NestedErrorEBP(endog, exog, area=area, clusters=cluster).fit()

    found = fit()
    ours = [found.sigma2_u, found.sigma2_v, found.sigma2_e, *found.params]
    np.testing.assert_allclose(ours, peer[1:], rtol=1e-3, atol=1e-6)
    counts, unit = (np.bincount(area), np.bincount(cluster)), "times faster than `lmer`"
    alone = seconds(lambda: MixedRegression(exog, *counts).fit(endog[None], True), 10)
    report(f"{what}: the estimates", peer[0] / alone, unit, at_least=15)
    whole = "The whole call, with checks, standard errors and likelihoods"
    report(whole, peer[0] / seconds(fit, 10), unit, at_least=15)


if __name__ == "__main__":
    main()
