"""The three models on small data: ``python -m saemodels.demo``."""

import argparse
import importlib.util
from pathlib import Path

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


def main(arguments: list[str] | None = None) -> None:
    """Print the three fits, and write a report if matplotlib is installed."""
    parser = argparse.ArgumentParser(
        "python -m saemodels.demo", description="Run the three models."
    )
    parser.add_argument(
        "--report", type=Path, default="saemodels-demo.html", help="the file to write"
    )
    report = parser.parse_args(arguments).report
    estimates = milk()
    crops()
    update()
    if importlib.util.find_spec("matplotlib") is None:
        print("\nWith matplotlib installed (the plot extra), the demo also writes an HTML report.")
        return
    try:
        estimates.to_report(report, title="Spending on milk", max_cv=0.2)
    except OSError as error:
        parser.exit(1, f"\nThe report was not written: {error} Choose a place with --report.\n")
    print(f"\nWrote the report {report.resolve()}")


if __name__ == "__main__":
    main()
