"""Coefficient tables and tests, as in statsmodels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from saemodels.reporting.summary import Table, frame_table
from saemodels.tools.arrays import Floats
from saemodels.tools.options import check_alpha


class Inference:
    """Wald inference from ``coefficients`` and their ``covariance``, on the normal distribution."""

    model: Any
    use_t = False

    def _coefficients(self) -> tuple[Floats, Floats]:
        """The coefficients and their covariance, in the order of ``model.param_names``."""
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self._coefficients()[0], self.model.param_names, dtype=float, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        Returns
        -------
        DataFrame
        """
        names = self.model.param_names
        return pd.DataFrame(self._coefficients()[1], names, names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return pd.Series(np.sqrt(np.diag(self._coefficients()[1])), self.model.param_names)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors; NaN for one that was held fixed."""
        errors = self.bse
        return self.params / errors.where(errors > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the normal distribution."""
        return 2 * special.ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        reach = special.ndtri(1 - check_alpha(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def _statsmodels(self) -> Any:
        # Its tests need arrays, where ours are labelled.
        from statsmodels.base.model import LikelihoodModelResults

        params, covariance = self._coefficients()
        results = LikelihoodModelResults(self.model, params, covariance, use_t=False)
        results.df_resid = getattr(self, "df_resid", np.inf)
        return results

    def t_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Such as ``"x1 = x2"``.
        **options
            As in statsmodels: ``cov_p`` and ``use_t``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._statsmodels().t_test(r_matrix, **options)

    def wald_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Such as ``"x1 = 0, x2 = 0"``.
        **options
            As in statsmodels, where ``scalar`` defaults to True.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self._statsmodels().wald_test(r_matrix, **{"scalar": True, **options})

    def f_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses jointly, on an F distribution with ``df_resid``.

        Parameters
        ----------
        r_matrix : str, array or tuple
            Such as ``"x1 = 0, x2 = 0"``.
        **options
            As in statsmodels: ``cov_p`` and ``invcov``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        test = self.wald_test(r_matrix, use_f=True, **options)
        if np.isinf(test.df_denom):
            # The limit of the F distribution, which SciPy does not take.
            test.pvalue = special.chdtrc(test.df_num, test.df_num * test.fvalue)
        return test

    def _wald_table(self, spans: Mapping[str, slice]) -> pd.DataFrame:
        params, errors = self._coefficients()[0], self.bse.to_numpy()
        correlation = self._coefficients()[1] / np.outer(errors, errors)
        rows = {}
        for name, span in spans.items():
            scores = params[span] / errors[span]
            statistic = scores @ np.linalg.solve(correlation[span, span], scores)
            rows[name] = (statistic, special.chdtrc(len(scores), statistic), len(scores))
        return pd.DataFrame.from_dict(rows, "index", columns=["statistic", "pvalue", "df"])

    def _coefficient_table(self, alpha: float) -> Table:
        limits = self.conf_int(alpha)
        table = {"coef": self.params, "std err": self.bse, "z": self.tvalues, "P>|z|": self.pvalues}
        table |= {f"[{alpha / 2:g}": limits[0], f"{1 - alpha / 2:g}]": limits[1]}
        return frame_table(pd.DataFrame(table), rounded=("z", "P>|z|"))
