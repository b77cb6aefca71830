"""The outcome of a selection, and inference that allows for it."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from saemodels.area import FayHerriot
from saemodels.base.model import RegressionModel, replaced
from saemodels.base.results import RegressionResults
from saemodels.intake.kinds import Frame, PerArea
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.interval_levels import USUAL_ALPHAS, offer_levels
from saemodels.prediction.request import Prediction, Request
from saemodels.prediction.steps import Step, read_steps
from saemodels.reporting.model_plots import score_plot
from saemodels.reporting.summary import Summary, facts_table, frame_table
from saemodels.selection.checks import (
    HELD_HOOKS,
    SIMULATION_HOOKS,
    area_effect_test,
    area_sample,
    held_fit,
    is_plain,
    overridden,
    quiet_fit,
)
from saemodels.selection.distribution import WiseDistribution
from saemodels.selection.fence import Fence
from saemodels.selection.lasso.search import LassoPath
from saemodels.selection.predictor import METHOD, SelectionPredictor
from saemodels.selection.terms import Columns, Terms
from saemodels.selection.units.estimates import after_selection
from saemodels.tools.arrays import Bools, Floats, Ints, Seed
from saemodels.tools.messages import ConvergenceWarning, few, silenced, warn
from saemodels.tools.options import check_alpha, check_count, choose
from saemodels.tools.workers import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDEST_LABEL = 44
# The two ends of an interval of almost no length meet at the median.
_MEDIAN_ALPHA = 1 - 1e-9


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
        The full model, with the chosen transform if there was a choice.
    selected : list of str
        The chosen terms, without the intercept.
    area_effect : bool
        Whether the chosen model has the area effect.
    settings : dict
        The options that were used. Passing ``settings["rng"]`` repeats a random run.
    notes : list of str
        What a reader of the choice should know.
    transforms : DataFrame or None
        After a choice among transforms, the table of `compare_transforms`.
    """

    transforms: pd.DataFrame | None = None
    _lasso: LassoPath | None = None

    def __init__(
        self,
        terms: Terms,
        ranking: Ranking,
        path: list[tuple[Bools, float]],
        settings: dict[str, Any],
        notes: list[str],
        lasso: LassoPath | None = None,
        transforms: pd.DataFrame | None = None,
    ) -> None:
        self._lasso, self.transforms = lasso, transforms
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

    @property
    def lasso_path(self) -> pd.DataFrame | None:
        """By the lasso's penalty, falling to 0: the ``change`` of terms, and the ``terms``.

        Under ``criterion="lasso"`` it also has the ``error`` on areas left out, the ``se`` of its
        distance from the least error, and the ``chosen`` penalty. None without the lasso.
        """
        return None if self._lasso is None else self._lasso.table(self._terms)

    @property
    def lasso_sizes(self) -> pd.DataFrame | None:
        """By the lasso's penalty, the standardised size of each free term. None without it."""
        if self._lasso is None:
            return None
        free = ~np.isnan(self._lasso.sizes[0])
        penalties = pd.Index(self._lasso.penalties, name="penalty")
        return pd.DataFrame(self._lasso.sizes[:, free], penalties, self._terms.selected(free))

    def conf_int(self, alpha: float = 0.05, *, method: str = "full") -> pd.DataFrame:
        """Confidence intervals of the coefficients, after the choice.

        Parameters
        ----------
        alpha : float, default 0.05
        method : {"full", "wise"}, default "full"
            "full" gives t intervals for all the full model's coefficients, which hold whatever
            was chosen. "wise" gives those of `wise_distribution`, with a row for each variance.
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
        wise, params, influence = self._influence()
        shifts = np.outer([-quantile, quantile], np.linalg.norm(influence, axis=0))
        return self._shifted(wise, params, shifts).T

    def wise_distribution(self, *, reps: int = 1000, rng: Seed = None) -> pd.DataFrame:
        """Draws from the WiSE distribution of the chosen coefficients and of the variances.

        It is scaled back by root tau, to the size of the sampling distribution, and is centred on
        the fit with the full model's variances. It takes the choice of covariates as right.

        Parameters
        ----------
        reps : int, default 1000
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each coefficient and each variance.
        """
        run = Run.from_options(reps, rng, 1, False)
        wise, params, influence = self._influence()
        return self._shifted(wise, params, wise.multipliers(run) @ influence).rename_axis("draw")

    def score_distribution(
        self, *, top: int = 20, around: str = "full", reps: int = 1000, rng: Seed = None
    ) -> pd.DataFrame:
        """Joint draws of the best candidates' WiSE scores, as other surveys might give them.

        With the same ``reps`` and ``rng``, the rows pair with those of `wise_distribution`.

        Parameters
        ----------
        top : int, default 20
            How many candidates of `table` to score.
        around : {"full", "chosen"}, default "full"
            The fit that stands for the truth. "chosen" takes the choice as right. "full" gives
            the terms that were left out their estimated effects, and so doubts the choice more.
        reps : int, default 1000
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each rank of `table`. It holds the score less
            the chosen model's, so ``idxmin(axis=1)`` is the draw's own choice.
        """
        top, around = check_count("top", top), choose("around", around, ("full", "chosen"))
        run = Run.from_options(reps, rng, 1, False)
        if (criterion := self.settings["criterion"]) not in ("wise", "wise-resampled"):
            raise ValueError(
                f"The distribution is of WiSE's scores, and this choice was by {criterion!r}. "
                'Select with criterion="wise".'
            )
        columns, rows = Columns(self._terms), self._ranking.rows[:top]
        wise = self._wise(self.model.for_comparison()[0], columns, HELD_HOOKS)
        centre = columns.masks(self._terms.full if around == "full" else rows[0])
        shifts = wise.score_shifts(columns.masks(rows), centre, self.settings["penalty"], run)
        scores = self._ranking.scores[:top] + shifts
        return pd.DataFrame(scores - scores[:, :1], columns=self._ranks[:top]).rename_axis("draw")

    def _wise(
        self, model: RegressionModel, columns: Columns, harmless: tuple[str, ...]
    ) -> WiseDistribution:
        effect = self.settings["area_effect"] != "drop"
        remedy = "Use conf_int() with its default method."
        held = held_fit(model, effect, "The WiSE distribution", harmless, remedy)
        return WiseDistribution(held, columns.exog)

    def _influence(self) -> tuple[WiseDistribution, Floats, Floats]:
        model = self.model
        wise = self._wise(model.for_comparison()[0], Columns(self._terms), SIMULATION_HOOKS)
        if getattr(model, "weighted", False) or not is_plain(model):
            warn(
                "The WiSE distribution is of the plain model's fit, without survey weights, "
                "clusters or unequal variances, so it is not centred on best.params."
            )
        params, influence = wise.influence(self.best.model.exog)
        influence[:, len(params)] *= self.settings["area_effect"] != "drop"
        return wise, params, influence

    def _shifted(self, wise: WiseDistribution, params: Floats, shifts: Floats) -> pd.DataFrame:
        names = [*self.best.model.exog_names, *wise.held.variance_names]
        return pd.DataFrame(wise.shifted(params, shifts), columns=names)

    def get_prediction(
        self,
        exog: Frame | ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        steps: Step | Sequence[Step | Callable[..., ArrayLike]] | None = None,
        by: PerArea | None = None,
        size: PerArea | None = None,
        total: bool = False,
        backtransform: str = "bias-corrected",
        rng: Seed = None,
        **options: Any,
    ) -> AreaEstimates:
        """The chosen model's estimates, with an MSPE and intervals that allow for the choice.

        The MSPE is the full model's, plus the squared distance between the two models' estimates.

        Parameters
        ----------
        exog : optional
            Other areas or another census, with the covariates of the full model.
        alpha, steps, by, size, total, rng
            As in ``best.get_prediction``. A step's shift adds to the MSPE.
        backtransform : str, default "bias-corrected"
            For a Fay-Herriot model, as in ``best.get_prediction``.
        **options
            For a unit-level model, any other option of its ``get_prediction``, such as
            ``indicators`` and ``poverty_line``. ``mspe``, ``interval`` and ``reps`` say how the
            full model's errors are found.

        Returns
        -------
        AreaEstimates
        """
        model, alpha = self.model, check_alpha(alpha)
        if not isinstance(model, FayHerriot):
            options |= {"alpha": alpha, "steps": steps, "by": by, "size": size, "total": total}
            options |= {} if backtransform == "bias-corrected" else {"backtransform": backtransform}
            return after_selection(self.best, self.full, exog, options | {"rng": rng})
        if options:
            raise TypeError(
                f"Unknown keyword {few(options)}. After choosing a Fay-Herriot model, the options "
                "are alpha, steps, by, size, total, backtransform and rng."
            )
        remedy = "Use full.get_prediction(), whose MSPE does not depend on the choice."
        area_sample(model, "The MSPE after selection", ("loglike",), remedy)
        request = Request(METHOD, "normal", alpha, read_steps(steps), True, by, size, total)
        predictor = SelectionPredictor(self.best, model, exog, backtransform)
        prediction = Prediction(predictor, request, Run.from_options(2, rng, 1, False))
        estimates = prediction.estimates(self.best)
        offer_levels(estimates, partial(self._area_ends, prediction))
        estimates.notes += [note for note in model.notes if note not in estimates.notes]
        return estimates

    def _area_ends(self, prediction: Prediction, alpha: float) -> tuple[Floats, Floats]:
        request = dataclasses.replace(prediction.request, alpha=alpha)
        with silenced():
            again = Prediction(prediction.predictor, request, prediction.run).estimates(self.best)
        lower, upper = again.intervals.to_numpy().T
        return lower, upper

    def quantiles(
        self,
        exog: Frame | ArrayLike | None = None,
        *,
        levels: float | Sequence[float] = (0.05, 0.5, 0.95),
        **options: Any,
    ) -> pd.DataFrame:
        """Quantiles of each area's true value, given the survey and allowing for the choice.

        They are the ends of `get_prediction`'s intervals. For a unit-level model those are by
        ``interval="bootstrap"`` unless another is named, so that skewness shows.

        Parameters
        ----------
        exog : optional
            As in `get_prediction`.
        levels : float or list of float, default (0.05, 0.5, 0.95)
        **options
            As in `get_prediction`, without ``alpha``.

        Returns
        -------
        DataFrame
            By area, or area and indicator: the ``estimate``, and a column for each level, such as
            ``5%``.
        """
        asked = np.atleast_1d(levels)
        if asked.dtype.kind != "f" or asked.ndim > 1 or not ((asked > 0) & (asked < 1)).all():
            raise ValueError(f"levels={levels!r} must lie between 0 and 1, such as [0.1, 0.9].")
        if not len(asked) or "alpha" in options or options.get("interval", "auto") is None:
            raise ValueError("Quantiles need levels= and an interval, and take no alpha=.")
        if not isinstance(self.model, FayHerriot):
            options = {"interval": "bootstrap"} | options
        alphas = np.minimum(2 * np.minimum(asked, 1 - asked), _MEDIAN_ALPHA).round(12).tolist()
        # The usual levels come with any other, so this needs only one bootstrap.
        first = next((alpha for alpha in alphas if alpha not in USUAL_ALPHAS), alphas[0])
        estimates = self.get_prediction(exog, alpha=first, **options)
        table = estimates.summary_frame()[["estimate"]]
        for level, alpha in zip(asked, alphas, strict=True):
            table[f"{100 * level:g}%"] = estimates.conf_int(alpha).iloc[:, int(level > 0.5)]
        return table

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
        shown = {"transform": "Transform", "penalty": "Penalty", "threshold": "Fence"}
        shown |= {"folds": "Folds", "reps": "Draws", "rng": "Seed"}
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
        if self.transforms is not None:
            tables.append(frame_table(self.transforms.set_index("fitted"), "Transforms"))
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
        return f"chosen {self._terms.changes(self._ranking.rows[0], row)}".strip()

    def __repr__(self) -> str:
        chosen = self._terms.right_side(self._ranking.rows[0])
        return f"<Selection by {self.settings['criterion']}: {self.model.endog_names} ~ {chosen}>"
