"""Counting first on Spark: the JVM's counts, one scan, and sessions that refuse things."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

import ldp_udfs as ldp
from ldp_udfs.core.errors import JobError
from ldp_udfs.core.projection import CellHash, Projection
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.tally import Tally
from ldp_udfs.engines.spark import dense, feeds, shipping, tasks
from ldp_udfs.engines.spark.pieces import PieceTable
from tests.counting import QUESTIONS

ROWS = 60_000
TRUTH = 6 * (ROWS // 6) ** 2


def keyed(spark, partitions=3):
    return spark.range(0, ROWS, 1, partitions).selectExpr("id % 6 AS key")


@pytest.fixture
def counted(monkeypatch):
    """The rows, projection and vectors of each count in the JVM."""
    calls, real = [], dense.vectors

    def spy(rows, projection, spread):
        found = real(rows, projection, spread)
        if projection.size > 2:  # and not just a count of the rows
            calls.append((rows, projection, *found))
        return found

    monkeypatch.setattr(dense, "vectors", spy)
    return calls


@pytest.mark.parametrize(
    "name", [x if x == "star" else pytest.param(x, marks=pytest.mark.slow) for x in QUESTIONS]
)
def test_the_jvm_counts_as_numpy_does(spark, counted, name):
    query, tables, options = QUESTIONS[name]
    sizes = tuple(len(x) for name, x in tables.items() if name not in options["public_tables"])
    found = ldp.sql(query, tables, 8, engine="spark", **options)
    # A table with both a private partner and public weights has too many places for the JVM.
    assert (found.rows[: len(sizes)], len(counted)) == (sizes, 2 if name == "pair" else 1)
    for rows, projection, vectors, feed in counted:
        keys = tuple(np.array(rows.collect(), np.int64).T.copy())
        found = next(feed.batches([vectors.toPandas()]))
        expected = np.unique(projection.places(Rows.of(keys)), return_counts=True)
        np.testing.assert_array_equal((found.places, found.counts), expected)


@pytest.mark.parametrize("noise", ["rows", pytest.param("holder", marks=pytest.mark.slow)])
def test_each_table_is_scanned_once(spark, counted, noise):
    """The estimate's tolerance is over ten standard errors."""
    seen = spark.sparkContext.accumulator(0)

    def watch(frames):
        for rows in frames:
            seen.add(len(rows))
            yield rows

    tables = [keyed(spark).mapInPandas(watch, "key long") for _ in "ab"]
    pinned = spark.sparkContext._jsc.getPersistentRDDs().size()
    found = ldp.join_size(*tables, "key", 8, noise=noise)
    assert spark.sparkContext._jsc.getPersistentRDDs().size() <= pinned
    assert (seen.value, len(counted)) == (2 * ROWS, 2 if noise == "rows" else 0)
    assert found.estimate == pytest.approx(TRUTH, rel=0.2)


def test_files_are_decoded_once(spark, tmp_path, monkeypatch):
    for name in "ab":
        pd.DataFrame({"key": np.arange(ROWS) % 6}).to_parquet(tmp_path / name)
    scans, real = [], PieceTable._feed
    monkeypatch.setattr(PieceTable, "_feed", lambda *x: scans.append(x) or real(*x))
    found = ldp.join_size(tmp_path / "a", tmp_path / "b", "key", 8, engine="spark")
    assert (found.routes, found.rows, len(scans)) == (("direct path",) * 2, (ROWS, ROWS), 2)
    assert found.estimate == pytest.approx(TRUTH, rel=0.2)


@pytest.mark.parametrize(("leaves", "rdds"), [(2, True), (7, True), (7, False)])
def test_the_driver_gets_no_partial_sketch_but_the_sum(spark, monkeypatch, leaves, rdds):
    monkeypatch.setattr(shipping, "_fan_in", lambda size: 2)
    if not rdds:
        monkeypatch.setattr(shipping, "rdd_context", lambda spark: None)
    rows, arrived, real = spark.range(0, leaves, 1, leaves), [], Tally.add_bytes
    monkeypatch.setattr(Tally, "add_bytes", lambda x, data: arrived.append(data) or real(x, data))
    partial = tasks.packed(real(Tally(3), b"u1\0\1\2"))
    partials = rows.select(F.col("id").alias("node"), F.lit(partial).alias("partial"))
    assert shipping.merge(partials, 3).counts().tolist() == [0, leaves, 2 * leaves]
    assert arrived == [b"u1" + bytes([0, leaves, 2 * leaves])]


@pytest.mark.slow
def test_a_seeded_run_repeats_when_the_counts_are_spread_over_tasks(spark):
    rows = spark.range(0, 5 << 20, 1, 2).selectExpr("id % 1000 AS key")
    found = {ldp.join_size(rows, keyed(spark), "key", 4, seed=1).estimate for _ in range(3)}
    assert len(found) == 1


def test_a_session_that_refuses_pinning_and_settings_runs_without_a_pilot(
    spark, counted, monkeypatch, caplog
):
    def refuse(*_):
        raise RuntimeError("[CONFIG_NOT_AVAILABLE]")

    monkeypatch.setattr("ldp_udfs.engines.spark.table.pinner", lambda *_: None)
    monkeypatch.setattr(type(spark.conf), "set", refuse)
    found = ldp.join_size(keyed(spark), keyed(spark), "key", 8)
    assert (found.rows, len(counted)) == ((ROWS, ROWS), 2)
    assert found.estimate == pytest.approx(TRUTH, rel=0.2)
    assert "without a pilot" in caplog.text
    with pytest.raises(ldp.InputError, match="cannot pin rows"):
        ldp.join_size(keyed(spark), keyed(spark), "key", 8, method="folded")


@pytest.mark.slow
def test_where_the_jvm_cannot_count_the_rows_go_to_python(spark, counted, monkeypatch):
    monkeypatch.setattr(dense, "_WORKS", {})
    monkeypatch.setattr(dense, "_IDENTITY", 1)
    found = ldp.join_size(keyed(spark), keyed(spark), "key", 8)
    assert (found.rows, counted) == ((ROWS, ROWS), [])
    assert found.estimate == pytest.approx(TRUTH, rel=0.2)


def test_a_vector_under_another_hash_is_refused(spark):
    other = F.expr("count_min_sketch(id, 0.45D, 0.25D, 1)")
    with pytest.raises(JobError, match="not laid out"):
        feeds.dense_counts(spark.range(5).agg(other).collect()[0][0], 5)


@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.parametrize(("bytes_a_place", "most"), [(100, 2**23 + 100), (1000, 2**18)])
def test_counts_travel_in_slices_unless_each_core_has_the_memory(
    spark, monkeypatch, spread, bytes_a_place, most
):
    """The session has about 200 MB for each core."""
    monkeypatch.setattr(dense, "_BYTES_A_PLACE", bytes_a_place)
    projection = Projection((0,), cells=(CellHash(0, 1, 2**20),))
    vectors, feed = dense.vectors(keyed(spark, 200).toDF("k0"), projection, spread)
    vectors = vectors.toPandas()
    assert most / 4 < vectors["counts"].map(len).max() < most
    assert next(feed.batches([vectors])).counts.tolist() == [ROWS // 6] * 6
