"""Maximum likelihood for many sets of counts at once.

A point of the search holds the coefficients of an orthogonal basis, and last the level
log(1 + dispersion / unit). The level is 0 on the boundary, and far from it is a logarithm.
"""

import numpy as np

from saemodels.area.counts.kernels.laws import CountLaw, LikelihoodTerms
from saemodels.numerics.newton import Maxima, maximize
from saemodels.tools.arrays import Bools, Floats, Ints

#: Values in one array of a batch, which keeps the work in the cache and the memory linear.
BLOCK_VALUES = 2**15
_MOST_DISPERSION = 1e4
_START_LEVELS = (0.0, 1.0, 4.0)


class CountLikelihood:
    """The sampled areas' covariates and sizes. ``rate`` is a typical one, which sets the scales."""

    def __init__(self, law: CountLaw, exog: Floats, size: Floats, rate: float) -> None:
        self.law, self.size, self.rate = law, size, rate
        basis, triangle = np.linalg.qr(exog)
        self.basis = basis * np.sqrt(len(exog))
        self.from_params = triangle / np.sqrt(len(exog))
        self.to_params = np.linalg.inv(self.from_params)
        self.unit = law.even_dispersion(float(np.median(size)), rate)
        self.top = float(np.log1p(_MOST_DISPERSION / self.unit))

    def points(self, params: Floats, dispersion: Floats) -> Floats:
        return np.column_stack([params @ self.from_params.T, np.log1p(dispersion / self.unit)])

    def params(self, points: Floats) -> Floats:
        return points[..., :-1] @ self.to_params.T

    def dispersion(self, points: Floats) -> Floats:
        return self.unit * np.expm1(points[..., -1])

    def covariance(self, of_basis: Floats) -> Floats:
        """That of the coefficients, from that of the basis's."""
        return self.to_params @ of_basis @ self.to_params.T

    def evaluate(
        self, points: Floats, counts: Floats, used: Bools | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Heights, gradients and information, over the ``used`` areas of each row."""
        rows, width = points.shape
        height, gradient = np.zeros(rows), np.zeros((rows, width))
        hessian = np.zeros((rows, width, width))
        dispersion = self.dispersion(points)[:, None]
        span = max(BLOCK_VALUES // rows, 1)
        for start in range(0, len(self.size), span):
            part = slice(start, start + span)
            basis = self.basis[part]
            eta = points[:, :-1] @ basis.T
            terms = self.law.terms(counts[:, part], self.size[part], eta, dispersion)
            if used is not None:
                terms = LikelihoodTerms(*(values * used[:, part] for values in terms))
            height += terms.value.sum(axis=1)
            gradient[:, :-1] += terms.eta @ basis
            gradient[:, -1] += terms.dispersion.sum(axis=1)
            hessian[:, :-1, :-1] += (basis.T * terms.eta_eta[:, None]) @ basis
            hessian[:, -1, :-1] += terms.eta_dispersion @ basis
            hessian[:, -1, -1] += terms.dispersion_dispersion.sum(axis=1)
        stretch = dispersion[:, 0] + self.unit
        gradient[:, -1] *= stretch
        hessian[:, -1, -1] = hessian[:, -1, -1] * stretch**2 + gradient[:, -1]
        hessian[:, -1, :-1] *= stretch[:, None]
        hessian[:, :-1, -1] = hessian[:, -1, :-1]
        return height, gradient, -hessian

    def climb(
        self,
        counts: Floats,
        start: Floats,
        *,
        held: bool = False,
        used: Bools | None = None,
        tolerance: float = 1e-9,
    ) -> Maxima:
        """From each start, with its row of counts or the only one. ``held`` keeps the levels."""
        counts = np.broadcast_to(counts, (len(start), len(self.size)))
        free = np.full(start.shape[1] - 1, np.inf)

        def evaluate(points: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
            if held:
                points = np.column_stack([points, start[rows, -1]])
            height, gradient, information = self.evaluate(
                points, counts[rows], None if used is None else used[rows]
            )
            if held:
                return height, gradient[:, :-1], information[:, :-1, :-1]
            return height, gradient, information

        if held:
            found = maximize(evaluate, start[:, :-1], tolerance, longest=2)
            return Maxima(np.column_stack([found.place, start[:, -1]]), *found[1:])
        bounds = np.append(-free, 0), np.append(free, self.top)
        return maximize(evaluate, start, tolerance, longest=2, bounds=bounds)

    def best(self, counts: Floats, dispersion: float | None = None) -> tuple[Floats, float, bool]:
        """The highest point, its height, and if it was reached. There may be two peaks."""
        levels = _START_LEVELS if dispersion is None else [np.log1p(dispersion / self.unit)]
        flat = self.law.link(np.array(self.rate)) * self.basis.mean(axis=0)
        start = np.column_stack([np.tile(flat, (len(levels), 1)), np.minimum(levels, self.top)])
        start = self.climb(counts, start, held=True, tolerance=1.0).place
        found = self.climb(counts, start, held=dispersion is not None)
        at = np.argmax(found.height + 1e-6 * found.converged)
        return found.place[at], float(found.height[at]), bool(found.converged[at])
