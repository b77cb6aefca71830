"""Structure preserving estimation: a census table brought up to date."""

import dataclasses
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saemodels.base.model import read_keep, source_notes
from saemodels.base.results import Results
from saemodels.indicators import IncomeBands
from saemodels.intake.columns import to_pandas
from saemodels.intake.kinds import Frame, PerRow
from saemodels.spree.fitting import SPREECore, as_beta
from saemodels.spree.inputs import enumeration
from saemodels.spree.inputs.census_table import (
    default_fill,
    read_census,
    refuse_label_columns,
)
from saemodels.spree.inputs.crosstab import census_table, read_layout, read_records, survey_options
from saemodels.spree.inputs.survey_table import SurveyTable, read_survey
from saemodels.spree.inputs.tables import ByLabel, TwoWay, positions, read_table
from saemodels.spree.kernels.structure import STRUCTURES
from saemodels.spree.margins import Margins, read_margins
from saemodels.spree.results import SPREEResults
from saemodels.storage.records import saveable
from saemodels.tools.messages import BoundaryWarning, ConvergenceWarning, count, warn
from saemodels.tools.options import check_positive, choose


@saveable(
    "SPREEModel",
    figures="endog_names exog_names notes structure mixed census predicted fixed fill_zeros "
    "regressed sample allocation",
)
class SPREEModel(SPREECore):
    """Update a census table of areas by categories to current margins.

    The new table's log-linear interactions are the census's (SPREE), proportional to them (GSPREE),
    or a matrix times them (MSPREE). Tables, margins and design effects are joined by label.

    Parameters
    ----------
    census : DataFrame, path or NestedErrorEBP results
        Counts by area and category. Results predict them, with ``bands``. Rows and columns that
        are clearly subtotals are left out, with a warning.
    survey : DataFrame, optional
        Current sample counts, or weighted counts or proportions with ``sample_sizes``. Zeros are
        data. An area that is absent, empty or all zero is unsampled, and still gets estimates.
    row_margins : Series or Margins, optional
        Current totals by area; see `saemodels.spree.allocate`. By default each area keeps its
        share of the census.
    col_margins : Series or Margins, optional
        Current totals by category. By default they are estimated from the survey table.
        `saemodels.spree.Margins` gives them by region, and says how either margin errs.
    structure : {"spree", "gspree", "mspree"}, optional
        The default is "mspree" with a survey table and "spree" without.
    mixed : bool, default False
        Move each sampled area from the structure toward its own sample.
    area : str or list of str, optional
        The tables' column of area codes, if they are not the index. Several give a MultiIndex.
    enumerated : list or Series, optional
        The areas in which the survey observed every unit, as labels or as True by area. They keep
        their proportions, with no error, and the other areas meet what is left of the margins.
    sample_sizes : Series, optional
        The units sampled in each area, for a weighted survey table.
    design_effects : float, Series or DataFrame, optional
        One number, a Series by category or by area, or a DataFrame of area by category.
    sampling_cov : mapping or DataFrame, optional
        Instead of design effects, the covariance matrix of each sampled area's proportions:
        by area, or stacked with an index of area and category.
    scale_margins : {"rows", "columns"}, optional
        Which margins to scale to the other's total. By default the totals must agree, to within
        rounding.
    fill_zeros : float, optional
        What to put in census cells of 0. By default SPREE keeps them, and the other estimators,
        which need logarithms, use 0.5. With SPREE, 0 says that those cells are impossible.
    bands : IncomeBands, optional
        The categories, where ``census`` is a fitted `NestedErrorEBP`.
    population_weights : str, optional
        With ``bands``, the census column that weights its rows, such as household size.

    Attributes
    ----------
    areas, categories : pandas.Index
        In the census table's order.
    census : DataFrame
    interactions : ndarray, shape (areas, categories)
        The census's centred log-linear interactions.
    in_sample : ndarray of bool, shape (areas,)
    endog : ndarray, shape (sampled areas, categories)
        The survey's within-area proportions; NaN if a saved file left them out.
    sample_sizes : ndarray, shape (sampled areas,)
    """

    methods = ("ml", "iwls")
    results_class = SPREEResults

    def __init__(
        self,
        census: TwoWay | os.PathLike[str] | Results,
        survey: TwoWay | None = None,
        *,
        row_margins: ByLabel | Margins | None = None,
        col_margins: ByLabel | Margins | None = None,
        structure: str | None = None,
        mixed: bool = False,
        area: str | Sequence[str] | None = None,
        enumerated: ByLabel | None = None,
        sample_sizes: ByLabel | None = None,
        design_effects: ByLabel | None = None,
        sampling_cov: Mapping[Hashable, TwoWay] | Frame | None = None,
        scale_margins: str | None = None,
        fill_zeros: float | None = None,
        bands: IncomeBands | None = None,
        population_weights: str | None = None,
    ) -> None:
        if structure is None:
            structure = "spree" if survey is None else "mspree"
        if not isinstance(mixed, bool | np.bool_):
            raise TypeError(f"mixed={mixed!r} must be True or False.")
        self.structure, self.mixed = choose("structure", structure, STRUCTURES), bool(mixed)
        census, survey = to_pandas(census), to_pandas(survey)
        self.notes = source_notes(census, survey)
        self.census, self.predicted = read_census(
            census, area, bands, population_weights, self.notes
        )
        self.fixed = {}
        self.fill_zeros, self.regressed = fill_zeros, True
        self._check_zeros()
        design = (sample_sizes, design_effects, sampling_cov)
        if survey is not None:
            if isinstance(survey, np.ndarray) and survey.shape == self.census.shape:
                survey = self._labelled(survey)
            table = read_table(survey, "the survey table", area, gaps=True)
            if isinstance(census, pd.DataFrame):
                numbered = (
                    area is None and census.index.name is None and census.index.dtype.kind in "iu"
                )
                refuse_label_columns(self.census, table, numbered)
            self.sample = read_survey(table, self.census, *design, self.notes)
        elif mixed or any(option is not None for option in (*design, enumerated)):
            raise ValueError(
                "enumerated, mixed, sample_sizes, design_effects and sampling_cov need a survey "
                "table."
            )
        else:
            self.sample = SurveyTable.empty(len(self.categories))
        counts = None
        if len(exact := enumeration.read_enumerated(enumerated, self.areas, self.sample)):
            counts = enumeration.known_counts(table, self.areas, self.sample, exact)
            self.sample = enumeration.as_populations(self.sample, exact)
        self.allocation = read_margins(
            row_margins, col_margins, scale_margins, self.census, self.sample, self.notes, counts
        )
        if counts is not None:
            self.allocation = enumeration.hold(
                self.allocation, self.sample, counts, self.areas, self.notes
            )
        # In an area with one record, the sum of the weights is that record's.
        self.sample = dataclasses.replace(self.sample, totals=None)
        self._check_rows(sample_sizes is None)
        self.endog_names = str(self.categories.name)
        pairs = [f"beta[{j}, {k}]" for j in self.categories for k in self.categories]
        self.exog_names = {"spree": [], "gspree": ["beta"], "mspree": pairs}[self.structure]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        census: TwoWay | os.PathLike[str] | Results,
        survey: TwoWay | None = None,
        *,
        weights: PerRow | None = None,
        strata: PerRow | None = None,
        clusters: PerRow | None = None,
        fpc: PerRow | None = None,
        **options: Any,
    ) -> Self:
        """Build the model from long data.

        Parameters
        ----------
        formula : str
            Column names, as in ``"count ~ area + category"``. With no left side, rows are counted.
            Several columns label the areas in ``"count ~ province:district + category"``, or with
            ``area=["province", "district"]``.
        census : DataFrame, path or NestedErrorEBP results
            A file is read in pieces.
        survey : DataFrame, optional
            Counts in the same layout, or one row for each unit and no count column.
        weights, strata, clusters, fpc : optional
            The design of a survey of units, as in `saemodels.survey.direct`. They give the
            weighted table, its sample sizes, and design effects pooled over the areas, and with
            ``fpc`` the areas that were enumerated.
        **options
            The keywords of the constructor.

        Returns
        -------
        SPREEModel
        """
        layout, notes = read_layout(formula, options.pop("area", None)), list[str]()
        if not hasattr(census, "get_prediction"):
            census = census_table(census, layout, notes)
        design = {"weights": weights, "strata": strata, "clusters": clusters, "fpc": fpc}
        if survey is not None:
            options = {name: option for name, option in options.items() if option is not None}
            effects = not options.keys() & {"design_effects", "sampling_cov"}
            options = survey_options(read_records(survey, layout), design, effects) | options
        elif any(option is not None for option in design.values()):
            raise ValueError("weights, strata, clusters and fpc need survey=, its records.")
        model = cls(census, **options)
        model.notes += [note for note in notes if note not in model.notes]
        return model

    def fit(
        self,
        method: str | None = None,
        *,
        beta: ArrayLike | pd.DataFrame | None = None,
        sigma2_u: float | None = None,
    ) -> SPREEResults:
        """Estimate beta and the variance of the departures, and rake to the margins.

        Parameters
        ----------
        method : {"ml", "iwls"}, default "ml"
            Poisson or multinomial maximum likelihood, which give the same beta, or iterative
            weighted least squares, which weights by the design effects or covariances.
        beta : float or DataFrame, optional
            Hold beta at this value.
        sigma2_u : float, optional
            Hold the variance of the areas' departures from the structure at this value, such as
            one found between two earlier censuses.

        Returns
        -------
        SPREEResults
        """
        self.sample.require("A fit")
        method, fixed = self._method(method), self._read_fixed(beta, sigma2_u)
        model = self._replace(fixed=fixed)
        estimators, endog = model._estimators, model.endog[None]
        estimated = beta is None and "estimate_beta" not in model.changed_hooks
        if estimated and (reason := estimators.why_not(self.structure)):
            raise ValueError(reason)
        betas, converged = estimators.betas(endog, method)
        model.regressed = estimators.is_regression(betas, method)
        variance = float(estimators.variances(endog, betas)[0])
        if self.mixed and np.isnan(variance):
            raise ValueError(
                "The survey is too small to tell the areas' departures from sampling error. "
                "Pass fit(sigma2_u=...), or mixed=False."
            )
        if self.mixed and variance == 0 and sigma2_u is None:
            warn(
                "The variance of the departures is estimated as 0: the survey shows no area "
                "straying from the structure, so mixed=True does not change the estimates.",
                BoundaryWarning,
            )
        if not converged.all():
            warn(
                "The fit of beta did not converge, as when a rare category is seen in very few "
                "areas. Merge categories, or use a simpler structure.",
                ConvergenceWarning,
            )
        shares, raked = model._update(betas[0], variance)
        return self.results_class(
            model, method, betas[0], variance, shares, bool(converged.all() and raked)
        )

    def with_rows(self, keep: ArrayLike) -> Self:
        """The same model, with some of the sampled areas taken as unsampled.

        Column margins that were estimated from the survey table are estimated again.

        Parameters
        ----------
        keep : array_like of bool
            One flag for each row of ``endog``, in that order.

        Returns
        -------
        SPREEModel
        """
        kept = read_keep(keep, len(self.endog))
        sample = self.sample.take(kept)
        return self._replace(sample=sample, allocation=self.allocation.with_survey(sample, kept))

    def _check_zeros(self) -> None:
        census, fill = self.census.to_numpy(), self.fill_zeros
        if fill is not None:
            self.fill_zeros = check_positive("fill_zeros", fill, or_zero=self.structure == "spree")
        zeros = int((census[census.any(axis=1)] == 0).sum())
        if zeros and np.ndim(self._support):
            self.notes.append(f"The estimates stay 0 in {count(zeros, 'empty census cell')}.")
        elif zeros:
            fill = self.fill_zeros or default_fill(census)
            self.notes.append(
                f"{fill:g} stands in for 0 in {count(zeros, 'census cell')}, because the model "
                "needs their logarithms. fill_zeros= sets another value."
            )

    def _read_fixed(
        self, beta: ArrayLike | pd.DataFrame | None, sigma2_u: float | None
    ) -> dict[str, Any]:
        fixed: dict[str, Any] = {}
        if sigma2_u is not None:
            fixed["sigma2_u"] = check_positive("sigma2_u", sigma2_u, or_zero=True)
        if beta is None:
            return fixed
        if self.structure == "spree" or (np.ndim(beta) and self.structure == "gspree"):
            raise ValueError(
                'beta is one number with structure="gspree", or a table with "mspree".'
            )
        if isinstance(beta, pd.DataFrame):
            at = (positions(self.categories, axis, "beta", "the categories") for axis in beta.axes)
            beta = beta.to_numpy()[np.ix_(*at)]
        return fixed | {"beta": as_beta(beta, len(self.categories), "beta")}
