"""The law of the unit errors, as users choose or write it."""

from typing import ClassVar

import numpy as np

from saemodels.storage.records import Saveable, saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.options import choose
from saemodels.unit.kernels.errors import ErrorMixture


@saveable("ErrorLaw")
class ErrorLaw(Saveable):
    """Base class of the laws of unit errors, for ``NestedErrorEBP(errors=...)``.

    A law gives the shape of the errors in predictions and in the bootstrap. The fit gives their
    variance, so the law's own location and scale do not matter. Override `quantiles`.
    """

    #: Whether `quantiles` reads the residuals, so that each replicate must call it again.
    estimated: ClassVar[bool] = False

    def quantiles(self, levels: Floats, residuals: Floats) -> Floats:
        """The law's quantile function.

        Parameters
        ----------
        levels : ndarray
            Increasing, between 0 and 1.
        residuals : ndarray
            The survey's unit residuals, with mean 0 and variance 1.

        Returns
        -------
        ndarray, shaped like ``levels``
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define quantiles(levels, residuals)."
        )

    def _mixtures(self, residuals: Floats, points: int) -> ErrorMixture:
        levels = (np.arange(points) + 0.5) / points
        found = np.array([self.quantiles(levels, row) for row in residuals], dtype=float)
        if found.shape[1:] != levels.shape or not (np.isfinite(found).all() and np.ptp(found)):
            raise ValueError(
                f"{type(self).__name__}.quantiles must return a finite number for each level, "
                "and not the same for all."
            )
        return ErrorMixture.of(found)

    def __repr__(self) -> str:
        return type(self).__name__


@saveable("unit.empirical-errors")
class EmpiricalErrors(ErrorLaw):
    """The residuals' own law."""

    estimated = True

    def _mixtures(self, residuals: Floats, points: int) -> ErrorMixture:
        return ErrorMixture.of(residuals)

    def __repr__(self) -> str:
        return "empirical"


def read_errors(option: str | ErrorLaw) -> ErrorLaw | None:
    """The law that an option gives. The normal one needs no object."""
    if isinstance(option, type) and issubclass(option, ErrorLaw):
        raise TypeError(f"errors takes an object, not a class: write {option.__name__}().")
    if isinstance(option, ErrorLaw):
        return option
    normal = choose("errors", option, ("normal", "empirical")) == "normal"
    return None if normal else EmpiricalErrors()
