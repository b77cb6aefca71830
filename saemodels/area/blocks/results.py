"""A fitted block model."""

import inspect
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from saemodels.area.blocks.combinations import Combiner
from saemodels.area.blocks.diagnostics import block_diagnostics, standardized
from saemodels.area.blocks.kernels.fitting import BlockFit
from saemodels.area.blocks.model import BlockModel
from saemodels.area.blocks.predictor import BlockPredictor, FittedCells
from saemodels.base.diagnostics import Diagnostics
from saemodels.base.results import RegressionResults
from saemodels.prediction.table import long_table
from saemodels.reporting.summary import Table, frame_table
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats, Seed
from saemodels.tools.messages import few
from saemodels.tools.workers import Run


@saveable("BlockResults", figures="model fit method nobs k_params converged llf llf_restricted")
class BlockResults(RegressionResults):
    """A fitted model over dates, responses or subareas.

    Each variance parameter is an attribute too, such as ``sigma2_u``. The MSPE methods of
    `get_prediction` are "prasad-rao", which is of second order, "bootstrap" and
    "bootstrap-corrected". It takes one option of the model's own:

    ``backtransform`` : {"bias-corrected", "naive"}, default "bias-corrected"
        How estimates return from a transform's scale.

    Attributes
    ----------
    llf, llf_restricted : float
        The ordinary and the restricted log-likelihood at the estimates, whatever the method.
    nobs : int
        The number of direct estimates.
    """

    model: BlockModel
    _predictor_class: ClassVar[type[BlockPredictor]] = BlockPredictor

    def __init__(self, model: BlockModel, fit: BlockFit) -> None:
        self.model, self.fit, self.method = model, fit, fit.method
        self.nobs, self.k_params = len(model.exog), len(fit.params) + int(fit.free.sum())
        self.converged, self.llf, self.llf_restricted = fit.converged, fit.llf, fit.llf_restricted

    def __getattr__(self, name: str) -> Any:
        if "fit" in vars(self) and name in self.fit.names:
            return self._values[name]
        return object.__getattribute__(self, name)

    @property
    def _values(self) -> dict[str, float]:
        return dict(zip(self.fit.names, self.fit.values.tolist(), strict=True))

    @cached_property
    def _fitted(self) -> FittedCells:
        return FittedCells(self.model, self.fit)

    @property
    def _rows_are_records(self) -> bool:
        return False

    def _coefficients(self) -> tuple[Floats, Floats]:
        return self.fit.params, self.fit.cov_params

    def _predictor(self, exog: object, *, backtransform: str = "bias-corrected") -> BlockPredictor:
        return self._predictor_class(self._fitted, exog, backtransform)

    def _combiner(self, options: dict[str, Any]) -> Combiner:
        """For the methods that take some of the options of `get_prediction`."""
        known = ["exog", "backtransform", *list(inspect.signature(Combiner).parameters)[1:]]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"Unknown keyword {few(unknown)}. Further options: {few(known, 10)}.")
        scale = options.pop("backtransform", "bias-corrected")
        return Combiner(self._predictor(options.pop("exog", None), backtransform=scale), **options)

    def _frame(self, **cells: Floats) -> pd.DataFrame:
        model = self.model
        return long_table(
            model.areas, model._columns, {k: model._table(v) for k, v in cells.items()}
        )

    def _series(self, name: str, values: Floats) -> pd.Series:
        """Of all cells, or of the sampled ones."""
        if len(values) == len(self.model.in_sample):
            return self._frame(**{name: values})[name]
        return self._frame(**{name: self.model._cells(values)})[name][self.model.in_sample]

    @property
    def sigma2_u(self) -> Any:
        """The variance of that name, or for a covariance that has none, the effects' mean one."""
        if "sigma2_u" in self.fit.names:
            return self._values["sigma2_u"]
        return float(self._fitted.expansion.inverse.prior_variance.mean())

    @property
    def on_boundary(self) -> bool:
        """Whether a variance is estimated as 0, or another parameter at its limit."""
        return bool(self.model._boundary_notes(self.model._form(), self.fit))

    @property
    def variance_components(self) -> pd.DataFrame:
        """The ``estimate`` of each variance parameter, and its ``se``, which is NaN if held."""
        columns = {"estimate": self.fit.values, "se": self.fit.errors}
        return pd.DataFrame(columns, self.fit.names, copy=True)

    @property
    def eblup(self) -> pd.Series:
        """Each prediction, on the model's scale."""
        return self._series("eblup", self._fitted.mean.copy())

    @property
    def random_effects(self) -> pd.Series:
        """Each prediction less the regression's part."""
        return self._series("random_effects", self._fitted.effects)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predictions that have a direct estimate, on the model's scale."""
        return self._series("fittedvalues", self._fitted.mean[self.model.in_sample])

    @property
    def resid(self) -> pd.Series:
        """The direct estimates less `fittedvalues`, on the model's scale."""
        return self._series("resid", self.model._data() - self._fitted.mean[self.model.in_sample])

    @property
    def resid_standardized(self) -> pd.Series:
        """Each direct estimate less its prediction from all the others, in standard deviations."""
        return self._series("resid_standardized", self._residuals()[1])

    @property
    def effects_standardized(self) -> pd.Series:
        """The sampled `random_effects` over their standard deviations."""
        return self._series("effects_standardized", self._residuals()[2])

    def _residuals(self) -> tuple[Floats, Floats, Floats]:
        return self.model.exog @ self.fit.params, *standardized(self._fitted)[:2]

    def mspe_components(self) -> pd.DataFrame:
        """The parts of the second-order MSPE, on the model's scale.

        Returns
        -------
        DataFrame
            ``g1`` (the effects), ``g2`` (the coefficients), ``g3`` (the variance parameters),
            ``bias`` (what their bias under ML adds to g1), and ``mspe``, which is
            g1 + g2 + 2 g3 - bias.
        """
        parts, known = self._fitted.parts, self.model.known
        names = "g1", "g2", "g3", "bias", "mspe"
        return self._frame(**{name: np.where(known, 0, getattr(parts, name)) for name in names})

    def bootstrap_params(self, reps: int = 200, *, rng: Seed = None) -> pd.DataFrame:
        """Simulate surveys from this fit, and fit each again.

        Their scatter shows the uncertainty of a parameter near a bound, where its standard error
        does not.

        Parameters
        ----------
        reps : int, default 200
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            For each replicate, the coefficients and then the variance parameters.
        """
        blocks = self._fitted.replicates(Run.from_options(reps, rng, 1, None))
        values = np.concatenate([np.hstack([block.params, block.values]) for block in blocks])
        return pd.DataFrame(values, columns=[*self.model.param_names, *self.fit.names])

    def diagnostics(self) -> Diagnostics:
        """Checks of the model's assumptions, on the model's scale.

        Returns
        -------
        Diagnostics
        """
        return block_diagnostics(self._fitted, self.fittedvalues)

    def summary_facts(self) -> dict[str, object]:
        model = self.model
        return {
            "Dep. Variable": model.endog_names,
            "Model": type(model).__name__,
            "Method": self.method.upper(),
            "Transform": ", ".join(dict.fromkeys(one.name for one in model.transforms)),
            **model._facts(),
            "Direct estimates": self.nobs,
            "Converged": self.converged,
            "Log-Likelihood": self.llf,
            "Restricted log-lik.": self.llf_restricted,
            "AIC": self.aic,
            "BIC": self.bic,
        }

    def _summary_tables(self, alpha: float) -> list[Table]:
        table = self.variance_components.rename(columns={"se": "std err"})
        table.index = [
            k + " (held)" * (not f) for k, f in zip(table.index, self.fit.free, strict=True)
        ]
        return [*super()._summary_tables(alpha), frame_table(table, "Variance parameters")]

    def _summary_notes(self) -> list[str]:
        stalled = [] if self.converged else ["The fit did not converge."]
        return [*self.model.notes, *self.fit.notes, *stalled]
