"""Replicate weights: those that come with a survey, and new ones made from its design."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.intake.columns import as_frame, describe
from saemodels.intake.kinds import Frame, PerRow
from saemodels.survey.centring import parent_weights
from saemodels.survey.sample import SurveyRecords, read_design
from saemodels.survey.variance import ReplicateFactors, SamplingDesign, Stage
from saemodels.tools.arrays import Floats, Ints, Seed
from saemodels.tools.messages import few
from saemodels.tools.options import check_limit, check_repeats, choose

_METHODS = ("bootstrap", "jackknife", "jk1", "jk2", "jkn", "brr", "fay", "sdr")


class ReplicateWeights:
    """Replicate weights, for the ``replicates`` option of the survey estimators.

    The variance is the sum, over replicates, of ``scale`` times the squared difference from the
    full-sample estimate. Negative weights are used as they are.

    Parameters
    ----------
    columns : list of str, DataFrame or array
        Names of columns of the data, or the weights themselves with a column for each replicate.
    method : {"bootstrap", "jackknife", "jk1", "jk2", "jkn", "brr", "fay", "sdr"}, optional
        Sets the scale for R replicates. It is 1/R for "bootstrap" and "brr"; (R - 1)/R for the
        unstratified "jackknife", or "jk1"; 1 for the paired "jk2"; (n - 1)/n for "jkn", in a
        stratum with n replicates; 1/(R (1 - rho)^2) for "fay"; and 4/R for successive
        differences, "sdr".
    rho : float, optional
        Fay's coefficient, which "fay" needs.
    scale : float or array, optional
        In place of ``method``: one number, or one for each replicate.
    strata : sequence, optional
        For "jkn", the stratum of each replicate. By default it is read from the weights, or from
        the estimator's ``strata``.
    weights : str, Series or array, optional
        The full-sample weights that the replicates belong to, if the estimator is given others,
        such as these times household size. The replicates then change in the same proportion.
    multipliers : bool, default False
        The columns are factors of the sampling weights, and not weights themselves.
    """

    def __init__(
        self,
        columns: Sequence[str] | Frame | ArrayLike,
        *,
        method: str | None = None,
        rho: float | None = None,
        scale: ArrayLike | None = None,
        strata: Sequence[str] | Sequence[int] | pd.Series | None = None,
        weights: PerRow | None = None,
        multipliers: bool = False,
    ) -> None:
        framed = isinstance(columns, Mapping) or hasattr(columns, "schema")
        table: Any = as_frame(columns, "columns") if framed else columns
        if np.ndim(table) not in (1, 2) or (reps := np.shape(table)[-1]) < 2:
            raise ValueError("columns must list the columns of at least two replicates.")
        if (method is None) == (scale is None):
            raise ValueError(
                "Pass either method= or scale=. The survey's documentation says how its "
                "replicates were made."
            )
        if multipliers and weights is not None:
            raise ValueError("Multipliers apply to any weights. Leave out weights=.")
        if method is not None:
            method = choose("method", method, _METHODS)
            scale = {"jackknife": reps - 1, "jk1": reps - 1, "jk2": reps, "sdr": 4}.get(method, 1)
            scale /= reps
        if (method == "fay") != (rho is not None) or not 0 <= (rho or 0) < 1:
            raise ValueError('rho goes with method="fay", which needs it: at least 0, below 1.')
        if strata is not None:
            if method != "jkn" or np.shape(strata) != (reps,) or pd.isna(list(strata)).any():
                raise ValueError(
                    f'strata goes with method="jkn", and lists the stratum of each of the {reps} '
                    "replicates. Pass a column of strata to the estimator instead."
                )
            scale = _stratified_scale(pd.factorize(pd.Series(list(strata)))[0])
        scale = np.asarray(scale, dtype=float) / (1 - (rho or 0)) ** 2
        valid = (np.isfinite(scale) & (scale >= 0)).all() and scale.any()
        if scale.shape not in ((), (reps,)) or not valid:
            raise ValueError(f"scale must be one number above 0, or {reps} of them, none negative.")
        self.columns, self.scale = table, np.broadcast_to(scale, reps).copy()
        if method == "jkn" and strata is None:
            self.scale[:] = np.nan
        self._method, self._weights, self._multipliers = method, weights, multipliers

    def __repr__(self) -> str:
        return f"<ReplicateWeights of {len(self.scale):,} replicates>"


def read_replicates(
    given: Any, survey: SurveyRecords, weights: Floats, stage: Stage
) -> ReplicateFactors:
    """The replicates as factors of the weights."""
    if not isinstance(given, ReplicateWeights):
        raise TypeError(
            "replicates must say how they were made. "
            'Pass saemodels.survey.ReplicateWeights(columns, method="bootstrap") or the like.'
        )
    factors = _read_columns(given.columns, survey, weights)
    counted = weights > 0
    if not given._multipliers:
        if given._weights is None:
            base = parent_weights(factors, weights, survey)
        else:
            base = survey.weights(given._weights, "weights of the replicates")
            remedy = "Give ReplicateWeights the full-sample weights that they were made from"
            survey.refuse(counted & (base == 0), "The replicates' own weight is 0", remedy)
        counted = base > 0
        factors /= np.where(counted, base, 1)[:, None]
    scale = given.scale
    if np.isnan(scale).any():
        scale = _jkn_scale(factors[counted], stage.stratum[stage.unit][counted])
    elif given._method in ("jackknife", "jk1"):
        shown = _shown_scale(factors[counted])
        if shown is not None and shown.min() < 0.95 * scale[0]:
            survey.tell(
                "Each replicate reweights one stratum only, so the unstratified jackknife has the "
                'wrong scale. Pass method="jkn", or "jk2" if there is one replicate for a stratum'
            )
    return ReplicateFactors(factors, scale)


def _read_columns(columns: Any, survey: SurveyRecords, weights: Floats) -> Floats:
    if isinstance(columns, pd.DataFrame):
        columns = [values for _, values in columns.items()]
    elif np.ndim(columns) == 2:
        columns = np.transpose(columns)
    elif len(set(columns)) < len(columns):
        repeats = pd.Index(columns)[pd.Index(columns).duplicated()]
        raise ValueError(f"The replicates list {few(repeats)} twice. Name each once.")
    table = np.empty((len(weights), len(columns)))
    for number, option in enumerate(columns):
        values = survey.numbers(option, "replicates")
        survey.refuse(
            np.isnan(values) & (weights > 0),
            f"{describe(option, 'replicates')} is missing",
            "Fill it in, with 0 for a row that the replicate leaves out",
        )
        table[:, number] = np.nan_to_num(values)
    return table


def _stratified_scale(stratum: Ints) -> Floats:
    return 1 - 1 / np.bincount(stratum)[stratum]


def _shown_scale(factors: Floats) -> Floats | None:
    """(n - 1)/n, if each replicate drops some rows, raises some by n/(n - 1) and keeps the rest."""
    raised = factors.max(axis=0, initial=1)
    if (raised < 1 + 1e-6).any():
        return None
    near = 0.01 * (raised - 1)
    plain = (factors == 0) | (np.abs(factors - 1) < near) | (raised - factors < near)
    return 1 / raised if plain.all() else None


def _jkn_scale(factors: Floats, stratum: Ints) -> Floats:
    dropped = factors == 0
    if (dropped.sum(axis=1) == 0).mean() >= 0.4 and factors.max() > 1.9:
        raise ValueError(
            'Many rows are in every replicate, as in a paired jackknife. Pass method="jk2", or '
            "give ReplicateWeights strata= or scale= from the survey's documentation."
        )
    if (shown := _shown_scale(factors)) is not None:
        return shown
    own = stratum[dropped.argmax(axis=0)]
    if stratum.any() and dropped.any(axis=0).all() and (stratum[:, None] == own)[dropped].all():
        return _stratified_scale(own)
    raise ValueError(
        'method="jkn" needs the stratum of each replicate, and these weights do not show it. Pass '
        "the estimator strata=, or give ReplicateWeights strata= or scale=, one for each replicate."
    )


def read_any_design(
    survey: SurveyRecords,
    weights: PerRow | None,
    strata: PerRow | None,
    clusters: PerRow | None,
    fpc: PerRow | None,
    lonely: str,
    replicates: Any,
) -> tuple[SamplingDesign, Floats]:
    """As `read_design`, with replicates if there are any."""
    if replicates is None:
        return read_design(survey, weights, strata, clusters, fpc, lonely)
    if fpc is not None:
        raise ValueError("Replicates carry their own finite population correction. Leave fpc out.")
    design, values = read_design(survey, weights, strata, clusters, None, lonely)
    if isinstance(replicates, ReplicateWeights):
        columns = replicates.columns
        names = list(columns) if isinstance(columns, pd.DataFrame) or np.ndim(columns) == 1 else []
        if isinstance(weights, str) and weights in names:
            raise ValueError(
                f"The replicates include the full-sample weights, {weights!r}. Leave them out."
            )
        if weights is None and replicates._weights is not None:
            values = survey.weights(replicates._weights)
    given = read_replicates(replicates, survey, values, design.stages[0])
    return SamplingDesign(design.stages, given), values


def replicate_weights(
    data: pd.DataFrame,
    *,
    weights: PerRow | None = None,
    strata: PerRow | None = None,
    clusters: PerRow | None = None,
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
    survey = SurveyRecords(data)
    design, values = read_design(survey, weights, strata, clusters, None, "center")
    stage = design.stages[0]
    survey.refuse(
        (stage.drawn == 1)[stage.stratum][stage.unit],
        "The stratum has only one cluster",
        "Merge such strata with others",
    )
    reps = (
        len(stage.stratum) if jackknife else check_repeats("reps", 500 if reps is None else reps, 2)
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
    full = pd.Series(survey.spread(values), survey.frame.index)
    return ReplicateWeights(table.add_prefix("replicate_"), scale=scale, weights=full)


def _resample(stage: Stage, reps: int, rng: np.random.Generator) -> Floats:
    """How often each unit is drawn in each replicate."""
    order = np.argsort(stage.stratum, kind="stable")
    starts = np.cumsum(stage.drawn) - stage.drawn
    slots = np.repeat(np.arange(len(starts)), stage.drawn - 1)
    picks = order[starts[slots] + rng.integers(stage.drawn[slots], size=(reps, len(slots)))]
    return np.column_stack([np.bincount(row, minlength=len(order)) for row in picks]).astype(float)
