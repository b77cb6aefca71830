"""Censuses in pieces, and work that is shared out, lost or interrupted."""

import _thread
import os
import signal
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from saemodels.census import scan, store
from saemodels.unit import census_pass
from saemodels.unit.inputs import population as reading
from tests.unit.data import fit, frame, tables

REQUEST = {"poverty_line": "line", "population_weights": "members"}


@pytest.fixture
def small_tasks(monkeypatch):
    monkeypatch.setattr(census_pass, "TASK_VALUES", 30_000)


@pytest.fixture
def shuffled(monkeypatch):
    """A census that is read in many pieces, most of which go to disk."""
    monkeypatch.setattr(reading, "PIECE_VALUES", 2500)
    monkeypatch.setattr(store, "MEMORY_BYTES", 20_000)
    return tables()[1].sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def expected():
    res = fit(unit_id="id")
    return {by: frame(res, by=by, **REQUEST) for by in (None, "kind")}


def check(census, expected):
    res = fit(census=census, unit_id="id")
    for by, table in expected.items():
        assert_frame_equal(frame(res, by=by, **REQUEST), table, rtol=1e-9)


def test_a_frame_in_pieces(shuffled, expected):
    check(shuffled, expected)


@pytest.mark.parametrize(
    "options", [{"row_group_size": 100}, {"partition_cols": ["region", "area"]}]
)
def test_parquet(shuffled, expected, tmp_path, options):
    pytest.importorskip("pyarrow")
    shuffled.to_parquet(tmp_path / "census", **options)
    check(tmp_path / "census", expected)


def test_dask(shuffled, expected):
    frames = pytest.importorskip("dask.dataframe")
    padded = shuffled.reindex(range(len(shuffled) + 2))
    check(frames.from_pandas(padded, npartitions=3), expected)


def test_only_wholly_empty_rows_of_a_file_are_skipped(tmp_path):
    pytest.importorskip("pyarrow")
    census, path = tables()[1], tmp_path / "census.parquet"
    census = census.reindex(range(len(census) + 2))
    census.to_parquet(path)
    assert_frame_equal(fit(census=str(path)).predict(), fit().predict())
    census.assign(members=1).to_parquet(path)
    with pytest.raises(ValueError, match="'area' of the census is missing"):
        fit(census=path)
    census.to_csv(path)
    with pytest.raises(ValueError, match="not a Parquet file"):
        fit(census=path)


def test_one_seed_gives_one_result_on_threads(small_tasks):
    res = fit(unit_id="id", transform="box-cox")
    options = {"reps": 60, "interval": "bootstrap", **REQUEST}
    assert_frame_equal(frame(res, n_jobs=2, **options), frame(res, **options), check_exact=True)


def test_a_large_area_is_split_by_replicates(small_tasks):
    assert len(census_pass._spans(np.array([10, 5000, 10]), 200, 13)) > 3
    res = fit()
    split = frame(res, by="region", reps=300, indicators=["mean", "median"])
    assert split.mspe.xs("mean", level=1).to_numpy() == pytest.approx(
        res.mspe(by="region", reps=2000, rng=2)["mean"], rel=0.35
    )


def test_a_cluster_gives_the_same_numbers_and_survives_a_killed_worker(
    small_tasks, tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    frames = pytest.importorskip("dask.dataframe")
    driver, mark = os.getpid(), tmp_path / "killed"

    def fatal(values, weights):
        if os.getpid() != driver and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return values.max()

    def read_part(path):
        assert os.getpid() != driver
        if path.stem == "2" and not lost.exists():
            lost.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return pd.read_pickle(path)

    def merged(merge, summary, add=scan.Merge.add):
        arrived.append(summary)
        add(merge, summary)

    res, rows, arrived = fit(), tables()[1], []
    lost, paths = tmp_path / "lost", [tmp_path / f"{part}.pickle" for part in range(4)]
    for part, path in enumerate(paths):
        rows[part::4].to_pickle(path)
    census = frames.from_map(read_part, paths, meta=rows[:0])
    exact = {"indicators": ["mean", "headcount"], "reps": 20}
    options = {"indicators": ["headcount", "gini", fatal], "reps": 20}
    alone = frame(res, **options)
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert_frame_equal(frame(res, n_jobs=-1, **options), alone, check_exact=True)
        assert mark.exists()
        with monkeypatch.context() as patch:
            patch.setattr(scan.Merge, "add", merged)
            remote = fit(census=census)
            from_sums = frame(remote, n_jobs=-1, **exact)
        assert_frame_equal(frame(res, census, n_jobs=-1, **options), alone)
    assert lost.exists()
    assert_frame_equal(from_sums, frame(res, **exact))
    assert len(arrived) == 2 * len(paths)
    assert all(summary.table is None and not len(summary.observed) for summary in arrived)


@pytest.fixture
def interruptible():
    """A job in the background starts with Ctrl-C ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_the_work_and_leaves_the_results_usable(small_tasks, monkeypatch, n_jobs):
    res, started, run_task = fit(), [], census_pass.RowTask.__call__
    before = frame(res)

    def counted(task):
        started.append(threading.current_thread())
        if len(started) == 5:
            _thread.interrupt_main()
            time.sleep(0.05)
        return run_task(task)

    with monkeypatch.context() as patch:
        patch.setattr(census_pass.RowTask, "__call__", counted)
        with pytest.raises(KeyboardInterrupt):
            frame(res, reps=2000, n_jobs=n_jobs)
        for worker in set(started) - {threading.main_thread()}:
            worker.join()
    # The whole run has about 1,500 tasks.
    assert len(started) < 40
    assert_frame_equal(frame(res), before)
