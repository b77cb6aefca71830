"""What the hooks of a unit-level model take and return, and the same for blocks of replicates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints
from saemodels.transforms import BaseTransform, Family, Identity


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

    def _take(self, rows: Any) -> "Units":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Units(self.exog[rows], self.area[rows], self.weights[rows], columns)


@saveable("unit.fit")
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


@dataclass(frozen=True)
class Fits:
    """What prediction needs of many fits, with the replicates first.

    ``parameter`` is the transform's, where it is estimated.
    """

    params: Floats
    sigma2_u: Floats
    sigma2_e: Floats
    effects: Floats
    effect_var: Floats
    parameter: Floats
    transform: BaseTransform

    @classmethod
    def stack(cls, fits: Sequence[UnitFit]) -> "Fits":
        names = ("params", "sigma2_u", "sigma2_e", "effects", "effect_var")
        arrays = {name: np.array([getattr(fit, name) for fit in fits], float) for name in names}
        parameter = np.array([getattr(fit.transform, "parameter", np.nan) for fit in fits], float)
        return cls(**arrays, parameter=parameter, transform=fits[0].transform)

    @classmethod
    def join(cls, blocks: Sequence["Fits"]) -> "Fits":
        arrays = zip(*(block._arrays() for block in blocks), strict=True)
        parts: Any = [*map(np.concatenate, arrays), blocks[0].transform]
        return cls(*parts)

    def _arrays(self) -> list[Floats]:
        return [value for name, value in vars(self).items() if name != "transform"]

    def __len__(self) -> int:
        return len(self.params)

    def __getitem__(self, replicates: slice) -> "Fits":
        arrays: Any = [*(values[replicates] for values in self._arrays()), self.transform]
        return Fits(*arrays)

    def scale(self, trailing: int = 0) -> BaseTransform:
        """The transform, for values that have this many axes after the replicates'."""
        if not isinstance(self.transform, Family):
            return self.transform
        return self.transform.at(self.parameter.reshape(-1, *[1] * trailing))

    def for_areas(self, areas: Ints, conditional: bool = True) -> "Fits":
        """With the effects of these areas, sampled or not. Unconditionally, none is sampled."""
        sampled = (areas < self.effects.shape[1]) & conditional
        known = np.where(sampled, areas, 0)
        effects = np.where(sampled, self.effects[:, known], 0)
        variance = np.where(sampled, self.effect_var[:, known], self.sigma2_u[:, None])
        return replace(self, effects=effects, effect_var=variance)
