"""Holder noise: errors against exact answers, and the overlap beside two other designs.

python -m benchmarks.holder --data FOLDER [--enron Email-Enron.txt] [--stats FOLDER] [--only PART]
"""

import argparse
import csv
import math
import resource
import subprocess
import sys
import time
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import ldp_udfs as ldp
from benchmarks.runs import HEAD, line, measure
from ldp_udfs.core.cells import cells_of
from ldp_udfs.core.hashing import mix
from ldp_udfs.core.laplace import Laplace
from ldp_udfs.core.randomness import Noise
from ldp_udfs.evaluation import datasets

LIST = 1_000_000


def keys(start: int, stop: int) -> np.ndarray:
    """Distinct, and spread over all 64 bits."""
    return mix(np.arange(start + 1, stop + 1, dtype=np.uint64)).view(np.int64)


def lists(size: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Half of each is in the other."""
    return pd.DataFrame({"key": keys(0, size)}), pd.DataFrame(
        {"key": keys(size // 2, size * 3 // 2)}
    )


def published(tables: tuple[pd.DataFrame, pd.DataFrame], distinct: bool = False) -> ldp.Result:
    protocol = ldp.plan(1, noise="holder")
    return ldp.estimate([ldp.sketch(x, "key", protocol, distinct=distinct) for x in tables])


def errors(given: argparse.Namespace) -> None:
    print(HEAD)
    both = lists(LIST)
    found = [ldp.overlap(*both, "key", 1) for _ in range(given.runs)]
    print(line("two lists, one call", found, LIST // 2))
    truths = {"sizes": LIST, "union": LIST * 3 // 2, "match_rates": 0.5}
    for name, truth in truths.items():
        parts = [x.details[name] if name == "union" else x.details[name][0] for x in found]
        print(line(f"their {name}", [argparse.Namespace(**part) for part in parts], truth))
    measure("two lists, two sketches", partial(published, both, True), LIST // 2, given.runs)
    pairs = [datasets.customers(given.data), datasets.first_names(), datasets.tpcds(given.data)]
    if given.enron:
        pairs.append(datasets.from_files("Enron", [(given.enron, [x]) for x in ("_c0", "_c1")]))
    for pair in pairs:
        call = partial(ldp.join_size, *pair.frames(), "key", 1, noise="holder")
        measure(f"{pair.name}, one call", call, pair.exact, given.runs)
        measure(
            f"{pair.name}, two sketches", partial(published, pair.frames()), pair.exact, given.runs
        )


def stats(given: argparse.Namespace) -> None:
    """The folder holds a CSV file for each table, and `queries.tsv` with `exact` and `query`."""
    if not given.stats:
        return
    tables = {path.stem: pd.read_csv(path) for path in given.stats.glob("*.csv")}
    for table in tables.values():
        for name in (name for name in table.columns if name.endswith("Date")):
            table[name] = pd.to_datetime(table[name])
    with open(given.stats / "queries.tsv", newline="") as file:
        queries = [(int(x["exact"]), x["query"]) for x in csv.DictReader(file, delimiter="\t")]
    for epsilon in (1, 4):
        found = [
            (exact, ldp.sql(query, tables, epsilon, noise="holder"))
            for exact, query in queries * given.rounds
        ]
        ratios = np.array([max(result.estimate, 1) / max(exact, 1) for exact, result in found])
        q = np.maximum(ratios, 1 / ratios)
        covered = np.mean([result.low <= exact <= result.high for exact, result in found])
        print(
            f"ε = {epsilon}, {len(q)} estimates: median q-error {np.median(q):.3f}, "
            f"{np.mean(q <= 2):.1%} within a factor of 2, coverage {covered:.1%}",
            flush=True,
        )


def vector_of_counts(
    tables: tuple[pd.DataFrame, pd.DataFrame], width: int, epsilon: float
) -> float:
    """One hash, Laplace noise in floats on each cell, and the product of the centred vectors."""
    rng = np.random.default_rng()
    seed, vectors = int(rng.integers(2**63)), []
    for table in tables:
        counts = np.bincount(cells_of(table["key"].to_numpy(), seed, width), minlength=width)
        vectors.append(counts + rng.laplace(0, 1 / epsilon, width))
    left, right = (vector - vector.mean() for vector in vectors)
    return float(left @ right) * width / (width - 1)


def others(given: argparse.Namespace) -> None:
    both, shared = lists(LIST), LIST // 2

    def variance(width: int) -> float:
        return (LIST**2 + shared**2) / width + 4 * LIST + 4 * width

    for width in (4096, min((2**bits for bits in range(8, 24)), key=variance)):
        found = np.array([vector_of_counts(both, width, 1) for _ in range(4 * given.runs)])
        expected = math.sqrt(2 / math.pi * variance(width)) / shared
        error = np.abs(found / shared - 1).mean()
        print(f"Vector of Counts, {width:,} cells: {error:.3%}; by its formula {expected:.3%}")
    try:
        import private_set_intersection.python as psi
    except ImportError:
        print("pip install openmined-psi to time an exact intersection too")
        return
    ours, theirs = (table["key"].astype(str).tolist() for table in lists(given.psi_keys))
    start = time.perf_counter()
    ldp.overlap(pd.DataFrame({"key": ours}), pd.DataFrame({"key": theirs}), "key", 1)
    middle = time.perf_counter()
    client, server = psi.client.CreateWithNewKey(False), psi.server.CreateWithNewKey(False)
    setup = server.CreateSetupMessage(1e-9, len(ours), theirs, psi.DataStructure.RAW)
    size = client.GetIntersectionSize(setup, server.ProcessRequest(client.CreateRequest(ours)))
    print(
        f"{len(ours):,} text keys a side: overlap {middle - start:.2f} s; openmined-psi "
        f"{time.perf_counter() - middle:.1f} s, and finds {size:,}"
    )


def scale(given: argparse.Namespace) -> None:
    for epsilon in (Fraction(1, 10), Fraction(1), Fraction(4)):
        start = time.perf_counter()
        Laplace.hiding(1, epsilon).draw(Noise(), 2**22)
        print(
            f"Noise for 2^22 cells at ε = {float(epsilon):g}: {time.perf_counter() - start:.2f} s"
        )
    for size in (10**7, 10**8):
        paths = [given.data / f"list-{size}-{side}.parquet" for side in "ab"]
        for path, first in zip(paths, (0, size // 2), strict=True):
            if not path.exists():
                with pq.ParquetWriter(path, pa.schema({"key": pa.int64()})) as writer:
                    for start in range(first, first + size, LIST):
                        writer.write_table(pa.table({"key": keys(start, start + LIST)}))
        for engine in ("local", "spark"):
            command = [sys.executable, "-m", "benchmarks.holder", "--data", given.data, "--once"]
            subprocess.run([*command, engine, *paths], check=True, stderr=subprocess.DEVNULL)


def once(engine: str, left: str, right: str) -> None:
    """In a process of its own, so that the peak is this run's. On Spark it is the driver's."""
    start = time.perf_counter()
    result = ldp.overlap(left, right, "key", 1, engine=engine)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{Path(left).stem}, {engine}: {result.estimate:,.0f}, {seconds:.1f} s, {peak >> 10} MB")


def main() -> None:
    parts = {part.__name__: part for part in (errors, stats, others, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="where tables are generated")
    parser.add_argument("--enron", help="SNAP's Enron edge list")
    parser.add_argument("--stats", type=Path, help="STATS-CEB's tables and queries")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=2, help="of each query")
    parser.add_argument("--psi-keys", type=int, default=LIST)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--once", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.once:
        once(*given.once)
        return
    given.data.mkdir(parents=True, exist_ok=True)
    for name in given.only:
        parts[name](given)


if __name__ == "__main__":
    main()
