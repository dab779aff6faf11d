"""What the general path asks of Spark, and what it leaves alone."""

from contextlib import ExitStack

import pandas as pd
import pytest
from pyspark.sql import functions as F

import ldp_udfs as ldp
from ldp_udfs.engines.spark import lineage
from ldp_udfs.engines.spark.datasets import bind
from ldp_udfs.engines.spark.session import BATCH_BYTES, BATCH_ROWS, settings
from ldp_udfs.engines.spark.shipping import merge
from ldp_udfs.inputs.files import FileDataset
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.inputs.source import describe
from ldp_udfs.storage.paths import escaped_uri

PROTOCOL = ldp.Protocol(4, 16, 1, 16, 1)


@pytest.fixture
def stored(spark, tmp_path):
    path = tmp_path / "Python InPandas.parquet"
    pd.DataFrame({"id": range(1000)}).to_parquet(path)
    return spark.read.parquet(str(path))


def test_a_scan_of_all_rows_reads_the_key_and_no_metadata(spark, stored):
    with ExitStack() as cleanup:
        dataset = FileDataset(describe(stored.inputFiles()[0].replace("%20", " ")))
        table = bind(spark, dataset, Selection((("key", ("id",)),)), cleanup, direct=False)
        rows, _ = table._feed()
    assert table.positions
    scan = rows._jdf.queryExecution().executedPlan().collectLeaves().head()
    assert scan.output().size() == 1


def test_batches_are_large_during_a_scan_and_as_before_after(spark, stored, monkeypatch):
    def now():
        return spark.conf.get(BATCH_ROWS, None), spark.conf.get(BATCH_BYTES, None)

    seen = []
    monkeypatch.setattr(
        "ldp_udfs.engines.spark.table.merge", lambda *x: seen.append(now()) or merge(*x)
    )
    with settings(spark, {BATCH_ROWS: "77"}):
        assert ldp.sketch(stored, "id", PROTOCOL).reports == 1000
        assert now() == ("77", None)
    with settings(spark, {BATCH_BYTES: "1000000"}):
        ldp.sketch(stored, "id", PROTOCOL)
    assert seen == [("262144", "2147483647"), ("262144", "1000000")]


@pytest.mark.parametrize("pinned", [False, True])
def test_a_users_udf_keeps_the_batch_size_that_they_chose(spark, stored, pinned):
    def fragile(frames):
        for rows in frames:
            assert len(rows) <= 50
            yield rows

    rows = stored.mapInPandas(fragile, stored.schema)
    with settings(spark, {BATCH_ROWS: "50"}):
        if pinned:
            assert ldp.join_size(rows, rows, "id", 4).rows == (1000, 1000)
            other = spark.range(9).selectExpr("id", "1 AS v")
            assert ldp.join_size(other, rows, "id", 4, sum="v", bounds=(0, 1)).rows == (9, 1000)
        else:
            assert ldp.sketch(rows, "id", PROTOCOL).reports == 1000


def test_every_kind_of_python_udf_is_noticed(spark, stored):
    def total(values: pd.Series) -> int:
        return values.sum()

    same = F.pandas_udf(lambda values: values, "long")
    cached = stored.select(same("id").alias("id")).cache()
    with_python = [
        stored.where(same("id") > 0).join(stored, "id"),
        stored.mapInArrow(lambda batches: batches, stored.schema),
        stored.groupBy("id").applyInPandas(lambda rows: rows, stored.schema),
        stored.groupBy("id").agg(F.pandas_udf(total, "long")("id")),
        cached.select("id"),
    ]
    assert [lineage.runs_python(rows) for rows in with_python] == [True] * len(with_python)
    assert not lineage.runs_python(stored.withColumnRenamed("id", "Python").distinct())
    cached.unpersist()


def test_a_python_data_source_is_noticed(spark):
    sources = pytest.importorskip("pyspark.sql.datasource", reason="they came with Spark 4")

    class Reader(sources.DataSourceReader):
        def read(self, partition):
            yield (1,)

    class Ones(sources.DataSource):
        def schema(self):
            return "id long"

        def reader(self, schema):
            return Reader()

    spark.dataSource.register(Ones)
    assert lineage.runs_python(spark.read.format("Ones").load().select("id"))


def test_jobs_that_overlap_put_back_the_users_setting(spark):
    first, second = ExitStack(), ExitStack()
    first.enter_context(settings(spark, {BATCH_ROWS: "1"}))
    second.enter_context(settings(spark, {BATCH_ROWS: "2"}))
    first.close()
    assert spark.conf.get(BATCH_ROWS) == "2"
    second.close()
    assert spark.conf.get(BATCH_ROWS, None) is None


def test_a_databricks_volume_is_not_handed_to_spark_as_a_local_file(monkeypatch):
    assert escaped_uri("/Volumes/a/t[1]") == r"file:/Volumes/a/t\[1\]"
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "15.4")
    paths = ["/Volumes/a/t", "/dbfs/mnt/t", "/tmp/t"]
    assert list(map(escaped_uri, paths)) == ["dbfs:/Volumes/a/t", "dbfs:/mnt/t", "file:/tmp/t"]


def test_the_settings_of_a_job_reach_the_tasks_before_a_shuffle(spark):
    def largest(frames):
        yield pd.DataFrame({"rows": [max(map(len, frames))]})

    with settings(spark, {BATCH_ROWS: "77"}):
        shuffled = spark.range(0, 200, 1, 1).mapInPandas(largest, "rows long").repartition("rows")
        assert shuffled.rdd.collect() == [(77,)]
    assert spark.sparkContext.getLocalProperty(BATCH_ROWS) is None
