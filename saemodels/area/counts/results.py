"""A fitted count model."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area.counts.data import CountData
from saemodels.area.counts.diagnostics import count_diagnostics, standardized
from saemodels.area.counts.fit import CountFit
from saemodels.area.counts.predictor import CountPredictor, conditional, summarize
from saemodels.base.diagnostics import Diagnostics
from saemodels.base.results import RegressionResults
from saemodels.intake.compound import expand_labels
from saemodels.intake.kinds import Frame
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Seed


@saveable("CountResults", figures="model method fit sigma2_u converged nobs k_params llf figures")
class CountResults(RegressionResults):
    """What the results of the two count models share."""

    model: CountData

    def __init__(self, model: CountData, fit: CountFit, method: str) -> None:
        self.model, self.fit, self.method = model, fit, method
        self.sigma2_u, self.converged = model.law.to_variance(fit.dispersion), fit.converged
        self.nobs, self.k_params = len(model.exog), len(fit.params) + (not fit.held)
        self.llf = fit.llf
        self.figures = summarize(model, fit, model._counts())

    def _coefficients(self) -> tuple[Floats, Floats]:
        return self.fit.params, self.fit.cov_params

    def _predictor(self, exog: Frame | ArrayLike | None) -> CountPredictor:
        return CountPredictor(self.model, self.fit, self.figures, exog)

    def _by_area(self, values: Floats, name: str) -> pd.Series:
        areas = self.model.areas
        labels = areas if len(values) == len(areas) else areas[self.model.in_sample]
        return pd.Series(values, expand_labels(labels), name=name, copy=True)

    @property
    def _concentration(self) -> float:
        return 1 / self.fit.dispersion if self.fit.dispersion else np.inf

    @property
    def synthetic(self) -> pd.Series:
        """Each area's rate by the regression alone."""
        rates = self.model.law.rate(self.model.area_exog @ self.fit.params)
        return self._by_area(rates, "synthetic")

    @property
    def random_effects(self) -> pd.Series:
        """Each area's estimate less its `synthetic` rate."""
        return self._by_area(self.figures[0] - self.synthetic.to_numpy(), "random_effects")

    @property
    def shrinkage(self) -> pd.Series:
        """Each area's weight on the regression, which is 1 if it is unsampled."""
        model, fit = self.model, self.fit
        given = conditional(model, np.zeros(self.nobs), fit.params, np.array(fit.dispersion))
        return self._by_area(given.shrinkage * ~model.known, "shrinkage")

    @property
    def fittedvalues(self) -> pd.Series:
        """The sampled areas' estimated rates."""
        return self._by_area(self.figures[0, self.model.in_sample], "fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The direct rates less `fittedvalues`."""
        direct = self.model._counts() / self.model.sample_size
        return self._by_area(direct - self.figures[0, self.model.in_sample], "resid")

    @property
    def resid_standardized(self) -> pd.Series:
        """The direct rates less the synthetic ones, over the standard deviation of that."""
        return self._by_area(self._residuals()[1], "resid_standardized")

    @property
    def effects_standardized(self) -> pd.Series:
        """The sampled areas' `random_effects` over their standard deviations."""
        return self._by_area(self._residuals()[2], "effects_standardized")

    def _residuals(self) -> tuple[Floats, Floats, Floats]:
        resid = standardized(self.model, self.fit)[0]
        effects = resid if self.fit.dispersion else np.full(len(resid), np.nan)
        return self.model.exog @ self.fit.params, resid, effects

    def mspe_components(self) -> pd.DataFrame:
        """The parts of the default MSPE.

        Returns
        -------
        DataFrame
            By area: ``posterior_var``, the variance of the true rate if the estimated parameters
            were the true ones; ``g1``, the mean of that over all samples; ``parameters``, what
            not knowing them adds to ``posterior_var``; and ``mspe``, the sum of those two.
        """
        model, fit = self.model, self.fit
        dispersion, (estimate, mean, variance) = np.array(fit.dispersion), self.figures
        given = conditional(model, model._counts(), fit.params, dispersion)
        prior = model.law.conditional(
            np.zeros(1), np.zeros(1), model.area_exog @ fit.params, dispersion
        )
        own, mspe = given.variance * ~model.known, variance + (mean - estimate) ** 2
        g1 = prior.variance * given.shrinkage * ~model.known
        parts = {"g1": g1, "posterior_var": own, "parameters": mspe - own, "mspe": mspe}
        return pd.DataFrame(parts, expand_labels(model.areas))

    def simulate(self, rng: Seed = None) -> pd.Series:
        """Draw new true rates from the fitted model, and a survey of them.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Series
            The sampled areas' direct rates, as ``model.with_response`` takes them.
        """
        at = self.fit.params[None], np.array([self.fit.dispersion])
        counts = self.model._simulate(*at, np.random.default_rng(rng))[1][0]
        return self._by_area(counts / self.model.sample_size, "direct")

    def diagnostics(self) -> Diagnostics:
        """Checks of the model's assumptions.

        Returns
        -------
        Diagnostics
            It also has ``zeros``: the number of samples with no case, beside the model's.
        """
        mspe = self.mspe_components()["mspe"].to_numpy()
        return count_diagnostics(self.model, self.fit, self.figures[0], mspe)

    def _own_facts(self) -> dict[str, object]:
        return {}

    def summary_facts(self) -> dict[str, object]:
        model = self.model
        return {
            "Dep. Variable": model.endog_names,
            "Model": type(model).__name__,
            "Method": "fixed" if self.fit.held else self.method.upper(),
            **(model.origin.facts if model.origin else {}),
            "Sampled areas": self.nobs,
            "Unsampled areas": int((~model.in_sample).sum()),
            **({"Enumerated areas": int(model.known.sum())} if model.known.any() else {}),
            "Converged": self.converged,
            **self._own_facts(),
            "sigma2_u": self.sigma2_u,
            "Mean shrinkage": self.shrinkage.to_numpy()[model.in_sample].mean(),
            "Log-Likelihood": self.llf,
            "AIC": self.aic,
            "BIC": self.bic,
        }


@saveable("BetaBinomialResults")
class BetaBinomialResults(CountResults):
    """What `BetaBinomial.fit` returns.

    The MSPE methods are "posterior" (the default), "jackknife" and "bootstrap". With the first
    two, the interval that goes with the MSPE is that of a beta distribution.

    Attributes
    ----------
    model : BetaBinomial
    sigma2_u : float
        The variance of a true rate around the regression's rate m, over m (1 - m). It is
        1 / (1 + `precision`), and the correlation between two units of an area.
    llf : float
        With fractional counts this is a working likelihood. Compare it only between fits of this
        model to the same rates and sizes.
    """

    @property
    def precision(self) -> float:
        """The sum of the beta's two parameters: the sample size that the regression is worth."""
        return self._concentration

    def _own_facts(self) -> dict[str, object]:
        return {"Link": "logit", "Precision": self.precision}


@saveable("PoissonGammaResults")
class PoissonGammaResults(CountResults):
    """What `PoissonGamma.fit` returns.

    The MSPE methods are "posterior" (the default), "jackknife" and "bootstrap". With the first
    two, the interval that goes with the MSPE is that of a gamma distribution.

    Attributes
    ----------
    model : PoissonGamma
    sigma2_u : float
        The variance of a true rate over the regression's rate. It is 1 / `shape`, and the
        ``alpha`` of statsmodels' negative binomial.
    llf : float
        With fractional counts this is a working likelihood.
    """

    @property
    def shape(self) -> float:
        """The gamma's shape: the number of cases that the regression is worth."""
        return self._concentration

    def _own_facts(self) -> dict[str, object]:
        return {"Link": "log", "Shape": self.shape}
