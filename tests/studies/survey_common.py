"""What the survey studies share."""

#: The design of the surveys of `make_country`, for estimates over people.
DESIGN = {
    "weights": "person_weight",
    "strata": "stratum",
    "clusters": "cluster",
    "fpc": ["stratum_clusters", "cluster_households"],
}


def markdown(title, table):
    """Print a table: percentages with one decimal, other figures with two."""
    header = [*table.index.names, *table.columns]
    digits = [1 if name.endswith(" %") else 2 for name in table.columns]
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for label, *values in table.itertuples():
        cells = list(map(str, label if isinstance(label, tuple) else [label]))
        cells += [f"{v:.{d}f}" if v == v else "" for v, d in zip(values, digits, strict=True)]
        print(f"| {' | '.join(cells)} |", flush=True)
