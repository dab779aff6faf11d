"""Types × formats × routes. The truth is Spark's own join, so no route may change an answer."""

import datetime as dt
from collections import Counter
from functools import reduce

import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
import pytest
from pyarrow import orc

from ldp_udfs import InputError
from ldp_udfs.api.engines import Engines
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.engines.spark.session import settings
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.query.matching import with_readings_of_keys
from ldp_udfs.query.options import Options
from ldp_udfs.query.question import JoinedTable
from tests.checks import exact, frame

pytestmark = pytest.mark.slow

# Spark 3.5.0 shifts its own early TIMESTAMP_NTZ as it reads a file in the old calendar.
EARLY = "1901-01-01 10:00" if pyspark.__version__ == "3.5.0" else "0001-01-01 10:00"
VALUES = {
    "tinyint": ["-128", "0", "7", "7"],
    "bigint": ["9007199254740993", "9007199254740992", "-9223372036854775808", "7"],
    "decimal(6, 2)": ["0.50", "0", "100", "-1.25"],
    "decimal(38, 10)": ["0", "0.0000001", "1700000000000000001", "1700000000000000002"],
    "double": ["0.30000000000000004", "1e-7", "1e22", "-Infinity"],
    "float": ["0.1", "16777216", "1e-10", "0.1"],
    "boolean": ["true", "false", "true", "true"],
    "string": ["007", "7", 'é,"x"', "0.50"],
    "date": ["0001-01-01", "1582-10-04", "2024-02-29", "9999-12-31"],
    "timestamp": ["2024-01-01", "2024-11-03 01:30:00-04:00", "1969-12-31 23:59:59.5", "9999-12-31"],
    "timestamp_ntz": ["2024-01-01", "2024-03-10 02:30:00.12", EARLY, "9999-12-31"],
}
COLUMNS = [f"c{index}" for index in range(len(VALUES))]
OLD_CALENDAR = {f"spark.sql.parquet.{x}RebaseModeInWrite": "LEGACY" for x in ("datetime", "int96")}
NEW_CALENDAR = dict.fromkeys(OLD_CALENDAR, "CORRECTED")
MICROS = {"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS"}
FORMATS = {
    "parquet": ("parquet", {}),
    "parquet in microseconds": ("parquet", MICROS),
    "parquet in the old calendar": ("parquet", OLD_CALENDAR),
    "orc": ("orc", {}),
    "csv": ("csv", {}),
    "json": ("json", {}),
    "partition folders": ("parquet", {}),
}
ROUTES = {
    "in process": Options(engine="local"),
    "auto": Options(),
    "direct": Options(engine="spark"),
    "general": Options(engine="spark", direct=False),
    "URI": Options(),
    "DataFrame": Options(),
}


@pytest.fixture(scope="module")
def typed(spark, tmp_path_factory):
    """The values with a row of NULLs, where they are stored, and each column's join with itself."""
    rows = [*zip(*VALUES.values(), strict=True), (None,) * len(VALUES)]
    texts = spark.createDataFrame(rows, ", ".join(f"{name} string" for name in COLUMNS))
    casts = (f"CAST({name} AS {kind}) {name}" for name, kind in zip(COLUMNS, VALUES, strict=True))
    path = str(tmp_path_factory.mktemp("typed") / "t")
    with settings(spark, NEW_CALENDAR):
        texts.selectExpr(*casts, "1 AS n").coalesce(1).write.parquet(path)
    table = spark.read.parquet(path)
    joins = (table.join(table, x).selectExpr(f"'{x}' AS name") for x in COLUMNS)
    names = reduce(lambda left, right: left.union(right), joins).collect()
    return table, path, Counter(row.name for row in names)


def join_sizes(left, right, columns, options):
    """What each column's join would count, from the fingerprints that would report."""
    selection = Selection(tuple((name, (name,)) for name in columns))
    with Engines(options) as engines:
        places = [
            JoinedTable("", engines.open(x, "t", columns, []), selection) for x in (left, right)
        ]
        places = with_readings_of_keys(places, engines.time_zone([x.dataset for x in places]))
        tables = engines.bind([(place.dataset, place.selection) for place in places])
        sides = [
            zip(*table.prepared().collect(), strict=True)
            if engines.name == "spark"
            else table.columns().values()
            for table in tables
        ]
    counts = ([Counter(column) for column in side] for side in sides)
    return {
        name: sum(count * theirs[key] for key, count in own.items() if key != BLANK)
        for name, own, theirs in zip(selection.names, *counts, strict=True)
    }


@pytest.mark.parametrize("format", FORMATS)
def test_every_type_joins_as_in_spark_by_every_route(spark, remote, typed, tmp_path, format):
    (table, reference, truth), (kind, wanted) = typed, FORMATS[format]
    writer, path = table.write.format(kind).option("header", True), str(tmp_path / "t")
    with settings(spark, NEW_CALENDAR | wanted):
        (writer.partitionBy(COLUMNS) if format == "partition folders" else writer).save(path)
    for route, options in ROUTES.items():
        given, columns = remote(path) if route == "URI" else path, COLUMNS
        if route == "DataFrame" and format == "partition folders":
            text = ", ".join(f"{name} string" for name in COLUMNS)
            given = spark.read.schema(f"n int, {text}").parquet(path)
        elif route == "DataFrame":
            # Without a schema, Spark itself rounds the long decimals of JSON.
            schema = table.schema if kind == "json" else None
            given = spark.read.load(path, kind, schema, header=True)
        if kind == "orc" and route == "in process":
            with pytest.raises(InputError, match="only Spark reads rightly"):
                join_sizes(given, reference, columns, options)
        if kind == "orc" and route in ("in process", "direct"):
            columns = [x for x, name in zip(COLUMNS, VALUES, strict=True) if name != "timestamp"]
        found = join_sizes(given, reference, columns, options)
        assert found == {name: truth[name] for name in columns}, route


def test_timestamps_in_the_old_calendar_go_to_spark(spark, tmp_path):
    with settings(spark, OLD_CALENDAR):
        spark.sql("SELECT TIMESTAMP '0001-01-01 10:00:00' AS k").write.parquet(str(tmp_path / "t"))
    other = frame(k=["0001-01-01 10:00:00"])
    assert exact(tmp_path / "t", other, "k") == 1
    with pytest.raises(InputError, match="old calendar"):
        exact(tmp_path / "t", other, "k", engine="local")


def test_far_timestamps_in_another_writers_orc(spark, tmp_path):
    orc.write_table(pa.table({"k": [1], "t": [dt.datetime(9999, 12, 31)]}), tmp_path / "t.orc")
    options = {"where": "t > DATE '2030-01-01'", "engine": "spark", "direct": False}
    assert exact(tmp_path / "t.orc", frame(k=[1]), "k", **options) == 1


def test_parquet_that_spark_will_not_load(remote, tmp_path):
    nanoseconds = pa.array([1], pa.timestamp("ns"))
    for name, width in (("a", pa.int32()), ("b", pa.int64())):
        pq.write_table(pa.table({"k": pa.array([1], width), "at": nanoseconds}), tmp_path / name)
    assert exact(remote(tmp_path), frame(k=[1]), "k") == 2
    assert exact(tmp_path, frame(k=[1]), "k", engine="spark", direct=False) == 2
