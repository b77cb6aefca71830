"""Rates under the arcsine, where the samples are too small for normal errors."""

import numpy as np

from saemodels.area.hooks import AreaModel
from saemodels.prediction.predictor import Report
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import count
from saemodels.transforms import Arcsine

_SMALL_SAMPLE = 10


def _small_samples(model: AreaModel) -> int:
    return int((0.25 / model.sampling_var < _SMALL_SAMPLE).sum())


def is_binomial(model: AreaModel, bootstrap: str) -> bool:
    """Whether the option asks for replicates whose direct estimates are binomial."""
    possible = isinstance(model.transform, Arcsine) and model._abilities.normal_errors
    if bootstrap == "binomial" and not possible:
        raise ValueError(
            'bootstrap="binomial" is for rates under transform="arcsine", in a model that '
            "does not override simulate."
        )
    return bootstrap == "binomial" or (
        bootstrap == "auto" and possible and _small_samples(model) > 0
    )


def report_rough_rates(model: AreaModel, report: Report) -> None:
    """Say where the normal model cannot be trusted."""
    if not isinstance(model.transform, Arcsine):
        return
    if small := _small_samples(model):
        report.note(
            f"The effective sample size is under {_SMALL_SAMPLE} in {count(small, 'area')}. The "
            "normal model is rough there, and limited translation makes intervals cover too little."
        )
    if model.endog is None:
        return
    rates = model.direct[model.in_sample]
    share = max((rates == 0).mean(), (rates == 1).mean())
    if share > 1 / 4:
        (report.caution if share > 1 / 2 else report.note)(
            f"{share:.0%} of the direct rates are exactly 0, or exactly 1. The arcsine model then "
            "makes the rare outcome too rare, with intervals too short. Use BetaBinomial, or "
            "LogitEBP with trials=."
        )


def binomial_endog(model: AreaModel, truth: Floats, rng: np.random.Generator) -> Floats:
    """Arcsines of rates observed in the effective sample sizes, which can be exactly 0 or 1."""
    order = np.argsort(model._sampled_order)
    rates = model.transform.inverse(truth[..., model.in_sample])[..., order]
    # Rounding up or down at random keeps each sample size on average.
    trials = np.maximum(0.25 / model.sampling_var[order] + rng.random(rates.shape), 1).astype(int)
    return model.transform.forward(rng.binomial(trials, rates) / trials)[..., model._sampled_order]
