"""From a survey's records to a beta-binomial model."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from saemodels.area.counts.data import CountData
from saemodels.area.inputs.survey import DESIGN_OPTIONS, read_survey
from saemodels.area.survey_origin import SurveyOrigin
from saemodels.intake.kinds import Frame
from saemodels.tools.messages import few

AnyCountModel = TypeVar("AnyCountModel", bound=CountData)


def rates_from_survey(
    cls: type[AnyCountModel],
    formula: str,
    survey: Frame,
    areas: Frame,
    namespace: Mapping[str, object],
    design: dict[str, Any],
) -> AnyCountModel:
    """Carry out `BetaBinomial.from_survey`."""
    if unknown := [name for name in design if name not in DESIGN_OPTIONS]:
        raise TypeError(
            f"Unknown keyword {few(unknown)}. from_survey works out the sizes from the records, "
            f"and takes the keywords of saemodels.survey.direct: {', '.join(DESIGN_OPTIONS)}."
        )
    read = read_survey(formula, survey, areas, namespace, **design)
    if not read.binary:
        raise ValueError(
            f"{cls.__name__} is for the share of units that have a trait, and {read.response} is "
            "not 0 or 1 for each. Write a comparison, as in 'I(income < 300) ~ ...', or pass "
            "poverty_line=. For a mean or another indicator, use FayHerriot.from_survey."
        )
    effective_n = read.column("effective_n")
    known = np.isinf(effective_n) & ~np.isnan(read.column("estimate"))
    build: Any = cls
    model: AnyCountModel = build(
        read.formula,
        read.frame,
        effective_n=np.where(known, read.column("n"), effective_n),
        enumerated=known,
        area=read.area,
        missing=design.get("missing", "raise"),
        eval_env=namespace,
    )
    rows = read.labels.get_indexer(model.areas)
    columns = {name: read.column(name)[rows] for name in ("n", "clusters", "effective_n")}
    facts = {
        "Survey records": f"{int(np.nansum(columns['n'])):,}",
        "Design effects": read.estimates.settings["deff"],
    }
    model.formula, model.endog_names = formula, read.response
    model.origin = SurveyOrigin(facts, columns, additive=True)
    model.direct_estimates = read.estimates
    model.notes = list(dict.fromkeys(read.notes + model.notes))
    return model
