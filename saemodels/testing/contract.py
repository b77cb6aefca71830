"""The checks that are the same for every family of models."""

import pickle
import warnings

import joblib
import numpy as np
import pandas as pd

from saemodels.area import FayHerriot
from saemodels.base.results import Results
from saemodels.prediction.pipeline import default_mspe
from saemodels.storage.files import load
from saemodels.storage.user_code import Unavailable, cloudpickle
from saemodels.testing.trial import Trial, contents, left_alone, require, same
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.tools.workers import Run
from saemodels.transforms import OrderedQuantile

# Enough for more than one block of the bootstrap, so that two workers share them.
_SHARED_REPS = 60


def check_fit(trial: Trial) -> None:
    with left_alone(trial.model, "model", "fit", "Return estimates, and store none on self."):
        first = trial.results
    second = trial.model.fit(trial.method)
    require(
        same(first.params, second.params) and same(first.sigma2_u, second.sigma2_u),
        "Two fits of the same data differ. A fit must draw no unseeded random numbers.",
    )


def check_results(trial: Trial) -> None:
    results = trial.results
    require(results.converged, "The fit did not converge.")
    require(np.isfinite(results.params).all(), "params are not all finite.")
    require(not np.any(results.sigma2_u < 0), "sigma2_u is negative.")
    covariance = results.cov_params().to_numpy()
    require(
        np.isfinite(covariance).all() and (np.diag(covariance) >= 0).all(),
        "cov_params must be finite, with no negative variance.",
    )
    spread = np.where(results.bse > 0, results.bse, 1)
    correlation = covariance / np.outer(spread, spread)
    require(
        np.allclose(correlation, correlation.T, atol=1e-6)
        and (np.linalg.eigvalsh(correlation) > -1e-6).all(),
        "cov_params is not symmetric and positive semidefinite.",
    )
    summary = results.summary()
    for export in (summary.as_text, summary.as_html, summary.as_latex, summary.as_csv):
        require(export(), f"summary().{export.__name__}() is empty.")


def _require_sound(table: pd.DataFrame, what: str) -> None:
    for name in ("estimate", "mspe", "lower", "upper"):
        lacking = ~np.isfinite(table[name].to_numpy())
        require(not lacking.any(), f"{what}: {name} is not finite for {few(table.index[lacking])}.")
    require((table["lower"] <= table["upper"]).all(), f"{what}: some intervals are upside down.")


def check_predictions(trial: Trial) -> None:
    results = trial.results
    with left_alone(trial.model, "model", "Predicting", "Hooks must store nothing on self."):
        table = trial.default
        _require_sound(table, "By default")
        _require_sound(trial.table(mspe="bootstrap", interval="bootstrap"), "With the bootstrap")
        views = {"estimate": results.predict(**trial.ask()), "mspe": results.mspe(**trial.ask())}
        ends = results.intervals(**trial.ask())
    for name, view in views.items():
        require(same(np.ravel(view), table[name]), f"The {name} differs from get_prediction's.")
    require(same(ends, table[["lower", "upper"]]), "intervals differs from get_prediction's.")


def check_methods(trial: Trial) -> None:
    """Each analytic method that the class offers works, or is refused for a reason."""
    predictor = trial.predictor
    for kind in ("mspe", "interval"):
        inherited = getattr(FayHerriot, f"{kind}_methods")
        for method in getattr(predictor, f"{kind}_methods"):
            if method in inherited or predictor.why_not(method):
                continue
            table = trial.table(**{kind: method})
            # An interval may exist for the sampled areas alone.
            _require_sound(table[table["in_sample"] | (kind == "mspe")], f"With {method!r}")


def check_seeds(trial: Trial) -> None:
    first = trial.table(mspe="bootstrap", reps=_SHARED_REPS)
    require(
        same(trial.bootstrapped, trial.table(mspe="bootstrap")),
        "One seed gives two results. Draw every random number from the hook's rng.",
    )
    with joblib.parallel_config(backend="threading"):
        shared = trial.table(mspe="bootstrap", reps=_SHARED_REPS, n_jobs=2)
    require(same(first, shared), "The result depends on n_jobs. Hooks must share no state.")
    other = trial.table(mspe="bootstrap", rng=trial.seed + 1)
    require(
        not same(trial.bootstrapped["mspe"], other["mspe"]),
        "Two seeds give one bootstrap. Draw every random number from the hook's rng.",
    )


def check_steps(trial: Trial) -> None:
    halved = trial.table(mspe="bootstrap", steps=[lambda estimate: estimate / 2])
    require(
        same(halved["estimate"], trial.default["estimate"] / 2),
        "A step does not reach the estimates.",
    )
    require(not same(halved["mspe"], trial.bootstrapped["mspe"]), "A step does not reach the MSPE.")


def check_pickling(trial: Trial) -> None:
    # As joblib does, which can also send a class that was defined in a script or a function.
    copy = pickle.loads(cloudpickle.dumps(trial.results))
    require(
        same(trial.table(copy, mspe="bootstrap"), trial.bootstrapped),
        "The results predict differently after pickling.",
    )


def _reloaded(trial: Trial, remove_data: bool) -> Results:
    path = trial.folder / "results.sae"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trial.results.save(path, remove_data=remove_data)
    loaded = load(path)
    lost = [name for name, value in contents(loaded, "results") if isinstance(value, Unavailable)]
    require(
        not lost,
        f"Saving leaves out {few(lost)}. {' '.join(str(w.message) for w in caught)} List "
        "attributes that hold records in data_attributes, and keep them out of the fit.",
    )
    require(
        loaded.summary().as_text() == trial.results.summary().as_text(),
        "The summary differs after saving and loading.",
    )
    try:
        estimates = trial.table(loaded, mspe=None, **trial.census)["estimate"]
    except ValueError as error:
        # A model whose predictions use the survey's records may say that it lacks them.
        if remove_data and "remove_data=True" in str(error):
            return loaded
        raise
    expected = trial.table(mspe=None, **trial.census)["estimate"]
    # Without the records, this transform is kept on fewer knots.
    coarse = remove_data and isinstance(getattr(trial.results, "transform", None), OrderedQuantile)
    require(
        same(estimates, expected, 2e-2 if coarse else 1e-7),
        "The estimates differ after saving and loading.",
    )
    return loaded


def check_saving(trial: Trial) -> None:
    request = {"mspe": "bootstrap"} | trial.census
    require(
        same(trial.table(_reloaded(trial, False), **request), trial.table(**request)),
        "The bootstrap differs after saving and loading.",
    )


def check_remove_data(trial: Trial) -> None:
    loaded, model = _reloaded(trial, True), trial.model
    if loaded.model.endog is not None:
        return  # A table of counts holds no records.
    records = [np.ravel(getattr(model, name, model.endog)) for name in ("endog", "direct")]
    kept = [
        path
        for path, value in contents(loaded, "results")
        if any(_holds(value, values[~np.isnan(values)]) for values in records)
    ]
    require(
        not kept,
        f"remove_data=True leaves the responses in {few(kept)}. List such attributes in "
        "data_attributes, and keep them out of the fit.",
    )


def _holds(value: object, responses: Floats) -> bool:
    if isinstance(value, pd.DataFrame):
        return any(_holds(values, responses) for _, values in value.items())
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or values.size < len(responses):
        return False
    return np.array_equal(np.sort(values[~np.isnan(values)]), np.sort(responses))


def check_mspe(trial: Trial) -> None:
    """The predictions aim at the simulated truth, and an analytic MSPE is near their error."""
    predictor, run = trial.predictor, Run(trial.reps, trial.seed, progress=False)
    predictor.point(run)
    blocks = predictor.replicates(run, False)
    errors = np.concatenate([d.estimate - np.asarray(d.truth) for d in blocks])
    squares = np.mean(errors**2, axis=0)
    varies = squares > 0
    require(varies.any(), "The predictions never differ from the simulated truth.")
    biased = np.median(errors.mean(axis=0)[varies] ** 2 / squares[varies])
    require(
        biased < 0.3,
        f"Bias is {biased:.0%} of the squared error in the model's own simulation. The hooks "
        "that predict and simulate do not describe the same model.",
    )
    if (method := default_mspe(predictor)) in predictor.mspe_methods:
        ratio = np.median(trial.default["mspe"].to_numpy()[varies.ravel()] / squares[varies])
        require(
            2 / 3 < ratio < 3,
            f"The {method!r} MSPE is typically {ratio:.2f} times the squared error in the "
            "model's own simulation.",
        )
