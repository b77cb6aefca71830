"""A model's estimators for a block of surveys: batched, or one by one through its hooks."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from saemodels.numerics.newton import Maxima, solve
from saemodels.spree.kernels.departures import Residuals, predict_departures
from saemodels.spree.kernels.raking import to_shares
from saemodels.spree.kernels.sampling import Sampling, TableStream
from saemodels.spree.kernels.structure import (
    Structure,
    centred,
    make_structure,
    regress,
    softmax,
)
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import count
from saemodels.tools.options import check_limit, check_positive

if TYPE_CHECKING:
    from saemodels.spree.model import SPREEModel


def as_beta(value: Any, width: int, name: str) -> Floats:
    """A number or a matrix as J x J with zero sums, which acts alike on the interactions."""
    beta = np.asarray(value, dtype=float)
    if beta.shape not in ((), (width, width)) or not np.isfinite(beta).all():
        raise ValueError(f"{name} must be a finite number, or a {width} x {width} matrix of them.")
    return centred(centred(beta * np.eye(width) if beta.ndim == 0 else beta).T).T


@dataclass(frozen=True)
class Estimators:
    """``endog`` is (replicates, sampled areas, J), and ``beta`` (replicates or 1, J, J)."""

    model: "SPREEModel"
    hooks: frozenset[str]

    @cached_property
    def _sampled_interactions(self) -> Floats:
        return self.model.interactions[self.model.sample.sampled]

    @cached_property
    def intercepts(self) -> Structure:
        return Structure(self._sampled_interactions)

    @cached_property
    def structure(self) -> Structure:
        return make_structure(self.model.structure, self._sampled_interactions)

    @property
    def design(self) -> Structure:
        """The directions in which the fit is known to have absorbed the residuals."""
        return self.structure if self.model.regressed else self.intercepts

    def is_regression(self, beta: Floats, method: str) -> bool:
        """Whether the real data's structure is the regression's, which hooks may have changed."""
        if "beta" in self.model.fixed or self.why_not(self.model.structure):
            return False
        if not self.hooks & {"estimate_beta", "predict_areas"}:
            return True
        endog, zero = self.model.endog[None], np.zeros(1)
        default = self.default_seeds(self.default_betas(endog, method)[0], zero, endog)
        return np.allclose(to_shares(self.seeds(beta, zero, endog)), default)

    @property
    def df_resid(self) -> int:
        free = 0 if "beta" in self.model.fixed else self.structure.free
        return max((len(self.model.endog) - 1) * self.structure.rank - free, 0)

    @property
    def sees_departures(self) -> bool:
        """Whether the survey can tell departures from sampling error."""
        return bool(self.df_resid > 0 and self.model.sample.sampling.visible.any())

    def why_not(self, name: str) -> str | None:
        """Why a structure's beta cannot be estimated, if so."""
        structure, areas = make_structure(name, self._sampled_interactions), len(self.model.endog)
        if not structure.free:
            return None
        if not areas:
            return (
                f"{name.upper()} estimates beta from a survey table. Pass one, or fit(beta=...), "
                'or use structure="spree".'
            )
        if (areas - 1) * structure.rank <= structure.free:
            return (
                f"{count(areas, 'sampled area')} cannot carry the "
                f"{count(structure.free, 'coefficient')} of {name.upper()}. "
                "Merge categories, or use a simpler structure."
            )
        if not structure.identified():
            return (
                f"The census interactions of the sampled areas are collinear, so {name.upper()} "
                "has no single beta. Merge proportional categories, or use a simpler structure."
            )
        return None

    def fit_structure(
        self, name: str, endog: Floats, method: str, **options: Any
    ) -> tuple[Structure, Maxima]:
        own = name == self.model.structure
        structure = self.structure if own else make_structure(name, self._sampled_interactions)
        size = structure.free + structure.rank
        check_limit(
            "design_columns",
            size,
            f"{name.upper()} has {size:,} coefficients",
            'Merge categories, use structure="gspree"',
        )
        offset = None if structure.free else self._sampled_interactions[None]
        weighting = self.model.sample.weighting(method)
        return structure, regress(structure, weighting, endog, offset, **options)

    def default_betas(self, endog: Floats, method: str, **options: Any) -> tuple[Floats, Bools]:
        if not self.structure.free:
            return self.structure.beta(np.empty((1, 0))), np.ones(1, dtype=bool)
        fit = self.fit_structure(self.model.structure, endog, method, **options)[1]
        return self.structure.beta(fit.place), fit.converged

    def betas(self, endog: Floats, method: str, **options: Any) -> tuple[Floats, Bools]:
        """Beta, and whether each fit converged."""
        model, always = self.model, np.ones(1, dtype=bool)
        if "beta" in model.fixed:
            return model.fixed["beta"][None], always
        if "estimate_beta" not in self.hooks:
            return self.default_betas(endog, method, **options)
        found = (model.estimate_beta(one.copy(), method) for one in endog)
        return np.array(
            [as_beta(beta, endog.shape[-1], "The result of estimate_beta") for beta in found]
        ), always

    def _logs(self, beta: Floats) -> Floats:
        return self.model.interactions @ beta.swapaxes(1, 2)

    def _levelled(self, logs: Floats, endog: Floats, sampling: Sampling) -> Floats:
        """The sampled areas' log proportions, with category effects fitted to the survey."""
        offset = logs[:, self.model.sample.sampled]
        return offset + self.intercepts.logs(
            regress(self.intercepts, sampling, endog, offset).place
        )

    def fitted(self, endog: Floats, beta: Floats, sampling: Sampling) -> Floats:
        """The sampled areas' proportions under the structure."""
        logs = self._logs(beta)
        if "predict_areas" in self.hooks:
            seeds = self.seeds(beta, np.zeros(1), endog)
            logs = centred(np.log(np.maximum(to_shares(seeds), 1e-12)))
        return softmax(self._levelled(logs, endog, sampling))

    def residuals(self, endog: Floats, beta: Floats) -> Residuals:
        sampling = self.model.sample.sampling
        return Residuals(self.design, sampling, endog, self.fitted(endog, beta, sampling))

    def default_variances(self, endog: Floats, beta: Floats) -> Floats:
        if not self.sees_departures:
            return np.full(len(endog), np.nan)
        return self.residuals(endog, beta).variance()

    def variances(self, endog: Floats, beta: Floats) -> Floats:
        """The departures' variance; NaN if nothing tells it."""
        if "sigma2_u" in self.model.fixed:
            return np.full(len(endog), self.model.fixed["sigma2_u"])
        if "estimate_variance" not in self.hooks:
            return self.default_variances(endog, beta)
        found = [float(self.model.estimate_variance(*one)) for one in _each(endog, endog, beta)]
        name = "The result of estimate_variance"
        return np.array(
            [v if np.isnan(v) else check_positive(name, v, or_zero=True) for v in found]
        )

    def effects(self, beta: Floats, variance: Floats, endog: Floats) -> Floats:
        """The predicted departures of all areas."""
        sample = self.model.sample
        effects = np.zeros((len(endog), *self.model.interactions.shape))
        if len(sample.sampled) and (variance > 0).any():
            logs = self._levelled(self._logs(beta), endog, sample.sampling)
            effects[:, sample.sampled] = predict_departures(sample.sampling, endog, logs, variance)
        return effects

    def default_seeds(self, beta: Floats, variance: Floats, endog: Floats) -> Floats:
        logs = self._logs(beta)
        return softmax(logs + self.effects(beta, variance, endog) if self.model.mixed else logs)

    def seeds(self, beta: Floats, variance: Floats, endog: Floats) -> Floats:
        """The tables to be raked."""
        if "predict_areas" not in self.hooks:
            return self.default_seeds(beta, variance, endog)
        sets = _each(endog, beta, np.nan_to_num(variance), endog)
        seeds = self._tables([self.model.predict_areas(*one) for one in sets], "predict_areas")
        if (seeds < 0).any():
            raise ValueError("The result of predict_areas has negative cells.")
        return seeds

    def departures(self, variance: Floats, stream: TableStream) -> Floats:
        """Random departures, for each of these variances."""
        if "simulate_effects" not in self.hooks:
            return np.sqrt(variance)[:, None, None] * stream.normal(len(variance))
        drawn = [self.model.simulate_effects(float(one), stream.rng) for one in variance]
        return self._tables(drawn, "simulate_effects")

    def _tables(self, tables: list[Any], hook: str) -> Floats:
        stacked, shape = np.array(tables, dtype=float), self.model.interactions.shape
        if stacked.shape[1:] != shape or not np.isfinite(stacked).all():
            raise ValueError(
                f"The result of {hook} must be finite, with shape {shape}: areas by categories."
            )
        return stacked

    def beta_covariance(
        self, structure: Structure, fitted: Floats, method: str, variance: float
    ) -> Floats:
        """The sandwich covariance of beta's J x J entries, with departures of this variance."""
        sample = self.model.sample
        information = sample.weighting(method).linearise(fitted, fitted)[1]
        spread = information
        if method == "ml":
            spread = sample.sampling.sizes[:, None, None] ** 2 * sample.sampling.covariance(fitted)
        if variance > 0:
            spread = spread + variance * sample.sampling.visible[:, None, None] * (
                information @ information
            )
        identity = np.eye(structure.rank + structure.free)
        to_beta = structure.beta(identity).reshape(len(identity), -1)
        influence = solve(structure.gram(information)[0], to_beta)
        # As a square it has no negative variance, even where a vanishing category leaves rounding.
        values, vectors = np.linalg.eigh(structure.gram(spread)[0])
        root = influence.T @ (vectors * np.sqrt(np.maximum(values, 0)))
        return root @ root.T


def _each(endog: Floats, *blocks: Floats) -> Any:
    """Copies of the blocks' parts, one set for each replicate of ``endog``."""
    spread = (np.broadcast_to(block, (len(endog), *block.shape[1:])).copy() for block in blocks)
    return zip(*spread, strict=True)
