"""The data of a count model, and the refit protocol."""

from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.area.counts.inputs import DirectRates, refuse
from saemodels.area.counts.kernels.laws import CountLaw
from saemodels.area.hooks import _area_labels
from saemodels.area.inputs.known import known_notes
from saemodels.area.inputs.totals import warn_of_sums
from saemodels.area.kernels.blup import spread_out
from saemodels.area.survey_origin import SurveyOrigin
from saemodels.base.model import RegressionModel, read_keep
from saemodels.intake.formulas.design import Design, check_rank
from saemodels.intake.kinds import Frame, Namespace, PerRow
from saemodels.intake.labels import label_order, warn_of_totals
from saemodels.intake.rows import RowRules, Rows
from saemodels.prediction.estimates import AreaEstimates
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.transforms import Identity


class CountData(RegressionModel):
    """All of a count model that its results and predictions are built on."""

    law: ClassVar[CountLaw]
    #: What `from_survey` keeps of the survey.
    origin: SurveyOrigin | None = None
    direct_estimates: AreaEstimates | None = None
    # Other area-level models have these, and the tools that serve them all look for them.
    transform, sizes = Identity(), None

    def _observe(self, rows: Rows) -> DirectRates:
        raise NotImplementedError

    def _read(
        self,
        endog: str | ArrayLike,
        exog: Frame | ArrayLike | None,
        data: Frame | None,
        options: dict[str, PerRow | None],
        missing: str,
        eval_env: Namespace,
    ) -> None:
        rules = RowRules(options, ("area",), missing, response_optional=True, named_by="area")
        rows = self._read_rows(endog, exog, data, eval_env, rules)
        self.area_data, self.area_exog = rows.frame.copy(), rows.exog
        areas = _area_labels(rows.options.get("area"), rows.frame.index)
        warn_of_totals(areas, "The data")
        self.area_column = None if options["area"] is None else areas.name
        self.areas: pd.Index = areas.rename("area" if areas.name is None else areas.name)
        observed = self._observe(rows)
        self.in_sample: Bools = ~np.isnan(observed.rate)
        self.exog, self.sample_size = rows.exog[self.in_sample], observed.size[self.in_sample]
        self._set_rates(observed.rate, observed.known)
        self.notes += observed.notes
        self.notes += known_notes(observed.known, np.zeros_like(observed.known), self.areas)
        self.notes += warn_of_sums(rows.frame, self.direct, self.areas)
        if not self.exog_names:
            raise ValueError("The model needs a term. Write '~ 1' for one rate in common.")
        check_rank(self.exog, self.exog_names, "sampled areas")

    def _set_rates(self, direct: Floats, known: Bools) -> None:
        self.direct, self.endog = direct, direct[self.in_sample]
        variance = self.law.unit_variance(self.endog) / self.sample_size
        self.direct_var = np.where(known, 0, spread_out(variance, self.in_sample))
        self.known_values = np.where(known, direct, np.nan)

    @property
    def known(self) -> Bools:
        """Which of `areas` were enumerated."""
        return ~np.isnan(self.known_values)

    def with_rows(self, keep: ArrayLike) -> Self:
        kept = read_keep(keep, len(self._counts()))
        check_rank(self.exog[kept], self.exog_names, "sampled areas")
        in_sample = spread_out(1.0 * kept, self.in_sample) == 1
        copy = self._replace(
            in_sample=in_sample, exog=self.exog[kept], sample_size=self.sample_size[kept]
        )
        copy._set_rates(np.where(in_sample, self.direct, np.nan), self.known & in_sample)
        return copy

    def with_response(self, rates: ArrayLike) -> Self:
        """The same model, with other direct rates, such as those of ``results.simulate()``.

        Parameters
        ----------
        rates : array_like
            One for each row of ``endog``, in that order.

        Returns
        -------
        model
        """
        values = np.asarray(rates, dtype=float)
        if values.shape != self._counts().shape:
            raise ValueError(f"rates needs a value for each of the {len(self.exog):,} fitted rows.")
        possible = np.isfinite(values) & (values >= 0) & (values <= self.law.ceiling)
        refuse(~possible, "rates is impossible", values, self.areas[self.in_sample], "Correct it")
        copy = self._replace()
        copy._set_rates(spread_out(values, self.in_sample), self.known)
        return copy

    def _rows(self) -> tuple[pd.DataFrame, Floats, Bools]:
        self._counts()
        return self.area_data, self.area_exog, self.in_sample

    def _with_design(self, design: Design, exog: Floats, formula: str | None) -> Self:
        names, fitted = design.column_names, exog[self.in_sample]
        if not names:
            raise ValueError("The model needs a term. Write '~ 1' for one rate in common.")
        check_rank(fitted, names, "sampled areas")
        return self._replace(
            formula=formula, design=design, exog_names=names, area_exog=exog, exog=fitted
        )

    def _counts(self) -> Floats:
        """Of the sampled areas."""
        if self.endog is None:
            raise ValueError(
                "This needs the direct estimates, which were left out by remove_data=True."
            )
        return self.endog * self.sample_size

    def _everywhere(self, sampled: Floats) -> Floats:
        """Counts or sizes for all areas."""
        return spread_out(sampled, self.in_sample, 0.0)

    @cached_property
    def _draw_order(self) -> Ints:
        """The areas in an order that the rows' does not change, so that a seed gives one result."""
        by_label = np.argsort(label_order(self.areas))
        sizes = self._everywhere(self.sample_size).astype(np.float32)
        return np.lexsort((by_label, *self.area_exog.T.astype(np.float32), -sizes))

    def _simulate(
        self, params: Floats, dispersion: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """All areas' true rates and the sampled ones' counts, for each row of parameters."""
        order, size = self._draw_order, self._everywhere(self.sample_size)
        truth, counts = np.zeros((2, len(params), len(order)))
        eta = params @ self.area_exog[order].T
        truth[:, order] = self.law.draw_rates(eta, dispersion[:, None], rng)
        sampled = order[self.in_sample[order]]
        counts[:, sampled] = self.law.draw_counts(truth[:, sampled], size[sampled], rng)
        # An enumerated area's target is the rate among its own units.
        known = self.known
        truth[:, known] = counts[:, known] / size[known]
        return truth, counts[:, self.in_sample]
