"""Check that a model of your own keeps the contract that all models share."""

import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

from saemodels.base.model import Model, read_method
from saemodels.testing import contract, families
from saemodels.testing.trial import Trial
from saemodels.tools.messages import SAEWarning
from saemodels.tools.options import check_count, choose

__all__ = ["check_model"]

_CHECKS: dict[str, Callable[[Trial], None]] = {
    "fit": contract.check_fit,
    "results": contract.check_results,
    "hooks": families.check_hooks,
    "predictions": contract.check_predictions,
    "methods": contract.check_methods,
    "seeds": contract.check_seeds,
    "steps": contract.check_steps,
    "other-areas": families.check_other_areas,
    "pickling": contract.check_pickling,
    "saving": contract.check_saving,
    "remove-data": contract.check_remove_data,
    "recovery": families.check_recovery,
    "mspe": contract.check_mspe,
}


def check_model(
    model: Model,
    *,
    method: str | None = None,
    reps: int = 100,
    rng: int = 0,
    skip: str | Iterable[str] = (),
    **options: object,
) -> list[str]:
    """Hold a model to the contract that all models of the package keep.

    It needs no test framework. It finds hooks that disagree with each other or with the package;
    it cannot tell whether the model suits the data.

    Parameters
    ----------
    model : model
        An instance, built on small data. They should have clear area effects, and some
        unsampled areas.
    method : str, optional
        The method of the fit.
    reps : int, default 100
        Replicates for the checks that simulate, at least 50.
    rng : int, default 0
    skip : str or list of str, optional
        Checks to leave out: "fit", "results", "hooks", "predictions", "methods", "seeds",
        "steps", "other-areas", "pickling", "saving", "remove-data", "recovery" or "mspe".
    **options
        The model's own options of ``get_prediction``, such as ``indicators``.

    Returns
    -------
    list of str
        The checks that were run, all of which passed.

    Raises
    ------
    AssertionError
        With the name of each check that failed, and why.

    Examples
    --------
    >>> import saemodels as sae
    >>> milk = sae.datasets.load_milk()
    >>> model = sae.FayHerriot("spending ~ C(region)", milk, sampling_var="variance")
    >>> passed = sae.testing.check_model(model)
    """
    if not isinstance(model, Model):
        raise TypeError(
            f"check_model takes a model that is built on data and not yet fitted, not {model!r}."
        )
    skipped = {
        choose("skip", name, _CHECKS) for name in ([skip] if isinstance(skip, str) else skip)
    }
    names = [name for name in _CHECKS if name not in skipped]
    reps, rng = check_count("reps", reps, least=50), check_count("rng", rng, least=0)
    failures: dict[str, Exception] = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        # Cautions about the data are no fault of the model's.
        warnings.simplefilter("ignore", SAEWarning)
        trial = Trial(model, read_method(model, method), reps, rng, options, Path(folder))
        for name in names:
            try:
                _CHECKS[name](trial)
            except Exception as error:
                failures[name] = error
                if "results" not in vars(trial):
                    break
    if failures:
        lines = [f"- {name}: {_reason(error)}" for name, error in failures.items()]
        heading = f"{type(model).__name__} fails {len(failures)} of {len(names)} checks."
        raise AssertionError("\n".join([heading, *lines])) from next(iter(failures.values()))
    return names


def _reason(error: Exception) -> str:
    if isinstance(error, AssertionError) and str(error):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    where = f"{frame.name}, {Path(frame.filename).name}:{frame.lineno}"
    return f"{type(error).__name__} in {where}: {error}"
