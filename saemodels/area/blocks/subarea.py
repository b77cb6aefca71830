"""The two-fold model, for areas that lie within larger ones."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from saemodels.area.blocks.kernels.expansion import BlockExpansion
from saemodels.area.blocks.kernels.fitting import BlockFit
from saemodels.area.blocks.kernels.forms import CovarianceForm, two_fold
from saemodels.area.blocks.model import BlockModel
from saemodels.area.blocks.other_rows import appended_labels
from saemodels.area.blocks.responses import read_response
from saemodels.area.blocks.results import BlockResults
from saemodels.area.inputs.totals import warn_of_sums
from saemodels.intake.columns import describe
from saemodels.intake.kinds import Frame, Namespace, PerRow
from saemodels.intake.labels import label_order, sorted_labels
from saemodels.intake.rows import RowRules
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Ints
from saemodels.transforms import BaseTransform

_FEW_GROUPS = 10


@saveable("SubareaFayHerriot", figures="larger_areas larger_codes")
class SubareaFayHerriot(BlockModel):
    r"""Fay-Herriot for areas within larger areas, after Torabi and Rao (2014).

    .. math:: y_{ij} = \theta_{ij} + e_{ij}, \quad \theta_{ij} = x_{ij}'\beta + v_i + u_{ij}

    An unsampled row gets the effect of its larger area. ``get_prediction(by=within, size=)``
    estimates the larger areas, which agree with their rows by construction. The results'
    ``sigma2_u`` is the rows' variance, and ``sigma2_within`` the larger areas'.

    Parameters
    ----------
    formula : str
    data : DataFrame
        One row for each of the smaller areas, sampled or not.
    within : str, list of str, Series or array_like
        Each row's larger area.
    area : str, list of str, Series or array_like, optional
        The rows' labels. If those repeat between larger areas, name both columns.
    sampling_var, effective_n, enumerated, transform, missing, eval_env
        As in `FayHerriot`.

    Attributes
    ----------
    larger_areas : Index

    Examples
    --------
    >>> import saemodels as sae
    >>> milk = sae.datasets.load_milk()
    >>> model = sae.SubareaFayHerriot(
    ...     "spending ~ 1", milk, sampling_var="variance", area="area", within="region"
    ... )
    >>> regions = model.fit().get_prediction(by="region", size=1)
    """

    results_class: ClassVar[type] = BlockResults

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        within: PerRow,
        sampling_var: PerRow | None = None,
        effective_n: PerRow | None = None,
        enumerated: PerRow | None = None,
        area: PerRow | None = None,
        transform: str | BaseTransform | None = None,
        missing: str = "raise",
        eval_env: Namespace = 0,
    ) -> None:
        if self.covariance is not None:
            raise TypeError(
                "Larger areas differ in size, so one covariance matrix cannot describe them. "
                "Subclass TemporalFayHerriot or MultivariateFayHerriot."
            )
        if within is None:
            raise TypeError("within= must name the column of the larger areas.")
        options = {"area": area, "within": within, "sampling_var": sampling_var}
        options |= {"effective_n": effective_n, "enumerated": enumerated}
        rules = RowRules(options, ("area", "within"), missing, True, "area")
        rows = self._read_rows(self._text(formula), data, None, eval_env, rules)
        self._name_areas(rows)
        larger = rows.options["within"]
        self.larger_codes, self.larger_areas = sorted_labels(larger, describe(larger, "within"))
        self._set_cells(rows.frame, rows.exog, [read_response(rows, self.areas, transform)])
        self.notes += warn_of_sums(rows.frame, self.direct, self.areas)

    @cached_property
    def _layout(self) -> tuple[Ints, Ints, tuple[int, int]]:  # type: ignore[override]
        return self._label_ranks(), np.zeros(len(self.areas), dtype=int), (len(self.areas), 1)

    def _groups(self) -> tuple[Ints, int]:
        ranks = np.argsort(label_order(self.larger_areas))[self.larger_codes]
        return ranks[np.argsort(self._layout[0])], len(self.larger_areas)

    def _built_in_form(self) -> CovarianceForm:
        return two_fold(len(self.larger_areas), self._sizes[0])

    def _undetermined_remedy(self) -> str:
        return "No larger area has two sampled rows. Check within=, or use FayHerriot."

    @property
    def _sampled_groups(self) -> int:
        return len(np.unique(self.larger_codes[self.in_sample]))

    def _fit_notes(self, fit: BlockFit, expansion: BlockExpansion) -> list[str]:
        if self._sampled_groups >= _FEW_GROUPS or not fit.free[0]:
            return []
        return [
            f"Only {self._sampled_groups} larger areas are sampled, so sigma2_within is poorly "
            "determined. FayHerriot with a term for them may serve better."
        ]

    def _facts(self) -> dict[str, object]:
        return super()._facts() | {"Larger areas": len(self.larger_areas)}

    def _added(self, frame: pd.DataFrame, labels: pd.Index) -> dict[str, object]:
        codes, larger = appended_labels(self.larger_areas, frame, "within")
        return {"larger_areas": larger, "larger_codes": np.append(self.larger_codes, codes)}
