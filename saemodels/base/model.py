"""What all models share, and what the regression models share beyond that."""

import re
from collections import ChainMap
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import pandas as pd

from saemodels.intake import rows as intake
from saemodels.intake.columns import as_frame
from saemodels.intake.formulas.design import Design
from saemodels.intake.formulas.names import caller_namespace
from saemodels.intake.subset import Subset
from saemodels.storage.records import Saveable, own_attributes
from saemodels.tools.options import choose

# Options that describe other things than the rows, whatever their length.
_NOT_PER_ROW = ("population", "population_means", "size", "neighbors", "eval_env")


def source_notes(*tables: Any) -> list[str]:
    """Notes that data carry in ``attrs["source"]``, such as that they are synthetic."""
    sources = (getattr(table, "attrs", {}).get("source") for table in tables)
    return [f"Data: {source}" for source in dict.fromkeys(s for s in sources if isinstance(s, str))]


class Model(Saveable):
    """Base class of the models."""

    #: The methods that ``fit`` accepts. The first is the default.
    methods: ClassVar[tuple[str, ...]]
    #: The class of what ``fit`` returns.
    results_class: ClassVar[type]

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

    def _method(self, method: str | None) -> str:
        return self.methods[0] if method is None else choose("method", method, self.methods)

    def _replace(self, **attributes: Any) -> Self:
        """A shallow copy with other attributes, and nothing cached."""
        copy = object.__new__(type(self))
        vars(copy).update(own_attributes(self), **attributes)
        return copy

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

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **options: Any) -> Self:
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

    def _read_rows(
        self,
        endog: Any,
        exog: Any,
        data: Any,
        eval_env: int | Mapping[str, Any],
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
