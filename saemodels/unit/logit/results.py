"""A fitted logit model, and its diagnostics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saemodels.base.diagnostics import Diagnostics, brown_test
from saemodels.indicators import SHORTHANDS, Asked, Indicators, Line
from saemodels.intake.compound import expand_labels
from saemodels.intake.labels import match_labels
from saemodels.prediction.estimates import AreaEstimates
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Seed
from saemodels.tools.messages import few
from saemodels.unit.logit.fits import clusters_of, estimates_of
from saemodels.unit.logit.kernels.regression import RowInfluence
from saemodels.unit.results import NestedErrorResults

_LOGISTIC_VARIANCE = np.pi**2 / 3
_REFUSED = {
    "poverty_line": "The model's responses already say who is poor or deprived.",
    "draws": "Its predictions are integrals, which need no simulation.",
}


class BinaryResults(NestedErrorResults):
    """What the results of one logit model and of several share."""

    model: Any

    def get_prediction(self, exog: Any = None, **options: Any) -> AreaEstimates:
        """Estimates, MSPE and intervals. See `NestedErrorResults.get_prediction`.

        Parameters
        ----------
        exog : DataFrame, path or Dask DataFrame, optional
            Another census.
        **options
            Those that all models share, ``indicators`` and ``population_weights``.

        Returns
        -------
        AreaEstimates
        """
        self._refuse(options)
        return super().get_prediction(exog, **options)

    def _refuse(self, options: Mapping[str, object]) -> None:
        for name, reason in _REFUSED.items():
            if options.get(name) is not None:
                raise ValueError(f"{type(self.model).__name__} takes no {name}=. {reason}")

    def summary_facts(self) -> dict[str, Any]:
        facts = super().summary_facts()
        link = {"Link": "logit", "Quadrature nodes": self.model.nodes}
        return {
            key: value
            for name, fact in facts.items()
            for key, value in (link if name == "Transform" else {name: fact}).items()
        }

    def _survey_model(self) -> Any:
        if self.model.endog is None:
            raise ValueError("This needs the survey, which was left out by remove_data=True.")
        return self.model


@saveable("LogitResults")
class LogitResults(BinaryResults):
    """What `LogitEBP.fit` returns.

    The one indicator, "mean", is the area's rate. ``random_effects`` are the posterior modes,
    and they, ``params``, ``sigma2_u`` and ``eblup`` are on the logit scale.
    """

    def _indicators(self, indicators: Asked | None, poverty_line: Line | None) -> Indicators:
        asked, mean = super()._indicators(indicators, poverty_line), type(SHORTHANDS["mean"])
        others = [member.names[0] for member in asked.members if type(member) is not mean]
        if others and self.model._engine.law([self.fit]).by_cell:
            raise ValueError(
                f'{type(self.model).__name__} estimates the rate, which is the indicator "mean", '
                f"and not {few(others)}."
            )
        return asked

    def _cluster_values(self) -> Floats:
        return clusters_of(self.fit).modes.copy()

    @property
    def fittedvalues(self) -> pd.Series:
        """The survey's probabilities, at the modes of the effects."""
        linear, clusters = super().fittedvalues, self.model.clusters
        own = 0 if clusters is None else self._cluster_values()[clusters.codes]
        return special.expit(linear + own)

    @property
    def resid(self) -> pd.Series:
        """Each row's share of successes less `fittedvalues`."""
        return (self._survey_model().observed - self.fittedvalues).rename("resid")

    def _influence(self) -> RowInfluence:
        model = self._survey_model()
        engine = model._own_engine
        successes, places = model.endog[None, engine.survey.order], engine.survey.places
        found = engine.regression.influence(successes, estimates_of([self.fit]))
        return RowInfluence(found.through_params[places], found.leverage[places], found.area_scores)

    @property
    def resid_pearson(self) -> pd.Series:
        """The successes less their fitted number, over the binomial standard deviation."""
        chance = self.fittedvalues.to_numpy()
        sd = np.sqrt(np.maximum(chance * (1 - chance), 1e-300) / self.model.trials)
        return (self.resid / sd).rename("resid_pearson")

    @property
    def resid_standardized(self) -> pd.Series:
        """Randomised quantile residuals, as in `diagnostics` with its default seed."""
        values = self._quantile_residuals(0)
        return pd.Series(values, self.model.survey.index, name="resid_standardized")

    @property
    def effects_standardized(self) -> pd.Series:
        """The sampled areas' `random_effects` over their standard deviations."""
        scores = self._influence().area_scores
        return pd.Series(scores, expand_labels(self.model.areas), name="effects_standardized")

    def _quantile_residuals(self, rng: Seed) -> Floats:
        model, chance = self.model, self.fittedvalues.to_numpy()
        successes, trials = model.endog.astype(int), model.trials.astype(int)
        below = np.where(successes > 0, special.bdtr(successes - 1, trials, chance), 0)
        width = special.bdtr(successes, trials, chance) - below
        order = np.lexsort((successes, trials, chance.round(12), model.area_codes))
        uniform = np.empty(len(order))
        uniform[order] = np.random.default_rng(rng).random(len(order))
        return special.ndtri(np.clip(below + uniform * width, 1e-15, 1 - 1e-15))

    def _brown(self) -> tuple[dict[str, float], float]:
        """Sample rates against the predicted ones, and their correlation."""
        model = self.model
        try:
            rates = self.predict().iloc[:, 0]
        except ValueError:  # There is no census.
            return brown_test(np.empty(0), np.empty(0)), np.nan
        domain = match_labels(model.areas, rates.index, "the survey", "the census")
        codes, weights, found = model.area_codes, model.weights, domain >= 0
        weights = weights / np.bincount(codes, weights * model.trials)[codes]
        direct, rate = (
            np.bincount(codes, weights * model.endog)[found],
            rates.to_numpy()[domain[found]],
        )
        shared = self.fit.effect_var
        if (clusters := model.clusters) is not None:
            shares = np.bincount(clusters.codes, weights * model.trials)
            shared = shared + self.fit.sigma2_v * np.bincount(clusters.area, shares**2)
        slope, noise = rate * (1 - rate), np.bincount(codes, weights**2 * model.trials)
        variance = slope * noise[found] + slope**2 * shared[found]
        varies = len(rate) > 2 and np.ptp(direct) > 0 and np.ptp(rate) > 1e-12
        correlation = np.corrcoef(direct, rate)[0, 1] if varies else np.nan
        return brown_test(direct - rate, variance), correlation

    def diagnostics(self, *, rng: Seed = 0) -> Diagnostics:
        """Checks of the model's assumptions.

        Pearson residuals of 0/1 data are never normal, so these are randomised quantile
        residuals (Dunn and Smyth, 1996), which are standard normal if the model holds.

        Parameters
        ----------
        rng : int or numpy.random.Generator, default 0
            For the residuals.

        Returns
        -------
        Diagnostics
        """
        model, (through_params, leverage, _) = self.model, self._influence()
        free = np.where(leverage < 1 - 1e-10, 1 - leverage, np.nan)
        squares = (self.resid_pearson.to_numpy() / free) ** 2
        observations = {
            "fitted": self.fittedvalues.to_numpy(),
            "resid_standardized": self._quantile_residuals(rng),
            "leverage": leverage,
            "cooks_distance": squares * through_params / max(len(self.params), 1),
        }
        linear = model.exog @ self.fit.params
        explained = float(np.cov(linear, aweights=model.trials))
        effects = self.sigma2_u + self.sigma2_v
        total = explained + effects + _LOGISTIC_VARIANCE
        brown, correlation = self._brown()
        return Diagnostics(
            pd.DataFrame(observations, model.survey.index),
            self.effects_standardized,
            pd.DataFrame(model.exog, columns=model.exog_names),
            rsquared={
                "marginal": explained / total,
                "conditional": (explained + effects) / total,
                "correlation": correlation,
            },
            brown=brown,
            notes=[*model.notes, "The residuals are randomised quantile residuals."],
        )
