"""What a SPREE fit found, which its diagnostics and its bootstrap build on."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saemodels.base.model import replaced
from saemodels.base.results import Results
from saemodels.intake.compound import expand_labels
from saemodels.spree import checks
from saemodels.spree.fitting import SPREECore
from saemodels.spree.kernels.departures import Residuals
from saemodels.tools.arrays import Floats

# In a smaller sample, an area's proportions tell one unit's category to all, or to the other unit.
_FEWEST_SAVED = 3


class SPREEFit(Results):
    """The estimates, residuals and likelihood of `SPREEResults`."""

    model: SPREECore
    #: What was computed from the survey table, where a saved file lacks that table.
    kept: dict[str, Any] | None = None

    def __init__(
        self,
        model: SPREECore,
        method: str,
        beta_matrix: Floats,
        sigma2_u: float,
        shares: Floats,
        converged: bool,
    ) -> None:
        self.model, self.method, self.converged = model, method, converged
        self.beta_matrix, self.sigma2_u, self.shares = beta_matrix, sigma2_u, shares

    def _saved_state(self, remove_data: bool) -> dict[str, Any]:
        state, model = super()._saved_state(remove_data), self.model
        if not (remove_data and (model.sample_sizes < _FEWEST_SAVED).any()) or self.kept:
            return state
        # All rows go, since the fit's equations would give one row back from the others.
        sample = replace(model.sample, shares=np.full(model.endog.shape, np.nan))
        names = ["fitted", "llf", "deviance"] + ["pearson"] * bool(self.df_resid)
        names += ["plausible"] * model._estimators.sees_departures
        kept = {name: self._figure(name) for name in names}
        return state | {"model": replaced(model, sample=sample), "kept": kept}

    def _figure(self, name: str) -> Any:
        """One of the figures that outlive the survey table."""
        return self.kept[name] if self.kept else getattr(self, f"_find_{name}")()

    def _find_plausible(self) -> tuple[float, Floats, Floats]:
        """The REML variance of the departures, and other values with their chances."""
        reml = float(self._linearised.variance()[0])
        return reml, *self._linearised.plausible(reml)

    def _find_pearson(self) -> float:
        return self._linearised.pearson()

    def _find_deviance(self) -> float:
        return checks.deviance(self.model, self._fitted) if self.nobs else np.nan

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
        return self._figure("fitted")

    def _find_fitted(self) -> Floats:
        model = self.model
        if not self.nobs:
            return model.endog
        weighting = model.sample.weighting(self.method)
        return model._estimators.fitted(model.endog[None], self.beta_matrix[None], weighting)[0]

    @cached_property
    def _linearised(self) -> Residuals:
        # Without the table only the information is asked for, which the fit alone settles.
        endog = self._fitted if self.kept else self.model.endog
        return self.model._estimators.residuals(endog[None], self.beta_matrix[None])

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
        self.model.sample.require("A residual")
        return self._sampled(self.model.endog - self._fitted)

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """`resid` over its sampling standard error."""
        return self.resid / np.sqrt(self.model.sample.sampling.variance(self._fitted))

    @property
    def llf(self) -> float:
        """The Poisson log-likelihood of the sample counts, with an effect for each area."""
        return self._figure("llf")

    def _find_llf(self) -> float:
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
        return self._figure("deviance")

    @property
    def random_effects(self) -> pd.DataFrame:
        """The departures that the mixed estimator adds to the log proportions; 0 if unsampled."""
        self.model.sample.require("random_effects")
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

    def _residuals(self) -> tuple[Floats, Floats, Floats]:
        if not self.nobs:
            raise ValueError("There are no residuals without a survey table.")
        self.model.sample.require("A residual")
        model, fitted, linear = self.model, self._fitted, self._linearised
        variance = np.nan_to_num(self.sigma2_u)
        # To first order, departures add the variance times the diagonal of (diag(p) - pp')^2.
        departed = fitted**2 * (1 - 2 * fitted + (fitted**2).sum(axis=1, keepdims=True))
        spread = np.sqrt(model.sample.sampling.variance(fitted) + variance * departed)
        return fitted, (model.endog - fitted) / spread, linear.standardised_effects(variance)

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
        statistic, df = self._figure("pearson"), self.df_resid
        values = {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}
        return pd.Series(values | {"dispersion": statistic / df})
