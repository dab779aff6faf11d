"""How counts, reports and files are packed and written, where no public call shows it."""

from pathlib import Path

import numpy as np
import pytest

import ldp_udfs as ldp
from ldp_udfs import Protocol
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.tally import Tally
from ldp_udfs.engines.spark import writing
from ldp_udfs.engines.spark.writing import write_batch
from ldp_udfs.evaluation import datasets
from ldp_udfs.formats import batches

PROTOCOL = Protocol(8, 16, 1, 64, 7)
STORED = Path(__file__).parents[1] / "formats" / "version_1" / "auto.sketch"


def test_a_new_field_in_a_summary_leaves_old_files_readable(monkeypatch):
    expected = ldp.load(STORED)
    for kind in (ldp.Protocol, Kind):
        monkeypatch.setattr(kind, "summary", lambda x, old=kind.summary: old(x) | {"new": 1})
    assert ldp.load(STORED) == expected


@pytest.mark.parametrize("least", [-1, -128, -129, -(2**15) - 1, -(2**40)])
@pytest.mark.parametrize("most", [0, 127, 128, 2**31])
def test_a_tally_s_signed_counts_keep_their_values_as_bytes(least, most):
    tally = Tally(4)
    tally.add_counts(np.array([least, most, 0, 1]))
    assert Tally(4).add_bytes(tally.to_bytes()).counts().tolist() == [least, most, 0, 1]


@pytest.mark.parametrize("total", [1, 2, 5, 1000, 4097])
def test_the_shuffle_is_a_permutation(total):
    assert sorted(batches._shuffled(np.arange(total), total, [1, 2, 3])) == list(range(total))


def test_files_through_pyarrow(tmp_path, monkeypatch):
    monkeypatch.setattr("ldp_udfs.storage.stores.is_remote", lambda path: True)
    monkeypatch.setattr("ldp_udfs.storage.stores.running_session", lambda: None)
    table, _ = datasets.zipf(1.3, 20_000, 1000).frames()
    for _ in range(2):
        facts = ldp.perturb(table, "key", PROTOCOL, out=(tmp_path / "r").as_uri(), overwrite=True)
    assert facts == ldp.inspect((tmp_path / "r").as_uri())
    assert (facts["reports"], len(facts["batches"])) == (20_000, 1)
    assert [path.name for path in tmp_path.iterdir()] == ["r"]


@pytest.mark.parametrize("place", ["shared", "URI", pytest.param("apart", marks=pytest.mark.slow)])
def test_executors_write_the_files_that_the_driver_would(
    spark, remote, tmp_path, monkeypatch, caplog, place
):
    monkeypatch.setattr(batches, "REPORTS_PER_FILE", 4000)
    made, on_driver, real = [], [], batches.Batch.file
    monkeypatch.setattr(batches.Batch, "file", lambda *x: on_driver.append(x) or real(*x))
    monkeypatch.setattr(writing, "write_batch", lambda *x: made.append(x[1]) or write_batch(*x))
    if place == "apart":
        monkeypatch.setattr(writing, "_SIGN", "unseen")
    out = tmp_path / "r"
    found = ldp.perturb(
        spark.range(10_000), "id", PROTOCOL, out=remote(out) if place == "URI" else out
    )
    assert (found["reports"], len(on_driver)) == (10_000, 3 * (place == "apart"))
    assert ("so the driver does" in caplog.text) == (place == "apart")
    files = {x.name: x.read_bytes() for x in out.iterdir() if x.suffix != ".crc"}
    assert files == {name: real(made[0], index) for index, name in enumerate(made[0].names)}
