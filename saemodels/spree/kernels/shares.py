"""What a noisy current source tells of the true shares of one region's areas.

An area's log share has moved from the census's by a normal change, whose variance is the region's
own and unknown. The source sees that change with a normal error of known variance.
"""

import numpy as np

from saemodels.tools.arrays import Floats

_GRID_POINTS = 200


def plausible_changes(seen: Floats, noise: Floats, reps: int, rng: np.random.Generator) -> Floats:
    """Posterior draws of the changes, up to a constant, as (replicates, areas).

    The prior is uniform on the share of the seen variance that is real.
    """
    typical = noise.mean()
    grid = np.geomspace(1e-3 * typical, 1e3 * max(typical, np.var(seen)), _GRID_POINTS)
    precision = 1 / (grid[:, None] + noise)
    total = precision.sum(axis=1)
    level = precision @ seen / total
    squares = (precision * (seen - level[:, None]) ** 2).sum(axis=1)
    logs = (np.log(precision).sum(axis=1) - np.log(total) - squares) / 2
    logs += np.log(grid) - 2 * np.log(grid + typical)
    chances = np.exp(logs - logs.max()).cumsum()
    # Few replicates serve when they come in opposite pairs, with exactly the right variance.
    pairs = reps // 2
    at = np.tile(np.searchsorted(chances, chances[-1] * (np.arange(pairs) + 0.5) / pairs), 2)
    normal = rng.standard_normal((pairs, len(seen) + 1))
    normal = np.vstack([normal, -normal]) / np.sqrt((normal**2).mean(axis=0))
    levels = level[at, None] + normal[:, :1] / np.sqrt(total[at, None])
    real = grid[at, None] * precision[at]
    return real * (seen - levels) + np.sqrt(real * noise) * normal[:, 1:]
