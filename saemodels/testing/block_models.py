"""The checks that are particular to models over dates, responses and subareas."""

import numpy as np
import pandas as pd

from saemodels.area.blocks import BlockResults, TemporalFayHerriot
from saemodels.area.blocks.model import BlockModel
from saemodels.intake.compound import part_names
from saemodels.testing.trial import Trial, require, same

_POINTS = 20


def check_covariance(model: BlockModel, results: BlockResults, rng: np.random.Generator) -> None:
    """A subclass's matrix is a covariance wherever the bootstrap's fits take its parameters."""
    if model.covariance is None:
        return
    names = list(results.variance_components.index)
    for row in results.bootstrap_params(_POINTS, rng=rng).to_numpy()[:, -len(names) :]:
        values = dict(zip(map(str, names), row, strict=True))
        at = ", ".join(f"{name}={value:.4g}" for name, value in values.items())
        matrix = np.array(model.covariance(**values), dtype=float)
        require(same(matrix, model.covariance(**values)), f"covariance gives two results at {at}.")
        require(same(matrix, matrix.T), f"covariance is not symmetric at {at}.")
        lowest, highest = np.linalg.eigvalsh(matrix)[[0, -1]]
        require(
            lowest >= -1e-8 * highest,
            f"covariance has a negative eigenvalue at {at}. Narrow parameter_bounds.",
        )


def check_other_rows(trial: Trial) -> None:
    """A new area is predicted and changes no other, and a direct estimate can be left out."""
    model = trial.model
    own, names = model.area_data, part_names(model.areas)
    name = names[-2 if isinstance(model, TemporalFayHerriot) else -1]
    if model.area_column is None and not isinstance(model, TemporalFayHerriot):
        frame = own.iloc[[*range(len(own)), 0]].set_axis([*model.areas, "a new area"])
    else:
        frame = own.reset_index([k for k in own.index.names if k and k not in own.columns])
        labels, frame = [*frame[name], "a new area"], frame.iloc[[*range(len(own)), 0]].copy()
        frame[name] = labels
    table = trial.table(exog=frame, mspe="bootstrap")
    require(np.isfinite(table.to_numpy(float)).all(), "A new area gets no estimate or MSPE.")
    fitted = trial.default["estimate"].to_numpy()
    require(
        same(table["estimate"].to_numpy()[: len(fitted)], fitted, 1e-6),
        "Predicting a new area changes the estimates of the others.",
    )
    leverage = trial.results.diagnostics().observations["leverage"].to_numpy()
    rest = model.with_rows(np.arange(len(leverage)) != leverage.argmin()).fit(trial.method)
    require(
        np.isfinite(trial.table(rest)["estimate"]).sum() == len(fitted),
        "With a direct estimate left out, some rows get no estimate.",
    )


def refits(trial: Trial, rng: np.random.Generator) -> tuple[pd.Series, pd.DataFrame]:
    """The estimates of the parameters, and those from the model's own simulations."""
    results = trial.results
    estimates = pd.concat([results.params, results.variance_components["estimate"]])
    return estimates, results.bootstrap_params(trial.reps, rng=rng)
