"""The three models on small data, and an atlas: ``python -m saemodels.demo``."""

import argparse
import importlib.util
from pathlib import Path
from typing import Any

import saemodels as sae


def _heading(text: str) -> None:
    print(f"\n\n{text}\n{'#' * len(text)}\n")


def milk() -> sae.AreaEstimates:
    """An area-level model: spending on milk in 43 areas."""
    results = sae.FayHerriot.from_formula(
        "spending ~ C(region)", sae.datasets.load_milk(), sampling_var="variance", area="area"
    ).fit(method="reml")
    estimates = results.get_prediction(interval="bootstrap", reps=2000, rng=1)
    _heading("1. Fay-Herriot: spending on milk")
    print(results.summary(), estimates.summary(), sep="\n\n")
    return estimates


def crops() -> None:
    """A unit-level model: hectares of corn in 12 Iowa counties, from satellite pixels."""
    results = sae.NestedErrorEBP.from_formula(
        "corn ~ corn_pixels + soybeans_pixels",
        sae.datasets.load_crops(),
        area="county",
        population_means=sae.datasets.load_crop_means(),
        size="population",
    ).fit(method="reml")
    _heading("2. Nested error model: corn in Iowa")
    print(results.summary(), results.get_prediction().summary(), sep="\n\n")


def update() -> None:
    """A census table of a synthetic country, brought six years forward."""
    country = sae.datasets.make_country(households=20_000, areas=12, sample=2_400, rng=1)
    later = country.after(6)
    results = sae.SPREEModel.from_formula(
        "~ area + status",
        country.population,
        survey=later.survey,
        weights="weight",
        clusters="cluster",
        row_margins=later.areas["households"],
        structure="gspree",
    ).fit(method="ml")
    estimates = results.get_prediction(proportions=True, interval="bootstrap", rng=1)
    _heading("3. SPREE: poverty in a synthetic country, six years after its census")
    print(results.summary(), estimates.summary(), sep="\n\n")


def atlas(path: Path) -> None:
    """A poverty atlas of a synthetic country, which has a map if geopandas is installed."""
    country = sae.datasets.make_country(households=60_000, areas=150, rng=1)
    results = sae.NestedErrorEBP.from_formula(
        "income ~ age + schooling + assets + members + zone + employment + dwelling",
        country.survey,
        area="area",
        population=country.census,
        transform="log",
    ).fit()
    options: dict[str, Any] = {
        "indicators": ["headcount", "poverty_gap", "mean"],
        "poverty_line": "poverty_line",
        "reps": 100,
        "rng": 1,
    }
    mapped = importlib.util.find_spec("geopandas") is not None
    results.get_prediction(**options).to_atlas(
        path,
        country.shapes if mapped else None,
        names=country.names,
        title="Poverty in a synthetic country",
        labels={"headcount": "Households in poverty", "mean": "Income per person"},
        national=results.get_prediction(by="all", **options),
        notes="Rates, means and populations are of households.",
    )
    if not mapped:
        print("With geopandas installed (the maps extra), the atlas also has a map.")
    print(f"Wrote the atlas {path.resolve()}")


def main(arguments: list[str] | None = None) -> None:
    """Print the three fits, and write a report, if matplotlib is installed, and an atlas."""
    parser = argparse.ArgumentParser(
        "python -m saemodels.demo", description="Run the three models, and write an atlas."
    )
    parser.add_argument(
        "--report", type=Path, default="saemodels-demo.html", help="the report to write"
    )
    parser.add_argument(
        "--atlas", type=Path, help="the atlas to write, by default beside the report"
    )
    paths = parser.parse_args(arguments)
    estimates = milk()
    crops()
    update()
    _heading("4. Files to open in a browser")
    try:
        if importlib.util.find_spec("matplotlib") is None:
            print(
                "With matplotlib installed (the plot extra), the demo also writes an HTML report."
            )
        else:
            estimates.to_report(paths.report, title="Spending on milk", max_cv=0.2)
            print(f"Wrote the report {paths.report.resolve()}")
        atlas(paths.atlas or paths.report.with_name("saemodels-demo-atlas.html"))
    except OSError as error:
        parser.exit(
            1, f"\nA file was not written: {error} Choose places with --report and --atlas.\n"
        )


if __name__ == "__main__":
    main()
