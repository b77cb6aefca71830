"""A generated country: its census, survey, area table and true values."""

import numbers
from functools import cached_property

import numpy as np
import pandas as pd

from saemodels.datasets import households as model
from saemodels.datasets.sampling import draw_sample
from saemodels.datasets.territory import draw_names, draw_outlines
from saemodels.tools.arrays import Seed
from saemodels.tools.options import check_count, check_positive, choose, require

_SOURCE = "Synthetic data from saemodels.datasets.make_country: they describe no real place."
_LAST_YEAR = 50
_KILOMETRES = 200


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    table.attrs["source"] = _SOURCE
    return table


class Country:
    """A synthetic country in one year. `make_country` makes one.

    Attributes
    ----------
    year : int
        Years since the census.
    population : DataFrame
        Every household of this year, with what only the survey observes: ``income`` per person,
        ``status``, ``no_insurance`` and ``food_insecure``.
    """

    # A country that release 0.1.0 saved has none of its own.
    _departures = model.Departures()

    def __init__(self, geography: model.Geography, seed: int, sample: int, year: int = 0) -> None:
        self._geography, self._seed, self._sample, self.year = geography, seed, sample, year
        self._census_year = self

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, self.year, purpose])

    @cached_property
    def population(self) -> pd.DataFrame:
        """Every household of this year, with what only the survey observes."""
        laws = self._geography, self._departures, self._seed
        if self.year == 0:
            return _labelled(model.draw_households(*laws, self._rng(0)))
        first = self._census_year.population
        return _labelled(model.move_on(first, *laws, self.year, self._rng(0)))

    @cached_property
    def census(self) -> pd.DataFrame:
        """Every household of year 0, without the columns that only the survey observes."""
        return _labelled(self._census_year.population.drop(columns=list(model.SURVEY_ONLY)))

    @cached_property
    def survey(self) -> pd.DataFrame:
        """This year's survey: see `draw_survey`."""
        return self.draw_survey(rng=self._rng(1))

    def draw_survey(self, *, sample: int | None = None, rng: Seed = None) -> pd.DataFrame:
        """Draw a new survey from this year's population. The same areas are always left out.

        Parameters
        ----------
        sample : int, optional
            About how many households. The default is the country's.
        rng : int or Generator, optional

        Returns
        -------
        DataFrame
            The columns of `population`; ``stratum`` (area by zone); the population counts of the
            two stages, ``stratum_clusters`` and ``cluster_households``; the household's
            ``weight``; and ``person_weight``, which is ``weight`` times ``members``.
        """
        size = self._sample if sample is None else check_count("sample", sample)
        generator = np.random.default_rng(rng)
        return _labelled(draw_sample(self.population, self._geography.sampled, size, generator))

    @cached_property
    def areas(self) -> pd.DataFrame:
        """One row for each area, indexed by ``area``.

        ``region``; this year's ``households``, ``population`` (people) and ``satellite`` (a count
        of people with an error of about 3%); the census means ``urban`` and ``schooling``; and
        from registers ``night_lights``, ``benefit_rate`` and ``rainfall``, which predicts nothing.
        """
        first = self._census_year.population
        area = first["area"].to_numpy() - 1
        table = self.truth[["households", "population"]].copy()
        table.insert(0, "region", self._geography.region)
        noise = np.exp(0.03 * self._rng(2).normal(size=len(table)))
        table["satellite"] = np.round(table["population"] * noise).astype(np.int64)
        table["urban"] = np.bincount(area, first["zone"] == "urban") / np.bincount(area)
        table["schooling"] = np.bincount(area, first["schooling"]) / np.bincount(area)
        return _labelled(table.assign(**self._geography.registers))

    @cached_property
    def names(self) -> pd.Series:
        """An invented name for each area, indexed by ``area``."""
        count = len(self._geography.households)
        labels = pd.Index(np.arange(1, count + 1), name="area")
        return pd.Series(draw_names(count, self._census_year._rng(3)), labels, name="name")

    @cached_property
    def shapes(self) -> pd.DataFrame:
        """A GeoDataFrame of ``area``, ``name``, ``region`` and a polygon in kilometres.

        Needs the ``maps`` extra.
        """
        geopandas, shapely = require("geopandas", "maps"), require("shapely", "maps")
        region = self._geography.region
        rings = draw_outlines(region.codes.astype(np.intp), self._census_year._rng(4))
        polygons = [shapely.Polygon(_KILOMETRES * ring) for ring in rings]
        table = self.names.reset_index().assign(region=region)
        return _labelled(geopandas.GeoDataFrame(table, geometry=polygons))

    @cached_property
    def truth(self) -> pd.DataFrame:
        """The true values by area, over people: see `true_values`."""
        return self.true_values()

    @cached_property
    def regions(self) -> pd.DataFrame:
        """The true values by region, over people: see `true_values`."""
        return self.true_values(by="region")

    def true_values(self, *, by: str = "area", over: str = "people") -> pd.DataFrame:
        """This year's values in the whole population.

        Parameters
        ----------
        by : {"area", "region", "zone", "cluster"}
        over : {"people", "households"}
            What the means, rates and counts are of.

        Returns
        -------
        DataFrame
            ``households`` and ``population``; ``mean`` income, ``headcount``, ``poverty_gap``
            and ``poverty_severity``; the rate of each deprivation; and the counts
            ``extreme_poor``, ``poor`` (but not extremely) and ``not_poor``.
        """
        by = choose("by", by, ("area", "region", "zone", "cluster"))
        people = choose("over", over, ("people", "households")) == "people"
        units = self.population
        group, labels = pd.factorize(units[by], sort=True)
        members, income = units["members"].to_numpy(), units["income"].to_numpy()
        weights = members if people else np.ones_like(members)
        gap = np.maximum(0, 1 - income / units["poverty_line"].to_numpy())
        means = {"mean": income, "headcount": gap > 0, "poverty_gap": gap}
        means |= {"poverty_severity": gap**2} | {n: units[n].to_numpy() for n in model.DEPRIVATIONS}
        table: dict[str, np.ndarray] = {"households": np.bincount(group)}
        table["population"] = np.bincount(group, members).astype(np.int64)
        total = np.bincount(group, weights)
        table |= {name: np.bincount(group, weights * v) / total for name, v in means.items()}
        for status in model.STATUSES:
            counted = weights * (units["status"] == status).to_numpy()
            table[status] = np.bincount(group, counted).astype(np.int64)
        return _labelled(pd.DataFrame(table, pd.Index(labels.tolist(), name=by)))

    def after(self, years: int) -> "Country":
        """The country some years later, when people have moved and poverty has drifted.

        Parameters
        ----------
        years : int

        Returns
        -------
        Country
            With that year's survey, areas and truth, and the same, now stale, census.
        """
        year = self.year + check_count("years", years, 0)
        if year > _LAST_YEAR:
            raise ValueError(f"Year {year} is past the last one, {_LAST_YEAR}. Use fewer years.")
        later = Country(self._geography, self._seed, self._sample, year)
        later._census_year, later._departures = self._census_year, self._departures
        return later

    def __repr__(self) -> str:
        return f"<Synthetic country of {len(self._geography.households):,} areas, year {self.year}>"


def make_country(
    *,
    households: int = 50_000,
    areas: int = 80,
    sample: int | None = None,
    cluster_sd: float = 0.0,
    error_df: float | None = None,
    variance_slope: float = 0.0,
    area_variance_sd: float = 0.0,
    rng: Seed = None,
) -> Country:
    """Generate a synthetic country whose true values are known.

    Log income follows a nested error model in ``age``, ``schooling``, ``assets``, ``members``,
    ``zone``, ``employment`` and ``dwelling``, with standard deviations of 0.15 between areas
    and 0.55 within them.

    Parameters
    ----------
    households : int
        In the census; at least 20 for each area.
    areas : int
        At least 4. The survey leaves out a tenth of them.
    sample : int, optional
        About how many households a survey has. The default is 50 for each area, up to a fifth of
        the census. A sampled area always gets four clusters, so a small number is exceeded.
    cluster_sd : float, default 0
        The standard deviation of normal cluster effects, which are added to log income.
    error_df : float, optional
        For heavy tails: the errors follow Student's t with these degrees of freedom, which must
        exceed 2, and keep their variance. By default they are normal.
    variance_slope : float, default 0
        A household's error variance is multiplied by ``exp(variance_slope * assets)``.
    area_variance_sd : float, default 0
        Each area's error variance is multiplied by a lognormal factor of mean 1, whose logarithm
        has this standard deviation.
    rng : int or Generator, optional

    Returns
    -------
    Country
        With ``census``, ``survey``, ``areas``, ``truth``, ``regions``, ``names`` and ``shapes``.
    """
    areas, households = check_count("areas", areas, 4), check_count("households", households)
    if households < model.LEAST_PER_AREA * areas:
        raise ValueError(
            f"households={households:,} is too few for {areas:,} areas, which need "
            f"{model.LEAST_PER_AREA} each. Ask for more households or fewer areas."
        )
    size = min(50 * areas, households // 5) if sample is None else check_count("sample", sample)
    if error_df is not None and not (isinstance(error_df, numbers.Real) and 2 < error_df < np.inf):
        raise ValueError(
            f"error_df={error_df!r} must be a finite number above 2, or None for normal errors."
        )
    if not (isinstance(variance_slope, numbers.Real) and np.isfinite(variance_slope)):
        raise ValueError(f"variance_slope={variance_slope!r} must be a finite number.")
    departures = model.Departures(
        check_positive("cluster_sd", cluster_sd, or_zero=True),
        error_df,
        variance_slope,
        check_positive("area_variance_sd", area_variance_sd, or_zero=True),
    )
    generator = np.random.default_rng(rng)
    geography = model.draw_geography(households, areas, generator)
    country = Country(geography, int(generator.integers(2**63)), size)
    country._departures = departures
    return country
