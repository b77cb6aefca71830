"""The terms to choose from. A candidate is a row of flags, one for each term."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import patsy

from saemodels.base.model import RegressionModel, encode
from saemodels.intake.formulas.design import Design
from saemodels.intake.formulas.names import parse
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import few

Factors = tuple[str, ...]


class Terms:
    """The full model's terms, then any others that the given candidates use.

    Attributes
    ----------
    names : list of str
    intercept, full : ndarray
        Flags of the intercept, and of the full model's terms.
    within : ndarray
        Whether the term of each column is a part of the interaction of each row.
    """

    def __init__(self, model: RegressionModel, others: Iterable[Factors] = ()) -> None:
        self.model = model
        self.factors = [tuple(term.factors) for term in model.design.terms]
        self.names = [term.name for term in model.design.terms]
        self._places = {frozenset(factors): i for i, factors in enumerate(self.factors)}
        for factors in others if model.formula else ():
            if self._places.setdefault(frozenset(factors), len(self.names)) == len(self.names):
                self.factors.append(factors)
                self.names.append(":".join(factors) or "Intercept")
        self.full = np.arange(len(self.names)) < len(model.design.terms)
        self.intercept = np.array([not factors for factors in self.factors], dtype=bool)
        sets = list(map(frozenset, self.factors))
        within = [[bool(part) and part < whole for part in sets] for whole in sets]
        self.within = np.array(within, dtype=bool).reshape(len(sets), len(sets))

    def flags(self, terms: Iterable[Factors], what: str) -> Bools:
        """The row for these terms."""
        row = np.zeros(len(self.names), dtype=bool)
        for factors in terms:
            if frozenset(factors) not in self._places:
                raise ValueError(
                    f"{what} names {':'.join(factors)!r}, which is no term of the model. "
                    f"Its terms are {few(self.names, 30)}."
                )
            row[self._places[frozenset(factors)]] = True
        return row

    def selected(self, row: Bools) -> list[str]:
        """The names of a candidate's terms, without the intercept."""
        return list(itertools.compress(self.names, (row & ~self.intercept).tolist()))

    def right_side(self, row: Bools) -> str:
        """A candidate as the right side of a formula."""
        names = self.selected(row)
        return " + ".join(names or ["1"] if (row & self.intercept).any() else ["0", *names])

    def changes(self, before: Bools, after: Bools) -> str:
        """The terms that come and go between two candidates, such as "+ a - b"."""
        changed = np.flatnonzero(before != after)
        return " ".join(f"{'+' if after[i] else '-'} {self.names[i]}" for i in changed)

    def build(self, row: Bools, model: RegressionModel) -> RegressionModel:
        """A candidate, on the rows and with the options of a model that has all the terms."""
        if model.formula is None:
            return model.with_columns(np.flatnonzero(row).tolist())
        return model.with_formula(f"{model.endog_names} ~ {self.right_side(row)}")


def named_terms(model: RegressionModel, names: str | Iterable[str], what: str) -> list[Factors]:
    """The terms that one name or several stand for, however they are spaced or ordered."""
    known = {term.name: tuple(term.factors) for term in model.design.terms}
    found = []
    for name in map(str, [names] if isinstance(names, str) or not np.iterable(names) else names):
        if name in known or model.formula is None:
            found.append(known.get(name, (name,)))
        elif not name.strip() or "~" in name:
            raise ValueError(
                f"{what} takes the names of terms, such as 'x' or 'a:b', not {name!r}."
            )
        else:
            found += filter(None, map(_factors, parse(name).rhs_termlist))
    return found


def _factors(term: patsy.Term) -> Factors:
    return tuple(factor.name() for factor in term.factors)


def candidate_terms(model: RegressionModel, candidate: str | Iterable[str]) -> list[Factors]:
    """The terms of a formula, or of a list of names, which gets the full model's intercept."""
    has_intercept = any(not term.factors for term in model.design.terms)
    if not isinstance(candidate, str):
        return [()] * has_intercept + named_terms(model, candidate, "A candidate")
    sides = parse(candidate)
    if [term.name() for term in sides.lhs_termlist] not in ([], [model.endog_names]):
        raise ValueError(
            f"The candidate {candidate!r} has another response than the model's, "
            f"{model.endog_names}. Scores compare only on one response: give the right side alone."
        )
    terms = map(_factors, sides.rhs_termlist)
    return [factors for factors in terms if factors or has_intercept or model.formula]


class Columns:
    """One matrix, of which each candidate's covariates are a subset of columns.

    patsy codes a factor with one column more where the term below it is absent, so a term's
    columns depend on its company. With every such lower term written out, they do not: a term
    then spans its own columns and those of the terms that it leaves when factors are removed.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms, model = terms, terms.model
        design, exog = model.design, model.exog
        if not terms.full.all():
            design, exog = self._encode(terms.factors)
        factors = getattr(design, "factors", ())
        categorical = {factor.name for factor in factors if factor.levels is not None}
        reach = [_with_lower_terms(factors, categorical) for factors in terms.factors]
        needed = {frozenset(part): part for parts in reach for part in parts}
        if len(needed) > len(design.terms):
            design, exog = self._encode(list(needed.values()))
        spans = {frozenset(term.factors): slice(term.start, term.stop) for term in design.terms}
        self.exog: Floats = exog
        self._covers = np.zeros((len(reach), exog.shape[1]), dtype=np.float32)
        for covered, parts in zip(self._covers, reach, strict=True):
            for part in parts:
                covered[spans[frozenset(part)]] = 1
        self.check(terms.full, model)

    def _encode(self, terms: Sequence[Factors]) -> tuple[Design, Floats]:
        names = [":".join(factors) or "1" for factors in terms]
        return encode(self.terms.model, " + ".join(["0", *names]))

    def masks(self, rows: Bools) -> Bools:
        """The columns of each candidate."""
        return rows @ self._covers > 0

    def check(self, row: Bools, model: RegressionModel) -> None:
        """Refuse a candidate whose model has other columns than `masks` gives it."""
        if self.masks(row).sum() != len(model.exog_names):
            raise ValueError(
                f"In {self.terms.right_side(row)!r}, a factor with a contrast matrix of its own "
                "lacks the term below it. Add the intercept or the main effect, or use C(x)."
            )


def _with_lower_terms(factors: Factors, categorical: set[str]) -> list[Factors]:
    options = [[(name,), ()] if name in categorical else [(name,)] for name in factors]
    return [sum(picked, ()) for picked in itertools.product(*options)]
