"""Work on the pieces of a census, wherever it is done."""

import threading

import numpy as np
import pandas as pd
import pytest

from saemodels.census.sources import read_source
from saemodels.intake.labels import find_labels
from saemodels.tools.workers import Run

CENSUS = pd.DataFrame({"id": np.arange(1000.0), "x": 1.0})


def seen(source, n_jobs):
    run = Run(2, 0, n_jobs, progress=False)
    return list(source.map(lambda piece: piece["id"].tolist(), ["id"], 150, run))


def check(census):
    source = read_source(census)
    pieces = [piece["id"].tolist() for piece in source.pieces(["id"], 150)]
    assert seen(source, 1) == seen(source, 2) == pieces
    assert np.concatenate(pieces).tolist() == CENSUS["id"].tolist()
    return source


def test_pieces_do_not_depend_on_the_workers(tmp_path):
    check(CENSUS)
    for at, (start, stop) in enumerate([(0, 10), (10, 30), (30, 600), (600, 1000)]):
        CENSUS[start:stop].to_csv(tmp_path / f"{at}.csv", index=False)
    assert len(seen(check(tmp_path), 2)[0]) == 30


def test_a_large_parquet_file_splits_by_row_groups(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr("saemodels.census.sources.parquet._ROWS_TOGETHER", 300)
    CENSUS.rename_axis("row").to_parquet(tmp_path / "census.parquet", row_group_size=100)
    parts = check(tmp_path).partitions(["row"])
    assert [part.size() for part in parts] == [300, 300, 300, 100]
    last = next(parts[-1].pieces(150))
    assert last["row"].iloc[0] == 900
    assert last.index[0] == ("census.parquet", "row", 901)


def test_dask_works_where_its_partitions_are():
    frames = pytest.importorskip("dask.dataframe")
    gapped = CENSUS.set_axis(2 * CENSUS.index).reindex(range(2000))
    for census in (CENSUS, gapped):
        source = check(frames.from_pandas(census, npartitions=20))
        threads = source.map(lambda _: threading.get_ident(), ["id"], 150, Run(2, 0))
        assert threading.get_ident() not in set(threads)


@pytest.mark.parametrize(
    ("labels", "reference", "expected"),
    [
        ([7, 8, 9], ["009", "a", " 7.0"], [2, -1, 0]),
        ([7], ["a"], [-1]),
        (["007", "0", "x"], [0, 7], [1, 0, -1]),
        (["AB-1", "Pena", b"c "], ["Peña", "ab-1", "C"], [1, -1, 2]),
    ],
)
def test_identifiers_are_found_as_other_labels_are(labels, reference, expected):
    assert find_labels(pd.Index(labels), pd.Index(reference)).tolist() == expected
