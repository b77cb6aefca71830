"""Two small published data sets, and a generated country with known truth."""

from saemodels.datasets.country import Country, make_country
from saemodels.datasets.published import load_crop_means, load_crops, load_milk

__all__ = ["Country", "load_crop_means", "load_crops", "load_milk", "make_country"]
