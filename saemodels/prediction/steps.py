"""Steps that adjust estimates before publication. The bootstrap repeats them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.intake.columns import numeric
from saemodels.intake.kinds import PerArea
from saemodels.intake.labels import match_labels, unique_labels
from saemodels.prediction.predictor import Draws, Predictor, Weighting
from saemodels.tools.arrays import Bools, Floats
from saemodels.tools.messages import few
from saemodels.tools.options import check_positive


class StepContext:
    """What a step may know, for one indicator and one block of replicates.

    The real data come first, as a block of one replicate whose ``truth`` is None.

    Attributes
    ----------
    areas : pandas.Index
    indicator : label or None
        The indicator or category being adjusted. None for an area-level model.
    in_sample, known : ndarray of bool, shape (areas,)
        The sampled areas, and those that were enumerated, whose values no step can move.
    bounds : pair of float
        The admissible range.
    direct, direct_se : ndarray, shape (replicates, areas)
        The direct estimates of this block and their standard errors, NaN where there are none.
    truth : ndarray, shape (replicates, areas), or None
        The simulated true values, for drawing what an outside source would have reported.
    rng : numpy.random.Generator
        The stream for such draws.
    memo : dict
        The step's own store, kept from the real data through all replicates. A data frame under
        ``"report"`` is shown in ``AreaEstimates.adjustments``.
    """

    def __init__(
        self,
        predictor: Predictor,
        draws: Draws,
        position: int,
        memo: dict[str, Any],
        rng: np.random.Generator,
        mspe: Callable[[], Floats],
    ) -> None:
        cells = predictor.cells
        self._predictor, self._draws, self._position, self._mspe = predictor, draws, position, mspe
        self.areas, self.in_sample, self.memo, self.rng = cells.areas, cells.in_sample, memo, rng
        self.known = np.zeros(len(cells.areas), bool) if cells.known is None else cells.known
        self.indicator = None if cells.columns is None else cells.columns[position]
        self.bounds = (float(self._own(cells.lower)), float(self._own(cells.upper)))
        self.truth = None if draws.truth is None else draws.truth[..., position]
        self.direct, self.direct_se = (
            np.broadcast_to(np.nan if values is None else values, draws.estimate.shape)[
                ..., position
            ]
            for values in (draws.direct, draws.direct_se)
        )

    def _own(self, by_column: ArrayLike) -> float:
        return np.broadcast_to(by_column, self._predictor.cells.width)[self._position]

    @property
    def mspe(self) -> Floats:
        """The MSPE of each area's estimate from the real data, before any step."""
        return self._mspe()[:, self._position]

    def values(self, option: PerArea) -> pd.Series:
        """One value for each area.

        Parameters
        ----------
        option : str, Series or array
            A column of the area data, a Series by area, or values in the areas' order.

        Returns
        -------
        pandas.Series
        """
        return self._predictor.area_values(option, "the step's values")

    def _band(self, k: float) -> tuple[Floats, Floats]:
        """The direct estimates +- k standard errors, on the model's scale where there is one."""
        scale = self._draws.working
        if scale is None or scale.direct is None or scale.direct_se is None:
            reach = np.where(self.direct_se > 0, k * self.direct_se, np.nan)
            return self.direct - reach, self.direct + reach
        ends = [scale.inverse(scale.direct + sign * k * scale.direct_se) for sign in (-1, 1)]
        return np.minimum(*ends)[..., self._position], np.maximum(*ends)[..., self._position]

    def _direct_under(self, weighting: Weighting) -> Floats:
        if weighting.direct is None:
            return self.direct
        real = self.truth is None
        found = weighting.direct if real else self._draws.reweighted[weighting.name]
        return found[..., self._position]

    def _select(self, table: Any, what: str) -> Any:
        """This indicator's part of a table, or None if the table has none."""
        columns = self._predictor.cells.columns
        if columns is not None and len(columns) > 1 and not isinstance(table, pd.DataFrame):
            if getattr(table, "name", None) not in columns:
                raise ValueError(
                    f"There are several indicators, {few(columns, 10)}, so {what} must say which "
                    "it is for. Pass a DataFrame with a column for each indicator to adjust."
                )
            table = table.to_frame()
        if not isinstance(table, pd.DataFrame):
            return table
        if columns is None and table.shape[1] == 1:
            return table.iloc[:, 0]
        unknown = [name for name in table.columns if columns is None or name not in columns]
        if unknown:
            raise ValueError(f"{what} has columns {few(unknown)} that are not estimated here.")
        return table.get(self.indicator)


class Step:
    """Base class of the steps of ``get_prediction(steps=[...])``.

    Override `apply` for a step of your own. A plain function from a Series of estimates to
    another is a step too, though a slower one.
    """

    #: Set to False in a step that reads no direct estimates, to save simulating them.
    uses_direct = True

    def apply(self, estimate: Floats, context: StepContext) -> Floats:
        """Adjust one indicator.

        Parameters
        ----------
        estimate : ndarray, shape (replicates, areas)
            On the user's scale, after the earlier steps.
        context : StepContext

        Returns
        -------
        ndarray, shape (replicates, areas)
        """
        raise NotImplementedError(f"{type(self).__name__} must define apply(estimate, context).")

    def __repr__(self) -> str:
        shown = (
            f"{name}={value!r}"
            if isinstance(value, str | int | float | tuple)
            else f"{name}=<given>"
            for name, value in vars(self).items()
            if value is not None and value is not False and name[0] != "_" and name != "uses_direct"
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _report_moves(before: Floats, after: Floats, context: StepContext) -> Floats:
    after = np.where(context.known, before, after)
    if context.truth is None:
        moved: Bools = before[0] != after[0]
        table = pd.DataFrame({"before": before[0], "after": after[0]}, index=context.areas)
        context.memo["report"] = table[moved]
    return after


class LimitedTranslation(Step):
    """Keep each estimate within ``k`` standard errors of its direct estimate.

    Under a transform, `FayHerriot` measures the distance on the model's scale. Areas with no
    direct estimate, or no standard error for it, are left alone.

    Parameters
    ----------
    k : float, default 1
    """

    def __init__(self, k: float = 1) -> None:
        self.k = check_positive("k", k)

    def apply(self, estimate: Floats, context: StepContext) -> Floats:
        low, high = context._band(self.k)
        limited = _report_moves(estimate, np.fmin(np.fmax(estimate, low), high), context)
        if context.truth is None:
            context.memo["band"] = (low[0], high[0])
        return limited


class Winsorize(Step):
    """Pull the most extreme areas in to two quantiles of all areas' estimates.

    Parameters
    ----------
    lower, upper : float, default 0.05 and 0.95
        The quantiles' levels. 0 and 1 leave that tail alone.
    """

    uses_direct = False

    def __init__(self, lower: float = 0.05, upper: float = 0.95) -> None:
        if not 0 <= lower < upper <= 1:
            raise ValueError(
                f"lower={lower!r} and upper={upper!r} are levels of quantiles, "
                "with 0 <= lower < upper <= 1, such as 0.05 and 0.95."
            )
        self.lower, self.upper = lower, upper

    def apply(self, estimate: Floats, context: StepContext) -> Floats:
        low, high = np.quantile(estimate, [self.lower, self.upper], axis=1, keepdims=True)
        return _report_moves(estimate, np.clip(estimate, low, high), context)


class FillUnsampled(Step):
    """Publish your own values for unsampled areas.

    Their MSPE is judged by the model: that of its own prediction, plus the squared distance from
    that prediction to your value.

    Parameters
    ----------
    values : str, Series, mapping or DataFrame
        A column of the area data or values by area, for every unsampled area. Values for sampled
        areas are not used. With several indicators, a DataFrame of area by indicator.
    """

    uses_direct = False

    def __init__(self, values: PerArea | pd.DataFrame) -> None:
        self.values = (
            pd.Series(values).rename_axis("area") if isinstance(values, Mapping) else values
        )

    def apply(self, estimate: Floats, context: StepContext) -> Floats:
        if context.truth is not None:
            # A replicate keeps the distance from the model, and so the model's estimation error.
            return np.clip(estimate + context.memo["shift"], *context.bounds)
        given = context._select(self.values, "FillUnsampled")
        filled = estimate.copy()
        if given is not None:
            filled[0, ~context.in_sample] = self._read(given, context)
        context.memo["shift"] = filled - estimate
        return _report_moves(estimate, filled, context)

    def _read(self, given: PerArea, context: StepContext) -> Floats:
        wanted = context.areas[~context.in_sample]
        given = given if isinstance(given, pd.Series) else context.values(given)
        in_rows = context._predictor.by_rows(given, "FillUnsampled's values")
        given = given if in_rows is None else in_rows
        labels = unique_labels(given.index, "The index of FillUnsampled's values")
        found = match_labels(wanted, labels, "the unsampled areas", "FillUnsampled's values")
        values = np.append(numeric(given, "FillUnsampled's values"), np.nan)[found]
        invalid = ~((values >= context.bounds[0]) & (values <= context.bounds[1]))
        if invalid.any():
            raise ValueError(
                f"FillUnsampled has no value within {context.bounds} for the unsampled areas "
                f"{few(wanted[invalid])}. Give one for each, indexed by area, with rates as shares."
            )
        return values


class FunctionStep(Step):
    """A plain function of a Series, called once for each replicate."""

    uses_direct = False

    def __init__(self, function: Callable[[pd.Series], pd.Series | ArrayLike]) -> None:
        self.function = function

    def apply(self, estimate: Floats, context: StepContext) -> Floats:
        rows = []
        for values in estimate:
            result = self.function(pd.Series(values, context.areas, name=context.indicator))
            if isinstance(result, pd.Series) and not result.index.equals(context.areas):
                result = result.reindex(context.areas)
            rows.append(np.asarray(result, dtype=float))
        return np.array(rows)

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", "function")


Adjustment: TypeAlias = Step | Callable[[pd.Series], pd.Series | ArrayLike]
Steps: TypeAlias = Adjustment | Sequence[Adjustment] | None


def read_steps(steps: Steps) -> list[Step]:
    """The steps that an option lists."""
    if steps is None:
        return []
    listed: list[Any] = list(steps) if isinstance(steps, list | tuple) else [steps]
    for step in listed:
        if isinstance(step, type) or not (isinstance(step, Step) or callable(step)):
            raise TypeError(
                f"{step!r} is not a step. Pass step objects, such as LimitedTranslation(), or "
                "functions from a Series of estimates to another."
            )
    return [step if isinstance(step, Step) else FunctionStep(step) for step in listed]
