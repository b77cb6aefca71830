"""The cost of an MSPE by the census's size: ``python -m tests.benchmarks.unit_scale [part ...]``.

The parts are large_areas, replicates, cores and country. The last writes 3 GB under TMPDIR, and
runs only if it is named. Times run from the formula to the table.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import saemodels as sae
from tests.benchmarks.harness import draw_seconds, peak_megabytes, report, seconds
from tests.benchmarks.unit import FORMULA, REPS, units

CLUSTER, TAKEN, PIECE = 100, 10, 10**6
CORE_ROUNDS = 7
#: A call is the model's options and the prediction's.
PLAIN, DEFAULT = ({}, {"misfit": "ignore"}), ({}, {})
RICHER = {"clusters": "cluster", "link_clusters": True, "errors": "empirical"}
RECOMMENDED = RICHER, {"misfit": "correct"}
SIMULATED = {"indicators": ["gini", "median"]}


def country(areas, size, sampled=None):
    """The survey, and the census in shuffled pieces.

    A cluster has 100 households, or half of a smaller area. The survey takes 10 households in each
    of 5 clusters of an area, or 5 in each of 2, in all areas or in the first ``sampled``.
    """
    rng, clusters = np.random.default_rng(1), max(size // CLUSTER, 2)
    effects = rng.normal(0, 0.15, areas).repeat(clusters) + rng.normal(0, 0.1, areas * clusters)

    def households(cluster):
        frame = units(cluster, effects, rng).assign(area=cluster // clusters, cluster=cluster)
        members = rng.integers(1, 9, len(frame))
        return frame.assign(members=members, line=rng.uniform(240, 360, len(frame)))

    chosen, taken = (5, TAKEN) if clusters >= 5 else (2, TAKEN // 2)
    visited = np.add.outer(clusters * np.arange(sampled or areas), np.arange(chosen))
    census = (
        households(rng.integers(len(effects), size=min(PIECE, areas * size - start)))
        for start in range(0, areas * size, PIECE)
    )
    return households(visited.repeat(taken)), (piece.drop(columns="income") for piece in census)


def in_memory(areas, size, sampled=None):
    survey, pieces = country(areas, size, sampled)
    return survey, pd.concat(pieces, ignore_index=True)


def job(survey, census, call, transform="log", **request):
    options = {"area": "area", "population": census, "transform": transform, **call[0]}
    request = {"poverty_line": 300, "reps": REPS, "rng": 1, "progress": False} | call[1] | request
    return sae.NestedErrorEBP(FORMULA, survey, **options).fit().get_prediction(**request)


def each_call(what, data, per, target, **request):
    """Print a row of draws. The recommended call may take twice the target."""
    draw = draw_seconds()
    plain, default, recommended = (
        seconds(lambda call=call: job(*data, call, **request), 2) / draw / per
        for call in (PLAIN, DEFAULT, RECOMMENDED)
    )
    figures = [(plain, target), (default, target), (recommended, 2 * target)]
    cells = " | ".join(f"{x:.3g}{' (missed)' if x > most else ''}" for x, most in figures)
    print(f"| {what} | {target} | {cells} | {recommended / default:.1f} |", flush=True)
    return plain * per * draw


def large_areas():
    data, what = in_memory(200, 30_000), "Mean, headcount and gap, 200 areas of 30,000"
    usual = each_call(what, data, len(data[1]), 50)
    many = seconds(lambda: job(*data, PLAIN, reps=1000), 2)
    report("The plain call with 1,000 replicates", many / usual, "times that with 200", at_most=1.5)


def replicate_rows():
    usual, small = in_memory(100, 1000), in_memory(2000, 50, sampled=500)
    weighted = SIMULATED | {"population_weights": "members"}
    return [
        ("Gini and median, 100 areas of 1,000", usual, 8, SIMULATED),
        ("Gini and median with `population_weights`", usual, 12, weighted),
        ("Mean, headcount and gap, 2,000 areas of 50", small, 3, {}),
        (
            "100 areas of 1,000, each household with its own line",
            usual,
            4,
            {"poverty_line": "line"},
        ),
        ("100 areas of 1,000, Box-Cox re-estimated", usual, 4, {"transform": "box-cox"}),
    ]


def replicates():
    for what, data, target, request in replicate_rows():
        each_call(what, data, len(data[1]) * REPS, target, **request)


def write(folder, areas):
    survey, pieces = country(areas, 30_000)
    survey.to_parquet(folder / "survey.parquet")
    (folder / "census").mkdir()
    for number, piece in enumerate(pieces):
        piece = piece.drop(columns=["members", "line"])
        piece.to_parquet(folder / f"census/{number}.parquet", use_dictionary=["d1", "d2", "d3"])


def cores():
    """Two separate processes, which share nothing but the machine, show the most that it allows."""
    first, second = sorted(os.sched_getaffinity(0))[:2]
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(2, spawn) as pool:
        write(folder := Path(name), 200)
        for what, call in (("plain", PLAIN), ("recommended", RECOMMENDED)):
            timed = partial(on_cores, folder, call)
            # The three take turns, since a shared machine's speed drifts.
            rounds = [
                (timed([first]), timed([first, second]), max(pool.map(timed, [[first], [second]])))
                for _ in range(CORE_ROUNDS)
            ]
            one, two, apart = np.array(rounds).T
            what = f"Two cores against one, 6 million units from Parquet, {what} call"
            report(what, np.median(one / two), "times", at_least=1.6)
            report("Two separate processes against one", np.median(2 * one / apart), "times")


def on_cores(folder, call, chosen):
    """The constructor takes no n_jobs, so the process itself is held to these cores."""
    data = pd.read_parquet(folder / "survey.parquet"), folder / "census"
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, chosen)
    try:
        return seconds(lambda: job(*data, call, n_jobs=len(chosen)), 2, time.perf_counter)
    finally:
        os.sched_setaffinity(0, allowed)


def written_bytes():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def from_parquet(folder, what, call, target):
    survey, draw = pd.read_parquet(folder / "survey.parquet"), draw_seconds()
    start, written = time.process_time(), written_bytes()
    job(survey, folder / "census", call)
    spent, written = time.process_time() - start, written_bytes() - written
    what, unit = f"100 million units from Parquet, {what} call", f"draws a unit ({spent:.0f} s)"
    report(what, spent / draw / 1e8, unit, at_most=target)
    report("What it writes to disk", written / 1e6, "MB")


def whole_country():
    with tempfile.TemporaryDirectory() as name:
        write(Path(name), 3334)
        for *call, megabytes in (
            ("plain", PLAIN, 50, 1500),
            ("recommended", RECOMMENDED, 100, 3000),
        ):
            peak = peak_megabytes(from_parquet, Path(name), *call)
            report("Its peak memory", peak, "MB", at_most=megabytes)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (large_areas, replicates, cores)}
    for name in sys.argv[1:] or parts:
        (parts | {"country": whole_country})[name]()
