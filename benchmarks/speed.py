"""Time and memory against the exact join, side by side in one warm Spark session.

python -m benchmarks.speed --data FOLDER [--rows 40000000] [--only zipf unique paths ...]
"""

import argparse
import math
import os
import random
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from fractions import Fraction
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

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
from benchmarks.overlap import lists
from ldp_udfs.core.hashing import row_seeds
from ldp_udfs.core.laplace import Laplace
from ldp_udfs.core.mechanism import Encoder, perturb
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.tally import Tally
from ldp_udfs.engines.spark.session import BATCH_ROWS, any_pandas, get_session, settings
from ldp_udfs.engines.spark.table import batching_for
from ldp_udfs.evaluation.datasets import zipf_keys

DOMAIN, FILES = 2_800_000, 4
PAPER = ldp.Protocol(4, 18, 1024, 2, 1, "paper")
LARGEST = ldp.Protocol(4, 2**16, 1, 16, 1)
Work = Callable[[], object]


def make_tables(folder: Path, rows: int) -> None:
    for seed, side in enumerate("ab"):
        if (folder / f"unique-{side}").exists():
            continue
        generator = np.random.default_rng(seed)
        skewed = zipf_keys(1.1, rows, DOMAIN, generator)
        half_shared = generator.permutation(rows) + seed * (rows // 2)
        for kind, keys in (("int", skewed), ("text", skewed), ("unique", half_shared)):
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
        print(f"  {name}: {median:.3g} s ({first / median:.2f}× as fast), {spread}", flush=True)


def exact_join(left: DataFrame, right: DataFrame) -> int:
    a, b = (rows.groupBy("key").count() for rows in (left, right))
    return a.join(b, "key").agg(F.sum(a["count"] * b["count"])).collect()[0][0]


def spark_scan(*tables: DataFrame) -> None:
    for rows in tables:
        rows.agg(F.max("key")).collect()


def duckdb_join(left: str, right: str) -> int:
    counts = "(SELECT key, count(*) AS n FROM read_parquet(?) GROUP BY key)"
    query = f"SELECT sum(a.n * b.n) FROM {counts} a JOIN {counts} b USING (key)"
    database = duckdb.connect().execute("SET enable_progress_bar = false")
    return database.execute(query, [f"{left}/*", f"{right}/*"]).fetchone()[0]


def arrow_scan(*paths: str) -> None:
    def decode(file: Path) -> int:
        return sum(map(len, pq.ParquetFile(file).iter_batches(1 << 18, use_threads=False)))

    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        list(pool.map(decode, (file for path in paths for file in Path(path).iterdir())))


def private(*tables: object, **options: Any) -> dict[str, Work]:
    join = partial(ldp.join_size, *tables, "key", **options)
    return {"row_noise": partial(join, 4), "holder_noise": partial(join, 1, noise="holder")}


def computed(spark: SparkSession, *paths: Path) -> DataFrame:
    return spark.read.parquet(*map(str, paths)).selectExpr("3 * key + 1 AS key")


def race_frames(label: str, repeats: int, tables: list[DataFrame]) -> None:
    exact, scan = partial(exact_join, *tables), partial(spark_scan, *tables)
    race(f"DataFrames, {label}", repeats, exact=exact, scan=scan, **private(*tables))


def zipf(spark: SparkSession, folder: Path, repeats: int) -> None:
    race_frames("Zipf", repeats, [computed(spark, folder / f"int-{side}") for side in "ab"])


def union(spark: SparkSession, folder: Path, repeats: int) -> None:
    files = (sorted((folder / f"int-{side}").iterdir()) for side in "ab")
    tables = [computed(spark, *x[::2]).union(computed(spark, *x[1::2])) for x in files]
    race_frames("Zipf after a union", repeats, tables)


def shuffle(spark: SparkSession, folder: Path, repeats: int) -> None:
    """By something else than the key, as after an earlier join."""
    stored = (computed(spark, folder / f"int-{side}") for side in "ab")
    race_frames("Zipf after a shuffle", repeats, [x.repartition(4, x.key % 1001) for x in stored])


def unique(spark: SparkSession, folder: Path, repeats: int) -> None:
    race_frames("unique", repeats, [computed(spark, folder / f"unique-{side}") for side in "ab"])


def paths(spark: SparkSession, folder: Path, repeats: int) -> None:
    for kind in ("int", "text"):
        given = [str(folder / f"{kind}-{side}") for side in "ab"]
        exact, scan = (
            partial(exact_join, *map(spark.read.parquet, given)),
            partial(arrow_scan, *given),
        )
        ours = private(*given, engine="spark")
        race(f"Spark by path, {kind} keys", repeats, exact=exact, scan=scan, **ours)


def process(spark: SparkSession, folder: Path, repeats: int) -> None:
    for kind in ("int", "text"):
        given = [str(folder / f"{kind}-{side}") for side in "ab"]
        exact, scan = partial(duckdb_join, *given), partial(arrow_scan, *given)
        ours = private(*given, engine="local")
        race(f"In process, {kind} keys", repeats, exact=exact, scan=scan, **ours)


def partitions(spark: SparkSession, folder: Path, repeats: int) -> None:
    tables = [spark.range(0, 2_000_000, 1, 2000).selectExpr("id % 1000 AS key") for _ in "ab"]
    race_frames("2 M rows in 2,000 partitions", repeats, tables)


def overlap(spark: SparkSession, folder: Path, repeats: int) -> None:
    rows = int(folder.name) // 4
    given = [str(x) for x in lists(folder, rows)]
    frames = [spark.read.parquet(x).selectExpr("key ^ 1 AS key") for x in given]
    race(
        f"The overlap of {rows:,} keys on Spark",
        repeats,
        exact=lambda: frames[0].distinct().join(frames[1].distinct(), "key").count(),
        frames=partial(ldp.overlap, *frames, "key", 1),
        paths=partial(ldp.overlap, *given, "key", 1, engine="spark"),
    )


def measures(spark: SparkSession, folder: Path, repeats: int) -> None:
    if not (sales := folder / "purchases.parquet").exists():
        keys = pq.read_table(folder / "int-a/0.parquet")["key"]
        generator = np.random.default_rng(0)
        columns = {name: generator.integers(1, 100, len(keys)) for name in "wxyz"}
        persons = generator.integers(len(keys) // 10, size=len(keys))
        pq.write_table(pa.table({"key": keys, "person": persons} | columns), sales)
    tables = {"a": str(sales), "b": str(folder / "int-b/0.parquet")}
    selects = {"one_sum": "SUM(w)", "four_sums": "SUM(w), SUM(x), SUM(y), SUM(z)"}
    for engine, noise, user in product(("local", "spark"), ("rows", "holder"), (None, "a.person")):
        ask = partial(ldp.sql, tables=tables, epsilon=4, noise=noise, engine=engine, user=user)
        queries = {
            name: partial(ask, f"SELECT {items} FROM a JOIN b USING (key)")
            for name, items in selects.items()
        }
        race(f"Several measures, {engine}, noise={noise}, user={user}", repeats, **queries)


def small(spark: SparkSession, folder: Path, repeats: int) -> None:
    """Fixed costs. The JVM needs more turns to warm up on such short jobs."""
    visits = spark.range(1_000_000).selectExpr("id % 1000 AS key")
    orders = spark.range(500_000).selectExpr("id % 2000 AS key")
    exact = partial(exact_join, visits, orders)
    race("The README's example", 5 * repeats, exact=exact, **private(visits, orders))
    law = Laplace.hiding(1, Fraction(1))
    race("Laplace noise", repeats, cells_2_22=lambda: law.draw(Noise(), 2**22))


def perturbing(spark: SparkSession, folder: Path, repeats: int) -> None:
    write = partial(ldp.perturb, folder / "int-a", "key", LARGEST, out=folder / "r", overwrite=True)
    engines = {name: partial(write, engine=name) for name in ("local", "spark")}
    race("Writing one table's reports", repeats, **engines)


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
        for block in Rows.of([keys]).chunks():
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

    def measured(work: Work) -> str:
        for process in (own := Path("/proc/self"), *workers()):
            (process / "clear_refs").write_text("5")  # starts a new peak
        start = time.perf_counter()
        work()
        seconds = time.perf_counter() - start
        driver, *others = (
            int((x / "status").read_text().split("VmHWM:")[1].split()[0]) >> 10
            for x in (own, *workers())
        )
        return f"{seconds:.3g} s, driver {driver} MB, worker {max(others, default=0)} MB"

    print("Ten times the rows, one turn each, with the peak memory of Python")
    for route in ("local", "spark", "DataFrames"):
        for index, name in enumerate(("int", "int", "large")):
            tables: list[Any] = [folder / f"{name}-{side}" for side in "ab"]
            tables = [computed(spark, x) for x in tables] if route == "DataFrames" else tables
            ours = private(*tables, engine="local" if route == "local" else "spark")
            for noise, work in ours.items():
                found = measured(work)
                if index:
                    print(f"  {route}, {noise}, {name}: {found}", flush=True)


def main() -> None:
    joins = (
        zipf,
        union,
        shuffle,
        unique,
        paths,
        process,
        partitions,
        overlap,
        measures,
        small,
        scale,
    )
    parts = {x.__name__: x for x in (*joins, general, cores, kernel, perturbing, aggregate)}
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
