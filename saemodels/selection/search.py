"""Which candidates are scored: all that respect the interactions, or those on stepwise walks."""

from collections.abc import Callable

import numpy as np

from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.options import check_limit, limits

#: From rows of terms to scores, with a column for each treatment of the area effect.
Score = Callable[[Bools], Floats]
#: The rows of terms along a walk, with their scores.
Walk = list[tuple[Bools, float]]


def all_subsets(within: Bools, kept: Bools, variants: int) -> Bools:
    """Every candidate with the kept terms, and with the parts of each of its interactions."""
    free = np.flatnonzero(~kept)
    rows = kept[None].copy()
    for term in free[np.argsort(within[free].sum(axis=1), kind="stable")]:
        if len(rows) * variants > limits.candidate_models:
            break
        extended = rows[rows[:, within[term]].all(axis=1)]
        extended[:, term] = True
        rows = np.concatenate([rows, extended])
    count = f"{variants * 2 ** len(free):,}" if len(free) < 60 else f"2^{len(free)}"
    check_limit(
        "candidate_models",
        len(rows) * variants,
        f"{len(free)} free terms give {'up to ' * bool(within[:, free].any())}{count} candidates",
        'Use search="stepwise", fix some terms with keep=',
    )
    return rows


def stepwise(score: Score, within: Bools, kept: Bools, search: str) -> tuple[Bools, Floats, Walk]:
    """Take the best single move until none helps. "stepwise" walks both ways from both ends.

    It returns every candidate that was scored, the scores, and the best walk.
    """
    seen: dict[bytes, tuple[Bools, Floats]] = {}

    def best_scores(rows: Bools) -> list[float]:
        new = rows[[row.tobytes() not in seen for row in rows]]
        if len(new):
            seen.update((r.tobytes(), (r, s)) for r, s in zip(new, score(new), strict=True))
        return [float(seen[row.tobytes()][1].min()) for row in rows]

    def walk(row: Bools) -> Walk:
        path: Walk = []
        while True:
            drops = row & ~kept & ~within[row].any(axis=0) & (search != "forward")
            adds = ~row & ~within[:, ~row].any(axis=1) & (search != "backward")
            moves = np.eye(len(row), dtype=bool)
            # In this order, a tie goes to the smaller model.
            rows = np.concatenate([row ^ moves[drops], [row], row ^ moves[adds]])
            scores, stay = best_scores(rows), int(drops.sum())
            path.append((row, scores[stay]))
            if (best := int(np.argmin(scores))) == stay:
                return path
            row = rows[best]

    starts = {"forward": [kept], "backward": [kept | True], "stepwise": [kept | True, kept]}
    path = min(map(walk, starts[search]), key=lambda path: path[-1][1])
    rows, scores = map(np.array, zip(*seen.values(), strict=True))
    return rows, scores, path
