"""A fitted model of multidimensional poverty."""

from typing import Any

import numpy as np
import pandas as pd

from saemodels.base.diagnostics import Diagnostics
from saemodels.indicators import Asked, Indicators, Line
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Seed
from saemodels.tools.messages import few
from saemodels.unit.logit.results import BinaryResults, LogitResults
from saemodels.unit.multidimensional import dependence
from saemodels.unit.multidimensional.counting import MEASURES, Measure


@saveable("MultidimensionalResults")
class MultidimensionalResults(BinaryResults):
    """What `MultidimensionalEBP.fit` returns.

    The indicators are "incidence", "intensity" and "index" (the default), each deprivation's
    name for its rate, and ``censored_<name>`` for the rate of being poor and so deprived.
    ``params`` are labelled "deprivation:column". ``sigma2_u`` is a Series, and ``random_effects``,
    ``shrinkage``, ``fittedvalues`` and the residuals have a column for each predicted deprivation.
    """

    def _indicators(self, indicators: Asked | None, poverty_line: Line | None) -> Indicators:
        asked = super()._indicators(indicators, poverty_line)
        if others := [m.names[0] for m in asked.members if not isinstance(m, Measure)]:
            raise ValueError(
                f"{few(others)} is no measure of multidimensional poverty. Choose from "
                f"{few(MEASURES)}, a deprivation's name, and that name after 'censored_'."
            )
        return asked

    @property
    def components(self) -> dict[str, LogitResults]:
        """Each predicted deprivation's own logit model, without a census."""
        return self._survey_model().components(self.fit)

    def _side_by_side(self, attribute: str) -> pd.DataFrame:
        parts = {name: getattr(part, attribute) for name, part in self.components.items()}
        index = next(iter(parts.values())).index
        return pd.DataFrame({name: part.to_numpy() for name, part in parts.items()}, index)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The survey's probabilities, at the modes of the area effects."""
        return self._side_by_side("fittedvalues")

    @property
    def resid(self) -> pd.DataFrame:
        """The deprivations less `fittedvalues`."""
        return self._side_by_side("resid")

    @property
    def resid_standardized(self) -> pd.DataFrame:
        """Randomised quantile residuals."""
        return self._side_by_side("resid_standardized")

    @property
    def effects_standardized(self) -> pd.DataFrame:
        """The sampled areas' `random_effects` over their standard deviations."""
        return self._side_by_side("effects_standardized")

    @property
    def cluster_effects(self) -> pd.DataFrame:
        """Each sampled cluster's predicted effects, by area and cluster."""
        return self._side_by_side("cluster_effects")

    @property
    def eblup(self) -> pd.Series:
        """Not defined, since the model has no single linear predictor."""
        raise ValueError("Several deprivations have no one EBLUP. Use predict(indicators=...).")

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of the formula, for each predicted deprivation.

        Returns
        -------
        DataFrame
            The chi-square ``statistic``, its ``pvalue`` and ``df``, by deprivation and term.
        """
        model, rows, start = self.model, {}, 0
        identity = np.eye(len(self.fit.params))
        for name, part in zip(model.predicted, self.fit.extra["parts"], strict=True):
            for term in model.design.terms:
                test = self.wald_test(identity[start + term.start : start + term.stop])
                rows[name, term.name] = test.statistic, test.pvalue, term.stop - term.start
            start += len(part.params)
        index = pd.MultiIndex.from_tuples(rows, names=["deprivation", "term"])
        table = pd.DataFrame(list(rows.values()), index, ["statistic", "pvalue", "df"])
        return table.astype({"statistic": float, "pvalue": float})

    def diagnostics(self, deprivation: str | None = None, *, rng: Seed = 0) -> Diagnostics:
        """Checks of one predicted deprivation's model, as in `LogitResults.diagnostics`.

        Parameters
        ----------
        deprivation : str, optional
            Needed if several are predicted.
        rng : int or numpy.random.Generator, default 0

        Returns
        -------
        Diagnostics
        """
        names = self.model.predicted
        name = names[0] if deprivation is None and len(names) == 1 else deprivation
        if name is None or name not in names:
            raise ValueError(
                f"Each of {few(names)} has its own diagnostics. Name one, as in "
                f"diagnostics({names[0]!r}). independence() tests them together."
            )
        return self.components[name].diagnostics(rng=rng)

    def independence(self) -> pd.DataFrame:
        """Test the independence that the model assumes, for each pair of deprivations.

        Returns
        -------
        DataFrame
            By ``level`` ("unit" or "area"), ``deprivation`` and ``other``: the residuals'
            ``correlation``, its ``z`` and ``pvalue``, and a ``flag`` at 1% over all pairs.
        """
        return dependence.independence_table(self.components, self.model.survey_deprivations)

    def summary_facts(self) -> dict[str, Any]:
        model = self.model
        facts = {"Deprivations": len(model.deprivations), "Cut-off": model.cutoff}
        return super().summary_facts() | facts
