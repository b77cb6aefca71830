"""What the models on the block kernel share: their cells, their fit, and the refit protocol.

A cell is one response in one row. Arrays of cells run row by row.
"""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area.blocks.custom import check_covariance, own_form
from saemodels.area.blocks.kernels.expansion import BlockExpansion, inverse_root
from saemodels.area.blocks.kernels.fitting import BlockFit, fit_blocks
from saemodels.area.blocks.kernels.forms import CovarianceForm, VarianceSize
from saemodels.area.blocks.kernels.inverse import BlockGrid
from saemodels.area.blocks.responses import ResponseScales, ScaledResponse
from saemodels.base.model import RegressionModel, read_keep
from saemodels.intake.columns import column, describe
from saemodels.intake.formulas.design import Design, check_rank
from saemodels.intake.labels import label_order, plain_index, unique_labels, warn_of_totals
from saemodels.intake.rows import Rows
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import BoundaryWarning, ConvergenceWarning, few, warn
from saemodels.tools.options import check_limit


@saveable(
    "blocks.model",
    figures="formula design endog_names exog_names notes areas area_column transforms bounds "
    "area_exog in_sample exog sampling_var known_values variance_sizes signs",
    records="endog direct direct_var area_data",
    rows="dropped",
)
class BlockModel(RegressionModel):
    """Base class of the area-level models whose cells are correlated within blocks.

    A model says where its cells lie on the kernel's grid, and gives the covariances of their
    effects and sampling errors.
    """

    methods: ClassVar[tuple[str, ...]] = ("reml", "ml")
    data_attributes: ClassVar[tuple[str, ...]] = ("endog", "direct", "direct_var", "area_data")
    #: For a subclass's `covariance`: the lower and upper bounds of its parameters, by name.
    parameter_bounds: ClassVar[Mapping[str, tuple[float, float]]] = {}
    #: Hook: the covariance of one area's effects, from parameters that its signature names.
    covariance: ClassVar[Callable[..., ArrayLike] | None] = None
    _hook_names = ("fit", "covariance")

    areas: pd.Index
    area_column: Any
    #: With several responses, the design of each.
    designs: list[Design]
    #: Each cell's block and slot, and the grid's shape.
    _layout: tuple[Ints, Ints, tuple[int, int]]

    def fit(self, method: str | None = None, **held: float) -> Any:
        """Estimate the variance parameters and the coefficients.

        Parameters
        ----------
        method : {"reml", "ml"}, default "reml"
        **held : float
            Variance parameters to hold at a value, on the model's scale, such as ``rho_time=0``.

        Returns
        -------
        BlockResults
        """
        method, form, grid = self._method(method), self._form(), self._grid
        endog, values = self._on_grid(self._data()), self._read_held(form, held)
        self._check_determined(form, values)
        fit, expansion = fit_blocks(grid, form, endog, values, method)
        check_covariance(form, fit.values, type(self).__name__)
        fit = dataclasses.replace(fit, weights=self._sampled(fit.weights))
        if boundary := self._boundary_notes(form, fit):
            warn(" ".join(boundary), BoundaryWarning)
        if not fit.converged:
            warn("The fit did not converge. Check the data for outliers.", ConvergenceWarning)
        notes = boundary + self._fit_notes(fit, expansion)
        return self.results_class(self, dataclasses.replace(fit, notes=notes))

    def with_rows(self, keep: ArrayLike) -> Self:
        kept = read_keep(keep, len(self._data()))
        check_rank(self.exog[kept], self.exog_names, "direct estimates")
        left_out = self._cells(~kept, False)
        others = {name: getattr(self, name)[kept] for name in ("endog", "exog", "sampling_var")}
        for name in ("direct", "direct_var", "known_values"):
            others[name] = np.where(left_out, np.nan, getattr(self, name))
        return self._replace(in_sample=self.in_sample & ~left_out, **others)

    def for_comparison(self) -> tuple[Self, list[str]]:
        # A candidate that passed through the known cells would have a likelihood without bound.
        known = self.known[self.in_sample]
        if not known.any() or known.all():
            return self, []
        inexact = np.where(known, self.sampling_var[~known].min(), self.sampling_var)
        return self._replace(sampling_var=inexact, known_values=self.known_values * np.nan), [
            "In the scores, an enumerated area counts as much as the most precise sampled one. The "
            "chosen fit takes it as exact."
        ]

    @property
    def known(self) -> Bools:
        """Which cells were enumerated."""
        return ~np.isnan(self.known_values)

    # What each model supplies.

    def _built_in_form(self) -> CovarianceForm:
        raise NotImplementedError

    def _undetermined_remedy(self) -> str:
        raise NotImplementedError

    def _implied(self) -> dict[str, float]:
        """Parameters that the model itself holds."""
        return {}

    def _error_correlations(self) -> Floats:
        """Of the sampling errors, for all blocks or for each."""
        return np.eye(self._layout[2][1])

    def _groups(self) -> tuple[Ints | None, int]:
        """Each block's shared effect, and the number of those."""
        return None, 0

    def _fit_notes(self, fit: BlockFit, expansion: BlockExpansion) -> list[str]:
        return []

    def _facts(self) -> dict[str, object]:
        """The sizes of the data, for the summary."""
        sampled = self._table(self.in_sample | self.known).any(axis=1)
        return {"Sampled areas": int(sampled.sum()), "Unsampled areas": int((~sampled).sum())}

    def _added(self, frame: pd.DataFrame, labels: pd.Index) -> dict[str, object]:
        """The model's own attributes once these rows are appended, as unsampled."""
        return {}

    @property
    def _columns(self) -> pd.Index | None:
        """The responses, if there are several."""
        return None

    def _encode(self, frame: pd.DataFrame, labels: pd.Index) -> Floats:
        """The design matrix of other rows' cells."""
        return self.design.matrix(frame, "exog", labels)

    def _labels_of(self, frame: pd.DataFrame) -> pd.Index:
        """The labels of other rows."""
        if self.area_column is None:
            return unique_labels(plain_index(frame.index, frame.index.name), "The index of exog")
        labels = column(frame, self.area_column, "exog")
        return unique_labels(labels, f"Column {self.area_column!r} of exog")

    # Reading the data.

    @staticmethod
    def _text(formula: object) -> str:
        if not isinstance(formula, str):
            raise TypeError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
        return formula

    def _name_areas(self, rows: Rows) -> None:
        area = rows.options.get("area")
        if area is None:
            what = "The index, which labels the areas when area= is not given,"
            areas = unique_labels(rows.frame.index, what)
        else:
            areas = unique_labels(area, describe(area, "area"))
        warn_of_totals(areas, "The data")
        self.area_column = None if area is None else areas.name
        self.areas = areas.rename("area" if areas.name is None else areas.name)

    def _set_cells(
        self, frame: pd.DataFrame, exog: Floats, responses: Sequence[ScaledResponse]
    ) -> None:
        def cells(name: str) -> Floats:
            return np.column_stack([getattr(one, name) for one in responses]).ravel()

        self.area_data, self.area_exog = frame.copy(), exog
        self.transforms = [one.transform for one in responses]
        self.signs = np.array([one.sign for one in responses])
        self.bounds = np.array([one.bounds for one in responses]).T
        self.direct, self.direct_var = cells("direct"), cells("direct_var")
        self.known_values, self.in_sample = cells("known"), ~np.isnan(cells("endog"))
        self.endog, self.exog = cells("endog")[self.in_sample], exog[self.in_sample]
        self.sampling_var = cells("variance")[self.in_sample]
        self.variance_sizes = np.array([(np.nanmedian(r.variance), r.guess) for r in responses])
        self.notes += list(dict.fromkeys(note for one in responses for note in one.notes))

    def _rows(self) -> tuple[pd.DataFrame, Floats, Bools]:
        self._data()
        return self.area_data, self.area_exog, self.in_sample

    def _with_design(self, design: Design, exog: Floats, formula: str | None) -> Self:
        names, sampled = design.column_names, exog[self.in_sample]
        check_rank(sampled, names, "direct estimates")
        return self._replace(
            formula=formula, design=design, exog_names=names, area_exog=exog, exog=sampled
        )

    def _data(self) -> Floats:
        if self.endog is None:
            raise ValueError(
                "This needs the direct estimates, which were left out by remove_data=True."
            )
        return self.endog

    # Between cells and the kernel's grid.

    @property
    def _scales(self) -> ResponseScales:
        return ResponseScales(self.transforms, self.bounds)

    @property
    def _directions(self) -> Floats:
        """For each cell, -1 if its transform falls, and otherwise 1."""
        return np.tile(self.signs, len(self.areas))

    @property
    def _sizes(self) -> list[VarianceSize]:
        return [VarianceSize(*pair) for pair in self.variance_sizes.tolist()]

    @property
    def _places(self) -> Ints:
        """Each cell's position on the flattened grid."""
        block, slot, (_, slots) = self._layout
        return block * slots + slot

    def _label_ranks(self) -> Ints:
        """Blocks go by label, so that a seed gives one result in any order of rows."""
        return np.argsort(label_order(self.areas))

    def _table(self, cells: Any) -> Any:
        """Cells as (..., rows, responses)."""
        return cells.reshape(*cells.shape[:-1], len(self.areas), -1)

    def _cells(self, sampled: Any, fill: float = np.nan) -> Any:
        """Values of the sampled cells, among all cells."""
        cells = np.full(len(self.in_sample), fill)
        cells[self.in_sample] = sampled
        return cells

    def _on_grid(self, sampled: Any) -> Any:
        values = np.zeros(self._layout[2], dtype=sampled.dtype)
        values.flat[self._places[self.in_sample]] = sampled
        return values

    def _off_grid(self, values: Floats) -> Floats:
        return values.reshape(*values.shape[:-2], -1)[..., self._places]

    def _sampled(self, values: Floats) -> Floats:
        return self._off_grid(values)[..., self.in_sample]

    @cached_property
    def _grid(self) -> BlockGrid:
        block, slot, (blocks, slots) = self._layout
        megabytes = 64 * blocks * slots**2 / 1e6
        what = f"{blocks:,} areas with {slots:,} dates or responses need {megabytes:,.0f} MB"
        check_limit("replicate_megabytes", megabytes, what, "Use fewer, or round the dates")
        exog = np.zeros((blocks, slots, self.area_exog.shape[1]))
        exog[block, slot] = self.area_exog
        spread = self._on_grid(np.sqrt(self.sampling_var))
        errors = self._error_correlations() * spread[:, :, None] * spread[:, None]
        return BlockGrid(spread > 0, errors, exog, *self._groups())

    # The fit.

    def _form(self) -> CovarianceForm:
        if self.covariance is None:
            return self._built_in_form()
        names, sizes = [] if self._columns is None else list(self._columns), self._sizes

        def size_of(parameter: str) -> VarianceSize:
            own = [size for k, size in zip(names, sizes, strict=False) if parameter.endswith(k)]
            return own[0] if own else VarianceSize(*self.variance_sizes.min(axis=0))

        return own_form(self.covariance, self.parameter_bounds, self._layout[2][1], size_of)

    def _read_held(self, form: CovarianceForm, held: Mapping[str, float]) -> Floats:
        implied = self._implied()
        offered = {one.name: one for one in form.coordinates if one.name not in implied}
        if unknown := [name for name in held if name not in offered]:
            raise TypeError(f"Unknown keyword {few(unknown)}. fit can hold {few(offered, 20)}.")
        for name, value in held.items():
            lower, upper = offered[name].lower, offered[name].upper
            if not (isinstance(value, numbers.Real) and lower <= value <= upper and value < np.inf):
                raise ValueError(f"{name}={value!r} must be a number from {lower:g} to {upper:g}.")
        return np.array([(implied | dict(held)).get(name, np.nan) for name in form.names], float)

    def _check_determined(self, form: CovarianceForm, held: Floats) -> None:
        free = np.isnan(held)
        start = np.where(free, form.array("starts")[0], held)
        check_covariance(form, start, type(self).__name__)
        expansion = BlockExpansion(self._grid, form, start, free, True)
        names = np.array(form.names)[free]
        if (confounded := inverse_root(expansion.information)[1]).any():
            raise ValueError(
                f"The data cannot determine {few(names[confounded])}. {self._undetermined_remedy()}"
            )
        if (absorbed := expansion.absorbed_shares() > 1 - 1e-8).any():
            raise ValueError(
                f"The formula's terms take up all that {few(names[absorbed])} describes. Remove "
                "the term with a level for each area, or hold that variance at 0 in fit()."
            )

    def _boundary_notes(self, form: CovarianceForm, fit: BlockFit) -> list[str]:
        lower, upper = form.array("lower"), form.array("upper")
        near = 1e-9 * form.array("scale")
        ends = fit.free & ((fit.values <= lower) | (fit.values >= upper - near))
        ends |= fit.free & (lower != 0) & (fit.values <= lower + near)
        notes = [
            f"{name} is estimated as 0, which is a valid fit."
            if value == 0
            else f"{name} is at its limit of {value:.4g}, which is a valid fit."
            for name, value in zip(np.array(form.names)[ends], fit.values[ends], strict=True)
        ]
        variances = [v for k, v in zip(fit.names, fit.values, strict=True) if "sigma2" in k]
        if notes and variances and not any(variances):
            notes.append("The regression gets all weight, so the MSPE may be too small.")
        return notes
