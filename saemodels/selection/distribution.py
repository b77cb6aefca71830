"""WiSE's resamples, scaled back to the size of the sampling distribution.

The scores and the parameters take the same multipliers, so one seed pairs their draws.
"""

import numpy as np

from saemodels.selection.wise import Held, Space
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.workers import Run


class WiseDistribution:
    """``exog`` has the columns of all candidates."""

    def __init__(self, held: Held, exog: Floats) -> None:
        self.held, self.space = held, Space(held, exog)

    def multipliers(self, run: Run) -> Floats:
        run.check_memory(len(self.space.noise))
        return run.stream(1).standard_normal((run.reps, len(self.space.noise)))

    def influence(self, exog: Floats) -> tuple[Floats, Floats]:
        """A candidate's coefficients, and how far each multiplier moves them and the variances."""
        space, variances = self.space, self.held.variance_influence()
        variances = np.pad(variances, [(0, len(space.noise) - len(variances)), (0, 0)])
        if not exog.shape[1]:
            return np.zeros(0), variances
        basis, triangle = np.linalg.qr(space.basis.T @ self.held.whiten(exog))
        solver = np.linalg.solve(triangle, basis.T)
        return solver @ space.endog, np.hstack([space.noise @ solver.T, variances])

    def shifted(self, params: Floats, shifts: Floats) -> Floats:
        """The coefficients and the variances, after rows of shifts."""
        variances = self.held.shifted_variances(shifts[:, len(params) :])
        return np.hstack([params + shifts[:, : len(params)], variances])

    def score_shifts(self, masks: Bools, centre: Bools, tau: float, run: Run) -> Floats:
        """How far each candidate's score moves, in resamples around the fit of ``centre``."""
        space, areas = self.space, self.held.areas.max() + 1
        run.check_memory(len(masks))
        around = space.span(centre)
        resamples = around @ (space.endog @ around) + self.multipliers(run) @ space.noise
        # The penalty is a sum over areas, so it too would differ in another survey.
        counts = areas * run.stream(2).dirichlet(np.ones(areas), run.reps) - 1
        shifts = np.empty((run.reps, len(masks)))
        for place, basis in enumerate(map(space.span, masks)):
            gain = ((resamples @ basis) ** 2).sum(axis=1) - ((space.endog @ basis) ** 2).sum()
            by_area = ((space.noise[:areas] @ basis) ** 2).sum(axis=1)
            shifts[:, place] = tau * counts @ by_area - gain
        return shifts
