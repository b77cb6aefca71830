"""Timing, memory and reporting for the benchmarks."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np


def seconds(work, repeat=5, clock=time.process_time):
    """The least time of several runs: CPU time, unless another clock is given."""
    times = []
    for _ in range(repeat):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def draw_seconds():
    """The yardstick: the time per value of filling 50,000 standard normals."""
    rng, out = np.random.default_rng(0), np.empty(50_000)
    return seconds(lambda: [rng.standard_normal(out=out) for _ in range(20)], 10) / 1e6


def _run_and_read_peak(work, args):
    work(*args)
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def peak_megabytes(work, *args):
    """Peak resident memory of a fresh process, imports included, that calls ``work(*args)``."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_and_read_peak, work, args).result()


def report(what, measured, unit, *, at_most=None, at_least=None):
    """Print one row of the Markdown table in docs/performance.md."""
    target = ""
    if at_most is not None:
        target = f"at most {at_most:,g}" + (" (missed)" if measured > at_most else "")
    if at_least is not None:
        target = f"at least {at_least:,g}" + (" (missed)" if measured < at_least else "")
    figure = f"{measured:,.0f}" if measured >= 100 else f"{measured:.3g}"
    print(f"| {what} | {figure} {unit} | {target} |", flush=True)
