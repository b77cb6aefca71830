"""The entry point: check the options, search, and rank."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from saemodels.area.model import FayHerriot
from saemodels.base.model import RegressionModel, read_method
from saemodels.selection.checks import check_model
from saemodels.selection.results import Ranking, SelectionResults
from saemodels.selection.scoring import CRITERIA, TUNABLE, AreaScorer, Scorer, scorer_class
from saemodels.selection.search import Walk, all_subsets, stepwise
from saemodels.selection.terms import Terms, candidate_terms, named_terms
from saemodels.tools.arrays import Bools, Floats, Seed
from saemodels.tools.messages import ConvergenceWarning, few, warn
from saemodels.tools.options import check_limit, check_positive, choose
from saemodels.tools.workers import Run

_SEARCHES = ("all", "stepwise", "forward", "backward")
_EFFECTS = {"keep": [True], "select": [True, False], "drop": [False]}


def select(
    model: RegressionModel,
    criterion: str | None = None,
    *,
    search: str = "all",
    candidates: Iterable[str | Iterable[str]] | None = None,
    keep: str | Iterable[str] = (),
    area_effect: str = "keep",
    penalty: float | None = None,
    method: str | None = None,
    reps: int | None = None,
    rng: Seed = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> SelectionResults:
    """Choose among the terms of a full model.

    A factor stays whole, an interaction keeps those of its parts that the full model has, and
    the intercept stays. Every candidate has the full model's rows, transform and options.

    Parameters
    ----------
    model : FayHerriot or NestedErrorEBP
        The full model, not yet fitted. It is assumed to leave out nothing that matters.
    criterion : str, optional
        The default is "wise" for an area-level model, and "bic" for a unit-level one.
        "aic", "bic", "kic" or "penalized", by maximum likelihood. For Fay-Herriot also "wise",
        "wise-resampled", "wise-literal", "caic", "fence", "moment" and "out-of-resample".
    search : {"all", "stepwise", "forward", "backward"}, default "all"
        "stepwise" adds and drops one term at a time, once from the full model and once from the
        smallest. "all" is refused past ``saemodels.limits.candidate_models``.
    candidates : list, optional
        Compare just these, each a formula or a list of term names.
    keep : str or list of str, optional
        Terms that are in every candidate of a search.
    area_effect : {"keep", "select", "drop"}, default "keep"
        "select" compares Fay-Herriot candidates with and without the area effect.
    penalty : float, optional
        The scale tau of the WiSE criteria, or the charge for each parameter of "penalized". The
        default is 2 log(observations), and half of that for "wise-literal".
    method : str, optional
        How to fit the chosen model. The default is that of its ``fit``.
    reps : int, optional
        Draws, for the criteria that resample: 200 for WiSE's, and 100 for the others.
    rng : int or numpy.random.Generator, optional
        One seed gives one result, for any ``n_jobs``.
    n_jobs : int, default 1
        Workers; -1 uses all cores.
    progress : bool, optional
        Show a progress bar. By default it appears on long runs only.

    Returns
    -------
    SelectionResults

    Examples
    --------
    >>> import saemodels as sae
    >>> milk = sae.datasets.load_milk()
    >>> full = sae.FayHerriot("spending ~ C(region) + n", milk, sampling_var="variance")
    >>> sae.selection.select(full, "bic").selected
    ['C(region)']
    """
    check_model(model)
    if criterion is None:
        criterion = "wise" if isinstance(model, FayHerriot) else "bic"
    criterion = choose("criterion", criterion, CRITERIA)
    search = choose("search", search, _SEARCHES)
    area_effect = choose("area_effect", area_effect, _EFFECTS)
    effects, method = _EFFECTS[area_effect], read_method(model, method)
    penalty = _read_penalty(penalty, criterion, len(model.exog))
    reps = (CRITERIA[criterion] or 2) if reps is None else reps
    run = Run.from_options(reps, rng, n_jobs, progress)
    if criterion == "fence" and search != "all":
        raise ValueError(
            "The fence compares all its candidates at once, so it has no steps. "
            'Use search="all" or candidates=, or another criterion.'
        )
    forced = named_terms(model, () if keep is None else keep, "keep")
    if candidates is None:
        terms = Terms(model)
        kept = terms.flags(forced, "keep") | terms.intercept
        kept |= terms.within[kept].any(axis=0)
        rows = all_subsets(terms.within, kept, len(effects)) if search == "all" else kept[None]
    elif forced or search != "all":
        raise ValueError("candidates= are compared as given, so leave out keep= and search=.")
    else:
        terms, rows = _read_candidates(model, candidates, len(effects))
        kept, search = rows.all(axis=0), "candidates"

    path: Walk = []
    scorer = scorer_class(model, criterion, effects)(terms, criterion, effects, run, penalty, kept)
    for row in rows if candidates is not None else ():
        scorer.columns.check(row, terms.build(row, scorer.model))
    if search in ("all", "candidates"):
        scores = scorer(rows)
    else:
        rows, scores, path = stepwise(scorer, terms.within, kept, search)

    settings: dict[str, Any] = {"criterion": criterion, "search": search}
    settings |= {"area_effect": area_effect, "method": method}
    if forced:
        settings["keep"] = terms.selected(kept)
    if penalty is not None:
        settings["penalty"] = penalty
    if CRITERIA[criterion]:
        settings |= {"reps": run.reps, "rng": run.seed}
    ranking = _rank(scorer, rows, scores)
    notes = scorer.notes
    if ranking.fence is not None:
        settings["threshold"] = ranking.fence.threshold
        notes += filter(None, [ranking.fence.note])
    if scorer.unconverged:
        notes.append(f"These fits did not converge: {few(scorer.unconverged)}.")
        warn(f"{notes[-1]} Their scores may be too high.", ConvergenceWarning)
    return SelectionResults(terms, ranking, path, settings, notes)


def _read_penalty(penalty: float | None, criterion: str, observations: int) -> float | None:
    if criterion in TUNABLE:
        default = TUNABLE[criterion] * float(np.log(observations))
        return default if penalty is None else check_positive("penalty", penalty)
    if penalty is not None:
        raise ValueError(
            f"criterion={criterion!r} has no penalty to set. These have: {', '.join(TUNABLE)}."
        )
    return None


def _read_candidates(
    model: RegressionModel, candidates: Iterable[str | Iterable[str]], variants: int
) -> tuple[Terms, Bools]:
    listed = [] if isinstance(candidates, str) or not np.iterable(candidates) else list(candidates)
    if not listed:
        raise ValueError("candidates= takes a list of formulas, such as ['y ~ a', 'y ~ a + b'].")
    count = len(listed) * variants
    remedy = 'List fewer, use search="stepwise"'
    check_limit("candidate_models", count, f"There are {count:,} candidates", remedy)
    parsed = [candidate_terms(model, candidate) for candidate in listed]
    terms = Terms(model, (factors for candidate in parsed for factors in candidate))
    rows = [terms.flags(candidate, "A candidate") for candidate in parsed]
    return terms, np.array(list({row.tobytes(): row for row in rows}.values()))


def _rank(scorer: Scorer, rows: Bools, scores: Floats) -> Ranking:
    """Best first. A tie goes to the smaller model."""
    variants, scores = len(scorer.effects), scores.ravel()
    effects = np.tile(scorer.effects, len(rows))
    widths = np.repeat(scorer.columns.masks(rows).sum(axis=1), variants)
    sizes, fence = widths + effects, None
    order = np.lexsort((sizes, scores))
    if isinstance(scorer, AreaScorer) and scorer.criterion == "fence":
        fence = scorer.fence(rows, scores, sizes)
        inside = scores <= fence.threshold
        order = np.lexsort((scores, sizes * inside, ~inside))
    return Ranking(rows[order // variants], effects[order], widths[order], scores[order], fence)
