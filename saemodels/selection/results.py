"""The outcome of a selection, and inference that allows for it."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from saemodels.area import FayHerriot
from saemodels.base.model import replaced
from saemodels.base.results import RegressionResults
from saemodels.intake.kinds import Frame, PerArea
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.request import Prediction, Request
from saemodels.prediction.steps import Step, read_steps
from saemodels.reporting.model_plots import score_plot
from saemodels.reporting.summary import Summary, facts_table, frame_table
from saemodels.selection.checks import (
    HELD_HOOKS,
    SIMULATION_HOOKS,
    area_effect_test,
    area_sample,
    overridden,
    quiet_fit,
)
from saemodels.selection.fence import Fence
from saemodels.selection.predictor import METHOD, SelectionPredictor
from saemodels.selection.terms import Terms
from saemodels.selection.wise import HeldFit
from saemodels.tools.arrays import Bools, Floats, Ints, Seed
from saemodels.tools.messages import ConvergenceWarning, few, warn
from saemodels.tools.options import check_alpha, check_count, choose
from saemodels.tools.workers import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDEST_LABEL = 44


@dataclass(frozen=True)
class Ranking:
    """The candidates, best first: their terms, area effect, number of columns and score."""

    rows: Bools
    effects: Bools
    widths: Ints
    scores: Floats
    fence: Fence | None


class SelectionResults:
    """What `select` returns.

    Attributes
    ----------
    model : FayHerriot or NestedErrorEBP
        The full model.
    selected : list of str
        The chosen terms, without the intercept.
    area_effect : bool
        Whether the chosen model has the area effect.
    settings : dict
        The options that were used. Passing ``settings["rng"]`` repeats a random run.
    notes : list of str
        What a reader of the choice should know.
    """

    def __init__(
        self,
        terms: Terms,
        ranking: Ranking,
        path: list[tuple[Bools, float]],
        settings: dict[str, Any],
        notes: list[str],
    ) -> None:
        self._terms, self._ranking, self._path = terms, ranking, path
        self.model, self.settings, self.notes = terms.model, settings, notes
        self.selected = terms.selected(ranking.rows[0])
        self.area_effect = bool(ranking.effects[0])

    @cached_property
    def best(self) -> Any:
        """The chosen model, fitted. Its standard errors and MSPE take the choice as given."""
        note = (
            f"The model was chosen by {self.settings['criterion']} from "
            f"{len(self._ranking.rows):,} candidates. Its own standard errors and MSPE make no "
            "allowance for that."
        )
        noted = replaced(self.model, notes=[*self.model.notes, note])
        model = self._terms.build(self._ranking.rows[0], noted)
        return model.fit(self.settings["method"], **({} if self.area_effect else {"sigma2_u": 0}))

    @cached_property
    def full(self) -> RegressionResults:
        """The full model, fitted by its default method."""
        full = quiet_fit(self.model)
        if not full.converged:
            warn("The fit of the full model did not converge.", ConvergenceWarning)
        return full

    @property
    def _ranks(self) -> pd.Index:
        return pd.RangeIndex(1, len(self._ranking.rows) + 1, name="rank")

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every candidate that was scored, best first.

        The columns are ``terms`` (a formula's right side), ``coefficients`` (their number),
        ``area_effect``, ``score``, and ``delta`` (the score less the chosen model's). Under the
        fence, the score is the deviance above the full model's, and ``inside`` marks those within.
        """
        ranking = self._ranking
        columns = {
            "terms": list(map(self._terms.right_side, ranking.rows)),
            "coefficients": ranking.widths,
            "area_effect": ranking.effects,
            "score": ranking.scores,
            "delta": ranking.scores - ranking.scores[0],
        }
        if ranking.fence is not None:
            columns["inside"] = ranking.scores <= ranking.fence.threshold
        return pd.DataFrame(columns, self._ranks, copy=True)

    @property
    def included(self) -> pd.DataFrame:
        """Whether each candidate of `table` has each term."""
        shown = ~self._terms.intercept
        return pd.DataFrame(self._ranking.rows[:, shown], self._ranks, self._terms.selected(shown))

    @property
    def path(self) -> pd.DataFrame | None:
        """The walk that reached the chosen model: ``change``, ``terms`` and ``score`` by step.

        None unless the search went by steps.
        """
        if not self._path:
            return None
        rows, scores = zip(*self._path, strict=True)
        changes = ["start"]
        for before, after in itertools.pairwise(rows):
            term = int(np.argmax(before != after))
            changes.append(f"{'add' if after[term] else 'drop'} {self._terms.names[term]}")
        terms = list(map(self._terms.right_side, rows))
        steps = pd.RangeIndex(len(rows), name="step")
        return pd.DataFrame({"change": changes, "terms": terms, "score": scores}, steps)

    @property
    def agreement(self) -> pd.Series | None:
        """By the fence's threshold, the share of resamples that make the commonest choice.

        None under other criteria.
        """
        if (fence := self._ranking.fence) is None:
            return None
        thresholds = pd.Index(fence.thresholds, name="threshold")
        return pd.Series(fence.frequency, thresholds, name="agreement", copy=True)

    def conf_int(self, alpha: float = 0.05, *, method: str = "full") -> pd.DataFrame:
        """Confidence intervals of the coefficients, after the choice.

        Parameters
        ----------
        alpha : float, default 0.05
        method : {"full", "wise"}, default "full"
            "full" gives t intervals for all the full model's coefficients, which hold whatever
            was chosen. "wise" gives those of `wise_distribution`, with a row for ``sigma2_u``.
            They cover far too seldom for a covariate that could have been left out.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        quantile = special.stdtrit(self.full.df_resid, 1 - check_alpha(alpha) / 2)
        if choose("method", method, ("full", "wise")) == "full":
            params, reach = self.full.params, quantile * self.full.bse
            return pd.DataFrame({0: params - reach, 1: params + reach})
        held, params, influence = self._influence()
        shifts = np.outer([-quantile, quantile], np.linalg.norm(influence, axis=0))
        return self._shifted(held, params, shifts).T

    def wise_distribution(self, *, reps: int = 1000, rng: Seed = None) -> pd.DataFrame:
        """Draws from the WiSE distribution of the chosen coefficients and of the variance.

        It is scaled back by root tau, to the size of the sampling distribution, and is centred on
        the fit with the full model's variance. It takes the choice of covariates as right.

        Parameters
        ----------
        reps : int, default 1000
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each coefficient and for ``sigma2_u``.
        """
        held, params, influence = self._influence()
        run = Run.from_options(reps, rng, 1, False)
        run.check_memory(len(influence))
        draws = run.stream(1).standard_normal((run.reps, len(influence)))
        shifts = draws[:, np.argsort(held.order)] @ influence
        return self._shifted(held, params, shifts).rename_axis("draw")

    def _influence(self) -> tuple[HeldFit, Floats, Floats]:
        remedy = "Use conf_int() with its default method."
        sample = area_sample(self.model, "The WiSE distribution", SIMULATION_HOOKS, remedy)
        held = HeldFit(sample, 0 if self.settings["area_effect"] == "drop" else self.full.sigma2_u)
        params, influence = held.coefficient_influence(self.best.model.exog)
        of_variance = held.variance_influence() * (self.settings["area_effect"] != "drop")
        return held, params, np.column_stack([influence, of_variance])

    def _shifted(self, held: HeldFit, params: Floats, shifts: Floats) -> pd.DataFrame:
        values = np.column_stack([params + shifts[:, :-1], held.shifted_variance(shifts[:, -1])])
        return pd.DataFrame(values, columns=[*self.best.model.exog_names, "sigma2_u"])

    def get_prediction(
        self,
        exog: Frame | ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        steps: Step | Sequence[Step | Callable[..., ArrayLike]] | None = None,
        by: PerArea | None = None,
        size: PerArea | None = None,
        backtransform: str = "bias-corrected",
        rng: Seed = None,
    ) -> AreaEstimates:
        """The chosen Fay-Herriot model's estimates, with MSPE and intervals that allow for choice.

        Parameters
        ----------
        exog : optional
            Other areas, with the covariates of the full model.
        alpha, steps, by, size, backtransform, rng
            As in ``best.get_prediction``. A step adds the square of its shift to the MSPE.

        Returns
        -------
        AreaEstimates
        """
        remedy = "Use full.get_prediction(), whose MSPE does not depend on the choice."
        area_sample(self.model, "The MSPE after selection", ("loglike",), remedy)
        request = Request(METHOD, "normal", check_alpha(alpha), read_steps(steps), True, by, size)
        predictor = SelectionPredictor(self.best, cast(FayHerriot, self.model), exog, backtransform)
        run = Run.from_options(2, rng, 1, False)
        estimates = Prediction(predictor, request, run).estimates(self.best)
        estimates.notes += [note for note in self.model.notes if note not in estimates.notes]
        return estimates

    def plot_scores(self, *, ax: "Axes | None" = None) -> "Figure":
        """Each candidate's score against its number of coefficients.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        ranking = self._ranking
        return score_plot(ranking.widths, ranking.scores, 0, self.settings["criterion"], ax)

    def _facts(self) -> dict[str, object]:
        model, settings = self.model, self.settings
        facts = {
            "Dep. Variable": model.endog_names,
            "Model": type(model).__name__,
            "Observations": len(model.exog),
            "Criterion": settings["criterion"],
            "Search": settings["search"],
            "Candidates": len(self._ranking.rows),
            "Terms chosen": f"{len(self.selected)} of {(~self._terms.intercept).sum()}",
            "Area effect": self.area_effect,
        }
        shown = {"penalty": "Penalty", "threshold": "Fence", "reps": "Draws", "rng": "Seed"}
        facts |= {label: settings[name] for name, label in shown.items() if name in settings}
        if isinstance(model, FayHerriot) and not overridden(model, HELD_HOOKS):
            test = area_effect_test(model)
            facts[f"Effect test, chi2({test.df:.0f})"] = test.statistic
            facts["Effect test, p-value"] = f"{test.pvalue:.3f}"
        return facts

    def summary(self, *, title: str | None = None, alpha: float = 0.05, top: int = 10) -> Summary:
        """The choice, the best candidates and the coefficients, for printing or export.

        Parameters
        ----------
        title : str, optional
        alpha : float, default 0.05
            One minus the level of the coefficients' intervals.
        top : int, default 10
            How many candidates to list.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        leaders = self.table.head(check_count("top", top))
        labels, notes = list(leaders["terms"]), [f"Chosen: {leaders['terms'].iloc[0]}"]
        if max(map(len, labels)) > _WIDEST_LABEL:
            labels = list(map(self._against_best, self._ranking.rows[:top]))
        leaders = leaders.assign(terms=labels).set_index("terms", append=True)
        if self.settings["area_effect"] != "select":
            leaders = leaders.drop(columns="area_effect")
        tables = [
            facts_table(self._facts(), "Model Selection Results" if title is None else title),
            frame_table(leaders, "Best candidates"),
        ]
        if (path := self.path) is not None:
            tables.append(frame_table(path.set_index("change", append=True)[["score"]], "Steps"))
        limits = self.conf_int(alpha)
        columns = {"full": self.full.params, "std err": self.full.bse}
        columns |= {f"[{alpha / 2:g}": limits[0], f"{1 - alpha / 2:g}]": limits[1]}
        coefficients = pd.concat(columns | {"chosen": self.best.params}, axis=1, sort=False)
        tables.append(frame_table(coefficients[["chosen", *columns]], "Coefficients"))
        if "keep" in self.settings:
            notes.append(f"Kept in every candidate: {few(self.settings['keep'], 20)}.")
        notes.append(
            "Standard errors and intervals are the full model's, so they hold whatever was chosen."
        )
        return Summary(tables, [*notes, *self.notes, *self.model.notes])

    def _against_best(self, row: Bools) -> str:
        best, terms = self._ranking.rows[0], self._terms
        changes = [
            f"{'+' if row[i] else '-'} {terms.names[i]}" for i in np.flatnonzero(row != best)
        ]
        return " ".join(["chosen", *changes])

    def __repr__(self) -> str:
        chosen = self._terms.right_side(self._ranking.rows[0])
        return f"<Selection by {self.settings['criterion']}: {self.model.endog_names} ~ {chosen}>"
