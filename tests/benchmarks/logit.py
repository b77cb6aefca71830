"""The logit fit against lme4's glmer, and its bootstrap: python -m tests.benchmarks.logit"""

import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import saemodels as sae
from tests.benchmarks.harness import draw_seconds, report, seconds
from tests.studies.bayes_multidimensional import from_prior

FORMULA = "no_insurance ~ schooling + zone + members + age + assets"
# The CPU time of the call alone, without starting R or reading the file.
GLMER = """
if (!requireNamespace("lme4", quietly = TRUE)) quit(status = 3)
options <- commandArgs(TRUE)
survey <- read.csv(options[1])
time <- system.time(fit <- lme4::glmer(
    as.formula(options[2]), survey, binomial, nAGQ = as.integer(options[3])
))
cat(time[["user.self"]] + time[["sys.self"]], lme4::VarCorr(fit)$area[1], lme4::fixef(fit))
"""


def glmer(survey, nodes):
    """The time, the variance and the coefficients; None without R or lme4."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "fit.R"), Path(folder, "survey.csv")
        script.write_text(GLMER)
        survey.to_csv(data)
        command = ["Rscript", script, data, f"{FORMULA} + (1 | area)", str(nodes)]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode == 3:
        return None
    done.check_returncode()
    return np.array(done.stdout.split(), dtype=float)


def fit(survey, nodes=11, **options):
    return sae.LogitEBP(FORMULA, survey, area="area", nodes=nodes, **options).fit()


def main():
    warnings.simplefilter("ignore", sae.SAEWarning)
    country = sae.datasets.make_country(households=200_000, areas=100, sample=5000)
    survey = country.survey
    for nodes in (1, 11, 25):
        what = f"Logit fit, {len(survey):,} units, 6 coefficients, `nodes={nodes}`"
        if (peer := glmer(survey, nodes)) is None:
            print(f"| {what} | not run: R or lme4 is not installed | |")
            continue
        results = fit(survey, nodes)
        np.testing.assert_allclose(results.sigma2_u, peer[1], rtol=5e-3)
        np.testing.assert_allclose(np.sort(results.params), np.sort(peer[2:]), atol=5e-3)
        ours = seconds(lambda nodes=nodes: fit(survey, nodes))
        report(what, peer[0] / ours, "times faster than `glmer`", at_least=1)
    bootstrap(country)
    deprivations()


def bootstrap(country):
    results = fit(country.survey, population=country.census)
    time = seconds(lambda: results.mspe("bootstrap", reps=200, rng=0, progress=False), 2)
    what = "Logit bootstrap MSPE with its 200 refits, 200,000 census units"
    report(what, time / draw_seconds() / 200_000 / 200, "draws per unit and replicate", at_most=4)


def deprivations():
    times = []
    for count in (6, 24):
        data, options, _ = from_prior(np.random.default_rng(0), count, units=5000, prior=False)
        results = sae.MultidimensionalEBP(*data, **options).fit()
        times.append(seconds(partial(results.mspe, "bootstrap", reps=20, rng=0, progress=False), 2))
    report(
        "Multidimensional MSPE, 24 predicted deprivations", times[1] / times[0], "times that of 6"
    )


if __name__ == "__main__":
    main()
