"""What all models share, and what the regression models share beyond that.

Whatever fits a model again goes through one protocol: `Model.with_rows` for other rows, and
`RegressionModel.with_formula` or `with_columns` for other terms. Each gives a model of the same
class and options, so a subclass's hooks take part. `Model.changed_hooks` says when a short cut
past them does not hold.
"""

import re
from collections import ChainMap
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.intake import rows as intake
from saemodels.intake.columns import as_frame
from saemodels.intake.formulas.design import ArrayDesign, Design
from saemodels.intake.formulas.names import caller_namespace, parse
from saemodels.intake.kinds import Frame, Namespace, PerRow
from saemodels.intake.subset import Subset
from saemodels.storage.records import Saveable, own_attributes
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.options import choose

# Options that describe other things than the rows, whatever their length.
_NOT_PER_ROW = ("population", "population_means", "size", "neighbors", "eval_env")

AnyModel = TypeVar("AnyModel", bound="Model")


def source_notes(*tables: object) -> list[str]:
    """Notes that data carry in ``attrs["source"]``, such as that they are synthetic."""
    sources = (getattr(table, "attrs", {}).get("source") for table in tables)
    return [f"Data: {source}" for source in dict.fromkeys(s for s in sources if isinstance(s, str))]


def replaced(model: AnyModel, **attributes: object) -> AnyModel:
    """A shallow copy with other attributes, and nothing cached."""
    copy = object.__new__(type(model))
    vars(copy).update(own_attributes(model), **attributes)
    return copy


def read_method(model: "Model", method: str | None) -> str:
    """The one of a model's methods that an option names."""
    return model.methods[0] if method is None else choose("method", method, model.methods)


class Model(Saveable):
    """Base class of the models."""

    #: The methods that ``fit`` accepts. The first is the default.
    methods: ClassVar[tuple[str, ...]]
    #: The class of what ``fit`` returns.
    results_class: ClassVar[type]
    #: A family's hooks, listed by the class whose own versions count as unchanged.
    _hook_names: ClassVar[tuple[str, ...]] = ()

    fit: Callable[..., Any]
    endog_names: str
    exog_names: list[str]
    notes: list[str]

    @property
    def param_names(self) -> list[str]:
        """The coefficients' labels: the design's columns, unless there are several responses."""
        return self.exog_names

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tools look for."""
        names = self.param_names
        return SimpleNamespace(
            param_names=names, cov_names=names, xnames=names, ynames=self.endog_names
        )

    @property
    def changed_hooks(self) -> tuple[str, ...]:
        """The hooks in which this model differs from the plain one of its family."""
        family = next(cls for cls in type(self).__mro__ if "_hook_names" in vars(cls))
        return tuple(self._overrides(family, *self._hook_names))

    def with_rows(self, keep: ArrayLike) -> Self:
        """The same model, fitted to only some of its rows. All areas are still predicted.

        Parameters
        ----------
        keep : array_like of bool
            One flag for each row of ``endog``, in that order.

        Returns
        -------
        model
        """
        raise NotImplementedError(f"{type(self).__name__} cannot leave rows out.")

    _method = read_method
    _replace = replaced

    def _overrides(self, base: type, *hooks: str) -> list[str]:
        """Those of the hooks that differ from ``base``'s, on the class or on this instance."""
        return [
            hook
            for hook in hooks
            if hook in vars(self) or getattr(type(self), hook) is not getattr(base, hook)
        ]


class RegressionModel(Model):
    """Base class of the models that take a formula, or a response and a design matrix."""

    formula: str | None
    design: Design
    dropped: pd.Index
    endog: Floats
    exog: Floats

    @classmethod
    def from_formula(
        cls, formula: str, data: Frame, subset: PerRow | None = None, **options: Any
    ) -> Self:
        """Build the model from a patsy formula.

        A formula is code: it can call any function that the caller can.

        Parameters
        ----------
        formula : str
            Such as ``"income ~ age + C(region)"``.
        data : DataFrame
        subset : array_like, optional
            The rows to use: true or false for each row (a Series is aligned by index), or index
            labels. Options with a value for each row are cut alike.
        **options
            The keywords of the model's constructor.

        Returns
        -------
        model
        """
        if not isinstance(formula, str):
            raise TypeError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
        build: Any = cls
        if subset is None:
            return build(formula, data, **options)
        rows = Subset(subset, as_frame(data, "The data"))
        options = {k: v if k in _NOT_PER_ROW else rows.cut(v) for k, v in options.items()}
        # The subset goes round the constructor, so that a subclass's need not know of it.
        model = build.__new__(cls)
        model._subset = rows
        model.__init__(formula, rows.inside, **options)
        vars(model).pop("_subset", None)
        return model

    def with_formula(self, formula: str) -> Self:
        """The same model, on the same rows, with other terms.

        Parameters
        ----------
        formula : str
            With the model's own response, or a right side alone.

        Returns
        -------
        model
        """
        if self.formula is None:
            raise ValueError("This model was made from arrays. Use with_columns.")
        if not formula.startswith(left := f"{self.endog_names} ~"):
            response = [term.name() for term in parse(formula).lhs_termlist]
            if response not in ([], [self.endog_names]):
                raise ValueError(f"{formula!r} has another response. Begin it with {left!r}.")
            formula = formula if response else f"{left} {formula.lstrip('~ ')}"
        return self._with_design(*intake.redesign(self.design, formula, self._rows()[0]), formula)

    def with_columns(self, positions: Sequence[int]) -> Self:
        """The same model, made from arrays, with only some columns of its design matrix.

        Parameters
        ----------
        positions : sequence of int

        Returns
        -------
        model
        """
        if not isinstance(self.design, ArrayDesign):
            raise ValueError("This model was made from a formula. Use with_formula.")
        exog = self._rows()[1][:, list(positions)]
        design = ArrayDesign([self.design.names[at] for at in positions], exog)
        return self._with_design(design, exog, None)

    def for_comparison(self) -> tuple[Self, list[str]]:
        """The model on which to compare sets of terms by their likelihoods.

        Returns
        -------
        model
        notes : list of str
            How it differs from this one.
        """
        return self, []

    def _rows(self) -> tuple[pd.DataFrame, Floats, Bools | slice]:
        """The data and the matrix of the rows that a design is learned on, and those fitted."""
        raise NotImplementedError

    def _with_design(self, design: Design, exog: Floats, formula: str | None) -> Self:
        """The model with another design, and its matrix for `_rows`."""
        raise NotImplementedError

    def _read_rows(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None,
        data: Frame | None,
        eval_env: Namespace,
        rules: intake.RowRules,
    ) -> intake.Rows:
        """Read the constructor's data, and set the attributes that describe the regression."""
        subset: Subset | None = vars(self).pop("_subset", None)
        if isinstance(endog, str):
            if (exog is None) == (data is None):
                raise TypeError("A formula needs one data frame, as the second argument.")
            data = exog if data is None else data
            names = caller_namespace(self, eval_env)
            if subset is not None:
                used = {name: names[name] for name in re.findall(r"\w+", endog) if name in names}
                arrays = {k: subset.cut(v) for k, v in used.items() if hasattr(v, "shape")}
                names = ChainMap(arrays, names)  # type: ignore[arg-type]
            rows = intake.read_formula(endog, data, names, rules)
        elif data is not None:
            raise TypeError("data= goes with a formula. With arrays, pass endog and exog.")
        else:
            rows = intake.read_arrays(endog, exog, rules)
        if subset is not None:
            rows = rows.beside(subset, rules)
        self.formula = endog if isinstance(endog, str) else None
        self.design, self.dropped = rows.design, rows.dropped
        self.endog_names, self.exog_names = rows.endog_name, rows.design.column_names
        self.notes = source_notes(data) + rows.notes
        if len(rows.dropped):
            self.notes.append(f"Rows dropped for missing values: {len(rows.dropped):,}.")
        return rows


def encode(model: RegressionModel, right_side: str) -> tuple[Design, Floats]:
    """The design of other terms, which may be collinear, and its matrix for the fitted rows."""
    frame, _, fitted = model._rows()
    design, exog = intake.redesign(model.design, right_side, frame)
    return design, exog[fitted]


def read_keep(keep: ArrayLike, rows: int) -> Bools:
    """The argument of `Model.with_rows`."""
    flags = np.asarray(keep)
    if flags.dtype != bool or flags.shape != (rows,):
        raise ValueError(f"keep must be True or False for each of the {rows:,} fitted rows.")
    return flags
