"""The Fay-Herriot model with covariates that are themselves estimates."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area import AreaDraw, AreaFit, AreaPrediction, FayHerriot, FayHerriotResults
from saemodels.area.kernels.blup import blup
from saemodels.area.measurement_error.ybarra_lohr import LEAST_RELIABILITY, NoisyRegression
from saemodels.intake.columns import describe, numeric, per_row
from saemodels.intake.kinds import Frame, PerRow
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import few


@saveable("MeasurementErrorFayHerriotResults")
class MeasurementErrorFayHerriotResults(FayHerriotResults):
    """What `MeasurementErrorFayHerriot.fit` returns."""

    @property
    def bse_naive(self) -> pd.Series:
        """The standard errors of weighted least squares, which some software reports.

        They are too small, since they take the covariates as exact. `bse` does not.
        """
        return pd.Series(self.fit.state["bse_naive"], self.model.exog_names, copy=True)

    def summary_facts(self) -> dict[str, object]:
        return super().summary_facts() | {"Least reliability": self.fit.state["reliability"]}


@saveable("MeasurementErrorFayHerriot", figures="noisy_names exog_var exog_var_sources")
class MeasurementErrorFayHerriot(FayHerriot):
    r"""The model of Ybarra and Lohr (2008), whose covariates have sampling errors too.

    .. math:: \theta_i = x_i'\beta + u_i, \quad \hat x_i \sim N(x_i, C_i)

    The errors of the covariates are independent of the direct estimates', as when they come from
    another survey. The methods of `fit` are "ybarra-lohr", and "adjusted", whose variance is
    never 0.

    Parameters
    ----------
    endog, exog
        As in `FayHerriot`.
    exog_var : mapping
        For each estimated covariate, by the name of its coefficient: its sampling variances, as
        a column name, a Series, an array or a number. A pair of names gives a covariance.
        Predicting new areas needs column names or numbers.
    **options
        As in `FayHerriot`.

    Examples
    --------
    >>> import saemodels as sae
    >>> milk = sae.datasets.load_milk().assign(prices=lambda d: d["region"] % 4, error=0.02)
    >>> model = sae.MeasurementErrorFayHerriot(
    ...     "spending ~ prices", milk, sampling_var="variance", exog_var={"prices": "error"}
    ... )
    >>> table = model.fit().get_prediction().summary_frame()
    """

    methods: ClassVar[tuple[str, ...]] = ("ybarra-lohr", "adjusted")
    pivot_method: ClassVar[str | None] = "adjusted"
    mspe_methods: ClassVar[tuple[str, ...]] = ("jackknife",)
    interval_methods: ClassVar[tuple[str, ...]] = ("direct", "cox-calibrated", "synthetic")
    results_class: ClassVar[type] = MeasurementErrorFayHerriotResults
    fit: Callable[..., MeasurementErrorFayHerriotResults]

    def __init__(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None = None,
        *,
        exog_var: Mapping[str, PerRow] | Mapping[str | tuple[str, str], PerRow],
        **options: Any,
    ) -> None:
        super().__init__(endog, exog, **options)
        if not isinstance(exog_var, Mapping) or not exog_var:
            raise TypeError(
                "exog_var must map each estimated covariate to its variances, as in "
                'exog_var={"income": "income_var"}.'
            )
        sources = {self._pair(key): option for key, option in exog_var.items()}
        self.noisy_names = [name for name in self.exog_names if (name, name) in sources]
        self._check_names(list(sources), len(exog_var))
        self.exog_var = self._read(sources, self.area_data, self.areas, "the data")
        self.exog_var_sources = {
            pair: option if np.isscalar(option) else None for pair, option in sources.items()
        }

    def _pair(self, key: object) -> tuple[str, ...]:
        names = [str(name) for name in (key if isinstance(key, tuple) else (key, key))]
        if len(names) != 2 or not set(names) <= set(self.exog_names):
            raise ValueError(
                f"exog_var names {key!r}, which is no covariate or pair of them. The covariates "
                f"are {few(self.exog_names, 12)}."
            )
        return tuple(sorted(names))

    def _check_names(self, pairs: list[tuple[str, ...]], given: int) -> None:
        if len(pairs) < given:
            raise ValueError("exog_var gives the same variance or covariance twice. Keep one.")
        if lacking := sorted({name for pair in pairs for name in pair} - set(self.noisy_names)):
            raise ValueError(f"exog_var has a covariance for {few(lacking)}. Add the variance.")
        for name in self.noisy_names if self.formula else ():
            within = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
            exact = [other for other in self.exog_names if other not in self.noisy_names]
            if derived := list(filter(within.search, exact)):
                raise ValueError(
                    f"{few(derived)} would inherit the error of {name!r}. Give their variances "
                    "and covariances in exog_var too, or leave them out."
                )

    def _read(
        self,
        sources: Mapping[tuple[str, ...], PerRow | None],
        frame: pd.DataFrame,
        areas: pd.Index,
        what: str,
    ) -> Floats:
        """The covariance matrix of the noisy covariates, for each row of a frame."""
        matrices = np.zeros((len(frame), *(len(self.noisy_names),) * 2))
        for pair, option in sources.items():
            name = describe(option, f"exog_var for {few(dict.fromkeys(pair))}")
            if option is None:
                raise ValueError(f"New areas need {name}. Give it to the model as a column name.")
            values = numeric(per_row(option, frame, name, what), name, areas)
            invalid = np.isnan(values) | ((values < 0) & (pair[0] == pair[1]))
            if invalid.any():
                raise ValueError(
                    f"{name} is missing or negative in {few(areas[invalid])}. Every area needs "
                    "it, sampled or not; write 0 where the covariate is exact."
                )
            row, other = map(self.noisy_names.index, pair)
            matrices[:, row, other] = matrices[:, other, row] = values
        invalid = np.linalg.eigvalsh(_correlations(matrices)[0])[:, 0] < -1e-8
        if invalid.any():
            raise ValueError(
                f"The covariances in exog_var are too large for its variances in "
                f"{few(areas[invalid])}. Correct them."
            )
        return matrices

    @cached_property
    def _errors(self) -> tuple[Ints, Floats]:
        """The noisy columns of the design, and their covariance in each of `areas`."""
        matrices = self.exog_var
        if new := len(self.areas) - len(matrices):
            frame, areas = self.area_data.iloc[-new:], self.areas[-new:]
            matrices = np.concatenate(
                [matrices, self._read(self.exog_var_sources, frame, areas, "exog")]
            )
        # Selecting covariates may have left some out.
        kept = [at for at, name in enumerate(self.noisy_names) if name in self.exog_names]
        columns = [self.exog_names.index(self.noisy_names[at]) for at in kept]
        return np.array(columns, dtype=int), matrices[:, kept][:, :, kept]

    @cached_property
    def _error_roots(self) -> Floats:
        correlations, spread = _correlations(self._errors[1])
        values, vectors = np.linalg.eigh(correlations)
        roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2)
        return spread[:, :, None] * roots

    def _regression_var(self, fit: AreaFit) -> Floats:
        """The variance of each true value about the regression on the estimated covariates."""
        columns, matrices = self._errors
        return fit.sigma2_u + matrices @ fit.params[columns] @ fit.params[columns]

    def estimate(self, endog: Floats, method: str) -> AreaFit:
        columns, matrices = self._errors
        regression = NoisyRegression(
            self.exog, self.sampling_var, columns, matrices[self.in_sample]
        )
        fit = regression.fit(endog, adjusted=method == "adjusted")
        unreliable = (
            f"Sampling error is over {1 - LEAST_RELIABILITY:.0%} of the variation in "
            f"{few(self.noisy_names)} or a combination of them, so the coefficients are corrected "
            "only in part, and are unreliable. Check that exog_var holds variances, or leave out "
            "the noisiest covariate."
        )
        too_noisy = fit.state["reliability"] < LEAST_RELIABILITY
        return replace(fit, notes=(unreliable,)) if too_noisy else fit

    def predict_areas(self, fit: AreaFit, endog: Floats) -> AreaPrediction:
        synthetic, variance = self.area_exog @ fit.params, self._regression_var(fit)
        return blup(synthetic, variance, endog, self.sampling_var, self.in_sample)

    def simulate(self, fit: AreaFit, rng: np.random.Generator) -> AreaDraw:
        draw, columns = super().simulate(fit, rng), self._errors[0]
        noise = rng.standard_normal((len(self.areas), len(columns), 1))[self.draw_order]
        area_exog = self.area_exog.copy()
        area_exog[:, columns] += (self._error_roots @ noise)[..., 0]
        return replace(draw, area_exog=area_exog)

    def loglike(self, fit: AreaFit, endog: Floats) -> float:
        total = self._regression_var(fit)[self.in_sample] + self.sampling_var
        resid = endog - self.exog @ fit.params
        return float(-(np.log(2 * np.pi * total) + resid**2 / total).sum() / 2)

    def analytic_mspe(self, fit: AreaFit, endog: Floats, method: str) -> Floats:
        # The areas are independent, so the inherited jackknife holds.
        return super().analytic_mspe(fit, endog, method)


def _correlations(matrices: Floats) -> tuple[Floats, Floats]:
    """Correlation matrices and standard deviations, so that no covariate's scale matters."""
    spread = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    divisor = np.where(spread > 0, spread, 1)
    return matrices / divisor[:, :, None] / divisor[:, None], spread
