"""Hall and Maiti's intervals: each area's bootstrap interval from the fit that leaves it out."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from saemodels.area.fit import AreaFit
from saemodels.area.mspe import indispensable
from saemodels.area.refits import pivot_spread, refits
from saemodels.prediction.pipeline import pivot_quantiles
from saemodels.tools.arrays import Floats
from saemodels.tools.workers import Run

if TYPE_CHECKING:
    from saemodels.area.model import FayHerriot


def synthetic_ends(model: "FayHerriot", fit: AreaFit, rows: Any, alpha: float, run: Run) -> Floats:
    """The two ends for all areas, on the model's scale. Only ``rows`` are computed."""
    endog, wanted = model._data(), np.zeros(len(model.areas), dtype=bool)
    wanted[rows] = True
    wanted &= ~model.known
    ends = np.full((2, len(wanted)), np.nan)
    if (unsampled := wanted & ~model.in_sample).any():
        ends[:, unsampled] = _pivot_ends(model, fit, endog, unsampled, alpha, run, 0)
    possible = ~model.areas.isin(indispensable(model))
    tasks = np.flatnonzero((wanted & possible)[model.in_sample]).tolist()
    sampled, keys = np.flatnonzero(model.in_sample), model._sampled_order.tolist()
    alone = dataclasses.replace(run, n_jobs=1, progress=False)

    def leave_out(position: int) -> Floats:
        rest, others = model._without(position), np.delete(endog, position)
        refit = rest._estimate(others, fit.method)
        return _pivot_ends(
            rest, refit, others, sampled[[position]], alpha, alone, 1, keys[position]
        )

    found = run.map(leave_out, tasks, "synthetic", "processes")
    for position, pair in zip(tasks, found, strict=True):
        ends[:, sampled[position]] = pair[:, 0]
    return ends


def _pivot_ends(
    model: "FayHerriot", fit: AreaFit, endog: Floats, areas: Any, alpha: float, run: Run, *key: int
) -> Floats:
    prediction = model.predict_areas(fit, endog)
    centre, spread = prediction.mean[areas], pivot_spread(model, fit, prediction)[areas]
    run.check_memory(len(centre))
    pivots = [
        (block.truth[:, areas] - block.mean[:, areas]) / block.spread[:, areas]
        for block in refits(model, fit, run, *key)
    ]
    quantiles = pivot_quantiles(np.sort(np.concatenate(pivots).T), alpha, shortest=False)
    return centre + np.array(quantiles) * spread
