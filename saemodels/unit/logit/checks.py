"""What a real survey must satisfy before a binomial fit of it can be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.tools.options import check_count
from saemodels.unit.fit import UnitFit
from saemodels.unit.logit.fits import estimates_of
from saemodels.unit.logit.kernels.linearized import LARGEST_SIGMA
from saemodels.unit.logit.kernels.regression import MOST_NODES, BinomialRegression
from saemodels.unit.logit.law import LogitEngine

_NO_LINEAR_MEAN = (
    "An area's rate depends on each unit's covariates. Pass census rows as population."
)
_OWN_VARIANCE = "The variance of a count follows from its probability. Leave the option out."
_REFUSED = {
    "transform": "The response is a count, and the link is the logit.",
    "variance": _OWN_VARIANCE,
    "area_variances": _OWN_VARIANCE,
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
        if (value := options.get(option)) is not None and value is not False:
            raise ValueError(f"{name} takes no {option}=. {reason}")
    if check_count("nodes", nodes) > MOST_NODES:
        raise ValueError(f"nodes={nodes} is past the limit of {MOST_NODES}. Use fewer.")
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


def _separating(regression: BinomialRegression, successes: Floats) -> Floats | None:
    """Coefficients that order the outcomes perfectly, apart from ties, if there are any."""
    chance = regression.plain_chances(successes)
    if np.minimum(chance, 1 - chance).min() > _SUSPECT_CHANCE:
        return None
    from scipy.optimize import linprog

    cells, design = regression.cells, regression.cells.design()
    side = (cells.add(regression.trials - successes[0]) == 0) * 1.0 - (cells.add(successes[0]) == 0)
    basis, zeros = design.basis[0].T, np.zeros(len(side))
    pure, mixed = (basis * side[:, None])[side != 0], basis[side == 0]
    found = linprog(
        -pure.sum(axis=0), -pure, zeros[: len(pure)], mixed, zeros[: len(mixed)], (-1, 1)
    )
    return design.to_params[0] @ found.x if found.success and -found.fun > 1e-5 else None


def _check_separation(
    regression: BinomialRegression, successes: Floats, response: str, names: Sequence[str]
) -> None:
    """Refuse data whose likelihood has no maximum."""
    cells = regression.cells
    sums = cells.clusters.sum(cells.add(np.vstack([successes, regression.trials - successes])))
    if not sums.any(axis=1).all():
        raise ValueError(
            f"The rate of {response} is {int(sums[0].any())} throughout the survey, so there is "
            "nothing to model. Check its coding."
        )
    levels = ("an", "area", "area", cells.areas.sum(sums)), ("a", "cluster", "clusters", sums)
    for article, level, option, own in levels:
        if not own.all(axis=0).any():
            raise ValueError(
                f"Separation: {response} never varies within {article} {level}, so the variance of "
                f"the {level} effects has no finite estimate. Check the response and {option}=."
            )
    direction = _separating(regression, successes)
    if direction is not None:
        size = np.abs(direction) * cells.exog.std(axis=0)
        columns = [name for name, x in zip(names, size, strict=True) if x > 1e-6 * size.max()]
        raise ValueError(
            f"Separation: {few(columns, 8)} can predict {response} perfectly in some rows, so the "
            "coefficients have no finite estimate. Merge any level in which the rate is 0 or 1 "
            "with another, or remove the covariate."
        )


def review_fit(
    engine: LogitEngine, values: Floats, fit: UnitFit, response: str, names: Sequence[str]
) -> list[str]:
    """Refuse a fit that ran away, and list the reasons to doubt any other."""
    regression, successes = engine.regression, engine.successes(values)
    _check_separation(regression, successes, response, names)
    for level, variance in (("area", fit.sigma2_u), ("cluster", fit.sigma2_v)):
        if variance >= LARGEST_SIGMA**2:
            raise ValueError(
                f"Separation: the {level}s and covariates predict {response} all but perfectly, "
                f"and the standard deviation of the {level} effects passed {LARGEST_SIGMA:g}. "
                "Check the response, and remove any covariate that it was derived from."
            )
    notes, estimates = [], estimates_of([fit])
    if (shift := regression.coarseness(successes, estimates)) > _COARSE_SHIFT:
        notes.append(
            f"With nodes={engine.nodes} the quadrature is too coarse for {response}: more would "
            f"move the estimates by {shift:.1f} standard errors. Raise nodes."
        )
    ratio, score = _dispersion(successes[0], engine.trials, regression.chances(estimates))
    if ratio > _DISPERSION and score > _DISPERSION_SCORE:
        notes.append(
            f"The counts of {response} vary {ratio:.1f} times as much as binomial ones, so MSPE "
            "and intervals are too small. Add covariates or clusters=, or model the direct rates "
            "by FayHerriot."
        )
    return notes


def _dispersion(successes: Floats, trials: Floats, chance: Floats) -> tuple[float, float]:
    """Pearson's statistic of the rows with several trials over their number, and its z score."""
    several = trials > 1
    if not several.any():
        return 1.0, 0.0
    chance, n = np.clip(chance[several], 1e-13, 1 - 1e-13), trials[several]
    variance = n * chance * (1 - chance)
    ratio = float(np.mean((successes[several] - n * chance) ** 2 / variance))
    error = np.sqrt((2 - 6 / n + 1 / variance).sum()) / len(n)
    return ratio, (ratio - 1) / error
