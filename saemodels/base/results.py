"""The results interface that all models share."""

import functools
import inspect
import os
import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.base.inference import Inference
from saemodels.intake.kinds import PerArea
from saemodels.prediction.estimates import AreaEstimates
from saemodels.prediction.predictor import Predictor
from saemodels.prediction.request import Prediction, Request
from saemodels.prediction.steps import Steps, read_steps
from saemodels.reporting.model_plots import ResultPlots
from saemodels.reporting.summary import Summary, Table, facts_table
from saemodels.storage import files as saving
from saemodels.storage.records import Saveable
from saemodels.tools.arrays import Seed
from saemodels.tools.messages import few
from saemodels.tools.options import check_alpha
from saemodels.tools.workers import Run


class Results(Inference, ResultPlots, Saveable):
    """A fitted model.

    A family supplies `_coefficients`, `_predictor`, `summary_facts` and the likelihood.
    """

    method: str
    #: The ordinary log-likelihood at the estimates, whatever the method.
    llf: Any
    nobs: Any
    #: The number of estimated parameters, variances included.
    k_params: Any

    # A subclass may keep attributes of its own under these two names, hence the setters.
    @property
    def notes(self) -> list[str]:
        """What `summary` prints under its tables."""
        return vars(self)["notes"] if "notes" in vars(self) else list(self._summary_notes())

    @notes.setter
    def notes(self, notes: list[str]) -> None:
        vars(self)["notes"] = notes

    @property
    def df_model(self) -> int:
        """The number of free coefficients, less the constant."""
        return vars(self)["df_model"] if "df_model" in vars(self) else self._df_model()

    @df_model.setter
    def df_model(self, df: int) -> None:
        vars(self)["df_model"] = df

    def _df_model(self) -> int:
        # Coefficients may be tied, as SPREE's are by adding up to 0.
        covariance = np.nan_to_num(self._coefficients()[1])
        return (
            int(np.linalg.matrix_rank(covariance, 1e-10 * covariance.max()))
            if covariance.size
            else 0
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `llf`."""
        return float(-2 * self.llf + 2 * self.k_params)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from `llf`."""
        return float(-2 * self.llf + np.log(self.nobs) * self.k_params)

    def _predictor(self, *exog: Any, **options: Any) -> Predictor:
        """The predictor for ``exog``. Its keyword-only arguments are the family's options."""
        raise NotImplementedError

    def get_prediction(
        self,
        exog: object = None,
        *,
        mspe: str | None = "auto",
        interval: str | None = "auto",
        alpha: float = 0.05,
        steps: Steps = None,
        repeat_steps: bool = True,
        by: PerArea | None = None,
        size: PerArea | None = None,
        total: bool = False,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
        **options: Any,
    ) -> AreaEstimates:
        """Estimates on the user's scale, with their MSPE and intervals.

        Parameters
        ----------
        exog : optional
            Other areas, another census or another table. The default is the model's own.
        mspe : str or None, default "auto"
            "bootstrap", "bootstrap-corrected", or one of the model's own, such as "prasad-rao".
            "auto" is the model's analytic MSPE where one holds and there are no steps, and the
            bootstrap otherwise. None computes none.
        interval : str or None, default "auto"
            "normal" (from the MSPE), "bootstrap" (equal-tailed), "bootstrap-shortest", or one of
            the model's own. "auto" is "normal", except that area-level models take "bootstrap"
            where ``mspe="auto"`` does. None computes none.
        alpha : float, default 0.05
            One minus the intervals' level.
        steps : list of Step or callable, optional
            Adjustments to the estimates, in order, such as `Benchmark`.
        repeat_steps : bool, default True
            Whether MSPE and intervals describe the estimates after the steps, or before.
        by : str, list of str or Series, optional
            Estimate groups of areas instead: columns of the area data or the census, or a
            Series by area. A list of columns crosses them, and "all" gives the whole country.
            Steps still act on the areas.
        size : str or Series, optional
            The areas' populations, for ``by`` and ``total``, and to keep with the estimates.
            Models that have a census know them.
        total : bool, default False
            Counts and totals, such as the number of poor, in place of rates and means. A model
            with no census needs ``size``.
        reps : int, optional
            Bootstrap replicates. The default depends on the model.
        rng : int or numpy.random.Generator, optional
            One seed gives one result, for any ``n_jobs``.
        n_jobs : int, default 1
            Workers; -1 uses all cores.
        progress : bool, optional
            Show a progress bar. By default it appears on long runs only.
        **options
            The model's own options, which its results class lists.

        Returns
        -------
        AreaEstimates
        """
        self._check_options(options)
        request = Request(
            mspe, interval, check_alpha(alpha), read_steps(steps), repeat_steps, by, size, total
        )
        predictor = self._predictor(exog, **options)
        run = Run.from_options(
            predictor.default_reps if reps is None else reps, rng, n_jobs, progress
        )
        prediction = Prediction(predictor, request, run)
        estimates = prediction.estimates(self)
        again = functools.partial(Results.get_prediction, self, exog, **options)
        prediction.offer_levels(
            estimates, functools.partial(again, reps=reps, n_jobs=n_jobs, progress=progress)
        )
        estimates.notes += [note for note in self.model.notes if note not in estimates.notes]
        return estimates

    def _check_options(self, options: dict[str, object]) -> None:
        if not options:
            return
        known = [
            name
            for method in (self._predictor, self.get_prediction)
            for name, parameter in inspect.signature(method).parameters.items()
            if parameter.kind is parameter.KEYWORD_ONLY
        ]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"Unknown keyword {few(unknown)}. The options are {', '.join(known)}.")

    def predict(self, exog: object = None, **options: Any) -> pd.Series | pd.DataFrame:
        """Estimates on the user's scale.

        Parameters
        ----------
        exog : optional
            Other areas, another census or another table. The default is the model's own.
        **options
            As in `get_prediction`.

        Returns
        -------
        Series or DataFrame
            By area, or area by indicator or category.
        """
        options = {"mspe": None, "interval": None} | options
        return self.get_prediction(exog, **options).estimate

    def mspe(self, method: str = "auto", **options: Any) -> pd.Series | pd.DataFrame:
        """Mean squared prediction errors, in the shape of `predict`.

        Parameters
        ----------
        method : str, default "auto"
            The ``mspe`` of `get_prediction`.
        **options
            As in `get_prediction`.

        Returns
        -------
        Series or DataFrame
        """
        options.setdefault("interval", None)
        return self.get_prediction(mspe=method or "auto", **options).mspe

    def intervals(
        self, method: str = "auto", *, alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """Prediction intervals.

        Parameters
        ----------
        method : str, default "auto"
            The ``interval`` of `get_prediction`.
        alpha : float, default 0.05
            One minus the level.
        **options
            As in `get_prediction`. ``mspe`` chooses the MSPE behind a normal interval.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, indexed like ``summary_frame()``.
        """
        from_mspe = str(method).strip().lower() in ("auto", "normal")
        options.setdefault("mspe", "auto" if from_mspe else None)
        return self.get_prediction(interval=method, alpha=alpha, **options).intervals

    def summary_facts(self) -> dict[str, Any]:
        """The named values at the top of `summary`. A subclass may add its own.

        Returns
        -------
        dict
        """
        raise NotImplementedError

    def _summary_tables(self, alpha: float) -> list[Table]:
        return [self._coefficient_table(alpha)] if self.model.exog_names else []

    def _summary_notes(self) -> list[str]:
        return list(self.model.notes)

    def summary(self, *, title: str | None = None, alpha: float = 0.05) -> Summary:
        """The fit and its coefficients, for printing or for HTML, LaTeX or CSV.

        Parameters
        ----------
        title : str, optional
        alpha : float, default 0.05
            One minus the level of the coefficients' intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        title = f"{type(self.model).__name__} Results" if title is None else title
        tables = [facts_table(self.summary_facts(), title), *self._summary_tables(alpha)]
        return Summary(tables, self._summary_notes())

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the results to a file that `saemodels.load` opens in any later release.

        The census is never saved. A write that fails leaves an older file whole.

        Parameters
        ----------
        path : str or path
        remove_data : bool, default False
            Leave out the survey's records too. `summary` and `predict` still work.
        """
        saving.save(self, path, remove_data)

    def __repr__(self) -> str:
        return (
            f"<{type(self.model).__name__} results for {self.model.endog_names}, by {self.method}>"
        )


def predictor_of(results: Results, exog: object = None, **options: object) -> Predictor:
    """The predictor behind ``results.get_prediction(exog, **options)``."""
    return results._predictor(exog, **options)


class RegressionResults(Results):
    """A fitted regression with area effects."""

    converged: Any
    sigma2_u: Any

    @property
    def on_boundary(self) -> bool:
        """Whether the variance of the area effects is 0."""
        return bool(np.any(self.sigma2_u == 0))

    @property
    def df_resid(self) -> int:
        """Observations less coefficients."""
        return int(self.nobs) - len(self.model.exog_names)

    @property
    def _rows_are_records(self) -> bool:
        return bool(self.nobs > len(getattr(self.model, "areas", ())))

    def _df_model(self) -> int:
        return len(self.model.param_names) - self._constants()

    def _constants(self) -> int:
        """One for each response, if the design has a constant or columns that add up to one."""
        names, exog = self.model.exog_names, getattr(self.model, "exog", None)
        if not names:
            return 0
        if "Intercept" in names:
            constant = True
        elif exog is None:
            # Without the data, a factor that keeps all its levels shows by its columns' names.
            constant = any(re.fullmatch(r"const|[^:]+\[(?!T\.)[^:]*\]", str(n)) for n in names)
        else:
            scaled = exog / np.abs(exog).max(axis=0)
            fitted = scaled @ np.linalg.lstsq(scaled, np.ones(len(exog)), rcond=None)[0]
            constant = bool(np.allclose(fitted, 1, rtol=0, atol=1e-9))
        return constant * (len(self.model.param_names) // len(names))

    def _residuals(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        fitted: Any = self
        return fitted.fittedvalues, fitted.resid_standardized, fitted.effects_standardized

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of the formula, with all its columns together.

        Returns
        -------
        DataFrame
            The chi-square ``statistic``, its ``pvalue`` and ``df``, by term.
        """
        return self._wald_table({t.name: slice(t.start, t.stop) for t in self.model.design.terms})

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        if self.on_boundary and np.ndim(self.sigma2_u) == 0:
            notes.append(
                "The variance of the area effects is 0, so the regression gets all weight."
            )
        if not self.converged:
            notes.append("The fit did not converge.")
        return notes
