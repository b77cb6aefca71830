"""Statistics of the unit residuals that show, with more power than any area's, a wrong model."""

import numpy as np

from saemodels.tools.arrays import Floats
from saemodels.unit.kernels.law import Law
from saemodels.unit.kernels.linear_law import LinearLaw
from saemodels.unit.linear.engine import LinearEngine

# Clipped, so that one record decides nothing and the statistics are nearly normal.
_CLIP = 3.0


def _standard(values: Floats) -> Floats:
    centred = values - values.mean()
    return np.clip(centred / (centred.std() or 1), -_CLIP, _CLIP)


class Probes:
    """Skewness, tails, curvature, and spreads and slopes that vary with covariates or areas."""

    def __init__(self, engine: LinearEngine, real: LinearLaw) -> None:
        self.engine, units, self.counts = engine, engine.survey.units, engine.survey.counts
        self.starts = np.cumsum(self.counts) - self.counts
        self.fitted = _standard(units.exog @ real.at.params[0])
        self.curved = _standard(self.fitted**2)
        self.within = self.fitted - (self._by_area(self.fitted) / self.counts)[units.area]

    def _by_area(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=-1)

    def _between(self, values: Floats, variances: Floats) -> Floats:
        """A chi-squared of the areas' sums, under the root that makes it nearly normal."""
        return np.cbrt((self._by_area(values) ** 2 / (variances + 1)).sum(axis=-1))

    def _residuals(self, law: Law, values: Floats) -> Floats:
        assert isinstance(law, LinearLaw)
        with np.errstate(all="ignore"):
            scaled = law.transform.forward(values.T).T
        if not (inside := np.isfinite(scaled)).all():
            scaled = np.where(inside, scaled, law.at.params @ self.engine.survey.units.exog.T)
        return np.clip(self.engine.residuals(scaled, law.at), -_CLIP, _CLIP)

    def shape_scores(self, law: Law, values: Floats) -> Floats:
        """Skewness and tails against the normal's, if the replicates take the residuals' own.

        Errors that are far from normal show a real population, of which no model is exact.
        """
        if self.engine.errors is None or not self.engine.errors.estimated:
            return np.empty(0)
        resid = self._residuals(law, values)[0]
        resid = (resid - resid.mean()) / resid.std()
        away = (resid**3).mean(), np.abs(resid).mean() - np.sqrt(2 / np.pi)
        return np.array(away) / np.sqrt(np.array([6, 1 - 3 / np.pi]) / len(resid))

    def __call__(self, law: Law, values: Floats) -> Floats:
        """For a block of surveys and their fits, (surveys, probes)."""
        assert isinstance(law, LinearLaw)
        resid = self._residuals(law, values)
        size = np.abs(resid)
        tails = size.mean(axis=1)
        size -= tails[:, None]
        found = [
            (resid**2 * resid).mean(axis=1),
            tails,
            size @ self.fitted,
            resid @ self.curved,
            self._between(size, 1.0 * self.counts),
            self._between(resid * self.within, self._by_area(self.within**2)),
            (self._by_area(size) * law.at.effects.mean[:, :-1]).sum(axis=1)
            / np.sqrt(law.at.effects.mean[:, :-1] ** 2 @ self.counts + 1e-300),
        ]
        return np.column_stack(found)
