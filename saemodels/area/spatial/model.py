"""The Fay-Herriot model with spatially correlated area effects."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from saemodels.area import AreaFit, AreaPrediction, FayHerriot
from saemodels.area.kernels.adjustments import Adjustment
from saemodels.area.kernels.gls import AreaRegression
from saemodels.area.spatial.sar import MOST_RHO, SarLikelihood, SarMap
from saemodels.area.spatial.sar_mspe import SarExpansion
from saemodels.intake.kinds import Frame
from saemodels.intake.labels import match_labels
from saemodels.intake.neighbors import read_neighbors, row_standardized
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Ints
from saemodels.tools.messages import DataWarning, count, few, warn
from saemodels.tools.options import check_limit


@saveable("SpatialFayHerriot", figures="places neighbors own_places")
class SpatialFayHerriot(FayHerriot):
    r"""Fay-Herriot with area effects that follow their neighbours' (SAR(1)).

    .. math:: u = \rho W u + v, \quad v \sim N(0, A I)

    The methods of `fit` are "reml", "ml" and "amrl", whose variance is never 0. The results have
    ``rho``, and their ``sigma2_u`` is A. `morans_i` tells whether this model is needed.

    Parameters
    ----------
    endog, exog
        As in `FayHerriot`.
    neighbors : GeoDataFrame, DataFrame, libpysal weights, dict or matrix
        Shapes, labelled by a column named like ``area`` or by their index, which are neighbours
        if they touch. Or an
        edge list with columns ``from``, ``to`` and optionally ``weight``; a square DataFrame
        labelled by area; a libpysal ``W`` or ``Graph``; a dict of each area's neighbours; or a
        dense or sparse matrix in the order of the rows. Each area's weights are scaled to sum
        to 1. An area without neighbours has an independent effect.
    **options
        As in `FayHerriot`.

    Attributes
    ----------
    places : Index
        The areas, followed by any others that ``neighbors`` names.
    neighbors : sparse array
        W, in the order of `places`.

    Examples
    --------
    >>> import saemodels as sae
    >>> milk = sae.datasets.load_milk()
    >>> chain = {"from": milk["area"][:-1].to_numpy(), "to": milk["area"][1:].to_numpy()}
    >>> model = sae.SpatialFayHerriot(
    ...     "spending ~ 1", milk, sampling_var="variance", area="area", neighbors=chain
    ... )
    >>> rho = model.fit().rho
    """

    methods: ClassVar[tuple[str, ...]] = ("reml", "ml", "amrl")
    mspe_methods: ClassVar[tuple[str, ...]] = ("prasad-rao",)
    interval_methods: ClassVar[tuple[str, ...]] = ("direct", "cox-calibrated", "synthetic")

    def __init__(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None = None,
        *,
        neighbors: object,
        **options: Any,
    ) -> None:
        super().__init__(endog, exog, **options)
        _check_size(len(self.areas))
        area_map = read_neighbors(neighbors, self.areas, self.area_column is not None)
        _check_size(len(area_map.places))
        self.places, self.neighbors = area_map.places, row_standardized(area_map.weights)
        self.own_places = len(self.areas)
        if len(others := self.places[self.own_places :]):
            self.notes.append(
                f"neighbors names {count(len(others), 'area')} that the data lack "
                f"({few(others)}). They stay on the map, as unsampled."
            )
            warn(self.notes[-1], DataWarning)
        if len(islands := self.places[self.neighbors.sum(axis=1) == 0]):
            self.notes.append(f"Areas without neighbours: {few(islands)}.")

    @cached_property
    def _layout(self) -> tuple[SarMap, Ints]:
        """The map, and the place of each of `areas`. New areas that it lacks are islands."""
        own, weights = self.own_places, self.neighbors
        new = self.areas[own:]
        found = np.zeros(0, dtype=int)
        if len(new):
            found = own + match_labels(new, self.places[own:], "the areas of exog", "neighbors")
        if (absent := found < own).any():
            warn(
                f"neighbors lacks {few(new[absent])}, so they are predicted as islands, whose "
                "effects vary least. If they have neighbours, list those and fit again.",
                DataWarning,
            )
            found[absent] = len(self.places) + np.arange(absent.sum())
            islands = sparse.csr_array((absent.sum(),) * 2)
            weights = sparse.csr_array(sparse.block_diag([weights, islands]))
        area_map = SarMap(weights)
        return area_map, area_map.rank[np.append(np.arange(own), found)]

    @cached_property
    def _plain_regression(self) -> AreaRegression:
        return AreaRegression(self.exog, self.sampling_var, self.known[self.in_sample])

    def _on_map(self, sampled: Floats) -> Floats:
        area_map, places = self._layout
        return area_map.scatter(places[self.in_sample], sampled)

    @cached_property
    def _precision(self) -> Floats:
        return self._on_map(1 / self.sampling_var)

    def _log_factor(self, sigma2_u: float) -> float:
        return float(self.log_adjustment(np.array([sigma2_u]))[0])

    def estimate(self, endog: Floats, method: str) -> AreaFit:
        area_map, places = self._layout
        likelihood = SarLikelihood(area_map, places[self.in_sample], self._plain_regression, endog)
        fit = likelihood.fit(method != "ml", self._log_factor if method == "amrl" else None)
        rho = fit.extra["rho"]
        at_limit = (
            f"rho is at its limit of {rho:.3f}: the data hardly determine it, or the formula "
            'lacks a trend across the map. Compare with FayHerriot, and use mspe="bootstrap".'
        )
        return replace(fit, notes=(at_limit,)) if abs(rho) > MOST_RHO - 1e-9 else fit

    def predict_areas(self, fit: AreaFit, endog: Floats) -> AreaPrediction:
        (area_map, places), precision = self._layout, self._precision
        factor = area_map.factor(fit.extra["rho"], fit.sigma2_u * precision)
        effects = factor.solve(precision * self._on_map(endog - self.exog @ fit.params))
        # An area that the map lacks has no effect, even where the direct estimates were removed.
        effects[area_map.rank[len(self.places) :]] = 0
        variance = fit.sigma2_u * factor.inverse_diagonal()[places]
        return AreaPrediction(
            mean=self.area_exog @ fit.params + fit.sigma2_u * effects[places],
            variance=variance,
            shrinkage=1 - variance * precision[places],
        )

    def unexplained_exog(self, fit: AreaFit, shrinkage: Floats) -> Floats:
        (area_map, places), precision = self._layout, self._precision
        factor = area_map.factor(fit.extra["rho"], fit.sigma2_u * precision)
        smoothed = factor.solve(precision[:, None] * self._on_map(self.exog))
        return (self.exog - fit.sigma2_u * smoothed[places[self.in_sample]]) / shrinkage[:, None]

    def simulate_effects(self, fit: AreaFit, rng: np.random.Generator) -> Floats:
        area_map, places = self._layout
        noise = area_map.scatter(places, super().simulate_effects(fit, rng))
        others = area_map.rank[~np.isin(area_map.rank, places)]
        noise[others] = np.sqrt(fit.sigma2_u) * rng.standard_normal(len(others))
        return area_map.correlate(fit.extra["rho"], noise)[places]

    def loglike(self, fit: AreaFit, endog: Floats) -> float:
        area_map, rho, precision = self._layout[0], fit.extra["rho"], self._precision
        resid = self._on_map(endog - self.exog @ fit.params)
        factor = area_map.factor(rho, fit.sigma2_u * precision)
        squares = (precision * resid) @ factor.solve(area_map.times(rho, resid))
        log_determinant = factor.log_determinant - area_map.factor(rho).log_determinant
        return -float(np.log(2 * np.pi * self.sampling_var).sum() + log_determinant + squares) / 2

    def analytic_mspe(self, fit: AreaFit, endog: Floats, method: str) -> Floats:
        area_map, places = self._layout
        sigma2_u, slope = fit.sigma2_u, 0.0
        if fit.method == "amrl":
            slope = Adjustment(self.log_adjustment).slope(np.array([sigma2_u]))[0]
        expansion = SarExpansion(area_map, self._precision, sigma2_u, fit.extra["rho"])
        exog = area_map.scatter(places, self.area_exog)
        return expansion.mspe(exog, fit.cov_params, fit.method != "ml", slope)[places]


def _check_size(places: int) -> None:
    remedy = "Fit each region apart, use FayHerriot"
    check_limit("spatial_areas", places, f"The spatial model has {places:,} areas", remedy)
