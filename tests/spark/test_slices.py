"""A row reports once, and partitions draw their own noise."""

import os
from contextlib import ExitStack
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xxhash
from pyspark.sql import functions as F

from ldp_udfs import InputError, JobError, Protocol
from ldp_udfs.core.mechanism import Encoder, Randomiser, perturb
from ldp_udfs.core.projection import Projection
from ldp_udfs.core.randomness import Randomness, Slice
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.scan import Scan
from ldp_udfs.core.sketch import Kind
from ldp_udfs.engines.spark import feeds, tasks
from ldp_udfs.engines.spark.datasets import SparkDataset, bind
from ldp_udfs.engines.spark.session import settings
from ldp_udfs.engines.spark.shipping import PARTIALS, apply
from ldp_udfs.inputs.files import FileDataset
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.inputs.source import describe

ROWS = 20_000
KEY = Selection((("key", ("x",)),))
PILOT = Slice(12345, 0.3)
KIND = Kind(Protocol(4, 64, 1, 16, 5), 4)
CLEAR = Kind(Protocol(20, 2, 1, 65_536, 5), 20)


def scan_of(kind, stream):
    return Scan(Projection((0,)), Randomiser(Encoder(kind)), stream)


def keys_in(table):
    """The keys that a scan would perturb."""
    rows, feed = table._pinned or table._feed()

    def show(frames):
        for batch in feed.batches(frames):
            yield pd.DataFrame({"x": batch.keys[0]})

    return [row.x for row in rows.mapInPandas(show, "x long").collect()]


def assert_split(spark, table, monkeypatch):
    """The two slices hold each row once, whatever the parallelism of each scan."""
    few = {"spark.sql.files.maxPartitionBytes": "1g", "spark.sql.files.minPartitionNum": "1"}
    many = {"spark.sql.files.maxPartitionBytes": "40k", "spark.sql.shuffle.partitions": "5"}
    encoder, stream = Encoder(CLEAR), Randomness(1).stream()
    monkeypatch.setattr("ldp_udfs.engines.spark.pieces.slots_of", lambda spark: 1)
    with settings(spark, few):
        pilot, rest = table.split(scan_of(CLEAR, stream), PILOT, lambda done: None)
    monkeypatch.setattr("ldp_udfs.engines.spark.pieces.slots_of", lambda spark: 3)
    with settings(spark, many | {"spark.sql.execution.arrow.maxRecordsPerBatch": "777"}):
        main = keys_in(rest)
    assert len(set(main)) == len(main) == ROWS - pilot.reports
    assert pilot.reports == pytest.approx(0.3 * ROWS, abs=450)  # seven standard deviations
    # At this ε each report shows its key's symbol in one of two hash rows.
    others = np.setdiff1d(np.arange(ROWS), main)
    possible = perturb(encoder, Rows.of([others.repeat(40)]), stream.noise())
    assert np.isin(np.flatnonzero(pilot.counts()), possible).mean() > 0.995


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def folder(tmp_path):
    for name in ("parquet", "csv"):
        (tmp_path / name).mkdir()
    for index, keys in enumerate(np.array_split(np.arange(ROWS), 3)):
        rows = pd.DataFrame({"x": keys})
        rows.to_parquet(tmp_path / "parquet" / f"{index}.parquet", row_group_size=1000)
        rows.to_csv(tmp_path / "csv" / f"{index}.csv", index=False)
    return tmp_path


@pytest.mark.parametrize("how", ["checkpoint", "scratch", "row id"])
def test_rows_whose_order_changes_between_scans(spark, cleanup, tmp_path, monkeypatch, how):
    # Unlike rand(), this has no seed in the plan, so every scan has another order.
    fresh = F.expr("reflect('java.util.UUID', 'randomUUID')")
    frame = spark.range(0, ROWS, 1, 2).toDF("x").sortWithinPartitions(fresh)
    assert frame.take(20) != frame.take(20)
    selection = Selection(KEY.keys, row_id="x" if how == "row id" else None)
    scratch = str(tmp_path) if how == "scratch" else None
    if how == "row id":
        frame = spark.range(ROWS).toDF("x").repartition("x")
        monkeypatch.setattr(
            "ldp_udfs.engines.spark.table.pinner", lambda *_: pytest.fail("it pinned")
        )
    table = bind(spark, SparkDataset(frame, "t"), selection, cleanup, True, scratch)
    assert_split(spark, table, monkeypatch)
    cleanup.close()
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(("name", "direct"), [("parquet", True), ("parquet", False), ("csv", True)])
def test_files_when_the_parallelism_changes(spark, cleanup, folder, monkeypatch, name, direct):
    dataset = FileDataset(describe(str(folder / name), wanted=["x"]))
    monkeypatch.setattr("ldp_udfs.engines.spark.table.pinner", lambda *_: None)
    assert_split(spark, bind(spark, dataset, KEY, cleanup, direct), monkeypatch)


def test_the_rest_of_another_attempt_is_refused(spark, cleanup):
    table = bind(spark, SparkDataset(spark.range(100).toDF("x"), "t"), KEY, cleanup)
    scan = scan_of(KIND, Randomness().stream())
    one, other = (table.split(scan, PILOT, lambda done: None)[1] for _ in range(2))
    one._pinned = other._pinned[0], one._pinned[1]
    with pytest.raises(JobError, match="might report twice"):
        one.reduce(scan, None)


def test_the_driver_cannot_tell_how_many_tasks_had_rows(spark, cleanup):
    for keys in (1, 40):
        rows = spark.range(200).selectExpr(f"id % {keys} AS x").repartition(3, "x")
        table = bind(spark, SparkDataset(rows, "t"), KEY, cleanup)
        _, rest = table.split(scan_of(KIND, Randomness().stream()), PILOT, lambda done: None)
        assert len(rest._pinned[1].draws) == 3


def test_sparks_row_index_cuts_the_slices_that_state_files_depend_on(spark, cleanup, folder):
    def hashed(data, seed):
        return xxhash.xxh64(
            data if isinstance(data, bytes) else data.to_bytes(8, "little"), seed
        ).intdigest()

    file = folder / "parquet" / "0.parquet"
    table = bind(spark, FileDataset(describe(str(file))), KEY, cleanup, False)
    (path,) = {row[0] for row in table._frame.select("_metadata.file_path").collect()}
    named, salted = hashed(path.encode(), 42), hashed(PILOT.salt, 42)
    rows = range(len(pd.read_parquet(file)))
    inside = [row for row in rows if hashed(hashed(row, named), salted) >> 32 < PILOT.cut]
    assert sorted(keys_in(table.only(PILOT))) == inside


@pytest.mark.parametrize("direct", [True, False])
def test_a_file_that_changes_between_scans_stops_the_run(spark, cleanup, folder, direct):
    table = bind(spark, FileDataset(describe(str(folder / "parquet"))), KEY, cleanup, direct)
    pd.DataFrame({"x": [1]}).to_parquet(folder / "parquet" / "1.parquet")
    with pytest.raises(InputError, match=r"1\.parquet changed"):
        table.only(PILOT).reduce(scan_of(KIND, Randomness().stream()), None)


@pytest.mark.parametrize("seed", [None, 1])
def test_partitions_with_identical_data_draw_different_noise(spark, seed):
    rows = spark.range(0, 6000, 1, 6).select(F.lit(7).cast("long").alias("k0"))
    udf = partial(tasks.reduce, feeds.Columns(), scan_of(KIND, Randomness(seed).stream()))
    partials = [bytes(row.partial) for row in apply(udf, rows, PARTIALS).collect()]
    assert len(set(partials)) == len(partials) == 6
