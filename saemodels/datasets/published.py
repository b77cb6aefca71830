"""The published tables. NOTICE.txt has their credit and licence."""

from importlib import resources

import pandas as pd

_MILK = "Milk expenditure data of Arora and Lahiri (1997), as distributed with samplics."
_CROPS = "Iowa crop data of Battese, Harter and Fuller (1988), as distributed with samplics."


def _read(name: str, source: str) -> pd.DataFrame:
    with (resources.files("saemodels.datasets") / name).open("rb") as file:
        table = pd.read_csv(file)
    table.attrs["source"] = source
    return table


def load_milk() -> pd.DataFrame:
    """Household spending on fresh milk in 43 areas of the United States in 1989.

    The data are those of Arora and Lahiri (1997).

    Returns
    -------
    DataFrame
        ``area``, ``region`` (1 to 4), the sample size ``n``, the direct estimate ``spending``,
        its standard error ``se`` and its sampling ``variance``.
    """
    milk = _read("milk.csv", _MILK)
    milk.insert(0, "area", milk.pop("area"))
    milk["variance"] = milk["se"] ** 2
    return milk


def load_crops() -> pd.DataFrame:
    """Corn and soybeans in 37 sampled segments of 12 counties of Iowa.

    The data are those of Battese, Harter and Fuller (1988).

    Returns
    -------
    DataFrame
        ``county``, the hectares of ``corn`` and ``soybeans``, and the satellite pixels classed
        as each, ``corn_pixels`` and ``soybeans_pixels``.
    """
    return _read("crops.csv", _CROPS)


def load_crop_means() -> pd.DataFrame:
    """The population means that go with `load_crops`, for its 12 counties.

    Returns
    -------
    DataFrame
        ``county``, ``county_name``, the number of segments ``population``, and the means over
        all segments of ``corn_pixels`` and ``soybeans_pixels``.
    """
    return _read("crop_means.csv", _CROPS)
