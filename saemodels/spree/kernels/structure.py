"""The three structures as regressions of log proportions, with the area effects profiled out.

A parameter vector holds J - 1 contrasts of the category effects, and then beta's free entries.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from saemodels.numerics.newton import Maxima, maximize
from saemodels.spree.kernels.raking import to_shares
from saemodels.spree.kernels.sampling import Sampling
from saemodels.tools.arrays import Floats, Ints

STRUCTURES = ("spree", "gspree", "mspree")


def centred(values: Floats) -> Floats:
    """Each row less its mean."""
    return values - values.mean(axis=-1, keepdims=True)


def softmax(logs: Floats) -> Floats:
    """Proportions from logarithms that are centred near 0."""
    return to_shares(np.exp(np.clip(logs, -100, 100)))


class Structure:
    """SPREE's regression, which has category effects alone. The others extend it."""

    def __init__(self, interactions: Floats) -> None:
        self.interactions = interactions
        self.basis = linalg.helmert(interactions.shape[1]).T
        self.width, self.rank = self.basis.shape

    @property
    def free(self) -> int:
        """The number of beta's free entries."""
        return 0

    def identified(self) -> bool:
        return True

    def beta(self, params: Floats) -> Floats:
        """Beta as (replicates, J, J)."""
        return np.tile(self.basis @ self.basis.T, (len(params), 1, 1))

    def logs(self, params: Floats) -> Floats:
        """The part of the log proportions that depends on the parameters."""
        return (params[:, : self.rank] @ self.basis.T)[:, None]

    def score(self, scores: Floats) -> Floats:
        """X's, summed over the areas."""
        return scores.sum(axis=1) @ self.basis

    def gram(self, weights: Floats) -> Floats:
        """X'WX, summed over the areas."""
        return self.basis.T @ weights.sum(axis=1) @ self.basis


class Proportional(Structure):
    """GSPREE: one slope."""

    @property
    def free(self) -> int:
        return 1

    def identified(self) -> bool:
        return bool(np.ptp(self.interactions, axis=0).max() > 1e-8)

    def beta(self, params: Floats) -> Floats:
        return params[:, -1, None, None] * super().beta(params)

    def logs(self, params: Floats) -> Floats:
        return super().logs(params) + params[:, -1, None, None] * self.interactions

    def score(self, scores: Floats) -> Floats:
        slope = scores.reshape(len(scores), -1) @ self.interactions.ravel()
        return np.column_stack([super().score(scores), slope])

    def gram(self, weights: Floats) -> Floats:
        gram = np.empty((len(weights), self.width, self.width))
        gram[:, :-1, :-1] = super().gram(weights)
        gram[:, -1] = gram[:, :, -1] = self.score((weights @ self.interactions[..., None])[..., 0])
        return gram


class Multivariate(Structure):
    """MSPREE: each contrast of the categories on all contrasts of the census."""

    @cached_property
    def _regressors(self) -> Floats:
        return np.column_stack([np.ones(len(self.interactions)), self.interactions @ self.basis])

    @cached_property
    def _products(self) -> Floats:
        regressors = self._regressors
        return (regressors[:, :, None] * regressors[:, None]).reshape(len(regressors), -1).T

    @property
    def free(self) -> int:
        return self.rank**2

    def identified(self) -> bool:
        return bool(np.linalg.matrix_rank(self._regressors, tol=1e-7) == self.width)

    def beta(self, params: Floats) -> Floats:
        slopes = params[:, self.rank :].reshape(-1, self.rank, self.rank)
        return self.basis @ slopes.transpose(0, 2, 1) @ self.basis.T

    def logs(self, params: Floats) -> Floats:
        return self._regressors @ (params.reshape(-1, self.width, self.rank) @ self.basis.T)

    def score(self, scores: Floats) -> Floats:
        return (self._regressors.T @ scores @ self.basis).reshape(len(scores), -1)

    def gram(self, weights: Floats) -> Floats:
        reps, width, rank = len(weights), self.width, self.rank
        sums = self._products @ weights.reshape(reps, -1, width**2)
        blocks = (sums @ self._basis_pairs).reshape(reps, width, width, rank, rank)
        return blocks.transpose(0, 1, 3, 2, 4).reshape(reps, width * rank, -1)

    @cached_property
    def _basis_pairs(self) -> Floats:
        return np.kron(self.basis, self.basis)


def make_structure(name: str, interactions: Floats) -> Structure:
    return (Structure, Proportional, Multivariate)[STRUCTURES.index(name)](interactions)


def regress(
    structure: Structure,
    sampling: Sampling,
    shares: Floats,
    offset: Floats | None = None,
    start: Floats | None = None,
    tol: float = 1e-9,
) -> Maxima:
    """Fit by Fisher scoring, with one row of parameters for each survey."""
    reps = len(shares)
    known = np.zeros((1, 1, 1)) if offset is None else offset
    known = np.broadcast_to(known, (reps, *known.shape[1:]))
    params = np.zeros((reps, structure.rank + structure.free))
    if start is None:
        pooled = np.maximum(sampling.sizes @ shares, 0.5)
        params[:, : structure.rank] = (np.log(pooled) - known.mean(axis=1)) @ structure.basis
    else:
        params[:] = start

    def evaluate(trial: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
        which = rows if len(rows) < reps else slice(None)
        fitted = softmax(structure.logs(trial) + known[which])
        scores, information = sampling.linearise(shares[which], fitted)
        loss = sampling.loss(shares[which], fitted).sum(axis=1)
        return -loss, structure.score(scores), structure.gram(information)

    return maximize(evaluate, params, 0, evaluations=150, precision=tol, longest=5, positive=True)
