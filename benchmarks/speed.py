"""Time and memory against the exact join, side by side in one warm Spark session.

python -m benchmarks.speed --data FOLDER [--rows 40000000] [--only direct general ...]
"""

import argparse
import math
import os
import random
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import ldp_udfs as ldp
from ldp_udfs.core.hashing import row_seeds
from ldp_udfs.core.mechanism import Block, Encoder, perturb
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.tally import Tally
from ldp_udfs.evaluation.datasets import zipf_keys
from ldp_udfs.spark.session import BATCH_ROWS, any_pandas, batching_for, get_session, settings

DOMAIN, FILES = 2_800_000, 4
PAPER = ldp.Protocol(4, 18, 1024, 2, 1, "paper")
LARGEST = ldp.Protocol(4, 2**16, 1, 16, 1)
Work = Callable[[], object]


def make_tables(folder: Path, rows: int) -> None:
    for seed, side in enumerate("ab"):
        if (folder / f"text-{side}").exists():
            continue
        keys = zipf_keys(1.1, rows, DOMAIN, np.random.default_rng(seed))
        for kind in ("int", "text"):
            (folder / f"{kind}-{side}").mkdir(parents=True, exist_ok=True)
            for index, part in enumerate(np.array_split(keys, FILES)):
                column = pa.array(part)
                if kind == "text":
                    column = pc.binary_join_element_wise("user-", column.cast(pa.string()), "")
                pq.write_table(pa.table({"key": column}), folder / f"{kind}-{side}/{index}.parquet")


def race(label: str, repeats: int, **contenders: Work) -> None:
    """Median seconds and their range, after one warm-up. Taking turns spreads a busy spell."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats + 1):
        for name, work in contenders.items():
            start = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - start)
    medians = {name: statistics.median(each[1:]) for name, each in times.items()}
    first = next(iter(medians.values()))
    print(label)
    for name, median in medians.items():
        spread = f"{min(times[name][1:]):.3g} to {max(times[name][1:]):.3g}"
        print(f"  {name}: {median:.3g} s ({median / first:.2f}×), {spread}", flush=True)


def exact_join(spark: SparkSession, left: str, right: str) -> int:
    a, b = (spark.read.parquet(path).groupBy("key").count() for path in (left, right))
    return a.join(b, "key").agg(F.sum(a["count"] * b["count"])).collect()[0][0]


def duckdb_join(left: str, right: str) -> int:
    counts = "(SELECT key, count(*) AS n FROM read_parquet(?) GROUP BY key)"
    query = f"SELECT sum(a.n * b.n) FROM {counts} a JOIN {counts} b USING (key)"
    database = duckdb.connect().execute("SET enable_progress_bar = false")
    return database.execute(query, [f"{left}/*", f"{right}/*"]).fetchone()[0]


def direct(spark: SparkSession, folder: Path, repeats: int) -> None:
    for kind in ("int", "text"):
        paths = [str(folder / f"{kind}-{side}") for side in "ab"]
        private = partial(ldp.join_size, *paths, "key", 4)
        race(
            f"The whole join, {kind} keys",
            repeats,
            direct_path=partial(private, engine="spark"),
            exact_in_spark=partial(exact_join, spark, *paths),
            folded_direct=partial(private, engine="spark", method="folded"),
            in_process=partial(private, engine="local"),
            folded_in_process=partial(private, engine="local", method="folded"),
            exact_in_duckdb=partial(duckdb_join, *paths),
        )


def frames(spark: SparkSession, folder: Path, repeats: int) -> None:
    paths = [str(folder / f"int-{side}") for side in "ab"]
    stored = [spark.read.parquet(path) for path in paths]
    # A union has no row identity, so its rows are pinned.
    derived = [rows.union(rows.limit(0)) for rows in stored]
    race(
        "The whole join of DataFrames, int keys",
        repeats,
        exact_in_spark=partial(exact_join, spark, *paths),
        by_row_index=partial(ldp.join_size, *stored, "key", 4),
        pinned=partial(ldp.join_size, *derived, "key", 4),
    )


def on_one_core(work: Work) -> None:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        work()
    finally:
        os.sched_setaffinity(0, allowed)


def cores(spark: SparkSession, folder: Path, repeats: int) -> None:
    if not (csv := folder / "text-a.csv").exists():
        pacsv.write_csv(
            pq.read_table(folder / "text-a"), csv, pacsv.WriteOptions(quoting_style="none")
        )
    tables = {
        "Parquet, int keys": folder / "int-a",
        "Parquet, text keys": folder / "text-a",
        "one CSV file, text keys": csv,
        "pandas, int keys": pd.read_parquet(folder / "int-a"),
    }
    for name, table in tables.items():
        work = partial(ldp.sketch, table, "key", LARGEST, engine="local")
        race(f"In process: {name}", repeats, all_cores=work, one_core=partial(on_one_core, work))


def do_nothing(spark: SparkSession, rows: DataFrame, tuning: dict[str, str]) -> None:
    def drain(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        yield pd.DataFrame({"n": [sum(map(len, frames))]})

    with settings(spark, {BATCH_ROWS: "65536"} | tuning):
        rows.mapInPandas(drain, "n long").collect()


def general(spark: SparkSession, folder: Path, repeats: int) -> None:
    for kind in ("int", "text"):
        rows = spark.read.parquet(str(folder / f"{kind}-a"))
        race(
            f"One table on the general path, {kind} keys",
            repeats,
            do_nothing=partial(do_nothing, spark, rows, {}),
            do_nothing_tuned=partial(do_nothing, spark, rows, batching_for(rows)),
            paper=partial(ldp.sketch, rows, "key", PAPER),
            largest_auto=partial(ldp.sketch, rows, "key", LARGEST),
        )


def per_row_loop(keys: list[int]) -> None:
    """Algorithms 1 and 2 with O(1) work a row. Its generator is not even cryptographic."""
    k, m, mask = PAPER.k, PAPER.m, 2**64 - 1
    seeds, flip = row_seeds(PAPER.seed, "key", k).tolist(), 1 / (math.exp(PAPER.epsilon) + 1)
    scale, matrix = k / (1 - 2 * flip), [[0.0] * m for _ in range(k)]
    for key in keys:
        j, column = random.randrange(k), random.randrange(m)
        z = (key * 0x9E3779B97F4A7C15 + seeds[j]) & mask
        z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & mask
        z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & mask
        z ^= z >> 31
        y = -1 if ((z >> 48) ^ (z & (m - 1) & column).bit_count()) & 1 else 1
        matrix[j][column] += scale * (-y if random.random() < flip else y)


def kernel(spark: SparkSession, folder: Path, repeats: int) -> None:
    keys, kind = (
        pq.read_table(folder / "int-a/0.parquet")["key"].to_numpy()[:4_000_000],
        Kind(PAPER, 4),
    )

    def vectorised() -> None:
        tally, noise = Tally(kind.cells), Noise()
        for block in Block((keys,)).chunks():
            tally.add(perturb(Encoder(kind), block, noise))
        tally.counts()

    loop = partial(per_row_loop, keys.tolist())
    race(
        f"The kernel on one core, {len(keys):,} rows", repeats, kernel=vectorised, python_loop=loop
    )


def aggregate(spark: SparkSession, folder: Path, repeats: int) -> None:
    for name, protocol in (("paper", PAPER), ("largest auto", LARGEST)):
        reports = folder / "reports"
        ldp.perturb(folder / "int-a", "key", protocol, out=reports, overwrite=True, engine="local")

        def group_by(reports: Path = reports) -> None:
            counts = spark.read.parquet(str(reports)).groupBy("j", "l", "y").count()
            counts.write.format("noop").mode("overwrite").save()

        ours = partial(ldp.aggregate, reports, protocol, engine="spark")
        race(f"Aggregating one table's reports, {name}", repeats, group_by=group_by, aggregate=ours)


def workers() -> list[Path]:
    """This run's Python workers, as folders of /proc."""
    found, queue = [], [os.getpid()]
    while queue:
        process = Path(f"/proc/{queue.pop()}")
        with suppress(OSError):
            queue += [
                int(x) for f in process.glob("task/*/children") for x in f.read_text().split()
            ]
            found += [process] * (b"pyspark.daemon" in (process / "cmdline").read_bytes())
    return found


def scale(spark: SparkSession, folder: Path, repeats: int) -> None:
    for side in "ab":
        (large := folder / f"large-{side}").mkdir(exist_ok=True)
        for copy in range(10):
            for file in (folder / f"int-{side}").iterdir():
                # Hard links would be read once, as one file.
                (target := large / f"{copy}-{file.name}").unlink(missing_ok=True)
                shutil.copyfile(file, target)
    peaks: dict[str, list[int]] = {"int": [], "large": []}

    def run(name: str) -> None:
        for worker in workers():
            (worker / "clear_refs").write_text("5")  # starts a new peak
        ldp.join_size(folder / f"{name}-a", folder / f"{name}-b", "key", 4, engine="spark")
        statuses = ((worker / "status").read_text() for worker in workers())
        peaks[name].append(max(int(x.split("VmHWM:")[1].split()[0]) for x in statuses) >> 10)

    race("Ten times the rows", repeats, once=partial(run, "int"), ten_times=partial(run, "large"))
    print("  peak MB of a Python worker:", *(max(each[1:]) for each in peaks.values()))


def main() -> None:
    parts = {
        part.__name__: part for part in (kernel, cores, direct, scale, general, frames, aggregate)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="where the tables are generated")
    parser.add_argument("--rows", type=int, default=40_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    given = parser.parse_args()
    folder = given.data.resolve() / str(given.rows)
    make_tables(folder, given.rows)
    os.environ.setdefault("PYSPARK_SUBMIT_ARGS", "--driver-memory 4g pyspark-shell")
    spark = get_session()
    with any_pandas(), settings(spark, {"spark.sql.shuffle.partitions": "4"}):
        for name in given.only:
            parts[name](spark, folder, given.repeats)


if __name__ == "__main__":
    main()
