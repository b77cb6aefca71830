"""What a prediction says about its comparison with the survey."""

import numpy as np

from saemodels.indicators import Indicators
from saemodels.prediction.predictor import Report
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.unit.fit import UnitFit
from saemodels.unit.misfit.stage import Misfit
from saemodels.unit.specification import UnitModel

NONE_FOUND = "The survey shows no misfit of the model, so none of the MSPE is misfit."
NAMED_MSPE = (
    "The survey shows that the model does not hold exactly, and a method that is asked for by name "
    'takes it as true. Pass misfit="widen" to allow for that in the MSPE and the intervals.'
)
NAMED_INTERVAL = (
    "The MSPE allows for the model's misfit, but an interval that is asked for by name does not. "
    'Pass misfit="widen" to widen it too.'
)
# The chance of a warning under a true model, and the least bias that is worth one.
_FALSE_ALARMS, _LEAST_BIAS = 0.02, 0.02


def remedies(model: UnitModel, fit: UnitFit) -> str:
    """What else may mend a bias, beside its correction."""
    if model._engine.has_errors(fit) and model.errors is None:
        return 'Fitting with errors="empirical", or another transform,'
    return "A model with other covariates"


def compare(report: Report, part: Misfit, asked: Indicators, mode: str, remedy: str) -> None:
    """Record each indicator's bias, and warn of one that is both sure and large."""
    said = []
    for column in part.each:
        position, bias = part.columns[column.position], column.bias
        if not np.isfinite(bias.relative):
            continue
        name, size = asked.names[position], f"{abs(bias.relative):.1%}"
        way = "above" if bias.relative > 0 else "below"
        report.settings.setdefault("model_bias", {})[name] = round(bias.relative, 4)
        said.append(f"{name} {round(bias.relative, 3) + 0:+.1%} (standard error {bias.error:.1%})")
        sure = bias.pvalue < _FALSE_ALARMS / len(asked.names)
        if mode != "correct" and sure and abs(bias.relative) >= _LEAST_BIAS:
            report.caution(
                f"For the survey's own units, the model's {name} is {size} {way} the survey's, so "
                'its estimates are biased. Pass misfit="correct" to remove the bias. '
                f"{remedy} may remove its cause."
            )
    if said:
        moved = [asked.names[part.columns[c.position]] for c in part.each if c.chance > 0]
        after = ""
        if mode == "correct":
            after = f" Corrected: {few(moved)}." if moved else " That calls for no correction."
        report.note(f"The model against the survey, on the same units: {', '.join(said)}.{after}")


def share(report: Report, asked: Indicators, shares: Floats) -> None:
    """Say how much of the areas' mean MSPE is misfit."""
    named = dict(zip(asked.names, shares.round(4).tolist(), strict=True))
    report.settings["misfit_share"] = named
    listed = ", ".join(f"{name} {value:.0%}" for name, value in named.items())
    report.note(f"The share of the MSPE that is the model's misfit: {listed}.")
