"""The candidates on a model's lasso path, and their errors on areas that were left out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from saemodels.selection.lasso.path import GroupLasso, Groups
from saemodels.selection.subsets import triangle_of
from saemodels.selection.terms import Columns, Terms
from saemodels.selection.wise import Held
from saemodels.tools.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class LassoPath:
    """By penalty: the candidate, each term's size, and each fold's errors if there are folds."""

    penalties: Floats
    rows: Bools
    sizes: Floats
    errors: Floats
    converged: bool

    @property
    def error(self) -> Floats:
        """The mean squared whitened error over all rows."""
        return self.errors.sum(axis=0)

    @property
    def se(self) -> Floats:
        """The standard error of `error`'s distance from its least value."""
        gaps = self.errors - self.errors[:, [self.error.argmin()]]
        return np.sqrt(len(gaps) * gaps.var(axis=0, ddof=1))

    @property
    def chosen(self) -> int:
        """The largest penalty whose error is within a standard error of the least."""
        return int(np.argmax(self.error <= self.error.min() + self.se))

    def candidates(self) -> tuple[Bools, Ints]:
        """The distinct candidates in the path's order, and which of them each penalty has."""
        which = pd.factorize(np.array([row.tobytes() for row in self.rows], dtype=object))[0]
        return self.rows[np.unique(which, return_index=True)[1]], which

    def scores(self) -> Floats:
        """Each candidate's least error, and the chosen one's at the chosen penalty."""
        which = self.candidates()[1]
        scores = pd.Series(self.error).groupby(which).min().to_numpy(copy=True)
        scores[which[self.chosen]] = self.error[self.chosen]
        return scores

    def table(self, terms: Terms) -> pd.DataFrame:
        """What `SelectionResults.lasso_path` shows."""
        before = np.vstack([self.rows[:1], self.rows[:-1]])
        columns: dict[str, object] = {
            "change": [terms.changes(*pair) for pair in zip(before, self.rows, strict=True)],
            "terms": list(map(terms.right_side, self.rows)),
        }
        if len(self.errors):
            chosen = np.arange(len(self.rows)) == self.chosen
            columns |= {"error": self.error, "se": self.se, "chosen": chosen}
        return pd.DataFrame(columns, pd.Index(self.penalties, name="penalty"))


def draw_folds(held: Held, folds: int, rng: np.random.Generator) -> Ints:
    """Each row's fold. Areas of like size are dealt to different folds, which evens them out."""
    sizes = np.bincount(held.areas)
    order = np.lexsort((rng.random(len(sizes)), -sizes))
    rounds = np.tile(np.arange(folds), (-(-len(sizes) // folds), 1))
    of_area = np.empty(len(sizes), dtype=np.intp)
    of_area[order] = rng.permuted(rounds, axis=1).ravel()[: len(sizes)]
    return of_area[held.areas]


def lasso_path(held: Held, columns: Columns, kept: Bools, folds: Ints | None) -> LassoPath:
    """The path on all rows. Each fold is predicted by refits along a path found without it."""
    terms = columns.terms
    rows = np.column_stack([held.whiten(columns.exog), held.endog])
    if folds is None:
        parts, triangles, shares = [], [triangle_of(rows)], np.ones(1)
    else:
        parts = [triangle_of(rows[folds == fold]) for fold in range(folds.max() + 1)]
        others = [parts, *(parts[:at] + parts[at + 1 :] for at in range(len(parts)))]
        triangles = [triangle_of(np.vstack(part)) for part in others]
        shares = np.append(1, 1 - np.bincount(folds) / len(rows))
    free, always = np.flatnonzero(~kept), columns.masks(kept)
    if not len(free):
        raise ValueError("The lasso has no term to choose. Add terms, or keep fewer.")
    own = columns.masks(np.eye(len(kept), dtype=bool)[free]) & ~always
    below = columns.masks(terms.within[free]) & ~always
    lasso = GroupLasso(np.array(triangles), shares, Groups(own & ~below, below, always))
    sizes = np.zeros((*lasso.sizes.shape[:2], len(kept)))
    sizes[..., free] = lasso.sizes
    active = (sizes > 0) | kept
    active[:, -1] = True
    active |= active @ terms.within
    errors = [
        _held_out_errors(fitted, held_out, columns.masks(candidates)) / len(rows)
        for fitted, held_out, candidates in zip(triangles[1:], parts, active[1:], strict=True)
    ]
    sizes = np.where(kept, np.nan, sizes[0])
    return LassoPath(lasso.penalties, active[0], sizes, np.array(errors), lasso.converged)


def _held_out_errors(fitted: Floats, held_out: Floats, masks: Bools) -> Floats:
    """A column that the fitted rows say nothing of gets no coefficient."""
    lengths = np.hypot(*(np.linalg.norm(rows[:, :-1], axis=0) for rows in (fitted, held_out)))
    exog, new = fitted[:, :-1] / lengths, held_out[:, :-1] / lengths
    distinct, which = np.unique(masks, axis=0, return_inverse=True)
    squares = []
    for mask in distinct:
        resid = held_out[:, -1]
        if mask.any():
            params = linalg.lstsq(exog[:, mask], fitted[:, -1], 1e-10, lapack_driver="gelsy")[0]
            resid = resid - new[:, mask] @ params
        squares.append(resid @ resid)
    return np.array(squares)[which.ravel()]
