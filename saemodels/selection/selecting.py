"""The entry point: check the options, search, and rank."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from saemodels.area.model import FayHerriot
from saemodels.base.model import RegressionModel, read_method
from saemodels.selection.checks import SIMULATION_HOOKS, check_model, is_plain, overridden
from saemodels.selection.lasso.search import LassoPath, draw_folds, lasso_path
from saemodels.selection.results import Ranking, SelectionResults
from saemodels.selection.scoring import (
    BY_LIKELIHOOD,
    CRITERIA,
    ON_THE_PLAIN_MODEL,
    TUNABLE,
    AreaScorer,
    FitScorer,
    Scorer,
)
from saemodels.selection.search import Walk, all_subsets, stepwise
from saemodels.selection.terms import Terms, candidate_terms, named_terms
from saemodels.selection.units.scoring import UnitFenceScorer, UnitScorer, UnitWiseScorer
from saemodels.selection.units.transforms import Transforms, choose_transform
from saemodels.tools.arrays import Bools, Floats, Seed
from saemodels.tools.messages import ConvergenceWarning, few, warn
from saemodels.tools.options import check_count, check_limit, check_positive, choose
from saemodels.tools.workers import Run
from saemodels.unit.model import NestedErrorEBP

_SEARCHES = ("all", "stepwise", "forward", "backward", "lasso")
_FOLDS = 10
_OF_UNITS: dict[str, type[Scorer]] = {
    "wise": UnitWiseScorer,
    "wise-resampled": UnitWiseScorer,
    "fence": UnitFenceScorer,
}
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
    folds: int | None = None,
    transforms: Transforms | None = None,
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
        Both take "wise", "wise-resampled", "fence", "lasso" (cross-validated by whole areas),
        and by maximum likelihood "aic", "bic", "kic" and "penalized". Fay-Herriot also takes
        "wise-literal", "caic", "moment" and "out-of-resample".
    search : {"all", "stepwise", "forward", "backward", "lasso"}, default "all"
        "stepwise" adds and drops one term at a time, once from the full model and once from the
        smallest. "lasso" scores the candidates on the lasso's path, as that criterion always
        does. "all" is refused past ``saemodels.limits.candidate_models``.
    candidates : list, optional
        Compare just these, each a formula or a list of term names.
    keep : str or list of str, optional
        Terms that are in every candidate of a search.
    area_effect : {"keep", "select", "drop"}, default "keep"
        "select" compares Fay-Herriot candidates with and without the area effect.
    penalty : float, optional
        The scale tau of the WiSE criteria, or the charge for each parameter of "penalized". The
        default is 2 log(observations), and half of that for "wise-literal".
    folds : int, optional
        For ``criterion="lasso"``, how many groups of whole areas are left out in turn. The default
        is 10, or the number of areas if that is less.
    transforms : "all" or list, optional
        For a unit-level model, first choose among these as `compare_transforms` does, and then
        choose the terms on that scale.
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
    search = _read_search(search, criterion, candidates is not None, effects)
    folds = _read_folds(folds, criterion, model)
    scorer_type = _scorer_type(model, criterion, effects)
    forced = named_terms(model, () if keep is None else keep, "keep")
    if candidates is not None and (forced or search != "all"):
        raise ValueError("candidates= are compared as given, so leave out keep= and search=.")
    scales = None
    if transforms is not None:
        model, scales = choose_transform(model, transforms)
    if candidates is None:
        terms = Terms(model)
        kept = terms.flags(forced, "keep") | terms.intercept
        kept |= terms.within[kept].any(axis=0)
        rows = all_subsets(terms.within, kept, len(effects)) if search == "all" else kept[None]
    else:
        terms, rows = _read_candidates(model, candidates, len(effects))
        kept, search = rows.all(axis=0), "candidates"

    path: Walk = []
    lasso, scorer = None, scorer_type(terms, criterion, effects, run, penalty, kept)
    for row in rows if candidates is not None else ():
        scorer.columns.check(row, terms.build(row, scorer.model))
    if search == "lasso":
        held = scorer.held_for_lasso()
        of_rows = None if folds is None else draw_folds(held, folds, run.stream(0))
        lasso = lasso_path(held, scorer.columns, kept, of_rows)
        rows = lasso.candidates()[0]
        scores = scorer(rows) if folds is None else lasso.scores()
    elif search in ("all", "candidates"):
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
    if folds is not None:
        settings |= {"folds": folds, "rng": run.seed}
    ranking = _rank(scorer, rows, scores, lasso)
    notes = scorer.notes
    if scales is not None:
        settings["transform"] = scales.index[0]
        notes.append(f"The transform was chosen on the full model, from {few(scales.index, 10)}.")
    if ranking.fence is not None:
        settings["threshold"] = ranking.fence.threshold
        notes += filter(None, [ranking.fence.note])
    if lasso is not None and not lasso.converged:
        notes.append("The lasso did not converge at every penalty. Check variance_inflation.")
        warn(notes[-1], ConvergenceWarning)
    if scorer.unconverged:
        notes.append(f"These fits did not converge: {few(scorer.unconverged)}.")
        warn(f"{notes[-1]} Their scores may be too high.", ConvergenceWarning)
    return SelectionResults(terms, ranking, path, settings, notes, lasso, scales)


def _read_search(search: str, criterion: str, listed: bool, effects: list[bool]) -> str:
    if criterion == "fence" and search not in ("all", "lasso"):
        raise ValueError(
            "The fence compares all its candidates at once, so it has no steps. "
            'Use search="all", search="lasso" or candidates=, or another criterion.'
        )
    if criterion != "lasso":
        return search
    if listed or search not in ("all", "lasso"):
        raise ValueError(
            'criterion="lasso" takes its candidates from its own path, so leave out search= and '
            "candidates=."
        )
    if len(effects) > 1:
        raise ValueError(
            'criterion="lasso" cannot judge the area effect, which is unknown in an area that is '
            'left out. Use search="lasso" with another criterion.'
        )
    return "lasso"


def _read_folds(folds: int | None, criterion: str, model: RegressionModel) -> int | None:
    if criterion != "lasso":
        if folds is not None:
            raise ValueError(f'folds= goes with criterion="lasso", not {criterion!r}.')
        return None
    areas = len(model.areas if isinstance(model, NestedErrorEBP) else model.exog)
    folds = min(_FOLDS, areas) if folds is None else check_count("folds", folds, least=2)
    if folds > areas:
        raise ValueError(
            f"folds={folds} is more than the {areas} sampled areas, and a fold holds whole areas. "
            f"Use at most {areas}."
        )
    return folds


def _scorer_type(model: RegressionModel, criterion: str, effects: list[bool]) -> type[Scorer]:
    """The quickest that passes over none of the model's hooks."""
    name, by_area = type(model).__name__, isinstance(model, FayHerriot)
    by_unit = isinstance(model, NestedErrorEBP)
    offered = (*BY_LIKELIHOOD, *_OF_UNITS, "lasso") if by_unit else BY_LIKELIHOOD
    if not by_area and (criterion not in offered or effects != [True]):
        what = f"criterion={criterion!r}" if effects == [True] else "area_effect="
        raise ValueError(
            f"{what} is for Fay-Herriot models. {name} keeps its area effect, and takes these "
            f"criteria: {', '.join(offered)}."
        )
    if criterion == "lasso":
        # Its folds give the scores.
        return Scorer
    if criterion not in BY_LIKELIHOOD:
        return AreaScorer if by_area else _OF_UNITS[criterion]
    if "ml" not in model.methods:
        raise ValueError(
            f"criterion={criterion!r} compares fits by maximum likelihood, and "
            f'{name} has no method "ml". {ON_THE_PLAIN_MODEL}'
        )
    if overridden(model, SIMULATION_HOOKS) or not is_plain(model):
        return FitScorer
    if by_area:
        return AreaScorer
    return UnitScorer if by_unit else FitScorer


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


def _rank(scorer: Scorer, rows: Bools, scores: Floats, lasso: LassoPath | None) -> Ranking:
    """Best first. A tie goes to the smaller model."""
    variants, scores = len(scorer.effects), scores.ravel()
    effects = np.tile(scorer.effects, len(rows))
    widths = np.repeat(scorer.columns.masks(rows).sum(axis=1), variants)
    sizes, fence = widths + effects, None
    order = np.lexsort((sizes, scores))
    if scorer.criterion == "fence":
        fence = scorer.fence(rows, scores, sizes)
        inside = scores <= fence.threshold
        order = np.lexsort((scores, sizes * inside, ~inside))
    elif lasso is not None and scorer.criterion == "lasso":
        others = np.arange(len(rows)) != lasso.candidates()[1][lasso.chosen]
        order = np.lexsort((sizes, scores, others))
    return Ranking(rows[order // variants], effects[order], widths[order], scores[order], fence)
