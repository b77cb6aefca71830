"""The Bayesian model of multidimensional poverty."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from saemodels.intake.compound import expand_labels
from saemodels.intake.kinds import Frame, PerArea
from saemodels.prediction.estimates import AreaEstimates
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Seed
from saemodels.tools.messages import few
from saemodels.tools.options import check_positive
from saemodels.tools.workers import Run
from saemodels.unit.fit import UnitFit
from saemodels.unit.hooks import HOOKS
from saemodels.unit.logit.kernels.linearized import LARGEST_SIGMA
from saemodels.unit.multidimensional import dependence
from saemodels.unit.multidimensional.model import MultidimensionalEBP
from saemodels.unit.multidimensional.posterior import PosteriorEngine, PosteriorPredictor
from saemodels.unit.multidimensional.results import MultidimensionalResults

_FEW_DRAWS = 200
# A half-normal distribution has a thousandth of its mass beyond this many times its scale.
_PRIOR_TAIL = 3.3


@saveable("BayesMultidimensionalResults")
class BayesMultidimensionalResults(MultidimensionalResults):
    """What `BayesMultidimensional.fit` returns.

    ``params``, ``sigma2_u`` and ``sigma2_v`` are posterior means, and ``bse`` are posterior
    standard deviations. ``llf``, the effects and the residuals are those at these means.
    """

    _predictor_class = PosteriorPredictor

    def get_prediction(self, exog: Any = None, **options: Any) -> AreaEstimates:
        """Posterior means, with their "posterior" MSPE and "credible" intervals.

        Parameters
        ----------
        exog : DataFrame, path or Dask DataFrame, optional
            Another census.
        **options
            As in `MultidimensionalResults.get_prediction`. ``reps`` is the number of draws.

        Returns
        -------
        AreaEstimates
        """
        if str(options.get("interval", "auto")).lower() == "auto" and options.get("mspe", "auto"):
            # The same draws serve both, but only the second follows them through steps and groups.
            plain = options.get("by") is None and not options.get("steps")
            options["interval"] = "credible" if plain else "bootstrap"
        return super().get_prediction(exog, **options)

    def posterior_draws(
        self,
        exog: Any = None,
        *,
        by: PerArea | None = None,
        reps: int = 1000,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Draws of all areas' indicators together, each from one simulated census.

        Parameters
        ----------
        exog, by, rng, n_jobs, progress
            As in `get_prediction`.
        reps : int, default 1000
        **options
            ``indicators``, ``population_weights`` and ``where``.

        Returns
        -------
        DataFrame
            One row for each draw. The columns are by indicator and then by area, so that
            ``draws["index"]`` has one for each area.
        """
        self._refuse(options)
        self._check_options(options)
        if str(options.get("misfit")).lower() in ("widen", "correct"):
            raise ValueError("Posterior draws take the model as true. Leave misfit out.")
        self.model._need_survey("The posterior")
        predictor: Any = self._predictor(exog, **options)
        if not isinstance(predictor, PosteriorPredictor):
            raise ValueError("This needs the census, which is never saved. Pass it again as exog=.")
        predictor.run = run = Run.from_options(reps, rng, n_jobs, progress)
        grouped: Any = predictor if by is None else predictor.grouped(by, None)
        if grouped is None:
            groups = predictor.grouping(by, None)
            draws, labels = groups.combine(predictor.posterior(run)), groups.labels
        else:
            grouped.run = run
            draws, labels = grouped.posterior(run), grouped.cells.areas
        tables = {
            name: pd.DataFrame(draws[..., position], columns=expand_labels(labels))
            for position, name in enumerate(predictor.indicators.names)
        }
        return pd.concat(tables, axis=1, names=["indicator"]).rename_axis("draw")

    @property
    def effective_draws(self) -> pd.Series:
        """How many independent draws each deprivation's importance sample is worth."""
        return _effective_draws(self.model.predicted, self.fit)

    def summary_facts(self) -> dict[str, Any]:
        facts = super().summary_facts()
        return {name: fact for name, fact in facts.items() if name not in ("AIC", "BIC")} | {
            "Prior sd of coefs": self.model.coef_scale,
            "Prior scale of sigma": self.model.sigma_scale,
            "Fewest eff. draws": int(self.effective_draws.min()),
        }


def _effective_draws(names: list[str], fit: UnitFit) -> pd.Series:
    sizes = [part.extra["sample"].effective for part in fit.extra["parts"]]
    return pd.Series(sizes, names, name="effective_draws")


@saveable("BayesMultidimensional", figures="coef_scale sigma_scale")
class BayesMultidimensional(MultidimensionalEBP):
    """Alkire-Foster poverty by area, with posterior draws and without MCMC.

    The model is that of `MultidimensionalEBP`, with priors. The effects are integrated out by
    quadrature, and the other parameters are drawn by importance sampling, which is the one method
    of `fit`, "importance". The default MSPE, "posterior", is the posterior mean of the squared
    error, and the default intervals, "credible", are equal-tailed.

    Parameters
    ----------
    endog, exog
        As in `MultidimensionalEBP`.
    coef_scale : float, default 2.5
        The standard deviation of the normal priors of the log odds at the survey's mean
        covariates, and of their change with one standard deviation of each column of the design.
    sigma_scale : float, default 1
        The scale of the half-normal priors of the effects' standard deviations.
    **options
        As in `MultidimensionalEBP`. ``area``, ``deprivations`` and ``cutoff`` are required.

    Examples
    --------
    >>> import saemodels as sae
    >>> country = sae.datasets.make_country(households=5_000, areas=20, rng=1)
    >>> model = sae.BayesMultidimensional(
    ...     "no_insurance + food_insecure ~ schooling + zone", country.survey,
    ...     area="area", population=country.census, cutoff=0.5,
    ...     deprivations=["no_insurance", "food_insecure", "no_water", "overcrowded"],
    ... )
    >>> draws = model.fit().posterior_draws(reps=100, rng=1)
    """

    methods: ClassVar[tuple[str, ...]] = ("importance",)
    results_class: ClassVar[type[BayesMultidimensionalResults]] = BayesMultidimensionalResults

    def __init__(
        self,
        endog: str,
        exog: Frame | None = None,
        *,
        coef_scale: float = 2.5,
        sigma_scale: float = 1.0,
        **options: Any,
    ) -> None:
        self.coef_scale = check_positive("coef_scale", coef_scale)
        self.sigma_scale = check_positive("sigma_scale", sigma_scale)
        if self.sigma_scale > (most := LARGEST_SIGMA // _PRIOR_TAIL):
            raise ValueError(
                f"sigma_scale={sigma_scale!r} is past the limit of {most:g}. It is on the scale of "
                "log odds, where 1 already allows for very large differences between areas."
            )
        if own := self._overrides(BayesMultidimensional, *HOOKS):
            raise TypeError(
                f"{type(self).__name__} overrides {' and '.join(own)}, which the posterior would "
                "pass over. Derive it from MultidimensionalEBP."
            )
        super().__init__(endog, exog, **options)
        if self.weighted:
            self.notes.append(
                "With survey weights the posterior is that of a weighted likelihood, so the level "
                "of its intervals is approximate."
            )

    @cached_property
    def _own_engine(self) -> PosteriorEngine:
        return PosteriorEngine(
            self._survey, self.nodes, self.weighted, self.predicted, self.chained
        )

    def estimate(self, endog: Floats, method: str) -> UnitFit:
        engine = self._own_engine
        values = engine.encode(endog)[engine.survey.order]
        return engine.posterior(values, self.coef_scale, self.sigma_scale)

    def review(self, fit: UnitFit) -> UnitFit:
        sizes = _effective_draws(self.predicted, fit)
        table = dependence.independence_table(self.components(fit), self.survey_deprivations)
        notes = dependence.cautions(table)
        if len(short := sizes[sizes < _FEW_DRAWS]):
            notes.append(
                f"The posterior of {few(short.index)} rests on as few as {short.min():.0f} "
                "effective draws, so the intervals may be too short. Use fewer covariates, merge "
                "rare levels, or lower coef_scale."
            )
        return replace(fit, notes=tuple(notes))

    if TYPE_CHECKING:

        def fit(self, method: str | None = None) -> BayesMultidimensionalResults: ...
