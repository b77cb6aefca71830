"""The covariates' covariances within each area of the population."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from saemodels.intake.labels import factorize_labels, match_labels
from saemodels.tools.arrays import Floats
from saemodels.tools.messages import few
from saemodels.unit.inputs.means import Regressors

_NAME = "population_covariances"


def _loadings(model: Regressors, columns: pd.Index) -> pd.DataFrame:
    """Each column of the design, as a combination of the table's variables."""
    found: dict[str, dict[Hashable, float]] = {}
    for name, recipe in zip(model.exog_names, model.linear_columns, strict=True):
        found[name] = {name: 1.0} if name in columns or recipe is None else recipe[1]
        if absent := [key for key in found[name] if key not in columns]:
            raise ValueError(
                f"{_NAME} needs a row and a column named {few(absent)}. A variable that is "
                "constant within areas has zeros there."
            )
    variables = list(dict.fromkeys(key for slopes in found.values() for key in slopes))
    rows = [[slopes.get(key, 0.0) for slopes in found.values()] for key in variables]
    return pd.DataFrame(rows, variables, model.exog_names, dtype=float)


def read_covariances(model: Regressors, table: object, areas: pd.Index) -> Floats:
    """The design's covariance matrix in each of the ``areas``."""
    if not isinstance(table, pd.DataFrame) or table.index.nlevels < 2:
        raise TypeError(
            f"{_NAME} must be a DataFrame with a row for each area and variable, as "
            'census.groupby("area")[variables].cov() makes.'
        )
    loadings = _loadings(model, table.columns)
    names = loadings.index
    codes, labels = factorize_labels(table.index.droplevel(-1).to_flat_index(), _NAME)
    area = np.append(match_labels(labels, areas, _NAME, "population_means"), -1)[codes]
    row = names.get_indexer(table.index.get_level_values(-1))
    used = (area >= 0) & (row >= 0)
    matrices = np.full((len(areas), len(names), len(names)), np.nan)
    matrices[area[used], row[used]] = table[names].to_numpy(float, na_value=np.nan)[used]
    rows = np.bincount(area[used], minlength=len(areas))
    if (lacking := (rows != len(names)) | ~np.isfinite(matrices).all(axis=(1, 2))).any():
        raise ValueError(
            f"{_NAME} has missing or repeated entries for {few(areas[lacking])}. Give each area "
            f"one full row for each of {few(names)}; an area of one unit has zeros."
        )
    sd = np.sqrt(np.abs(matrices.diagonal(axis1=1, axis2=2))) + 1e-6
    scaled = matrices / sd[:, None] / sd[..., None]
    invalid = (np.abs(scaled - scaled.swapaxes(1, 2)) > 1e-3).any(axis=(1, 2))
    if (invalid := invalid | (np.linalg.eigvalsh(scaled) < -0.05).any(axis=1)).any():
        raise ValueError(
            f"{_NAME} is no covariance matrix for {few(areas[invalid])}: it is not symmetric, or "
            "gives a negative variance. Compute it again from the census."
        )
    return loadings.to_numpy().T @ matrices @ loadings.to_numpy()
