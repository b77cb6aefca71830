"""The bootstrap's short cuts against full simulation: ``python -m tests.studies.unit_short_cuts``.

Both bootstraps have one seed, and so the same surveys, refits and area effects. The full one draws
every unit of the census, predicts each unit with the exact formulas, and simulates each replicate's
Gini and quantiles. Intervals come from one half of the replicates of either bootstrap, and are
judged on the other half of the full one. Figures are means over the areas.
"""

import contextlib
import sys
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pandas as pd

import saemodels as sae
from saemodels.tools.messages import silenced
from saemodels.unit import census_pass
from saemodels.unit.kernels import linear_law
from saemodels.unit.kernels.linear_law import LinearLaw
from saemodels.unit.linear.engine import LinearEngine
from saemodels.unit.predictor import UnitPredictor

EXACT = ["mean", "headcount", "poverty_gap"]
SIMULATED = ["gini", "median", "quantile_10", "quintile_share"]


@dataclass(frozen=True)
class Setting:
    """``poor`` is the share below the line. A fifth of the areas have no sample."""

    size: int = 200
    sample: int = 20
    areas: int = 40
    poor: float = 0.25
    sd_area: float = 0.15
    sd_cluster: float = 0
    sd_unit: float = 0.5
    df: float = np.inf
    model: dict = field(default_factory=dict)
    request: dict = field(default_factory=dict)


PEOPLE = {"population_weights": "people"}
CLUSTERS, BOX_COX = {"clusters": "cluster"}, {"transform": "box-cox"}
RECOMMENDED = CLUSTERS | {"link_clusters": True, "errors": "empirical"}
SETTINGS = {
    "Areas of 20": Setting(size=20, sample=5),
    "Areas of 20, a quarter observed": Setting(size=20, sample=5, model={"unit_id": "id"}),
    "Areas of 200": Setting(),
    "1% poor, areas of 200": Setting(poor=0.01),
    "1% poor, areas of 1,000 with samples of 200": Setting(1000, 200, 20, poor=0.01),
    "8% poor, areas of 1,000 with samples of 200": Setting(1000, 200, 20, poor=0.08),
    "Heavy tail: log-normal with deviation 1.2": Setting(sd_unit=1.2),
    "The same, areas of 600 with samples of 150": Setting(600, 150, 20, sd_unit=1.2),
    "Heavy tail: empirical errors from t(5)": Setting(100, df=5, model={"errors": "empirical"}),
    "Population weights, log-normal": Setting(request=PEOPLE),
    "A quarter poor, by each household's own line": Setting(request={"poverty_line": "line"}),
    "Box-Cox": Setting(size=100, model=BOX_COX),
    "Clusters of 20, not linked": Setting(sd_cluster=0.25, model=CLUSTERS),
    "1% poor, with population weights": Setting(poor=0.01, request=PEOPLE),
    "2% poor, clusters not linked": Setting(poor=0.02, sd_cluster=0.25, model=CLUSTERS),
    "2% poor, 40 clusters not linked": Setting(800, 100, 20, 0.02, sd_cluster=0.25, model=CLUSTERS),
    "Recommended call, clusters of 20": Setting(100, sd_cluster=0.25, model=RECOMMENDED),
    "The same under Box-Cox": Setting(100, sd_cluster=0.25, model=RECOMMENDED | BOX_COX),
    "The same with each household's own line": Setting(
        100, sd_cluster=0.25, model=RECOMMENDED, request={"poverty_line": "line"}
    ),
}


def build(setting, seed):
    """The fit and its poverty line. The survey takes a quarter of some clusters of 20."""
    rng, count = np.random.default_rng(seed), setting.areas * setting.size
    row = np.arange(count)
    area, cluster = row // setting.size, row // 20
    x = rng.normal(size=(2, count)) + rng.normal(0, 0.3, (2, setting.areas))[:, area]
    errors = rng.normal(size=count) if np.isinf(setting.df) else rng.standard_t(setting.df, count)
    logs = 6 + 0.3 * x[0] + 0.3 * (x[1] > 0) + setting.sd_unit * errors / errors.std()
    logs += rng.normal(0, setting.sd_area, setting.areas)[area]
    logs += rng.normal(0, setting.sd_cluster, cluster[-1] + 1)[cluster]
    line = np.exp(np.quantile(logs, setting.poor))
    census = pd.DataFrame({"id": row, "area": area, "cluster": cluster, "x": x[0], "d": x[1] > 0})
    census["people"], census["line"] = (
        rng.lognormal(size=count),
        line * rng.lognormal(0, 0.2, count),
    )
    taken = (row % 4 == 0) & (row % setting.size < 4 * setting.sample) & (area % 5 > 0)
    survey = census.assign(income=np.exp(logs))[taken]
    options = {"area": "area", "population": census, "transform": "log"} | setting.model
    with silenced(sae.BoundaryWarning):
        return sae.NestedErrorEBP("income ~ x + d", survey, **options).fit(), line


class EveryUnit(LinearLaw):
    by_cell = False


@contextlib.contextmanager
def in_full():
    truth = LinearEngine.truth

    def of_every_unit(*args):
        law = truth(*args)
        return EveryUnit(law.at, law.errors, law.transform, law.table)

    with (
        mock.patch.object(LinearEngine, "truth", of_every_unit),
        mock.patch.object(LinearLaw, "rough", lambda law: law),
        mock.patch.object(LinearLaw, "approximates", False),
        mock.patch.object(linear_law, "CELL_WIDTH", 1e-4),
    ):
        yield


def bootstrap(results, **request):
    """The errors and the pivots, as (replicates, areas, indicators)."""
    blocks, make = [], UnitPredictor._draws

    def recorded(*args):
        blocks.append(make(*args))
        return blocks[-1]

    # With all replicates in one task, both bootstraps draw the same units for the Gini.
    with (
        mock.patch.object(UnitPredictor, "_draws", recorded),
        mock.patch.object(census_pass, "TASK_VALUES", 2**40),
    ):
        results.get_prediction(mspe="bootstrap", misfit="ignore", progress=False, **request)
    errors = [block.truth - block.estimate for block in blocks]
    pivots = [(b.working.truth - b.working.centre) / b.working.spread for b in blocks]
    return np.concatenate(errors), np.concatenate(pivots)


def covered(made, judged):
    """Whether the normal and the bootstrap interval cover, in each replicate of ``judged``."""
    found = []
    for own, other in (
        (slice(0, None, 2), slice(1, None, 2)),
        (slice(1, None, 2), slice(0, None, 2)),
    ):
        reach = 1.96 * np.sqrt(np.mean(made[0][own] ** 2, axis=0))
        low, high = np.quantile(made[1][own], [0.025, 0.975], axis=0, method="weibull")
        errors, pivots = (values[other] for values in judged)
        found.append([np.abs(errors) <= reach, (low <= pivots) & (pivots <= high)])
    return np.mean(found, axis=(0, 2))


def compare(setting, indicators, replicates, seed=1):
    """The change in the MSPE in percent, and in coverage in points, with standard errors.

    ``replicates`` counts those of all areas together.
    """
    results, line = build(setting, seed)
    request = {"indicators": indicators, "poverty_line": line, "rng": seed} | setting.request
    request["reps"] = replicates // setting.areas // 2 * 2
    if indicators != EXACT:
        # With few draws, the comparison would be of two Monte Carlo errors.
        request["draws"] = 400
    short = bootstrap(results, **request)
    with in_full():
        full = bootstrap(results, **request)
    ratios = np.mean(short[0] ** 2, axis=0) / np.mean(full[0] ** 2, axis=0)
    changes = 100 * np.array([ratios - 1, *(covered(short, full) - covered(full, full))])
    table = pd.DataFrame(changes.mean(axis=1).T, indicators, ["mspe", "normal", "bootstrap"])
    errors = changes.std(axis=1, ddof=1).T / np.sqrt(setting.areas)
    return table.join(pd.DataFrame(errors, indicators, table.columns + "_se"))


def report(indicators, replicates, names):
    """A Markdown table of the largest change among the indicators, with its standard error."""
    print("| Setting | MSPE, % | Normal interval | Bootstrap interval |\n|---|---|---|---|")
    for name in names:
        table, cells = compare(SETTINGS[name], indicators, replicates), []
        for figure in ("mspe", "normal", "bootstrap"):
            row = table.loc[table[figure].abs().idxmax()]
            cells.append(f"{row[figure]:+.2f} ({row[f'{figure}_se']:.2f})")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if "simulated" not in sys.argv:
        report(EXACT, 160_000, SETTINGS)
    if "exact" not in sys.argv:
        without_line = [name for name in SETTINGS if "poor" not in name and "line" not in name]
        report(SIMULATED, 6_000, without_line)
