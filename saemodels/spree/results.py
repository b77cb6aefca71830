"""A fitted SPREE model."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from saemodels.reporting.summary import Table, frame_table
from saemodels.spree import checks
from saemodels.spree.diagnostics import SPREEDiagnostics
from saemodels.spree.fitted import SPREEFit
from saemodels.spree.fitting import SPREECore
from saemodels.spree.inputs.tables import TwoWay
from saemodels.spree.predictor import SPREEPredictor, read_exclude
from saemodels.spree.replicates import simulated_covariance
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats


@saveable("SPREEResults", figures="model method sigma2_u converged beta_matrix shares kept")
class SPREEResults(SPREEFit):
    """The results of `SPREEModel.fit`.

    `predict`, `mspe`, `intervals` and `get_prediction` take these options too:

    exog : DataFrame or SPREEModel
        Another census table of the same areas, or a model of other areas with their margins,
        to apply this beta to.
    proportions : bool, default False
        Within-area proportions instead of counts.
    exclude : str or list of str
        Sources of error to leave out of the bootstrap, to see their share: "census" (an EBP's
        error), "margins", "beta", "departures", and "population" (chance in the counts).

    Attributes
    ----------
    sigma2_u : float
        The variance of each cell's log departure from the structure, net of sampling error.
        NaN where no survey tells it.
    converged : bool
        Whether both the fit of beta and the raking converged.
    """

    @property
    def _picker(self) -> Floats:
        """The matrix that takes beta's J x J entries to `params`."""
        width = len(self.beta_matrix)
        if self.model.structure == "mspree":
            return np.eye(width**2)
        return np.eye(width).reshape(1, -1)[: len(self.model.exog_names)] / (width - 1)

    @cached_property
    def _covariance(self) -> Floats:
        model, estimators = self.model, self.model._estimators
        if "beta" in model.fixed or not model.exog_names or not self.nobs:
            return np.zeros((len(model.exog_names),) * 2)
        if model.regressed:
            covariance = estimators.beta_covariance(
                estimators.structure, self._fitted[None], self.method, self.sigma2_u
            )
        else:
            covariance = simulated_covariance(self)
        return self._picker @ covariance @ self._picker.T

    def _coefficients(self) -> tuple[Floats, Floats]:
        if not self.model.exog_names:
            return np.empty(0), np.empty((0, 0))
        return self._picker @ self.beta_matrix.ravel(), self._covariance

    def diagnostics(self) -> SPREEDiagnostics:
        """Checks of the structure against the survey, on the scale of within-area proportions.

        Returns
        -------
        Diagnostics
            With ``observations`` by area and category, and influence and outliers in ``areas``.
        """
        return SPREEDiagnostics(self)

    def compare_structures(self) -> pd.DataFrame:
        """Test SPREE against GSPREE against MSPREE, on this survey and by this method.

        Returns
        -------
        DataFrame
            For each ``null`` and ``alternative`` that the data can fit: the Wald ``statistic``,
            which allows for the design and the departures, with its ``df`` and ``pvalue``; and the
            likelihood ratio ``lr`` with ``lr_pvalue``, which allow for neither.
        """
        return checks.compare_structures(self.model, self.method)

    def _predictor(  # type: ignore[override]
        self,
        exog: TwoWay | SPREECore | None,
        *,
        proportions: bool = False,
        exclude: str | Iterable[str] = (),
    ) -> SPREEPredictor:
        return SPREEPredictor(self, exog, bool(proportions), read_exclude(exclude))

    def summary_facts(self) -> dict[str, Any]:
        model = self.model
        name = ("EBP-" if model.predicted else "") + model.structure.upper()
        facts: dict[str, Any] = {
            "Structure": f"Mixed {name}" if model.mixed else name,
            "Areas": len(model.areas),
            "Categories": len(model.categories),
            "Population": float(model.allocation.rows.sum()),
        }
        if model.allocation.regions is not None:
            facts["Regions"] = len(model.allocation.regions)
        if self.nobs:
            facts |= {
                "Method": self.method.upper(),
                "Sampled areas": len(model.endog),
                "Sample size": round(model.sample_sizes.sum()),
                "Log-likelihood": self.llf,
                "AIC": self.aic,
                "Deviance": self.deviance,
                "Df residuals": self.df_resid,
            }
        if self.df_resid:
            fit = self.goodness_of_fit()
            facts |= {"Pearson / df": fit["dispersion"], "Prob (Pearson)": f"{fit['pvalue']:.3f}"}
        if not np.isnan(self.sigma2_u):
            facts["Departure variance"] = self.sigma2_u
        return facts | {"Converged": self.converged}

    def _summary_tables(self, alpha: float) -> list[Table]:
        model = self.model
        totals = {"census": model.census.sum(), "updated": model.allocation.columns.sum(axis=0)}
        table = pd.DataFrame(totals, model.categories)
        table = table.join((table / table.sum()).add_suffix(" share"))
        return [*super()._summary_tables(alpha), frame_table(table)]

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        if self.model.fixed:
            notes.append(f"Held fixed: {' and '.join(self.model.fixed)}.")
        if self.model.exog_names and self.sigma2_u > 0 and "beta" not in self.model.fixed:
            notes.append("Standard errors allow for the areas' departures from the structure.")
        if np.isnan(self.sigma2_u):
            notes.append(
                "Without a survey table, nothing shows how far the areas have departed from the "
                "census's pattern."
            )
        if not self.converged:
            notes.append("The fit did not converge.")
        return notes
