"""How often subtotals are found by their sums, and how often chance is taken for them."""

import numpy as np
import pandas as pd

from saemodels.intake.subtotals import find_subtotals
from saemodels.spree.inputs.total_rows import CERTAIN


def random_table(rng, areas):
    """Counts of any size, whose rows are alike or unalike, and sometimes rounded."""
    width, size = rng.integers(2, 7), 10 ** rng.uniform(1, 5)
    sizes = size * rng.lognormal(0, rng.uniform(0.1, 1.2), (areas, 1))
    shares = rng.dirichlet(np.ones(width) * 2) * rng.lognormal(
        0, rng.uniform(0, 0.6), (areas, width)
    )
    return rng.poisson(sizes * shares).astype(float)


def simulate(tables=20_000, seed=1):
    rng, alarms, found = np.random.default_rng(seed), [], []
    for _ in range(tables):
        unit = rng.choice([1, 1, 10])
        table = np.round(random_table(rng, int(3 * 70 ** rng.random())) / unit)
        chances = [m.chance for values in (table, table.T) for m in find_subtotals(values)]
        alarms.append((bool(chances), min(chances, default=1) < CERTAIN))
    for _ in range(tables // 10):
        groups, members = rng.integers(2, 8, 2)
        parts = random_table(rng, groups * members).reshape(groups, members, -1)
        sheet = np.concatenate([parts, parts.sum(axis=1, keepdims=True)], axis=1)
        matches = find_subtotals(np.concatenate(sheet))
        totals = set(range(members, groups * (members + 1), members + 1))
        dropped = {m.row for m in matches if m.chance < CERTAIN}
        if np.median(parts) >= 100:
            found.append((bool(matches), dropped == totals))
    shares = {"no totals": np.mean(alarms, axis=0), "subtotals": np.mean(found, axis=0)}
    return pd.DataFrame(shares, ["warned", "left out"]).T


if __name__ == "__main__":
    print(simulate())
