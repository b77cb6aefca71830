"""What the hooks of a unit-level model take and return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints
from saemodels.transforms import BaseTransform, Identity
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.errors import ErrorMixture
from saemodels.unit.kernels.mixed.twofold import Components


@dataclass(frozen=True)
class Units:
    """Rows of the survey or the census, as the hooks of `NestedErrorEBP` get them.

    Attributes
    ----------
    exog : ndarray, shape (units, coefficients)
        The design matrix.
    area : ndarray of int
        Each unit's area, as its position in ``model.areas``. Unsampled areas are numbered on
        from ``len(model.areas)``.
    weights : ndarray
        The survey's or the population's weights; ones if there are none.
    columns : mapping of str to ndarray
        The model's ``survey_columns`` or ``census_columns``, and the columns that hold lines.
    """

    exog: Floats
    area: Ints
    weights: Floats
    columns: Mapping[str, Floats]

    def __len__(self) -> int:
        return len(self.area)

    @classmethod
    def _of(cls, cells: Cells) -> "Units":
        return cls(cells.exog, cells.area, cells.weight, cells.columns)

    def _cells(self) -> Cells:
        return Cells(self.area, self.area, self.exog, self.weights, self.columns)


@saveable(
    "unit.fit",
    figures="sigma2_v components "
    "params cov_params sigma2_u sigma2_e effects effect_var llf llf_restricted "
    "converged transform notes errors",
    hooks="extra",
)
@dataclass(frozen=True, kw_only=True)
class UnitFit:
    """The estimates from one survey, as `NestedErrorEBP.estimate` returns them.

    Attributes
    ----------
    params : ndarray, shape (coefficients,)
    cov_params : ndarray, shape (coefficients, coefficients)
    sigma2_u, sigma2_e : float
        The variances of the area effects and of the unit errors; NaN if there are no such errors.
    effects, effect_var : ndarray, shape (sampled areas,)
        Each area effect's prediction, and its variance given the survey.
    llf, llf_restricted : float, default NaN
    converged : bool, default True
    transform : transform, default none
        From the user's scale to the model's, with its parameter estimated.
    extra : dict
        Anything else that a subclass's hooks need. It is saved, also with ``remove_data``.
        Its floats count as parameters, and are shown in the summary.
    notes : tuple of str
        Cautions about this fit, which are warned of and shown with the results.
    errors : optional
        The shape of the unit errors' law, unless it is normal.
    sigma2_v : float, default 0
        The variance of the cluster effects.
    components : optional
        The clusters' effects and the units' variances, for a model that has them.

    Notes
    -----
    With several responses, ``params`` are those of the model's ``param_names`` and begin with one
    set for the design, ``sigma2_u`` is a Series, and the effects have a column for each response.
    """

    params: Floats
    cov_params: Floats
    sigma2_u: Any
    effects: Floats
    effect_var: Floats
    sigma2_e: float = np.nan
    llf: float = np.nan
    llf_restricted: float = np.nan
    converged: bool = True
    transform: BaseTransform = field(default_factory=Identity)
    extra: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    errors: ErrorMixture | None = None
    sigma2_v: Any = 0.0
    components: Components | None = None
