"""The beta-binomial and Poisson-gamma models."""

from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from saemodels.area.counts.data import CountData
from saemodels.area.counts.fit import estimate
from saemodels.area.counts.from_survey import rates_from_survey
from saemodels.area.counts.inputs import DirectRates, read_counts, read_rates
from saemodels.area.counts.kernels.laws import BetaLaw, CountLaw, GammaLaw
from saemodels.area.counts.kernels.likelihood import CountLikelihood
from saemodels.area.counts.results import BetaBinomialResults, CountResults, PoissonGammaResults
from saemodels.intake.formulas.names import caller_namespace
from saemodels.intake.kinds import Frame, Namespace, PerRow
from saemodels.intake.rows import Rows
from saemodels.storage.records import saveable
from saemodels.tools.messages import BoundaryWarning, ConvergenceWarning, warn
from saemodels.tools.options import check_positive


@saveable(
    "CountModel",
    figures="formula design endog_names exog_names notes areas area_column area_exog in_sample "
    "exog sample_size known_values origin",
    records="endog direct direct_var area_data direct_estimates",
    rows="dropped",
)
class CountModel(CountData):
    """What the two models share."""

    methods: ClassVar[tuple[str, ...]] = ("ml",)
    _hook_names = ("fit",)

    def fit(self, method: str | None = None, *, sigma2_u: float | None = None) -> CountResults:
        """Estimate the coefficients and the variance of the area effects.

        Parameters
        ----------
        method : {"ml"}, default "ml"
        sigma2_u : float, optional
            Hold the variance at this value, as the results define it. 0 gives a plain GLM.

        Returns
        -------
        BetaBinomialResults or PoissonGammaResults
        """
        method, law, counts = self._method(method), self.law, self._counts()
        dispersion = None
        if sigma2_u is not None:
            if check_positive("sigma2_u", sigma2_u, or_zero=True) >= law.ceiling:
                raise ValueError(f"sigma2_u={sigma2_u!r} is a correlation, and must be under 1.")
            dispersion = law.to_dispersion(float(sigma2_u))
        rate = float(counts.sum() / self.sample_size.sum())
        if rate in (0, law.ceiling):
            raise ValueError(
                f"{self.endog_names!r} is {rate:g} in every sampled area, so there is nothing to "
                "fit. Check the response, or pool more years of the survey."
            )
        if dispersion is None and not law.unit_variance(self.endog).any():
            raise ValueError(
                "Every direct rate is 0 or 1, which cannot tell area effects from sampling error. "
                "If the rows are persons, estimate the areas with saemodels.survey.direct first. "
                "Otherwise merge areas, or pass sigma2_u=."
            )
        likelihood = CountLikelihood(law, self.exog, self.sample_size, rate)
        fit = estimate(likelihood, counts, dispersion, self.areas[self.in_sample])
        if fit.dispersion == 0 and not fit.held:
            warn(
                "The variance of the area effects is estimated as 0, so the estimates lean wholly "
                "on the regression. The default MSPE and intervals allow for a larger one.",
                BoundaryWarning,
            )
        if not fit.converged:
            warn("The fit did not converge. Check the data for outliers.", ConvergenceWarning)
        return self.results_class(self, fit, method)


@saveable("BetaBinomial")
class BetaBinomial(CountModel):
    r"""An area-level model for rates, which may be rare, and 0 in many samples.

    .. math:: n_i p_i \sim \mathrm{Binomial}(n_i, \theta_i), \quad
        \theta_i \sim \mathrm{Beta}(\phi\mu_i, \phi(1 - \mu_i)), \quad
        \mathrm{logit}\,\mu_i = x_i'\beta

    Parameters
    ----------
    endog : str or array_like
        A formula, or the response: each area's direct rate, or with ``trials`` its count. An area
        without one is unsampled, and is predicted.
    exog : DataFrame or array_like, optional
        The formula's data, one row for each area; or the design matrix, with its constant.
    data : DataFrame, optional
        The formula's data, by keyword.
    effective_n : str, Series or array_like
        The sample sizes over the design effects, which need not be whole. Take them from
        ``saemodels.survey.direct(..., deff="pooled")``.
    trials : str, Series or array_like, optional
        What a response that is a count is out of. It serves as ``effective_n`` if none is given.
    enumerated : str, Series or array_like, optional
        True for the areas whose every unit was observed. They inform the fit, and keep their
        rates, with no error. By default these are the areas with an infinite ``effective_n``.
    area : str, list of str, Series or array_like, optional
        The areas' labels. Several columns give a MultiIndex. The default is the index.
    missing : {"raise", "drop"}, default "raise"
        What to do with an area that lacks a covariate or its label.
    eval_env : int or mapping, default 0
        Where a formula finds names that are not columns, as in `FayHerriot`.

    Attributes
    ----------
    endog, exog, sample_size : ndarray
        The sampled areas' direct rates, design matrix and effective sizes.
    areas, in_sample, known, area_exog, area_data
        The labels, the flags, the design matrix and the data of all areas.

    Examples
    --------
    >>> import pandas as pd
    >>> import saemodels as sae
    >>> areas = pd.DataFrame({"rate": [0, 0.01, 0.12, 0.02, 0.07, 0.01], "n": 95.5})
    >>> res = sae.BetaBinomial("rate ~ 1", areas, effective_n="n").fit()
    >>> estimates = res.get_prediction()
    """

    law: ClassVar[CountLaw] = BetaLaw()
    results_class: ClassVar[type] = BetaBinomialResults

    def __init__(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None = None,
        *,
        data: Frame | None = None,
        effective_n: PerRow | None = None,
        trials: PerRow | None = None,
        enumerated: PerRow | None = None,
        area: PerRow | None = None,
        missing: str = "raise",
        eval_env: Namespace = 0,
    ) -> None:
        options = {"area": area, "effective_n": effective_n, "trials": trials}
        self._read(endog, exog, data, options | {"enumerated": enumerated}, missing, eval_env)

    @classmethod
    def from_survey(
        cls,
        formula: str,
        survey: Frame,
        areas: Frame,
        *,
        area: PerRow,
        weights: PerRow | None = None,
        strata: PerRow | None = None,
        clusters: PerRow | None = None,
        eval_env: Namespace = 0,
        **options: Any,
    ) -> Self:
        """Build the model from a survey's records, its design, and the areas' covariates.

        Parameters
        ----------
        formula : str
            On the left, a variable of the survey that is 0 or 1, or a comparison in ``I()``. On
            the right, columns of ``areas``.
        survey : DataFrame
            The records.
        areas : DataFrame
            One row for each area, sampled or not.
        area : str or list of str
            The labels' column, in both tables.
        weights, strata, clusters : optional
            The design, as in `saemodels.survey.direct`.
        eval_env : int or mapping, default 0
            Where the formula finds names that are not columns.
        **options
            The other keywords of `saemodels.survey.direct`, such as ``fpc``, ``replicates``,
            ``where``, ``poverty_line`` and ``deff`` ("pooled" by default). ``missing="drop"``
            applies to both the records and the areas.

        Returns
        -------
        model
            Its ``direct_estimates`` are those of `saemodels.survey.direct`.
        """
        depth = eval_env + 1 if isinstance(eval_env, int) and eval_env >= 0 else eval_env
        options |= {"area": area, "weights": weights, "strata": strata, "clusters": clusters}
        namespace = caller_namespace(None, depth)
        return rates_from_survey(cls, formula, survey, areas, namespace, options)

    def _observe(self, rows: Rows) -> DirectRates:
        return read_rates(rows, self.areas)


@saveable("PoissonGamma")
class PoissonGamma(CountModel):
    r"""An area-level model for counts. It estimates each area's rate per unit of exposure.

    .. math:: y_i \sim \mathrm{Poisson}(E_i\theta_i), \quad
        \theta_i \sim \mathrm{Gamma}(\text{shape } \alpha, \text{mean } \mu_i), \quad
        \log\mu_i = x_i'\beta

    Parameters
    ----------
    endog : str or array_like
        A formula, or the counts, which need not be whole. An area without one is unsampled, and
        is predicted.
    exog : DataFrame or array_like, optional
        The formula's data, one row for each area; or the design matrix, with its constant.
    data : DataFrame, optional
        The formula's data, by keyword.
    exposure : str, Series or array_like
        The population or time at risk, which gives rates; or the expected counts, which gives
        relative risks. It is not a logarithm.
    enumerated : str, Series or array_like, optional
        True for the areas whose count over its exposure is itself the value wanted. They inform
        the fit, and keep that value, with no error.
    area : str, list of str, Series or array_like, optional
        The areas' labels. Several columns give a MultiIndex. The default is the index.
    missing : {"raise", "drop"}, default "raise"
        What to do with an area that lacks a covariate or its label.
    eval_env : int or mapping, default 0
        Where a formula finds names that are not columns, as in `FayHerriot`.

    Attributes
    ----------
    endog, exog, sample_size : ndarray
        The sampled areas' counts over their exposures, design matrix and exposures.
    areas, in_sample, known, area_exog, area_data
        The labels, the flags, the design matrix and the data of all areas.

    Examples
    --------
    >>> import pandas as pd
    >>> import saemodels as sae
    >>> areas = pd.DataFrame({"cases": [0, 3, 19, 2, 7, 1], "expected": [2, 4, 6, 5, 6, 3]})
    >>> risks = sae.PoissonGamma("cases ~ 1", areas, exposure="expected").fit().predict()
    """

    law: ClassVar[CountLaw] = GammaLaw()
    results_class: ClassVar[type] = PoissonGammaResults

    def __init__(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None = None,
        *,
        data: Frame | None = None,
        exposure: PerRow | None = None,
        enumerated: PerRow | None = None,
        area: PerRow | None = None,
        missing: str = "raise",
        eval_env: Namespace = 0,
    ) -> None:
        options = {"area": area, "exposure": exposure, "enumerated": enumerated}
        self._read(endog, exog, data, options, missing, eval_env)

    def _observe(self, rows: Rows) -> DirectRates:
        return read_counts(rows, self.areas)
