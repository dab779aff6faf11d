"""The time and memory of `overlap`, and of an exact private set intersection beside it.

python -m benchmarks.overlap --data FOLDER [--rows 100000000]
"""

import argparse
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import ldp_udfs as ldp
from ldp_udfs.api.engines import spark_obstacle
from ldp_udfs.core.hashing import mix

PART = 1_000_000


def keys(start: int, stop: int) -> np.ndarray:
    """Distinct, and spread over all 64 bits."""
    return mix(np.arange(start + 1, stop + 1, dtype=np.uint64)).view(np.int64)


def lists(folder: Path, size: int) -> list[Path]:
    """Half of each is in the other."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"list-{size}-{side}.parquet" for side in "ab"]
    for path, first in zip(paths, (0, size // 2), strict=True):
        if not path.exists():
            with pq.ParquetWriter(path, pa.schema({"key": pa.int64()})) as writer:
                for start in range(first, first + size, PART):
                    stop = min(start + PART, first + size)
                    writer.write_table(pa.table({"key": keys(start, stop)}))
    return paths


def timed(work: Callable[[], object], repeats: int) -> str:
    """The median and the range, and this process's peak memory. On Spark that is the driver's."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) >> 10
    return f"{statistics.median(seconds):.3g} ({min(seconds):.3g}–{max(seconds):.3g}) s, {peak} MB"


def against_psi(size: int, repeats: int) -> None:
    try:
        import private_set_intersection.python as psi
    except ImportError:
        # It pins a protobuf under which Spark 4 does not start.
        print("To time an exact intersection, add openmined-psi to an environment without Spark.")
        return
    ours, theirs = (keys(x, x + size).astype(str).tolist() for x in (0, size // 2))

    def exact() -> None:
        client, server = psi.client.CreateWithNewKey(False), psi.server.CreateWithNewKey(False)
        setup = server.CreateSetupMessage(1e-9, size, theirs, psi.DataStructure.RAW)
        client.GetIntersectionSize(setup, server.ProcessRequest(client.CreateRequest(ours)))

    noisy = partial(ldp.overlap, *(pd.DataFrame({"key": x}) for x in (ours, theirs)), "key", 1)
    for name, work in (("overlap", noisy), ("openmined-psi", exact)):
        print(f"{size:,} text keys, {name}: {timed(work, repeats)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="where the lists are generated")
    parser.add_argument("--rows", type=int, default=100_000_000, help="of the larger lists")
    parser.add_argument("--repeats", type=int, default=3)
    engines = ["local"] if spark_obstacle() else ["local", "spark"]
    parser.add_argument("--engines", nargs="+", default=engines)
    given = parser.parse_args()
    for size in (given.rows // 10, given.rows):
        paths = lists(given.data, size)
        for engine in given.engines:
            work = partial(ldp.overlap, *paths, "key", 1, engine=engine)
            # In a process of its own, so that the peak is this case's.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found = pool.submit(timed, work, given.repeats).result()
            print(f"{size:,} keys, {engine}: {found}", flush=True)
    against_psi(given.rows // 1000, given.repeats)


if __name__ == "__main__":
    main()
