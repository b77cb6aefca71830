"""A covariance of effects that a subclass gives as a method, whose arguments are its parameters."""

import inspect
import numbers
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from saemodels.area.blocks.kernels.forms import (
    Coordinate,
    CovarianceForm,
    VarianceSize,
    correlation,
)
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few


def own_form(
    function: Callable[..., ArrayLike],
    bounds: Mapping[str, tuple[float, float]],
    slots: int,
    size_of: Callable[[str], VarianceSize],
) -> CovarianceForm:
    """Read the parameters from the signature of ``covariance``."""
    arguments = inspect.signature(function).parameters
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    if not arguments or any(one.kind not in named for one in arguments.values()):
        raise TypeError(
            "covariance must name each of its parameters, as in covariance(self, sigma2_u, rho)."
        )
    if unknown := [name for name in bounds if name not in arguments]:
        raise ValueError(
            f"parameter_bounds names {few(unknown)}, and covariance takes {few(arguments, 10)}. "
            "Use the same names in both."
        )
    coordinates = [
        _coordinate(name, argument.default, bounds.get(name), size_of(name), number)
        for number, (name, argument) in enumerate(arguments.items())
    ]

    def blocks(points: Floats) -> Floats:
        distinct, where = np.unique(points, axis=0, return_inverse=True)
        given = [function(**dict(zip(arguments, row, strict=True))) for row in distinct]
        if (shape := np.shape(given[0])) != (slots, slots):
            raise ValueError(
                f"covariance returns the shape {shape}, and needs {(slots, slots)}: a row and a "
                "column for each date or response."
            )
        return np.array(given, dtype=float)[where.ravel()]

    return CovarianceForm(coordinates, blocks)


def _coordinate(
    name: str, default: object, bounds: tuple[float, float] | None, size: VarianceSize, number: int
) -> Coordinate:
    start = float(default) if isinstance(default, numbers.Real) else None
    if name.startswith("sigma2"):
        found = size.variance(name, 0.5, *np.roll([0.1, 0.8], number))
    elif name.startswith("rho"):
        found = correlation(name)
    elif start is None:
        raise ValueError(
            f"The parameter {name!r} of covariance needs a default, from which its search starts. "
            'Only variances, named "sigma2...", and correlations, named "rho...", need none.'
        )
    else:
        found = Coordinate(name, abs(start) or 1.0, -np.inf, np.inf, (start,) * 3)
    lower, upper = (found.lower, found.upper) if bounds is None else map(float, bounds)
    if not lower < upper or not (start is None or lower <= start <= upper):
        raise ValueError(
            f"The bounds of {name!r}, {lower:g} and {upper:g}, must be in order and hold its "
            "default. Change the default, or set them in parameter_bounds."
        )
    starts = found.starts if start is None else (start, *found.starts[1:])
    inside = tuple(np.clip(starts, lower, upper))
    return Coordinate(name, min(found.scale, upper - lower), lower, upper, inside)


def check_covariance(form: CovarianceForm, values: Floats, owner: str) -> None:
    """Refuse a matrix that no effects could have."""
    matrix = form.blocks(values[None])[0]
    problem = None
    if not np.isfinite(matrix).all():
        problem = "finite"
    else:
        spread = np.sqrt(np.where(np.diag(matrix) != 0, np.abs(np.diag(matrix)), 1))
        scaled = matrix / np.outer(spread, spread)
        if not np.allclose(scaled, scaled.T, atol=1e-9):
            problem = "symmetric"
        elif np.linalg.eigvalsh(scaled)[0] < -1e-7:
            problem = "positive definite, or semidefinite,"
    if problem:
        at = ", ".join(f"{k}={v:.4g}" for k, v in zip(form.names, values, strict=True))
        raise ValueError(
            f"The covariance of the effects in {owner} is not {problem} at {at}. It must be a "
            "covariance matrix for all values within parameter_bounds, and those that are held."
        )
