"""What a real survey must satisfy before a binomial fit of it can be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.tools.options import check_count
from saemodels.unit.fit import UnitFit
from saemodels.unit.logit import glmm
from saemodels.unit.logit.quadrature import AreaCells

_NO_LINEAR_MEAN = (
    "An area's rate depends on each unit's covariates. Pass census rows as population."
)
_REFUSED = {
    "transform": "The response is a count, and the link is the logit.",
    "weights": (
        "Its likelihood is unweighted. Put what the survey's design depends on, such as the "
        "strata, in the formula."
    ),
    "errors": "A count has no unit errors.",
    "population_means": _NO_LINEAR_MEAN,
    "size": _NO_LINEAR_MEAN,
}
# Without separation, no fitted probability comes this close to 0 or 1 in most data.
_SUSPECT_CHANCE = 1e-7
_COARSE_SHIFT = 0.25
_DISPERSION_SCORE, _DISPERSION = 3.0, 1.1


def check_options(name: str, options: dict[str, Any], nodes: Any) -> int:
    """Refuse the parent's options that mean nothing here, and return the number of nodes."""
    for option, reason in _REFUSED.items():
        if options.get(option) is not None:
            raise ValueError(f"{name} takes no {option}=. {reason}")
    if check_count("nodes", nodes) > glmm.MOST_NODES:
        raise ValueError(f"nodes={nodes} is past the limit of {glmm.MOST_NODES}. Use fewer.")
    return int(nodes)


def check_binary(values: Floats, what: str, remedy: str = "Recode it.") -> None:
    """Refuse anything but 0 and 1."""
    invalid = (values != 0) & (values != 1)
    if invalid.any():
        raise ValueError(
            f"{what} must be 0 or 1, and holds {few(np.unique(values[invalid]))}. {remedy}"
        )


def check_whole(values: Floats, what: str, least: int, most: Any = np.inf) -> None:
    """Refuse anything but counts."""
    invalid = (values != np.round(values)) | (values < least) | (values > most)
    if invalid.any():
        span = "from 0 to its trials" if np.ndim(most) else f"of at least {least}"
        raise ValueError(
            f"{what} must be a whole number {span}, and holds {few(np.unique(values[invalid]))}. "
            "Give counts, not rates; correct or remove the other rows."
        )


def _separating(cells: AreaCells, successes: Floats) -> Floats | None:
    """Coefficients that order the outcomes perfectly, apart from ties, if there are any."""
    chance = glmm.plain_logit(cells, successes)[1]
    if np.minimum(chance, 1 - chance).min() > _SUSPECT_CHANCE:
        return None
    from scipy.optimize import linprog

    side = (successes == cells.trials).astype(float) - (successes == 0)
    pure, mixed = (cells.basis * side[:, None])[side != 0], cells.basis[side == 0]
    zeros = np.zeros(len(side))
    found = linprog(
        -pure.sum(axis=0), -pure, zeros[: len(pure)], mixed, zeros[: len(mixed)], (-1, 1)
    )
    return cells.to_params @ found.x if found.success and -found.fun > 1e-5 else None


def check_separation(
    cells: AreaCells, successes: Floats, response: str, names: Sequence[str]
) -> None:
    """Refuse data whose likelihood has no maximum."""
    successes = cells.add(successes)
    totals, trials = cells.by_area(successes), cells.by_area(cells.trials)
    if not totals.any() or (totals == trials).all():
        raise ValueError(
            f"The rate of {response} is {int(totals.any())} throughout the survey, so there is "
            "nothing to model. Check its coding."
        )
    if ((totals == 0) | (totals == trials)).all():
        raise ValueError(
            f"Separation: {response} never varies within an area, so the variance of the area "
            "effects has no finite estimate. Check the response and area=."
        )
    direction = _separating(cells, successes)
    if direction is not None:
        size = np.abs(direction) * cells.exog.std(axis=0)
        columns = [name for name, x in zip(names, size, strict=True) if x > 1e-6 * size.max()]
        raise ValueError(
            f"Separation: {few(columns, 8)} can predict {response} perfectly in some rows, so the "
            "coefficients have no finite estimate. Merge any level in which the rate is 0 or 1 "
            "with another, or remove the covariate."
        )


def review(
    cells: AreaCells, successes: Floats, trials: Floats, fit: UnitFit, nodes: int, response: str
) -> list[str]:
    """Refuse a fit that ran away, and list the reasons to doubt any other."""
    if fit.sigma2_u >= glmm.LARGEST_SIGMA**2:
        raise ValueError(
            f"Separation: the areas and covariates predict {response} all but perfectly, and the "
            f"standard deviation of the area effects passed {glmm.LARGEST_SIGMA:g}. Check the "
            "response, and remove any covariate that it was derived from."
        )
    notes = []
    if (shift := glmm.coarseness(cells, successes, fit, nodes)) > _COARSE_SHIFT:
        notes.append(
            f"With nodes={nodes} the quadrature is too coarse for {response}: more would move the "
            f"estimates by {shift:.1f} standard errors. Raise nodes."
        )
    ratio, score = _dispersion(cells, successes, trials, fit)
    if ratio > _DISPERSION and score > _DISPERSION_SCORE:
        notes.append(
            f"The counts of {response} vary {ratio:.1f} times as much as binomial ones, so MSPE "
            "and intervals are too small. Add covariates, or model the direct rates by FayHerriot."
        )
    return notes


def _dispersion(
    cells: AreaCells, successes: Floats, trials: Floats, fit: UnitFit
) -> tuple[float, float]:
    """Pearson's statistic of the rows with several trials over their number, and its z score."""
    several = trials > 1
    if not several.any():
        return 1.0, 0.0
    linear = (cells.exog @ fit.params + fit.effects[cells.area])[cells.of_row][several]
    chance, n = special.expit(np.clip(linear, -30, 30)), trials[several]
    variance = n * chance * (1 - chance)
    ratio = float(np.mean((successes[several] - n * chance) ** 2 / variance))
    error = np.sqrt((2 - 6 / n + 1 / variance).sum()) / len(n)
    return ratio, (ratio - 1) / error
