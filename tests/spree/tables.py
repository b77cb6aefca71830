"""Generated tables with known truth, and the Costa Rican ones."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from saemodels.spree import SPREEModel
from tests import reference


def shares(table):
    return table / np.asarray(table).sum(axis=1, keepdims=True)


def double_centred(logs):
    return logs - logs.mean(axis=0) - logs.mean(axis=1, keepdims=True) + logs.mean()


def frame(areas=81, categories=4, sample=130, seed=0):
    """A census with one large category and ever rarer ones, new totals and sample sizes."""
    rng = np.random.default_rng(seed)
    sizes = np.round(rng.lognormal(9.3, 0.8, areas))
    level = np.linspace(0, -3.8, categories)
    logs = level * (1 + rng.normal(0, 0.2, (areas, 1))) + rng.normal(0, 0.25, (areas, categories))
    census = np.maximum(rng.multinomial(sizes.astype(int), shares(np.exp(logs))), 1)
    rows = np.round(sizes * rng.uniform(1.05, 1.45, areas))
    n = np.maximum(np.round(sample * rows**0.8 / np.mean(rows**0.8)), 2).astype(int)
    n[-1] = 0
    index = pd.Index([f"a{i}" for i in range(areas)], name="area")
    columns = pd.Index(["none", *(f"c{j}" for j in range(1, categories))], name="category")
    return SimpleNamespace(
        census=pd.DataFrame(census, index, columns), rows=pd.Series(rows, index), n=n
    )


def draw(base, rng, sd=0.1, beta=0.7, clusters=1):
    """A later population and its survey. Clusters of identical units give that design effect."""
    census = base.census
    alpha = double_centred(np.log(np.maximum(census.to_numpy(), 0.5)))
    level = np.linspace(0, -3.4, census.shape[1])
    structure = alpha @ beta.T if np.ndim(beta) else beta * alpha
    logs = level + structure + rng.normal(0, 1, census.shape) * sd
    truth = rng.multinomial(base.rows.to_numpy().astype(int), shares(np.exp(logs)))
    survey = clusters * rng.multinomial(-(-base.n // clusters), shares(truth))
    truth, survey = (pd.DataFrame(table, census.index, census.columns) for table in (truth, survey))
    return SimpleNamespace(
        census=census, survey=survey, truth=truth, rows=base.rows, columns=truth.sum()
    )


def example(areas=30, categories=3, seed=0, **options):
    return draw(frame(areas, categories, seed=seed), np.random.default_rng(seed + 1), **options)


def build(data, cls=SPREEModel, **options):
    given = {"census": data.census, "survey": data.survey}
    return cls(**given | {"row_margins": data.rows, "col_margins": data.columns} | options)


def costa_rica(name):
    """A reference case's inputs as labelled tables, and its values."""
    case = reference.case(f"spree/costa_rica_{name}")
    inputs = case["inputs"]
    areas, categories = inputs["areas"], inputs["categories"]
    survey = [row or [None] * len(categories) for row in inputs["survey"]]
    data = SimpleNamespace(
        census=pd.DataFrame(inputs["census"], areas, categories),
        survey=pd.DataFrame(survey, areas, categories, dtype=float),
        rows=pd.Series(inputs.get("row_margins_effective", inputs["row_margins"]), areas),
        columns=pd.Series(inputs["column_margins"], categories),
    )
    return data, case["values"]


def poisson_design(data, structure):
    """Counts, a dense design with area and category dummies, and the free entries' betas."""
    sampled = data.survey.sum(axis=1).to_numpy() > 0
    alpha = double_centred(np.log(data.census.to_numpy()))[sampled]
    areas, width = alpha.shape
    contrasts = np.vstack([np.eye(width - 1), -np.ones(width - 1)]).T
    units = [np.outer(row, column) for row in contrasts for column in contrasts]
    units = {"spree": [], "gspree": [np.eye(width)], "mspree": units}[structure]
    dummies = [np.repeat(np.eye(areas), width, axis=0), np.tile(np.eye(width), (areas, 1))[:, 1:]]
    design = np.column_stack([*dummies, *((alpha @ unit.T).ravel() for unit in units)])
    offset = alpha.ravel() * (structure == "spree")
    return data.survey.to_numpy()[sampled], design, offset, np.array(units)


def poisson_glm(data, structure, **options):
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    counts, design, offset, _ = poisson_design(data, structure)
    return GLM(counts.ravel(), design, Poisson(), offset=offset, **options)
