"""A fitted SPREE model."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from saemodels.base.results import Results
from saemodels.intake.compound import expand_labels
from saemodels.reporting.summary import Table, frame_table
from saemodels.spree import checks
from saemodels.spree.diagnostics import SPREEDiagnostics
from saemodels.spree.kernels.departures import Residuals
from saemodels.spree.predictor import SPREEPredictor, read_exclude
from saemodels.spree.replicates import simulated_covariance
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats

if TYPE_CHECKING:
    from saemodels.spree.model import SPREEModel


@saveable("SPREEResults")
class SPREEResults(Results):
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

    model: "SPREEModel"

    def __init__(
        self,
        model: "SPREEModel",
        method: str,
        beta_matrix: Floats,
        sigma2_u: float,
        shares: Floats,
        converged: bool,
    ) -> None:
        self.model, self.method, self.converged = model, method, converged
        self.beta_matrix, self.sigma2_u, self.shares = beta_matrix, sigma2_u, shares

    @property
    def beta(self) -> float | pd.DataFrame:
        """1 for SPREE, a number for GSPREE, and for MSPREE a table whose rows and columns sum to 0.

        Its row j holds the weights of the census interactions in category j's new interaction.
        """
        categories, matrix = self.model.categories, self.beta_matrix
        slope = float(np.trace(matrix) / (len(matrix) - 1))
        proportional = np.allclose(matrix, slope * (np.eye(len(matrix)) - 1 / len(matrix)))
        if self.model.structure == "mspree" or not proportional:
            return pd.DataFrame(matrix, categories, categories.rename("census"), copy=True)
        return 1.0 if self.model.structure == "spree" and np.isclose(slope, 1) else slope

    @property
    def eblup(self) -> pd.DataFrame:
        """The updated table on the model's scale, which is that of within-area proportions."""
        return expand_labels(self.model._labelled(self.shares))

    @property
    def on_boundary(self) -> bool:
        """Whether the variance of the departures is 0."""
        return self.sigma2_u == 0

    @property
    def nobs(self) -> int:
        """The cells of the sampled areas."""
        return int(self.model.endog.size)

    @property
    def df_resid(self) -> int:
        """Those cells, less the area effects, category effects and free entries of beta."""
        return self.model._estimators.df_resid

    @property
    def k_params(self) -> int:
        """The parameters of the Poisson likelihood."""
        return self.nobs - self.df_resid

    @cached_property
    def _fitted(self) -> Floats:
        model = self.model
        if not self.nobs:
            return model.endog
        weighting = model.sample.weighting(self.method)
        return model._estimators.fitted(model.endog[None], self.beta_matrix[None], weighting)[0]

    @cached_property
    def _linearised(self) -> Residuals:
        return self.model._estimators.residuals(self.model.endog[None], self.beta_matrix[None])

    def _sampled(self, table: Floats) -> pd.DataFrame:
        model = self.model
        return pd.DataFrame(
            table, expand_labels(model.areas[model.in_sample]), model.categories, copy=True
        )

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The sampled areas' proportions under the structure, before raking."""
        return self._sampled(self._fitted)

    @property
    def resid(self) -> pd.DataFrame:
        """The survey's proportions less `fittedvalues`."""
        return self._sampled(self.model.endog - self._fitted)

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """`resid` over its sampling standard error."""
        return self.resid / np.sqrt(self.model.sample.sampling.variance(self._fitted))

    @property
    def llf(self) -> float:
        """The Poisson log-likelihood of the sample counts, with an effect for each area."""
        sizes = self.model.sample_sizes[:, None]
        counts, means = sizes * self.model.endog, sizes * self._fitted
        terms = special.xlogy(counts, means) - means - special.gammaln(counts + 1)
        return float(terms.sum()) if self.nobs else np.nan

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from `llf`."""
        return super().bic if self.nobs else np.nan

    @property
    def deviance(self) -> float:
        """The deviance of that likelihood, which takes no account of the design."""
        return checks.deviance(self.model, self._fitted) if self.nobs else np.nan

    @property
    def random_effects(self) -> pd.DataFrame:
        """The departures that the mixed estimator adds to the log proportions; 0 if unsampled."""
        model, variance = self.model, np.array([self.sigma2_u])
        effects = model._estimators.effects(self.beta_matrix[None], variance, model.endog[None])
        return expand_labels(model._labelled(effects[0]))

    @property
    def shrinkage(self) -> pd.Series:
        """Each area's weight on the structure, averaged over the contrasts of categories."""
        weights = np.ones(len(self.model.areas))
        if self.model.mixed:
            on_structure = 1 / (1 + self.sigma2_u * self._linearised.precision[0])
            weights[self.model.in_sample] = on_structure.mean(axis=1)
        weights[self.model.known] = 0
        return pd.Series(weights, expand_labels(self.model.areas), name="shrinkage")

    def _residuals(self) -> tuple[Any, Any, Any]:
        if not self.nobs:
            raise ValueError("There are no residuals without a survey table.")
        model, fitted, linear = self.model, self._fitted, self._linearised
        variance = np.nan_to_num(self.sigma2_u)
        # To first order, departures add the variance times the diagonal of (diag(p) - pp')^2.
        departed = fitted**2 * (1 - 2 * fitted + (fitted**2).sum(axis=1, keepdims=True))
        spread = np.sqrt(model.sample.sampling.variance(fitted) + variance * departed)
        return fitted, (model.endog - fitted) / spread, linear.standardised_effects(variance)

    def _on_params(self, covariance: Floats) -> Floats:
        pick = self._picker
        return pick @ covariance @ pick.T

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
        if not model.regressed:
            return self._on_params(simulated_covariance(self))
        return self._on_params(
            estimators.beta_covariance(
                estimators.structure, self._fitted[None], self.method, self.sigma2_u
            )
        )

    def _coefficients(self) -> tuple[Floats, Floats]:
        if not self.model.exog_names:
            return np.empty(0), np.empty((0, 0))
        return self._picker @ self.beta_matrix.ravel(), self._covariance

    def goodness_of_fit(self) -> pd.Series:
        """Test whether sampling error alone explains the survey's distance from the structure.

        Returns
        -------
        Series
            Pearson's ``statistic``, adjusted for the design, its ``df`` and chi-square ``pvalue``,
            and the ``dispersion``, which is the statistic per degree of freedom.
        """
        if not self.df_resid:
            raise ValueError(
                "Goodness of fit needs a survey table with more areas than coefficients."
            )
        statistic, df = self._linearised.pearson(), self.df_resid
        values = {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}
        return pd.Series(values | {"dispersion": statistic / df})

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
        self, exog: Any, *, proportions: bool = False, exclude: Any = ()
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
            notes.append("No survey tells how far the areas have departed from the structure.")
        if not self.converged:
            notes.append("The fit did not converge.")
        return notes
