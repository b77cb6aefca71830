"""The designs of the selection study, carried over to units.

python -m tests.studies.unit_selection [replications] [covariates | coverage | scores | many | ...]
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import saemodels as sae
from saemodels.selection import compare_transforms, select
from tests.studies.selection import VARIANCES, covers, print_table, print_targets

SEED = 1988
#: With this variance of the unit errors, the areas' sample means have the study's variances.
SIGMA2_E = 6
SIZES = np.round(SIGMA2_E / np.array(VARIANCES)).astype(int)
COLUMNS = ("wise", "wise, 2 log areas", "bic", "aic", "fence", "lasso")
LINE = 1.0
INDICATORS = ["mean", "headcount", "poverty_gap", "gini", "median"]


@dataclass(frozen=True)
class Design:
    """``level`` says whether the covariates vary by "area", by "unit", or by "both" in turn."""

    areas: int = 50
    level: str = "area"
    slopes: tuple = (2, 2, 0, 0, 0)
    correlation: float = 0
    #: The variance of the effects of clusters of five units, which also hold the covariates.
    sigma2_v: float = 0

    @property
    def names(self):
        return [f"x{number}" for number in range(1, len(self.slopes) + 1)]

    @property
    def true(self):
        return [name for name, slope in zip(self.names, self.slopes, strict=True) if slope]

    def draw(self, rng, population=None):
        """A survey, and the census of ``population`` units an area that it is a part of."""
        sizes, width = np.resize(SIZES, self.areas), len(self.slopes)
        counts = sizes if population is None else np.full(self.areas, population)
        area = np.arange(self.areas).repeat(counts)
        place = np.arange(len(area)) - (np.cumsum(counts) - counts)[area]
        cluster = np.cumsum(place % 5 == 0) - 1
        lags = np.abs(np.subtract.outer(range(width), range(width)))
        root = np.linalg.cholesky(float(self.correlation) ** lags)
        by_unit, by_area = (rng.normal(size=(n, width)) @ root.T for n in (len(area), self.areas))
        varies = {"area": False, "unit": True, "both": np.arange(width) % 2 == 0}[self.level]
        exog = np.where(varies, by_unit[cluster] if self.sigma2_v else by_unit, by_area[area])
        y = 1 + exog @ self.slopes + rng.normal(size=self.areas)[area]
        y += rng.normal(0, np.sqrt(self.sigma2_v), len(area))[cluster]
        y += rng.normal(0, np.sqrt(SIGMA2_E - self.sigma2_v), len(area))
        census = pd.DataFrame(exog, columns=self.names).assign(area=area, y=y, id=range(len(y)))
        return census[place < sizes[area]], census

    def model(self, survey, **options):
        return sae.NestedErrorEBP(f"y ~ {' + '.join(self.names)}", survey, area="area", **options)


STRONG = {
    f"{n} areas, by {level}": Design(n, level)
    for level in ("area", "unit", "both")
    for n in (20, 50, 200, 500)
}
HARDER = {
    "Slopes 0.5, by area": Design(slopes=(0.5, 0.5, 0, 0, 0)),
    "Slopes 1, by area, correlation 0.7": Design(slopes=(1, 1, 0, 0, 0), correlation=0.7),
    "Slopes 2, by cluster": Design(level="unit", sigma2_v=3),
}


def choose(model, column, rng):
    if column == "wise, 2 log areas":
        return select(model, "wise", penalty=2 * np.log(len(model.areas)))
    return select(model, column, rng=rng, progress=False)


def covariates(design, reps, rng, columns=COLUMNS):
    """By criterion, the percentage of right choices. The slow ones get the first fifth."""
    hits = {column: [] for column in columns}
    for number in range(reps):
        model, seed = design.model(design.draw(rng)[0]), int(rng.integers(2**32))
        for column in columns:
            if column not in ("fence", "lasso") or 5 * number < reps:
                hits[column].append(choose(model, column, seed).selected == design.true)
    return {column: 100 * np.mean(found) for column, found in hits.items()}


def true_values(census):
    def indicators(y):
        y = np.sort(y)
        gini = (2 * np.arange(1, len(y) + 1) - len(y) - 1) @ y / (len(y) * y.sum())
        gaps = np.maximum(1 - y / LINE, 0)
        return [y.mean(), (y < LINE).mean(), gaps.mean(), gini, np.median(y)]

    return np.array([indicators(y) for _, y in census.groupby("area").y])


def coverage(design, reps, rng, logged, quantiles=False, bootstrap=100):
    """By indicator: coverage, its standard error, that of `best`, and both MSPEs in % of the truth.

    With ``quantiles``, it is the percentages of true values below each quantile instead.
    """
    rows = []
    for _ in range(reps):
        survey, census = design.draw(rng, 101)
        if logged:
            survey, census = (frame.assign(y=np.exp(frame.y / 5)) for frame in (survey, census))
        transform, truth = "log" if logged else None, true_values(census)[:, : 5 if logged else 1]
        model = design.model(survey, population=census, unit_id="id", transform=transform)
        choice = select(model, "wise")
        options = {"indicators": INDICATORS, "poverty_line": LINE, "draws": 20} if logged else {}
        options |= {"reps": bootstrap, "rng": int(rng.integers(2**32)), "progress": False}
        if quantiles:
            ends = choice.quantiles(**options).to_numpy()[:, 1:].reshape(*truth.shape, -1)
            # A true value that equals a quantile, as a headcount of 0 can, counts as half below.
            below = np.sign(ends - truth[..., None]) / 2 + 0.5
            rows.append(100 * below.mean(axis=0).T)
            continue
        ours, plain = (r.get_prediction(misfit="ignore", **options) for r in (choice, choice.best))
        figures = [covers(e.intervals, truth.ravel()).reshape(truth.shape) for e in (ours, plain)]
        figures += [ours.mspe, plain.mspe, (ours.estimate - truth) ** 2]
        rows.append(np.mean(figures, axis=1))
    if quantiles:
        return dict(zip(INDICATORS, np.mean(rows, axis=0).T, strict=False))
    covered, naive, mspe, naive_mspe, error = np.mean(rows, axis=0)
    se = np.std(rows, axis=0, ddof=1)[0] / np.sqrt(reps)
    figures = np.transpose([covered, se, naive, 100 * mspe / error, 100 * naive_mspe / error])
    return dict(zip(INDICATORS, figures, strict=False))


def scores(design, reps, rng):
    """The score of the true terms and x3 less the true terms', and the parameters' coverage.

    It gives that distance's quantiles over surveys, and its resampled ones in the median survey.
    """
    levels, real, drawn, covered = [0.05, 0.5, 0.95], [], [], []
    for _ in range(reps):
        model = design.model(design.draw(rng)[0])
        choice = select(model, "wise", candidates=[design.true, [*design.true, "x3"]])
        sign = 1 if choice.selected == design.true else -1
        real.append(sign * choice.table.delta[2])
        draws = (choice.score_distribution(around=a, reps=400, rng=rng) for a in ("chosen", "full"))
        drawn.append([np.quantile(sign * frame[2], levels) for frame in draws])
        limits = choice.conf_int(method="wise").loc[["x1", "x2", "sigma2_u", "sigma2_e"]]
        covered.append(covers(limits, [*design.slopes[:2], 1, SIGMA2_E]))
    return np.quantile(real, levels), *np.median(drawn, axis=0), np.mean(covered, axis=0)


MANY = Design(100, "both", (1, 0.5, 0.5, 0, 0.3, 0, 0, 0, 0, 0) * 3 + (0,) * 30, 0.5)
SEARCHES = {
    "wise, stepwise": {"criterion": "wise", "search": "stepwise"},
    "wise, 2 log areas, stepwise": {
        "criterion": "wise",
        "search": "stepwise",
        "penalty": 2 * np.log(100),
    },
    "bic, stepwise": {"criterion": "bic", "search": "stepwise"},
    "wise, on the lasso's path": {"criterion": "wise", "search": "lasso"},
    "bic, on the lasso's path": {"criterion": "bic", "search": "lasso"},
    "lasso": {"criterion": "lasso"},
}


def many(reps, rng, design=MANY):
    """True terms found, false ones taken, and the MSE of the areas' means over the true model's."""
    totals = {}
    for _ in range(reps):
        survey, census = design.draw(rng, 101)
        means = census.groupby("area").mean()
        model = design.model(survey, population_means=means.reset_index())
        chosen = {
            name: select(model, rng=rng, progress=False, **options).selected
            for name, options in SEARCHES.items()
        }
        for name, terms in (chosen | {"full model": design.names, "true": design.true}).items():
            estimates = model.with_formula(" + ".join(terms)).fit().predict()["mean"]
            found = len(set(terms) & set(design.true))
            figures = [found, len(terms) - found, ((estimates - means.y) ** 2).mean()]
            totals[name] = totals.get(name, 0) + np.array(figures)
    scale = [reps, reps, totals.pop("true")[2]]
    return {name: total / scale for name, total in totals.items()}


SCALES = {
    "none": lambda t: 30 + t,
    "log": lambda t: np.exp(t / 5),
    "log-shift": lambda t: np.exp(t / 5) + 2,
    "Box-Cox": lambda t: (20 + t) ** 2,
}


def transforms(truth, reps, rng):
    """The percentage of choices of each transform."""
    design, chosen = Design(level="both"), []
    for _ in range(reps):
        survey = design.draw(rng)[0]
        model = design.model(survey.assign(y=SCALES[truth](survey.y)))
        chosen.append(compare_transforms(model, [None, "log", "log-shift", "box-cox"]).index[0])
    return {name: 100 * chosen.count(name) / reps for name in SCALES}


def stream(*key):
    return np.random.default_rng([SEED, *key])


def cells(values, digits=1):
    return [f"{value:.{digits}f}" for value in values]


def report_covariates(reps):
    found = {
        name: covariates(design, reps if design.areas <= 50 else reps // 2, stream(1, number))
        for number, (name, design) in enumerate((STRONG | HARDER).items())
    }
    rows = [[name, *cells(hits.values(), 0)] for name, hits in found.items()]
    print_table("Right choices (%)", ["Design", *COLUMNS], rows)
    least = min(found[name]["wise"] - found[name]["bic"] for name in STRONG)
    return [("wise less bic, least over the strong designs", np.array([least]), -5, np.inf)]


def report_coverage(reps):
    rows, strong = [], []
    designs = STRONG | {name: design for name, design in HARDER.items() if not design.sigma2_v}
    for number, (name, design) in enumerate(designs.items()):
        # Each survey has many areas, so the larger designs need fewer surveys.
        count = max(reps * 20 // design.areas, 10)
        found = coverage(design, count, stream(2, number), logged=False)["mean"]
        rows.append([name, str(count), *cells(found)])
        strong += [found[0]] * (name in STRONG)
    header = ["covered", "se", "by `best`", "MSPE, % of true", "MSPE by `best`"]
    print_table("The mean, without a transform", ["Design", "surveys", *header], rows)
    return [("Coverage of means, least and most", np.array([min(strong), max(strong)]), 93, 97)]


def report_indicators(reps):
    names = ["20 areas, by area", "20 areas, by both", "50 areas, by both", "200 areas, by both"]
    designs = {name: STRONG[name] for name in names} | dict(list(HARDER.items())[:1])
    rows, strong, errors = [], [], []
    for number, (name, design) in enumerate(designs.items()):
        count = max(reps * 10 // design.areas, 5)
        found = coverage(design, count, stream(3, number), logged=True).values()
        rows.append([name, str(count), *(f"{f[0]:.1f} ({f[2]:.1f}) / {f[3]:.0f}" for f in found)])
        strong += [figures[0] for figures in found if name in STRONG]
        errors += [figures[1] for figures in found]
    title = f"Coverage (by `best`) / MSPE in % of the true one. Largest se: {max(errors):.1f}"
    print_table(title, ["Design", "surveys", *INDICATORS], rows)
    below = coverage(STRONG[names[2]], max(reps // 5, 5), stream(3, 9), True, quantiles=True)
    rows = [[name, *cells(shares)] for name, shares in below.items()]
    print_table("True values below each quantile (%)", ["Indicator", "5%", "50%", "95%"], rows)
    ends = np.array([min(strong), max(strong)])
    return [("Coverage of indicators, least and most", ends, 93, 97)]


def report_scores(reps):
    rows = []
    for number, name in enumerate(["20 areas, by both", "50 areas, by both", "200 areas, by both"]):
        *quantiles, covered = scores(STRONG[name], reps // 2, stream(4, number))
        rows.append([name, *(", ".join(cells(q)) for q in quantiles), *cells(covered)])
    header = [
        "over surveys",
        'around "chosen"',
        'around "full"',
        "x1",
        "x2",
        "sigma2_u",
        "sigma2_e",
    ]
    print_table("A useless term's score, and coverage by WiSE (%)", ["Design", *header], rows)
    return []


def report_many(reps):
    rows = [[name, *cells(f[:2]), f"{f[2]:.2f}"] for name, f in many(reps // 10, stream(5)).items()]
    print_table("60 terms", ["Choice", "true terms, of 12", "false, of 48", "relative MSE"], rows)
    return []


def report_transforms(reps):
    found = {t: transforms(t, reps // 5, stream(6, number)) for number, t in enumerate(SCALES)}
    rows = [[truth, *cells(shares.values(), 0)] for truth, shares in found.items()]
    print_table("Choices of a transform (%)", ["Truth", *SCALES], rows)
    return []


PARTS = {
    "covariates": report_covariates,
    "coverage": report_coverage,
    "indicators": report_indicators,
    "scores": report_scores,
    "many": report_many,
    "transforms": report_transforms,
}


def main(reps=200, *parts):
    warnings.simplefilter("ignore", sae.SAEWarning)
    print_targets([target for part in parts or PARTS for target in PARTS[part](int(reps))])


if __name__ == "__main__":
    main(*sys.argv[1:])
