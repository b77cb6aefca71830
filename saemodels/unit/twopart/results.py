"""A fitted two-part model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saemodels.base.diagnostics import Diagnostics
from saemodels.storage.records import saveable
from saemodels.tools.messages import silenced
from saemodels.tools.options import choose
from saemodels.unit.fit import UnitFit
from saemodels.unit.results import NestedErrorResults
from saemodels.unit.twopart.engine import PARTS


def effects_correlation(fit: UnitFit) -> tuple[float, float]:
    """That of the two parts' predicted area effects, and its two-sided p-value."""
    effects = fit.effects[(fit.effects != 0).all(axis=1)]
    if (df := len(effects) - 2) < 1:
        return np.nan, np.nan
    correlation = float(np.corrcoef(effects.T)[0, 1])
    return correlation, float(special.betainc(df / 2, 0.5, 1 - correlation**2))


@saveable("TwoPartResults")
class TwoPartResults(NestedErrorResults):
    """What `TwoPartEBP.fit` returns.

    The parts are "amount", the linear model of the positive values, and "positive", the logit
    model of having one. ``params`` are labelled "part:column". ``sigma2_u`` and ``sigma2_v`` are
    Series by part, and the effects, ``fittedvalues`` and the residuals have a column for each.
    """

    model: Any

    @cached_property
    def components(self) -> dict[str, NestedErrorResults]:
        """Each part's own results, without a census."""
        self.model._need_survey("The results of a part")
        with silenced():
            amount = self.model._amount_model().fit(self.method)
        logit = self.model._positive_model()
        positive = logit.results_class(logit, self.fit.extra["parts"][1], "ml")
        return dict(zip(PARTS, (amount, positive), strict=True))

    def _by_part(self, attribute: str) -> pd.DataFrame:
        """For areas or clusters. One with no amounts has NaN in that part."""
        amount, positive = (getattr(part, attribute) for part in self.components.values())
        return pd.DataFrame({PARTS[0]: amount.reindex(positive.index), PARTS[1]: positive})

    def _rows_by_part(self, attribute: str) -> pd.DataFrame:
        amount, positive = (getattr(part, attribute) for part in self.components.values())
        values = np.column_stack([np.full(self.nobs, np.nan), positive])
        values[self.model.endog > 0, 0] = amount
        return pd.DataFrame(values, self.model.survey.index, PARTS)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The amounts' fitted values on the model's scale, and the chances of having one."""
        return self._rows_by_part("fittedvalues")

    @property
    def resid(self) -> pd.DataFrame:
        """Each part's response less its `fittedvalues`."""
        return self._rows_by_part("resid")

    @property
    def resid_standardized(self) -> pd.DataFrame:
        """Each part's standardised residuals."""
        return self._rows_by_part("resid_standardized")

    @property
    def effects_standardized(self) -> pd.DataFrame:
        """The sampled areas' `random_effects` over their standard deviations."""
        return self._by_part("effects_standardized")

    @property
    def cluster_effects(self) -> pd.DataFrame:
        """Each sampled cluster's predicted effects, by area and cluster."""
        return self._by_part("cluster_effects")

    @property
    def eblup(self) -> pd.Series:
        """Not defined, since the model has no single linear predictor."""
        raise ValueError("Two parts have no one EBLUP. Use predict().")

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of the formula, in each part.

        Returns
        -------
        DataFrame
            The chi-square ``statistic``, its ``pvalue`` and ``df``, by part and term.
        """
        rows = {}
        for part, own in zip(PARTS, np.split(np.eye(len(self.fit.params)), 2), strict=True):
            for term in self.model.design.terms:
                test = self.wald_test(own[term.start : term.stop])
                rows[part, term.name] = test.statistic, test.pvalue, term.stop - term.start
        index = pd.MultiIndex.from_tuples(rows, names=["part", "term"])
        table = pd.DataFrame(list(rows.values()), index, ["statistic", "pvalue", "df"])
        return table.astype({"statistic": float, "pvalue": float})

    def diagnostics(self, part: str = "amount") -> Diagnostics:
        """Checks of one part's assumptions.

        Parameters
        ----------
        part : {"amount", "positive"}, default "amount"

        Returns
        -------
        Diagnostics
        """
        return self.components[choose("part", part, PARTS)].diagnostics()

    def summary_facts(self) -> dict[str, Any]:
        correlation = effects_correlation(self.fit)[0]
        own = {} if np.isnan(correlation) else {"Effects' correlation": correlation}
        return super().summary_facts() | own

    def _summary_notes(self) -> list[str]:
        amount, notes = self.fit.extra["parts"][0], super()._summary_notes()
        for name, key in (("sigma2_u", "judged_u"), ("sigma2_v", "judged_v")):
            if (floor := amount.extra[key]) > getattr(amount, name):
                notes.append(
                    f"The amounts' {name} is within a standard error of 0. So as not to be "
                    f"over-confident, MSPE and intervals take it as {floor:.4g}."
                )
        return notes
