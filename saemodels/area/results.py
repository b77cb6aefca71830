"""A fitted Fay-Herriot model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area import mspe
from saemodels.area.bootstrap import from_variances
from saemodels.area.diagnostics import area_diagnostics, standardized
from saemodels.area.hooks import AreaModel, Fixed
from saemodels.area.kernels.records import AreaFit, AreaPrediction
from saemodels.area.kernels.variance import ADJUSTED, METHODS, likelihood_curves
from saemodels.area.predictor import AreaPredictor
from saemodels.base.diagnostics import Diagnostics
from saemodels.base.results import RegressionResults
from saemodels.intake.compound import expand_labels
from saemodels.intake.kinds import Frame
from saemodels.reporting.model_plots import likelihood_plot
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats
from saemodels.tools.options import choose

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@saveable(
    "FayHerriotResults",
    figures="model method sigma2_u converged fit nobs k_params llf llf_restricted fixed "
    "prediction of_populations",
)
class FayHerriotResults(RegressionResults):
    """What `FayHerriot.fit` returns.

    `get_prediction`, `predict`, `mspe` and `intervals` take these options of the model's own.

    ``backtransform`` : {"bias-corrected", "naive", "crude"}, default "bias-corrected"
        How estimates return from a transform's scale. "crude" is for the logarithm.
    ``bootstrap`` : {"auto", "parametric", "binomial"}, default "auto"
        Whether replicates of rates under the arcsine have normal or binomial sampling errors.
        "auto" takes binomial ones for the MSPE if an effective sample size is under 10.

    The MSPE methods are "prasad-rao", "jackknife", "weighted-jackknife", "bootstrap" and
    "bootstrap-corrected". The interval methods are "normal", "direct", "cox", "cox-calibrated",
    "morris", "corrected", "bootstrap", "bootstrap-shortest", "yl", "yl-ols" and "synthetic".

    Attributes
    ----------
    model : FayHerriot
    fit : AreaFit
        The estimates, as the model's hooks take them.
    llf : float
        The ordinary log-likelihood at the estimates, whatever the method.
    llf_restricted : float
        The restricted one. NaN for a variant that has none.
    """

    model: AreaModel
    #: What becomes of `prediction` where the areas have sizes.
    of_populations: AreaPrediction | None = None

    def __init__(self, model: AreaModel, fit: AreaFit, fixed: Fixed) -> None:
        self.model, self.fit, self.fixed = model, fit, fixed
        self.method, self.nobs = fit.method, len(model.exog)
        self.sigma2_u, self.converged = float(fit.sigma2_u), bool(fit.converged)
        self.k_params = (
            len(fit.extra) + ("sigma2_u" not in fixed) + len(fit.params) * ("params" not in fixed)
        )
        self.prediction = model.predict_areas(fit, model._data())
        if model.sizes is not None:
            self.of_populations = model.for_populations(self.prediction, model._data())
        self.llf = float(model.loglike(fit, model._data()))
        self.llf_restricted = np.nan
        if "params" not in fixed and fit.method in METHODS:
            self.llf_restricted = self.llf + np.linalg.slogdet(2 * np.pi * fit.cov_params)[1] / 2

    def __getattr__(self, name: str) -> Any:
        if "fit" in vars(self) and name in self.fit.extra:
            return self.fit.extra[name]
        return object.__getattribute__(self, name)

    def _coefficients(self) -> tuple[Floats, Floats]:
        return self.fit.params, self.fit.cov_params

    def _predictor(
        self,
        exog: Frame | ArrayLike | None,
        *,
        backtransform: str = "bias-corrected",
        bootstrap: str = "auto",
    ) -> AreaPredictor:
        model = self.model._holding(self.fixed)
        return AreaPredictor(
            model, self.fit, self.prediction, exog, backtransform, bootstrap, self.of_populations
        )

    def _by_area(self, values: Floats, name: str) -> pd.Series:
        areas = self.model.areas
        labels = areas if len(values) == len(areas) else areas[self.model.in_sample]
        return pd.Series(values, expand_labels(labels), name=name, copy=True)

    @property
    def kic(self) -> float:
        """Kullback's criterion, which charges 3 for each parameter."""
        return float(-2 * self.llf + 3 * self.k_params)

    @property
    def eblup(self) -> pd.Series:
        """Each area's prediction, on the model's scale."""
        model, mean = self.model, (self.of_populations or self.prediction).mean
        if model.known_values is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                mean = model._keep_known(mean, model.transform.forward(model.known_values))
        return self._by_area(mean, "eblup")

    @property
    def random_effects(self) -> pd.Series:
        """Each area's predicted effect."""
        return self._by_area(
            self.prediction.mean - self.model.area_exog @ self.fit.params, "random_effects"
        )

    @property
    def shrinkage(self) -> pd.Series:
        """Each area's weight on the regression, which is 1 if it is unsampled."""
        shrinkage = (self.of_populations or self.prediction).shrinkage
        return self._by_area(self.model._keep_known(shrinkage, 0.0), "shrinkage")

    @property
    def sigma2_e(self) -> pd.Series:
        """The sampled areas' sampling variances, on the model's scale."""
        model = self.model
        return self._by_area(model.sampling_var * ~model.known[model.in_sample], "sigma2_e")

    @property
    def fittedvalues(self) -> pd.Series:
        """The sampled areas' predictions with their effects, as in ``MixedLM``."""
        return self._by_area(self.prediction.mean[self.model.in_sample], "fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The direct estimates less `fittedvalues`, on the model's scale."""
        return self._by_area(
            self.model._data() - self.prediction.mean[self.model.in_sample], "resid"
        )

    @property
    def resid_standardized(self) -> pd.Series:
        """`resid` over its standard deviation."""
        return self._by_area(self._residuals()[1], "resid_standardized")

    @property
    def effects_standardized(self) -> pd.Series:
        """The sampled areas' `random_effects` over their standard deviations."""
        return self._by_area(self._residuals()[2], "effects_standardized")

    def mspe_components(self) -> pd.DataFrame:
        """The parts of the Prasad-Rao MSPE, on the model's scale.

        Returns
        -------
        DataFrame
            By area: ``g1`` (the area effect), ``g2`` (the coefficients), ``g3`` (the variance),
            ``bias`` (what the variance estimator's bias adds to g1), and ``mspe``, which is
            g1 + g2 + 2 g3 - bias unless that would remove most of g1. With ``sampling_df``, ``g4``
            (the sampling variances) is added to it, and with sizes ``finite`` (the population).
        """
        if changed := self.model._abilities.departures:
            raise ValueError(
                f"These parts do not hold for {type(self.model).__name__}, which overrides "
                f'{" and ".join(changed)}. Use mspe("bootstrap").'
            )
        parts = mspe.expansion(self.model._holding(self.fixed), self.fit, self.method)
        bias = parts.bias * parts.shrinkage**2
        values = {"g1": parts.g1, "g2": parts.g2, "g3": parts.g3, "bias": bias, "mspe": parts.mspe}
        if self.model.sampling_df is not None:
            values["g4"] = from_variances(self.model, self.prediction)
            values["mspe"] = values.pop("mspe") + values["g4"]
        if (finite := self.model._finite) is not None:
            values = {name: (1 - finite.fraction) ** 2 * part for name, part in values.items()}
            values["finite"] = finite.variance
            values["mspe"] = values.pop("mspe") + finite.variance
        values = {name: self.model._keep_known(part, 0.0) for name, part in values.items()}
        return pd.DataFrame(values, expand_labels(self.model.areas))

    def diagnostics(self) -> Diagnostics:
        """Checks of the model's assumptions, on the model's scale.

        Returns
        -------
        Diagnostics
        """
        model = self.model._holding(self.fixed)
        return area_diagnostics(model, self.fit, self.prediction, self.fittedvalues)

    def _residuals(self) -> tuple[Floats, Floats, Floats]:
        # Against the EBLUP, which holds the residual, any plot would show a trend.
        return self.model.exog @ self.fit.params, *standardized(
            self.model, self.fit, self.prediction
        )

    def plot_likelihood(
        self, methods: Sequence[str] | None = None, *, ax: "Axes | None" = None
    ) -> "Figure":
        """The likelihood of the variance, with and without adjustment.

        Parameters
        ----------
        methods : sequence of str, optional
            Likelihood methods. The default is this fit's, beside its counterpart.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        model = self.model
        if not model._abilities.plain_likelihood:
            raise ValueError(
                f"This plot shows the plain model's likelihood, not {type(model).__name__}'s."
            )
        if methods is None:
            pair = ("ml", "ampl") if self.method in ("ml", "ampl", "ampl_yl") else ("reml", "amrl")
            methods = (pair[0], self.method if self.method in ADJUSTED else pair[1])
        likelihoods = ("reml", "ml", *ADJUSTED)
        names = [
            choose("methods", name, likelihoods)
            for name in ([methods] if isinstance(methods, str) else methods)
        ]
        return likelihood_plot(
            *likelihood_curves([model._estimator(name) for name in names], model._data()), ax
        )

    def _summary_notes(self) -> list[str]:
        return [*super()._summary_notes(), *self.fit.notes]

    def summary_facts(self) -> dict[str, object]:
        model = self.model
        return {
            "Dep. Variable": model.endog_names,
            "Model": type(model).__name__,
            "Method": "fixed" if self.fixed else self.method.upper(),
            "Transform": model.transform.name,
            **(model.origin.facts if model.origin else {}),
            "Sampled areas": self.nobs,
            "Unsampled areas": int((~model.in_sample & ~model.known).sum()),
            **({"Enumerated areas": int(model.known.sum())} if model.known.any() else {}),
            "Converged": self.converged,
            "sigma2_u": self.sigma2_u,
            **self.fit.extra,
            "Mean shrinkage": (self.of_populations or self.prediction)
            .shrinkage[model.in_sample]
            .mean(),
            "Log-Likelihood": self.llf,
            "Restricted log-lik.": self.llf_restricted,
            "AIC": self.aic,
            "BIC": self.bic,
        }
