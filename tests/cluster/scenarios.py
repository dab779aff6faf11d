"""Driver programs for the cluster tests: `scenarios.py NAME` prints one JSON object."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import pandas as pd
from pyspark import TaskContext
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

import ldp_udfs as ldp
from ldp_udfs.engines.spark.session import settings
from ldp_udfs.formats import batches

HOME = Path.cwd()
ROWS, PARTS = 80_000, 8
# At this ε nearly every report is true, so each partition's key can be counted.
CLEAR = ldp.Protocol(20, 16, 1, 65_536, 1)


def kill_own_executor():
    pid = os.getpid()
    while b"CoarseGrainedExecutorBackend" not in Path(f"/proc/{pid}/cmdline").read_bytes():
        pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    os.kill(pid, signal.SIGKILL)
    os._exit(1)


def troubled(spark, name):
    """Each partition has its own key. Every task fails once, and one kills its executor."""

    def trouble(frames):
        context, killed = TaskContext.get(), HOME / f"killed-{name}"
        for rows in frames:
            yield rows
            if context.partitionId() == 5 and not killed.exists():
                killed.touch()
                kill_own_executor()
            if context.attemptNumber() == 0:
                raise OSError("planned failure")

    rows = spark.range(0, ROWS, 1, PARTS).withColumn("key", F.spark_partition_id().cast("long"))
    return rows.mapInPandas(trouble, rows.schema)


def killing_at(spark, step):
    """A progress callback that kills an executor between two scans, as `step` begins.

    It first waits until both executors are back, since one alone keeps a single copy.
    """
    done, deadline = [], time.monotonic() + 120
    while spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() < 3:
        assert time.monotonic() < deadline, "no second executor came"
        time.sleep(0.2)

    def strike(_):
        try:
            (HOME / f"killed-{step}").touch(exist_ok=False)
        except FileExistsError:
            return
        kill_own_executor()

    def progress(label, share):
        if label.endswith(step) and not done:
            done.append(step)
            spark.sparkContext.parallelize([0], 1).foreach(strike)

    return progress


def failures(spark):
    batches.REPORTS_PER_FILE = 30_000
    ldp.perturb(troubled(spark, "perturb"), "key", CLEAR, out=HOME / "reports")
    counted = ldp.frequent(ldp.aggregate(HOME / "reports", CLEAR), range(PARTS))
    other = pd.DataFrame({"key": [0] * 1000, "id": range(1000)})
    by_id = ldp.join_size(troubled(spark, "ids"), other, "key", 8, row_id="id")
    # At this ε holder noise is nearly always 0. Under this seed each key has its own cell.
    held = ldp.sketch(
        troubled(spark, "holder"), "key", ldp.Protocol(20, 1, 1, 1, 1, noise="holder")
    )
    shuffled = spark.range(0, ROWS, 1, PARTS).selectExpr("id % 8 AS key").repartition(4)
    pinned = ldp.join_size(shuffled, shuffled, "key", 8, progress=killing_at(spark, "reports"))
    apart = spark.range(0, ROWS, 1, PARTS).selectExpr("id % 8 AS key")
    rounds = ldp.join_size(shuffled, apart, "key", 8, progress=killing_at(spark, "round 1"))
    return {
        "held": sorted(held.counts[held.counts > 5].tolist()),
        "counted": rounds.to_dict(),
        "report rows": len(pd.read_parquet(HOME / "reports")),
        "counts": [item.count for item in counted.items],
        "by id": by_id.to_dict(),
        "pinned": pinned.to_dict(),
        "killed": len(list(HOME.glob("killed-*"))),
    }


def partitions(spark):
    rows = spark.range(0, 200_000, 1, 2000)
    other = spark.range(0, 200_000, 1, 2000)
    return {
        "reports": ldp.sketch(rows, "id", ldp.Protocol(4, 2**14, 1, 64, 1)).reports,
        "counted": ldp.join_size(rows, other, "id", 4).rows,
    }


def marker(spark):
    """The marker is in files only, so that it cannot reach a log by way of the query's plan."""
    errors, protocol = [], ldp.Protocol(4, 16, 1, 16, 1)
    (out := HOME / "marked").mkdir()
    frame = spark.read.parquet(str(HOME / "marker.parquet"))
    said = [
        ldp.join_size(HOME / "marker.csv", frame, "key", 4, method="plus", engine="spark").to_dict()
    ]
    ldp.sketch(
        frame,
        "key",
        protocol,
        out=out / "sketch",
        where="key LIKE 'z%'",
        user="key",
        max_rows_per_user=2,
    )
    ldp.perturb(HOME / "marker.parquet", "key", protocol, out=out / "reports", engine="spark")
    for path, options in (("ragged.csv", {}), ("marker.csv", {"sum": "key", "bounds": (0, 1)})):
        try:
            ldp.sketch(HOME / path, "key", protocol, engine="spark", **options)
        except ldp.InputError as error:
            errors.append(str(error))
    return {"errors": errors, "results": said}


def grid(spark):
    from ldp_udfs.evaluation.datasets import linked_tables

    query, tables = linked_tables(4, 1.5, 1_000_000, 100_000)
    for name, table in tables.items():
        table.to_parquet(HOME / f"grid-{name}.parquet", row_group_size=100_000)
    frames = {name: spark.read.parquet(str(HOME / f"grid-{name}.parquet")) for name in tables}
    exact = ldp.sql(query, tables, 4, exact=True).exact
    return ldp.sql(query, frames, 4, method="paper").to_dict() | {"exact": exact}


def connect_inputs(spark):
    """Files that only the server can open, and DataFrames whose plans the client cannot walk."""
    protocol, far = ldp.Protocol(4, 16, 1, 16, 1), "viewfs://far/home"

    def outcome(left, right, on, field="exact", **options):
        try:
            options = {"protocol": protocol, "exact": field == "exact"} | options
            return getattr(ldp.join_size(left, right, on, **options), field)
        except ldp.InputError as error:
            return str(error)

    codes = pd.DataFrame({"zip": ["007", "7", "010"], "n": 1})
    codes.to_parquet(HOME / "zips", partition_cols=["zip"])
    for folder, mark in (("logged", "_delta_log/0.json"), ("sink", "_spark_metadata/0")):
        codes.to_parquet(HOME / folder, partition_cols=["zip"])
        (HOME / folder / mark).parent.mkdir()
        (HOME / folder / mark).write_text("v1")
    ldp.save(protocol, HOME / "far.json")
    ldp.perturb(codes, "zip", protocol, out=HOME / "far-reports")
    rows = spark.range(0, 20_000, 1, 2).selectExpr("id", "id % 3 AS k")
    rows.createOrReplaceTempView("named")
    drawn = rows.selectExpr("k", "reflect('java.util.UUID', 'randomUUID') AS id")
    with settings(spark, {"spark.connect.session.planCache.enabled": "false"}):
        partitions = outcome(f"{far}/zips", codes[:1], "zip")
    return {
        "partitions": partitions,
        "reports": ldp.aggregate(f"{far}/far-reports", f"{far}/far.json").reports,
        "no package": outcome(f"{far}/logged", codes, "n"),
        "in a table": outcome(f"{far}/logged/zip=7", codes, "n"),
        "in a sink": outcome(f"{far}/sink/zip=7", codes, "n"),
        "no table": outcome("table:missing", codes, "n"),
        "derived": outcome(rows.where("id > 1"), rows.toDF("k", "id"), "k", "spent"),
        "view": outcome("table:named", rows.where("id > 1"), "k", "spent"),
        "apart": outcome(rows, spark.range(5).toDF("k"), "k", "spent"),
        "drawn": outcome(drawn, drawn, "k", "rows", protocol=None, epsilon=4, row_id="id"),
    }


def connect(spark):
    query = (HOME / "query.sql").read_text()
    paths = {name: str(HOME / f"{name}.parquet") for name in ("t0", "t1", "t2")}
    frames = {name: spark.read.parquet(path) for name, path in paths.items()}
    left, right, protocol = frames["t0"], frames["t1"], ldp.Protocol(4, 2**14, 1, 64, 1)
    before = spark.sql("SET").collect()
    found = {
        "auto": ldp.join_size(left, right, "k0", 4),
        "plus": ldp.join_size(paths["t0"], paths["t1"], "k0", 4, method="plus", engine="spark"),
        "chain": ldp.sql(query, frames | {"t2": paths["t2"]}, 4),
    }
    shared = ldp.join_size(left.where("k0 > 1"), paths["t0"], "k0", protocol=protocol).spent
    batches.REPORTS_PER_FILE = 80_000
    ldp.perturb(left, "k0", protocol, out=HOME / "connect-reports")
    reports = ldp.aggregate(HOME / "connect-reports", protocol, engine="spark").reports

    # As in databricks-connect 15.4, which takes no storage level.
    checkpoint = type(left).localCheckpoint
    type(left).localCheckpoint = lambda self, eager=True: checkpoint(self, eager)
    found["one copy"] = ldp.join_size(left, right, "k0", 4)

    def unsupported(*_, **__):
        raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS]")

    type(left).localCheckpoint = type(left).persist = unsupported
    try:
        refusal = str(ldp.join_size(left, right, "k0", 4, method="folded"))
    except ldp.InputError as error:
        refusal = str(error)
    found["no pilot"] = ldp.join_size(left, right, "k0", 4)
    found["scratch"] = ldp.join_size(left, right, "k0", 4, scratch=HOME / "scratch")
    found["holder"] = ldp.sql(query, frames, 4, noise="holder")
    found["overlap"] = ldp.overlap(left, paths["t1"], "k0", 20, match="text", exact=True)
    ledger = ldp.Ledger(HOME / "ledger")
    keys = spark.range(1001).selectExpr("id AS k0", "id % 2 AS odd")
    ledger.allow({"t0": 9, paths["t0"]: 9})
    found["groups"] = ldp.sql(
        "SELECT odd, small, COUNT(*) FROM t0 JOIN keys USING (k0) GROUP BY ALL",
        {"t0": left.selectExpr("k0", "k0 < 3 AS small"), "keys": keys},
        8,
        public_tables="keys",
        groups={"small": [True, False]},
        exact=True,
        ledger=ledger,
    )
    return {name: result.to_dict() for name, result in found.items()} | {
        "spent": [each["spent"] for each in ledger.accounts()],
        "shared": shared,
        "reports": reports,
        "refusal": refusal,
        "left behind": [str(path) for path in (HOME / "scratch").iterdir()],
        "settings kept": spark.sql("SET").collect() == before,
    }


if __name__ == "__main__":
    builder = SparkSession.builder
    if sys.argv[1].startswith("connect"):
        wanted = {
            "spark.connect.grpc.binding.address": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": "2",
            "spark.hadoop.fs.viewfs.mounttable.far.link./home": HOME.as_uri(),
        }
        builder = builder.remote("local[2]").config(map=wanted)
    session = builder.getOrCreate()
    print(json.dumps({name: globals()[name](session) for name in sys.argv[1:]}))
    session.stop()
