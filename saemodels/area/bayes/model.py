"""The hierarchical Bayes Fay-Herriot model."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area import AreaFit, AreaPrediction, FayHerriot, FayHerriotResults
from saemodels.area.bayes.posterior import VarianceGrid, mixture_moments, mixture_quantile
from saemodels.area.bayes.prior import Prior, PriorLike
from saemodels.area.kernels.blup import blup, spread_out
from saemodels.area.kernels.gls import AreaRegression, quadratic_forms
from saemodels.intake.compound import expand_labels
from saemodels.intake.kinds import Frame
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Seed
from saemodels.tools.workers import Run


@saveable("BayesFayHerriotResults")
class BayesFayHerriotResults(FayHerriotResults):
    """What `BayesFayHerriot.fit` returns.

    ``params``, ``sigma2_u``, ``eblup`` and ``shrinkage`` are posterior means, and ``bse`` are
    posterior standard deviations.
    """

    model: "BayesFayHerriot"

    def posterior_draws(self, *, reps: int = 1000, rng: Seed = None) -> pd.DataFrame:
        """Independent draws of all areas' values together, on the user's scale.

        They answer what the intervals cannot, such as the chance that an area ranks last.

        Parameters
        ----------
        reps : int, default 1000
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            One row for each draw, and one column for each area.
        """
        model, posterior = self.model, self.fit.state["posterior"]
        run = Run.from_options(reps, rng, 1, False)
        run.check_memory(len(model.areas))
        endog, stream = (self.fittedvalues + self.resid).to_numpy(), run.stream()
        nodes = stream.choice(len(posterior.weights), reps, p=posterior.weights)
        params = stream.standard_normal((reps, len(model.exog_names)))
        for node in np.unique(nodes):
            root = np.linalg.cholesky(posterior.cov_params[node])
            params[nodes == node] = posterior.params[node] + params[nodes == node] @ root.T
        synthetic, sigma2_u = params @ model.area_exog.T, posterior.sigma2_u[nodes, None]
        given = blup(synthetic, sigma2_u, endog, model.sampling_var, model.in_sample)
        noise = stream.standard_normal(given.mean.shape)[:, model.draw_order]
        given = model.for_populations(given, endog)
        draws = model.transform.inverse(given.mean + np.sqrt(given.variance) * noise)
        draws = np.clip(draws, *model.bounds)
        if model.known_values is not None:
            draws = np.where(model.known, model.known_values, draws)
        return pd.DataFrame(draws, columns=expand_labels(model.areas)).rename_axis("draw")

    def summary_facts(self) -> dict[str, object]:
        posterior = self.fit.state["posterior"]
        below = np.cumsum(posterior.weights) - posterior.weights / 2
        low, high = np.exp(np.interp([0.025, 0.975], below, np.log(posterior.sigma2_u)))
        return super().summary_facts() | {
            "Prior of sigma2_u": self.model.prior.name,
            "sigma2_u, 95% within": f"{low:.2g} to {high:.2g}",
        }


@saveable("BayesFayHerriot", figures="prior")
class BayesFayHerriot(FayHerriot):
    """Hierarchical Bayes for the Fay-Herriot model, by quadrature and without MCMC.

    The coefficients have a flat prior. The one method of `fit` is "quadrature". The default MSPE,
    "posterior", is the posterior variance, and ``intervals("credible")`` are equal-tailed.

    Parameters
    ----------
    endog, exog
        As in `FayHerriot`.
    prior : "flat", distribution or callable, default "flat"
        The prior of the variance of the area effects, on the model's scale: a continuous
        distribution of `scipy.stats`, or a function from an array of variances to their log
        density, up to a constant.
    **options
        As in `FayHerriot`.

    Examples
    --------
    >>> import saemodels as sae
    >>> milk = sae.datasets.load_milk()
    >>> model = sae.BayesFayHerriot("spending ~ C(region)", milk, sampling_var="variance")
    >>> intervals = model.fit().intervals("credible")
    """

    methods: ClassVar[tuple[str, ...]] = ("quadrature",)
    mspe_methods: ClassVar[tuple[str, ...]] = ("posterior",)
    interval_methods: ClassVar[tuple[str, ...]] = ("credible", "direct")
    results_class: ClassVar[type] = BayesFayHerriotResults
    fit: Callable[..., BayesFayHerriotResults]

    def __init__(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None = None,
        *,
        prior: PriorLike = "flat",
        **options: Any,
    ) -> None:
        super().__init__(endog, exog, **options)
        self.prior = Prior(prior)

    @cached_property
    def _plain_regression(self) -> AreaRegression:
        return AreaRegression(self.exog, self.sampling_var)

    def estimate(self, endog: Floats, method: str) -> AreaFit:
        posterior = VarianceGrid(
            self._plain_regression, endog, self.prior.log_density, self.prior.support
        ).posterior()
        weights = posterior.weights
        params = weights @ posterior.params
        offsets = posterior.params - params
        within = np.tensordot(weights, posterior.cov_params, 1)
        return AreaFit(
            params=params,
            cov_params=within + (offsets.T * weights) @ offsets,
            sigma2_u=float(weights @ posterior.sigma2_u),
            state={"posterior": posterior},
            converged=posterior.converged,
        )

    def _given_variance(self, fit: AreaFit, endog: Floats) -> tuple[Floats, Floats, Floats]:
        """The nodes' probabilities, and each area's mean and variance at each node."""
        posterior = fit.state["posterior"]
        synthetic, sigma2_u = posterior.params @ self.area_exog.T, posterior.sigma2_u[:, None]
        given = blup(synthetic, sigma2_u, endog, self.sampling_var, self.in_sample)
        fitted_var = np.array([quadratic_forms(self.area_exog, c) for c in posterior.cov_params])
        return posterior.weights, given.mean, given.variance + given.shrinkage**2 * fitted_var

    def predict_areas(self, fit: AreaFit, endog: Floats) -> AreaPrediction:
        mean, variance = mixture_moments(*self._given_variance(fit, endog))
        posterior = fit.state["posterior"]
        shrinkage = posterior.weights @ (1 / (1 + posterior.sigma2_u[:, None] / self.sampling_var))
        return AreaPrediction(
            mean=mean, variance=variance, shrinkage=spread_out(shrinkage, self.in_sample, 1)
        )

    def analytic_mspe(self, fit: AreaFit, endog: Floats, method: str) -> Floats:
        return self.predict_areas(fit, endog).variance

    def analytic_interval(
        self, fit: AreaFit, endog: Floats, method: str, alpha: float
    ) -> tuple[Floats, Floats]:
        mixture = self._given_variance(fit, endog)
        return mixture_quantile(*mixture, alpha / 2), mixture_quantile(*mixture, 1 - alpha / 2)
