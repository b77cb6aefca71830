"""The Fay-Herriot model for several responses."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd

from saemodels.area.blocks.kernels import forms
from saemodels.area.blocks.kernels.fitting import BlockFit
from saemodels.area.blocks.model import BlockModel
from saemodels.area.blocks.multivariate_results import MultivariateResults
from saemodels.area.blocks.responses import check_correlations, read_response
from saemodels.area.inputs.totals import warn_of_sums
from saemodels.base.model import source_notes
from saemodels.intake.columns import as_frame, describe, numeric, per_row
from saemodels.intake.formulas.design import check_rank
from saemodels.intake.formulas.names import parse
from saemodels.intake.kinds import Frame, Namespace, PerRow
from saemodels.intake.rows import RowRules, Rows, redesign
from saemodels.intake.subset import Subset
from saemodels.storage.records import saveable
from saemodels.tools.arrays import Bools, Floats, Ints
from saemodels.tools.messages import few
from saemodels.tools.options import choose
from saemodels.transforms import BaseTransform

ByPair: TypeAlias = Mapping[tuple[str, str], PerRow]
ByResponse: TypeAlias = Sequence[PerRow | None] | Mapping[str, PerRow]
Scale: TypeAlias = str | BaseTransform | None


@saveable("MultivariateFayHerriot", figures="formulas designs responses effects error_corr")
class MultivariateFayHerriot(BlockModel):
    r"""Fay-Herriot for several responses, whose effects and sampling errors are correlated.

    .. math:: y_i = \theta_i + e_i, \quad \theta_i = X_i\beta + u_i, \quad
        u_i \sim N(0, \Sigma), \quad e_i \sim N(0, R_i)

    The results have ``effects_cov``. For another form of it, subclass the model and define
    ``covariance(self, sigma2_a, rho_b, ...)``, which returns the matrix between `responses`.

    Parameters
    ----------
    formulas : list of str
        One for each response, each with its own covariates.
    data : DataFrame
        One row for each area. A missing response is predicted from the area's others.
    sampling_var, effective_n : list or dict
        As in `FayHerriot`, in the order of the formulas or by response. Each response needs one
        of the two.
    sampling_cov : dict, optional
        The sampling covariance of a pair of responses, as in ``{("men", "women"): "cov"}``. It is
        0 for a pair that is left out. `saemodels.survey.covariances` estimates it.
    sampling_corr : dict, optional
        The same as correlations, which still hold after the variances are smoothed.
    effects : {"unstructured", "diagonal"}, default "unstructured"
        "diagonal" takes the responses' effects as independent.
    transform : str, Transform, list or dict, optional
        One for all responses, or one for each.
    area, enumerated, missing, eval_env
        As in `FayHerriot`.

    Attributes
    ----------
    responses : list of str
    endog, exog, sampling_var : ndarray
        With a row for each direct estimate, area by area.

    Examples
    --------
    >>> import saemodels as sae
    >>> milk = sae.datasets.load_milk()
    >>> milk["other"] = milk["spending"].to_numpy()[::-1]
    >>> model = sae.MultivariateFayHerriot(
    ...     ["spending ~ C(region)", "other ~ 1"], milk, sampling_var=["variance", "variance"],
    ...     sampling_corr={("spending", "other"): 0.3}, area="area",
    ... )
    >>> table = model.fit().predict()
    """

    results_class: ClassVar[type] = MultivariateResults

    def __init__(
        self,
        formulas: Sequence[str],
        data: Frame,
        *,
        sampling_var: ByResponse | None = None,
        effective_n: ByResponse | None = None,
        sampling_cov: ByPair | None = None,
        sampling_corr: ByPair | None = None,
        effects: str = "unstructured",
        enumerated: PerRow | None = None,
        area: PerRow | None = None,
        transform: Scale | Sequence[Scale] | Mapping[str, Scale] = None,
        missing: str = "raise",
        eval_env: Namespace = 0,
    ) -> None:
        self.effects = choose("effects", effects, ("unstructured", "diagonal"))
        if self.covariance is not None and self.effects != "unstructured":
            raise ValueError("A subclass's covariance replaces effects=. Leave it out.")
        self.responses, frame = _responses(formulas), as_frame(data, "The data")
        self.formulas, count = list(formulas), len(formulas)
        if not isinstance(transform, list | tuple | Mapping):
            transform = [transform] * count  # type: ignore[list-item]
        variances = self._each(sampling_var, "sampling_var")
        sizes, parts, notes = self._each(effective_n, "effective_n"), [], []
        for formula, variance, size in zip(formulas, variances, sizes, strict=True):
            options = {"area": area, "sampling_var": variance, "effective_n": size}
            options |= {"enumerated": enumerated, "position": np.arange(len(frame))}
            rules = RowRules(options, ("area",), missing, True, "area")
            parts.append(self._read_rows(formula, frame, None, eval_env, rules))
            notes += parts[-1].notes
        parts, kept, lost = _common_rows(parts)
        self.dropped, self.notes = (
            frame.index[lost],
            source_notes(frame) + list(dict.fromkeys(notes)),
        )
        if len(lost):
            self.notes.append(f"Rows dropped for missing values: {len(lost):,}.")
        self._name_areas(parts[0])
        self.endog_names, self.designs = ", ".join(self.responses), [p.design for p in parts]
        del self.design
        responses = [
            read_response(rows, self.areas, scale)
            for rows, scale in zip(parts, self._each(transform, "transform"), strict=True)
        ]
        self._name_coefficients()
        self._set_cells(parts[0].frame, _stacked([rows.exog for rows in parts]), responses)
        self.notes += warn_of_sums(parts[0].frame, parts[0].endog, self.areas)
        self.error_corr = self._read_pairs(sampling_cov, sampling_corr, frame, kept)

    @classmethod
    def from_formula(
        cls, formula: Sequence[str], data: Frame, subset: PerRow | None = None, **options: Any
    ) -> Self:
        """Build the model from its formulas.

        Parameters
        ----------
        formula : list of str
        data : DataFrame
        subset : array_like, optional
            The rows to use: true or false for each row, or index labels.
        **options
            The keywords of the model's constructor.

        Returns
        -------
        model
        """
        if subset is None:
            return cls(formula, data, **options)
        rows = Subset(subset, as_frame(data, "The data"))
        for name, option in options.items():
            listed = name in ("sampling_var", "effective_n") and isinstance(option, list | tuple)
            if name != "eval_env":
                options[name] = list(map(rows.cut, option)) if listed else rows.cut(option)
        model = cls(formula, rows.inside, **options)
        model.notes.append(f"Rows outside the subset: {len(rows.outside):,}.")
        return model

    def with_formula(self, formula: str) -> Self:
        """The same model, on the same rows, with other terms.

        Parameters
        ----------
        formula : str
            The new formula of one response, or a right side alone for all of them.

        Returns
        -------
        model
        """
        self._data()
        named = [term.name() for term in parse(formula).lhs_termlist]
        if named and (len(named) > 1 or named[0] not in self.responses):
            raise ValueError(f"{formula!r} has another response than {few(self.responses, 10)}.")
        formulas = [
            old
            if named not in ([], [name])
            else formula
            if named
            else f"{name} ~ {formula.lstrip('~ ')}"
            for name, old in zip(self.responses, self.formulas, strict=True)
        ]
        pairs = [
            redesign(*pair, self.area_data) for pair in zip(self.designs, formulas, strict=True)
        ]
        exog = _stacked([matrix for _, matrix in pairs])
        model = self._replace(formulas=formulas, designs=[design for design, _ in pairs])
        model._name_coefficients()
        model.area_exog, model.exog = exog, exog[self.in_sample]
        check_rank(model.exog, model.exog_names, "direct estimates")
        return model

    def with_columns(self, positions: Sequence[int]) -> Self:
        raise ValueError("This model was made from formulas. Use with_formula.")

    def _rows(self) -> tuple[pd.DataFrame, Floats, Bools]:
        raise ValueError(
            "Each response has terms of its own, so there is no one formula to choose. Choose each "
            "with FayHerriot, or compare fits of with_formula() by their AIC."
        )

    @property
    def design(self) -> Any:  # type: ignore[override]
        """Refused, since there is one for each response."""
        return vars(self).get("design") or self._rows()

    @design.setter
    def design(self, design: Any) -> None:
        vars(self)["design"] = design

    @design.deleter
    def design(self) -> None:
        del vars(self)["design"]

    def _name_coefficients(self) -> None:
        pairs = zip(self.responses, self.designs, strict=True)
        self.exog_names = [f"{name}:{k}" for name, design in pairs for k in design.column_names]
        self.formula = "; ".join(self.formulas)

    def _each(self, option: Any, name: str) -> list[Any]:
        """An option with an entry for each response."""
        if option is None:
            return [None] * len(self.responses)
        if isinstance(option, Mapping) and set(option) <= set(self.responses):
            return [option.get(response) for response in self.responses]
        if isinstance(option, list | tuple) and len(option) == len(self.responses):
            return list(option)
        raise ValueError(
            f"{name} needs an entry for each of the responses {few(self.responses, 10)}: pass a "
            "list in that order, or a dict by response."
        )

    def _read_pairs(
        self,
        covariances: ByPair | None,
        correlations: ByPair | None,
        frame: pd.DataFrame,
        kept: Ints,
    ) -> Floats:
        """Each area's correlations of sampling errors, on the model's scale."""
        count, spread = len(self.responses), np.sqrt(self._table(self.direct_var))
        uncertain = self._table(self.in_sample & ~self.known)
        matrices, done = np.tile(np.eye(count), (len(self.areas), 1, 1)), set[frozenset[int]]()
        for name, given in (("sampling_cov", covariances), ("sampling_corr", correlations)):
            if not isinstance(given, Mapping | None):
                example = {tuple(self.responses[:2]): "column"}
                raise TypeError(f"{name} must be a dict by pair of responses, as in {example}.")
            for pair, option in (given or {}).items():
                i, j = self._pair(pair, name, done)
                what, both = (
                    describe(option, f"{name} of {pair}"),
                    uncertain[:, i] & uncertain[:, j],
                )
                values = numeric(per_row(option, frame, what).iloc[kept], what, self.areas)
                if (gaps := both & np.isnan(values)).any():
                    raise ValueError(
                        f"{what} is missing in {few(self.areas[gaps])}, which have both responses. "
                        "Fill it in, with 0 for independent errors."
                    )
                if name == "sampling_cov":
                    with np.errstate(divide="ignore", invalid="ignore"):
                        values = np.where(values == 0, 0, values / (spread[:, i] * spread[:, j]))
                matrices[:, i, j] = matrices[:, j, i] = np.clip(np.where(both, values, 0), -2, 2)
        remedy = (
            "A covariance must be smaller in size than the product of the standard errors. If the "
            "variances are smoothed, pass sampling_corr=. Of shares that add up to 1, drop one."
        )
        what = "this sampling_cov" if covariances else "this sampling_corr"
        check_correlations(matrices, self.areas, what, remedy)
        signs = self._table(self._directions)
        return matrices * signs[:, :, None] * signs[:, None]

    def _pair(self, pair: object, name: str, done: set[frozenset[int]]) -> tuple[int, int]:
        names = set(pair) if isinstance(pair, tuple) and len(pair) == 2 else set()
        if len(names) != 2 or not names <= set(self.responses):
            raise ValueError(
                f"{name} has the key {pair!r}. Each key must be a pair of different responses, "
                f"from {few(self.responses, 10)}."
            )
        i, j = map(self.responses.index, names)
        if frozenset((i, j)) in done:
            raise ValueError(
                f"The pair {pair!r} is given twice. Keep one covariance or correlation."
            )
        done.add(frozenset((i, j)))
        return i, j

    @property
    def _columns(self) -> pd.Index:
        return pd.Index(self.responses, name="response")

    @cached_property
    def _layout(self) -> tuple[Ints, Ints, tuple[int, int]]:  # type: ignore[override]
        shape = len(self.areas), len(self.responses)
        return self._label_ranks().repeat(shape[1]), np.tile(np.arange(shape[1]), shape[0]), shape

    def _error_correlations(self) -> Floats:
        return self.error_corr[np.argsort(self._label_ranks())]

    def _built_in_form(self) -> forms.CovarianceForm:
        form = forms.unstructured if self.effects == "unstructured" else forms.independent
        return form(self.responses, self._sizes)

    def _read_held(self, form: forms.CovarianceForm, held: Mapping[str, float]) -> Floats:
        values = super()._read_held(form, held)
        if form.search is not None and 0 < len(held) < len(values):
            raise ValueError(
                f"An unstructured covariance is held whole or not at all: give all of "
                f'{few(form.names, 20)}, or use effects="diagonal" or a subclass\'s covariance.'
            )
        return values

    def _undetermined_remedy(self) -> str:
        if self.covariance is not None:
            return "Hold a parameter in fit(), or remove it."
        return 'A covariance needs areas with both responses. Use effects="diagonal".'

    def _boundary_notes(self, form: forms.CovarianceForm, fit: BlockFit) -> list[str]:
        notes, matrix = super()._boundary_notes(form, fit), form.blocks(fit.values[None])[0]
        spread = np.sqrt(np.diag(matrix))
        if notes or not (fit.free.any() and spread.all()):
            return notes
        if np.linalg.eigvalsh(matrix / np.outer(spread, spread))[0] > 1e-8:
            return []
        return [
            "The responses' area effects are estimated to move in lockstep, as with a correlation "
            "of 1 or -1, so effects_cov is singular. That is a valid fit, but the MSPE of a "
            "difference between responses may be too small."
        ]

    def _facts(self) -> dict[str, object]:
        return {"Effects": self.effects if self.covariance is None else "own"} | super()._facts()

    def _encode(self, frame: pd.DataFrame, labels: pd.Index) -> Floats:
        return _stacked([design.matrix(frame, "exog", labels) for design in self.designs])

    def _added(self, frame: pd.DataFrame, labels: pd.Index) -> dict[str, object]:
        more = np.tile(np.eye(len(self.responses)), (len(frame), 1, 1))
        return {"error_corr": np.concatenate([self.error_corr, more])}


def _responses(formulas: Sequence[str]) -> list[str]:
    listed = isinstance(formulas, list | tuple) and all(isinstance(one, str) for one in formulas)
    if not listed or not formulas:
        raise TypeError(
            "formulas must be a list with one formula for each response, such as "
            "['y1 ~ x', 'y2 ~ x + z']."
        )
    names = [" + ".join(term.name() for term in parse(one).lhs_termlist) for one in formulas]
    if repeated := [name for name in dict.fromkeys(names) if name and names.count(name) > 1]:
        raise ValueError(f"The response {few(repeated)} has several formulas. Keep one.")
    return names


def _common_rows(parts: list[Rows]) -> tuple[list[Rows], Ints, Ints]:
    """The rows that every formula kept; their positions, and those of the dropped ones."""
    positions = [rows.options["position"].to_numpy() for rows in parts]
    lost = np.unique(np.concatenate([rows.left_out_options["position"] for rows in parts]))
    common = []
    for rows, own in zip(parts, positions, strict=True):
        keep = ~np.isin(own, lost)
        cut = {name: getattr(rows, name)[keep] for name in ("endog", "exog", "frame")}
        options = {name: values[keep] for name, values in rows.options.items()}
        common.append(dataclasses.replace(rows, options=options, **cut))
    return common, np.setdiff1d(positions[0], lost), lost


def _stacked(matrices: Sequence[Floats]) -> Floats:
    """The design matrix of the cells, in which each response has columns of its own."""
    ends = np.cumsum([0, *(matrix.shape[1] for matrix in matrices)])
    exog = np.zeros((len(matrices[0]), len(matrices), ends[-1]))
    for at, matrix in enumerate(matrices):
        exog[:, at, ends[at] : ends[at + 1]] = matrix
    return exog.reshape(len(exog) * len(matrices), -1)
