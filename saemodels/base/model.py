"""What all models share, and what the regression models share beyond that."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import pandas as pd

from saemodels.base import intake
from saemodels.base.design import Design
from saemodels.base.formula import caller_namespace
from saemodels.base.options import choose
from saemodels.base.records import Saveable, own_attributes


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
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Build the model from a patsy formula.

        A formula is code: it can call any function that the caller can.

        Parameters
        ----------
        formula : str
            Such as ``"income ~ age + C(region)"``.
        data : DataFrame
        **options
            The keywords of the model's constructor.

        Returns
        -------
        model
        """
        if not isinstance(formula, str):
            raise TypeError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
        build: Any = cls
        return build(formula, data, **options)

    def _read_rows(
        self,
        endog: Any,
        exog: Any,
        data: Any,
        eval_env: int | Mapping[str, Any],
        rules: intake.RowRules,
    ) -> intake.Rows:
        """Read the constructor's data, and set the attributes that describe the regression."""
        if isinstance(endog, str):
            if (exog is None) == (data is None):
                raise TypeError("A formula needs one data frame, as the second argument.")
            data = exog if data is None else data
            rows = intake.read_formula(endog, data, caller_namespace(self, eval_env), rules)
        elif data is not None:
            raise TypeError("data= goes with a formula. With arrays, pass endog and exog.")
        else:
            rows = intake.read_arrays(endog, exog, rules)
        self.formula = endog if isinstance(endog, str) else None
        self.design, self.dropped = rows.design, rows.dropped
        self.endog_names, self.exog_names = rows.endog_name, rows.design.column_names
        self.notes = source_notes(data)
        if len(rows.dropped):
            self.notes.append(f"Rows dropped for missing values: {len(rows.dropped):,}.")
        return rows
