"""Replicate weights: those that come with a survey, and new ones made from its design."""

from typing import Any

import numpy as np
import pandas as pd

from saemodels.base.arrays import Floats, Seed
from saemodels.base.options import check_count, check_limit, choose
from saemodels.survey.sample import Survey, read_design
from saemodels.survey.variance import Design, Replicates, Stage


class ReplicateWeights:
    """Replicate weights, for the ``replicates`` option of the survey estimators.

    The variance is the sum, over replicates, of ``scale`` times the squared difference from the
    full-sample estimate.

    Parameters
    ----------
    columns : list of str, DataFrame or array
        Names of columns of the data, or the weights themselves with a column for each replicate.
        They are full weights, not factors of the sampling weights.
    method : {"bootstrap", "jackknife", "brr", "fay", "sdr"}, optional
        Sets the scale for R replicates: 1/R, (R - 1)/R, 1/R, 1/(R (1 - rho)^2) and, for
        successive differences, 4/R.
    rho : float, optional
        Fay's coefficient, which "fay" needs.
    scale : float or array, optional
        In place of ``method``: one number, or one for each replicate, as a stratified jackknife
        needs.
    """

    def __init__(
        self,
        columns: Any,
        *,
        method: str | None = None,
        rho: float | None = None,
        scale: Any = None,
    ) -> None:
        if np.ndim(columns) not in (1, 2) or (reps := np.shape(columns)[-1]) < 2:
            raise ValueError("columns must list the columns of at least two replicates.")
        if (method is None) == (scale is None):
            raise ValueError(
                "Pass either method= or scale=. The survey's documentation says how its "
                "replicates were made."
            )
        if method is not None:
            method = choose("method", method, ("bootstrap", "jackknife", "brr", "fay", "sdr"))
            scale = {"jackknife": reps - 1, "sdr": 4}.get(method, 1) / reps
        if (method == "fay") != (rho is not None) or not 0 <= (rho or 0) < 1:
            raise ValueError('rho goes with method="fay", which needs it: at least 0, below 1.')
        scale = np.asarray(scale, dtype=float) / (1 - (rho or 0)) ** 2
        if scale.shape not in ((), (reps,)) or not (np.isfinite(scale) & (scale > 0)).all():
            raise ValueError(f"scale must be one number above 0, or {reps} of them.")
        self.columns, self.scale = columns, np.broadcast_to(scale, reps).copy()

    def __repr__(self) -> str:
        return f"<ReplicateWeights of {len(self.scale):,} replicates>"


def read_replicates(given: Any, survey: Survey, weights: Floats) -> Replicates:
    """The replicates as factors of the weights."""
    if not isinstance(given, ReplicateWeights):
        raise TypeError(
            "replicates must say how they were made. "
            'Pass saemodels.survey.ReplicateWeights(columns, method="bootstrap") or the like.'
        )
    columns = given.columns
    if isinstance(columns, pd.DataFrame):
        columns = [values for _, values in columns.items()]
    elif np.ndim(columns) == 2:
        columns = np.transpose(columns)
    factors = np.column_stack([survey.weights(option, "replicates") for option in columns])
    survey.refuse(
        (weights == 0) & factors.any(axis=1),
        "A replicate has a weight where weights is 0",
        "Use the weights that the replicates were made from",
    )
    typical = np.median(factors.sum(axis=0))
    if not weights.sum() / 2 <= typical <= weights.sum() * 2:
        raise ValueError(
            f"The replicates sum to about {typical:,.6g}, and the weights to {weights.sum():,.6g}. "
            "Pass the weights that they belong to; if they are factors, multiply them by those."
        )
    factors /= np.where(weights > 0, weights, 1)[:, None]
    return Replicates(factors, given.scale)


def read_any_design(
    survey: Survey, weights: Any, strata: Any, clusters: Any, fpc: Any, lonely: str, replicates: Any
) -> tuple[Design, Floats]:
    """As `read_design`, with replicates if there are any."""
    if replicates is None:
        return read_design(survey, weights, strata, clusters, fpc, lonely)
    if fpc is not None:
        raise ValueError("Replicates carry their own finite population correction. Leave fpc out.")
    design, values = read_design(survey, weights, strata, clusters, None, lonely)
    return Design(design.stages, read_replicates(replicates, survey, values)), values


def replicate_weights(
    data: pd.DataFrame,
    *,
    weights: Any = None,
    strata: Any = None,
    clusters: Any = None,
    method: str = "bootstrap",
    reps: int | None = None,
    rng: Seed = None,
) -> ReplicateWeights:
    """Make replicate weights, taking the first-stage clusters as drawn with replacement.

    Parameters
    ----------
    data : DataFrame
    weights, strata, clusters : optional
        As in `direct`.
    method : {"bootstrap", "jackknife"}
        The bootstrap of Rao and Wu draws n - 1 of each stratum's n clusters. The jackknife leaves
        out one cluster at a time.
    reps : int, default 500
        For the bootstrap.
    rng : int or Generator, optional

    Returns
    -------
    ReplicateWeights
        Its ``columns`` is a DataFrame with the index of ``data``.
    """
    jackknife = choose("method", method, ("bootstrap", "jackknife")) == "jackknife"
    if jackknife and reps is not None:
        raise ValueError("The jackknife has one replicate for each cluster. Leave reps out.")
    survey = Survey(data)
    design, values = read_design(survey, weights, strata, clusters, None, "center")
    stage = design.stages[0]
    survey.refuse(
        (stage.drawn == 1)[stage.stratum][stage.unit],
        "The stratum has only one cluster",
        "Merge such strata with others",
    )
    reps = (
        len(stage.stratum) if jackknife else check_count("reps", 500 if reps is None else reps, 2)
    )
    megabytes = 8e-6 * reps * len(values)
    check_limit(
        "replicate_megabytes",
        megabytes,
        f"{reps:,} replicate weights need {megabytes:,.0f} MB",
        "Use a bootstrap with fewer reps",
    )
    drawn = stage.drawn[stage.stratum]
    if jackknife:
        same = stage.stratum[:, None] == stage.stratum
        factors, scale = np.where(same, drawn / (drawn - 1), 1.0), (drawn - 1) / drawn
        np.fill_diagonal(factors, 0)
    else:
        factors = (
            _resample(stage, reps, np.random.default_rng(rng)) * (drawn / (drawn - 1))[:, None]
        )
        scale = np.full(reps, 1 / reps)
    table = pd.DataFrame(survey.spread(factors[stage.unit] * values[:, None]), survey.frame.index)
    return ReplicateWeights(table.add_prefix("replicate_"), scale=scale)


def _resample(stage: Stage, reps: int, rng: np.random.Generator) -> Floats:
    """How often each unit is drawn in each replicate."""
    order = np.argsort(stage.stratum, kind="stable")
    starts = np.cumsum(stage.drawn) - stage.drawn
    slots = np.repeat(np.arange(len(starts)), stage.drawn - 1)
    picks = order[starts[slots] + rng.integers(stage.drawn[slots], size=(reps, len(slots)))]
    return np.column_stack([np.bincount(row, minlength=len(order)) for row in picks]).astype(float)
