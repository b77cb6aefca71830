"""The linear part, which is fitted to those rows of a survey that are not 0."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import linalg

from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.unit.engine import OrderedSurvey
from saemodels.unit.fit import UnitFit
from saemodels.unit.kernels.cells import Cells
from saemodels.unit.kernels.effects import padded
from saemodels.unit.kernels.errors import ErrorMixture
from saemodels.unit.kernels.linear_law import LinearLaw
from saemodels.unit.linear.engine import LinearEngine

_LEVELS = (np.arange(1024) + 0.5) / 1024
#: Makes the model's linear engine for a survey.
EngineOn = Callable[[OrderedSurvey | None], LinearEngine]


def on_common_slices(errors: ErrorMixture) -> ErrorMixture:
    """Nearly the same law, with shares that do not depend on the number of residuals."""
    return errors if len(errors.shares) == 1 else ErrorMixture.of(errors.at(_LEVELS).T)


def completing(basis: Floats, rows: Bools) -> Ints:
    """The fewest other rows of an orthonormal design with which ``rows`` span all of it."""
    values, vectors = np.linalg.eigh(basis[rows].T @ basis[rows])
    if not (lost := vectors[:, values < 1e-10]).size:
        return np.empty(0, np.intp)
    return linalg.qr((basis @ lost).T, mode="r", pivoting=True)[1][: lost.shape[1]]


def _numbered(codes: Ints, rows: Bools) -> Ints:
    """Each label's number among those that the rows have, or -1."""
    present = np.bincount(codes, rows) > 0
    return np.where(present, np.cumsum(present) - 1, -1)


class Amounts:
    """One survey's amounts. Its fits come back numbered by all the survey's areas and clusters.

    One that has only zeros is then like one that was not sampled.
    """

    def __init__(self, engine_on: EngineOn, units: Cells, values: Floats) -> None:
        rows = values != 0
        self.areas = _numbered(units.area, rows)
        self.clusters: Ints = np.empty(0, np.intp)
        own = dataclasses.replace(units, area=self.areas[units.area])
        if units.cluster is not None:
            self.clusters = _numbered(units.cluster, rows)
            own = dataclasses.replace(own, cluster=self.clusters[units.cluster])
        survey = OrderedSurvey(values[rows], own.take(rows))
        self.engine, self.values = engine_on(survey), values[rows][survey.order]

    def estimate(self, method: str) -> UnitFit:
        """The fit. Its ``extra`` has the variances under which errors are simulated."""

        def variances(scaled: Floats) -> tuple[float, float]:
            sigma2_u, sigma2_e = self.engine.variances(scaled[None], method)
            return sigma2_u.item(), sigma2_e.item()

        fit = self.engine.estimate(self.values, method, variances)
        judged, found = self.engine.judged(fit), fit.components
        effects = np.append(fit.effects, 0)[self.areas]
        effect_var = np.append(fit.effect_var, fit.sigma2_u)[self.areas]
        if found is not None:
            found = dataclasses.replace(
                found,
                effects=effects[None],
                effect_var=effect_var[None],
                area_scales=padded(found.area_scales, 1)[:, self.areas],
                cluster_effects=padded(found.cluster_effects, 0)[:, self.clusters],
                cluster_gamma=padded(found.cluster_gamma, 0)[:, self.clusters],
            )
        extra = {"judged_u": float(judged.sigma2_u), "judged_v": float(judged.sigma2_v)}
        return dataclasses.replace(
            fit, effects=effects, effect_var=effect_var, components=found, extra=extra
        )

    def refit(self, real: UnitFit, method: str) -> LinearLaw:
        """The law of a replicate."""
        law = self.engine.refit(self.values[None], real, method)
        at, areas, clusters = law.at, np.append(self.areas, -1), np.append(self.clusters, -1)
        effects = dataclasses.replace(
            at.effects,
            mean=at.effects.mean[:, areas],
            variance=at.effects.variance[:, areas],
            cluster_mean=at.effects.cluster_mean[:, clusters],
            cluster_gamma=at.effects.cluster_gamma[:, clusters],
        )
        if (variances := at.variances) is not None and variances.scales is not None:
            variances = dataclasses.replace(variances, scales=variances.scales[:, areas])
        at = dataclasses.replace(at, effects=effects, variances=variances)
        return dataclasses.replace(law, at=at, errors=on_common_slices(law.errors).rough())
