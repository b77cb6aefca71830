"""A model's tables and hooks, and its estimators for a block of surveys, batched or by hook."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.base.model import Model
from saemodels.intake.labels import label_order
from saemodels.numerics.newton import Maxima, solve
from saemodels.spree.inputs.census_table import (
    PredictedCensus,
    default_fill,
    interactions,
)
from saemodels.spree.inputs.survey_table import SurveyTable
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
from saemodels.spree.margins import Allocation
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import ConvergenceWarning, count, few, warn
from saemodels.tools.options import check_limit, check_positive


def as_beta(value: ArrayLike, width: int, name: str) -> Floats:
    """A number or a matrix as J x J with zero sums, which acts alike on the interactions."""
    beta = np.asarray(value, dtype=float)
    if beta.shape not in ((), (width, width)) or not np.isfinite(beta).all():
        raise ValueError(f"{name} must be a finite number, or a {width} x {width} matrix of them.")
    return centred(centred(beta * np.eye(width) if beta.ndim == 0 else beta).T).T


class SPREECore(Model):
    """The tables and hooks of `SPREEModel`, which is all that its results need of it."""

    _hook_names = ("estimate_beta", "estimate_variance", "predict_areas", "simulate_effects")

    structure: str
    mixed: bool
    census: pd.DataFrame
    predicted: PredictedCensus | None
    sample: SurveyTable
    allocation: Allocation
    fill_zeros: float | None
    fixed: dict[str, Any]
    regressed: bool

    def estimate_beta(self, endog: Floats, method: str) -> Floats | float:
        """Hook: beta, for the data and for each replicate.

        Parameters
        ----------
        endog : ndarray, shape (sampled areas, categories)
            The survey's within-area proportions.
        method : str

        Returns
        -------
        ndarray, shape (categories, categories), or float
            An area's new interactions are this times its census interactions.
        """
        if reason := self._estimators.why_not(self.structure):
            raise ValueError(reason)
        betas, converged = self._estimators.default_betas(np.asarray(endog)[None], method)
        if not converged.all():
            warn("The fit of beta did not converge.", ConvergenceWarning)
        return betas[0]

    def estimate_variance(self, endog: Floats, beta: Floats) -> float:
        """Hook: the variance of the departures, for the data and for each replicate that uses it.

        Parameters
        ----------
        endog : ndarray, shape (sampled areas, categories)
        beta : ndarray, shape (categories, categories)

        Returns
        -------
        float
            NaN if the survey cannot tell it.
        """
        return float(self._estimators.default_variances(np.asarray(endog)[None], beta[None])[0])

    def predict_areas(self, beta: Floats, sigma2_u: float, endog: Floats) -> Floats:
        """Hook: the table that is raked to the margins.

        With ``sigma2_u=0`` it must be the structure alone: departures are measured from that
        table, and bootstrap populations are drawn around it.

        Parameters
        ----------
        beta : ndarray, shape (categories, categories)
        sigma2_u : float
        endog : ndarray, shape (sampled areas, categories)

        Returns
        -------
        ndarray, shape (areas, categories)
            Numbers of 0 or more, of which only the odds ratios matter.
        """
        return self._estimators.default_seeds(beta[None], np.array([sigma2_u]), endog[None])[0]

    def simulate_effects(self, sigma2_u: float, rng: np.random.Generator) -> Floats:
        """Hook: draw one bootstrap population's departures from the structure.

        Parameters
        ----------
        sigma2_u : float
        rng : numpy.random.Generator

        Returns
        -------
        ndarray, shape (areas, categories)
            To be added to the log proportions.
        """
        return np.sqrt(sigma2_u) * self._stream(rng).normal(1)[0]

    @property
    def areas(self) -> pd.Index:
        return self.census.index

    @property
    def categories(self) -> pd.Index:
        return self.census.columns

    @property
    def endog(self) -> Floats:
        return self.sample.shares

    @property
    def sample_sizes(self) -> Floats:
        return self.sample.sampling.sizes

    @cached_property
    def in_sample(self) -> Bools:
        return np.bincount(self.sample.sampled, minlength=len(self.areas)) > 0

    @property
    def known(self) -> Bools:
        """Which of `areas` were enumerated."""
        known = self.allocation.known
        return np.isin(np.arange(len(self.areas)), () if known is None else known)

    @cached_property
    def interactions(self) -> Floats:
        census = self.census.to_numpy()
        return interactions(census, self.fill_zeros or default_fill(census))

    @cached_property
    def _support(self) -> Bools | float:
        """What to multiply a table by, so that SPREE keeps the census's zeros."""
        if self.structure != "spree" or self.fill_zeros or (self.mixed and self.fill_zeros is None):
            return 1.0
        census = self.census.to_numpy()
        return (census > 0) | ~census.any(axis=1, keepdims=True)

    @cached_property
    def _estimators(self) -> "Estimators":
        return Estimators(self, frozenset(self.changed_hooks))

    @cached_property
    def _label_orders(self) -> tuple[Ints, Ints, Ints]:
        return tuple(map(label_order, (self.areas, self.areas[self.in_sample], self.categories)))  # type: ignore[return-value]

    def _stream(self, rng: np.random.Generator, sampled: bool = False) -> TableStream:
        return TableStream(rng, self._label_orders[sampled], self._label_orders[2])

    def _update(self, beta: Floats, variance: float) -> tuple[Floats, bool]:
        """The updated proportions, and whether they meet the margins."""
        seed = self._estimators.seeds(beta[None], np.array([variance]), self.endog[None])[0]
        return self.allocation.rake_checked(self._labelled(seed * self._support))

    def _labelled(self, table: Floats) -> pd.DataFrame:
        return pd.DataFrame(table, self.areas, self.categories, copy=True)

    def _check_rows(self, counted: bool) -> None:
        rows = self.allocation.rows
        if (empty := ~self.census.to_numpy().any(axis=1) & (rows > 0)).any():
            raise ValueError(
                f"Areas {few(self.areas[empty])} are empty in the census and not in row_margins. "
                "Give each a census row to take its structure from, such as its parent area's."
            )
        uncertain = ~self.known
        sampled, population = self.sample_sizes @ uncertain[self.in_sample], rows @ uncertain
        if counted and sampled > 0.5 * population:
            raise ValueError(
                f"The survey table sums to {sampled:,.6g} and the margins to {population:,.6g}. If "
                "the table is weighted, pass sample_sizes, the number of units sampled in each "
                "area. If it does count the sample, say so by passing its row sums there, and "
                "check that the margins count units, not thousands."
            )


@dataclass(frozen=True)
class Estimators:
    """``endog`` is (replicates, sampled areas, J), and ``beta`` (replicates or 1, J, J)."""

    model: SPREECore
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

    @property
    def uses_variance(self) -> bool:
        """Whether the estimates can depend on the departures' variance."""
        return self.model.mixed or "predict_areas" in self.hooks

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

    def _tables(self, tables: list[Floats], hook: str) -> Floats:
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


def _each(endog: Floats, *blocks: Floats) -> Iterator[tuple[Any, ...]]:
    """Copies of the blocks' parts, one set for each replicate of ``endog``."""
    spread = (np.broadcast_to(block, (len(endog), *block.shape[1:])).copy() for block in blocks)
    return zip(*spread, strict=True)
