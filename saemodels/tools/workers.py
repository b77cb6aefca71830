"""The one driver of everything random or long: seeds, workers and the progress bar."""

import contextlib
import itertools
import numbers
import os
import secrets
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from saemodels.tools.arrays import Seed
from saemodels.tools.messages import silenced, silenced_categories
from saemodels.tools.options import check_count, check_limit, check_repeats

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_QUIET_SECONDS = 3


@dataclass(frozen=True)
class Run:
    """The settings of one random computation. ``rng=seed`` repeats it."""

    reps: int
    seed: int
    n_jobs: int = 1
    progress: bool | None = None

    @classmethod
    def from_options(cls, reps: int, rng: Seed, n_jobs: int, progress: bool | None) -> "Run":
        """Check the user's options."""
        if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
            raise ValueError(f"n_jobs={n_jobs!r} must be a number of workers, or -1 for all cores.")
        if rng is None:
            seed = secrets.randbits(48)
        elif isinstance(rng, numbers.Number):
            seed = check_count("rng", rng, least=0)
        else:
            seed = int(np.random.default_rng(rng).integers(2**48))
        return cls(check_repeats("reps", reps, least=2), seed, int(n_jobs), progress)

    def stream(self, *key: int) -> np.random.Generator:
        """The random stream of one block or area, whichever worker takes it."""
        return np.random.Generator(
            np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key))
        )

    def blocks(self, size: int) -> list[tuple[int, int]]:
        """The replicates in blocks of at most ``size``, as (block number, replicates)."""
        starts = range(0, self.reps, size)
        return [(number, min(size, self.reps - start)) for number, start in enumerate(starts)]

    def check_memory(self, values_per_replicate: int) -> None:
        """Refuse to hold more replicates than the limit allows."""
        megabytes = 8 * self.reps * values_per_replicate / 1e6
        check_limit(
            "replicate_megabytes",
            megabytes,
            f"Holding {self.reps:,} replicates needs {megabytes:,.0f} MB",
            "Ask for fewer reps, areas or indicators",
        )

    def check_tails(self, alpha: float, caution: Callable[[str], None]) -> None:
        """Say so if there are too few replicates for an interval of this level."""
        needed = int(np.ceil(2 / alpha - 1 - 1e-9))
        if self.reps < needed:
            caution(
                f"{self.reps} replicates cannot reach the tails of a {100 * (1 - alpha):g}% "
                f"interval, so it is too short. Use reps={needed} at the very least."
            )

    def map(
        self,
        work: Callable[[Task], Outcome],
        tasks: Iterable[Task],
        label: str = "bootstrap",
        prefer: str = "threads",
        ahead: int = 16,
    ) -> Iterator[Outcome]:
        """Yield ``work(task)`` in the tasks' order.

        ``prefer`` is "threads" for array code and "processes" for Python loops. An enclosing
        ``joblib.parallel_config`` overrides it. Each worker is given ``ahead`` tasks at a time.
        """
        alone = self.n_jobs == 1
        outcomes = map(work, tasks) if alone else self._parallel(work, tasks, prefer, ahead)
        total = len(tasks) if isinstance(tasks, Sized) else None
        if self.progress is False or (total == 1 and not self.progress):
            return outcomes
        from tqdm import tqdm

        delay = 0 if self.progress else _QUIET_SECONDS
        return iter(tqdm(outcomes, label, total, leave=bool(self.progress), delay=delay))

    def _parallel(
        self, work: Callable[[Task], Outcome], tasks: Iterable[Task], prefer: str, ahead: int
    ) -> Iterator[Outcome]:
        import joblib

        with joblib.parallel_config() as config:
            chosen = any(isinstance(config.get(key), str) for key in ("prefer", "require"))
        hint = {} if chosen else {"prefer": prefer}
        backend = joblib.parallel.get_active_backend(**hint)[0]
        # This backend alone pickles with the standard library, which takes no lambda or closure.
        plain = isinstance(backend, joblib.parallel.MultiprocessingBackend)
        parent, quiet = os.getpid() if plain else None, silenced_categories()
        jobs = (_Job(work, task, quiet, parent) for task in tasks)
        if type(backend) is joblib.parallel.ThreadingBackend:
            yield from _on_threads(jobs, backend.effective_n_jobs(self.n_jobs), ahead)
            return
        # Dask tells tasks apart by their arguments, so there the job must be one.
        call = joblib.delayed(_Job.__call__)
        calls = (joblib.delayed(_portable(job))() if plain else call(job) for job in jobs)
        # Rounds bound the outcomes held at once, and suit backends that cannot stream them.
        with joblib.Parallel(self.n_jobs, **hint) as parallel:
            round_size = ahead * joblib.effective_n_jobs(self.n_jobs)
            while batch := list(itertools.islice(calls, round_size)):
                yield from parallel(batch)


def _on_threads(jobs: Iterable["_Job"], workers: int, ahead: int) -> Iterator[Any]:
    """Outcomes in order. Unlike joblib's rounds, this keeps workers busy while they are used."""
    pool, due = ThreadPoolExecutor(workers), deque[Future[Any]]()
    try:
        for job in jobs:
            due.append(pool.submit(job))
            if len(due) >= ahead * workers:
                yield due.popleft().result()
        while due:
            yield due.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def usable_cores() -> int:
    """The cores that this process may use, within a container's quota too."""
    import joblib

    return int(joblib.cpu_count())


def _portable(value: object) -> Any:
    """A wrapper that the standard pickle takes, and that arrives as the value itself."""
    import joblib

    return joblib.wrap_non_picklable_objects(value, keep_wrapper=False)


@dataclass(frozen=True)
class _Job:
    """One task for a worker, with the warnings that its caller has silenced.

    ``parent`` is the caller's process, if the outcome must be made portable to get back to it.
    """

    work: Callable[[Any], Any]
    task: Any
    quiet: tuple[type[Warning], ...]
    parent: int | None

    def __call__(self) -> Any:
        with silenced(*self.quiet) if self.quiet else contextlib.nullcontext():
            outcome = self.work(self.task)
        return outcome if self.parent in (None, os.getpid()) else _portable(outcome)
