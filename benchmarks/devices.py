"""Discovery on first names, a week of reports with retries, and a join under a central ε.

python -m benchmarks.devices --data FOLDER [--devices 500000]
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import ldp_udfs as ldp
from benchmarks.overlap import timed
from benchmarks.runs import HEAD, measure
from ldp_udfs.evaluation import datasets
from ldp_udfs.formats import wire


def discovery(names: pd.DataFrame, epsilon: float, runs: int) -> None:
    counts, figures = names["name"].value_counts(), []
    for _ in range(runs):
        made = ldp.sketch(names, "name", ldp.plan(epsilon, purpose="discovery"))
        start, keys = time.time(), [item.key for item in ldp.frequent(made).items]
        tops = (counts.index[:top].isin(keys).sum() for top in (10, 100))
        figures.append([*tops, len(keys), len(set(keys) - set(counts.index)), time.time() - start])
    means = " | ".join(f"{x:.3g}" for x in np.mean(figures, axis=0))
    print(f"| {len(names):,} | {epsilon} | {means} |", flush=True)


def write_week(folder: Path, names: pd.DataFrame, protocol: ldp.Protocol, devices: int) -> None:
    """A table's reports stand in for those of devices, with ids and days added."""
    rng = np.random.default_rng(0)
    for day in range(7):
        made = ldp.sketch(names.sample(devices, replace=True, random_state=day), "name", protocol)
        fields = [
            ("prefix", "V9"),
            ("cell", ">u4"),
            ("length", "u1"),
            ("day", ">u2"),
            ("id", ">i8"),
        ]
        reports = np.zeros(devices, fields)
        reports["prefix"], reports["length"] = np.void(wire.prefix(made.kind, 2)), 1
        reports["cell"] = np.repeat(np.arange(made.counts.size), made.counts.ravel())
        reports["day"], reports["id"] = 20_000 + day, rng.integers(1, 2**63, devices)
        for name, own in (("first", reports), ("retries", reports[::3])):
            buffers = [None, pa.py_buffer(rng.permutation(own).tobytes())]
            column = pa.Array.from_buffers(pa.binary(wire.SIZES[2]), len(own), buffers)
            pq.write_table(pa.table({"report": column}), folder / f"{name}-{day}.parquet")


def week(names: pd.DataFrame, devices: int, engines: list[str]) -> None:
    protocol = ldp.plan(4, purpose="discovery").protocol
    with tempfile.TemporaryDirectory() as folder:
        (inbox := Path(folder, "inbox")).mkdir()
        write_week(inbox, names, protocol, devices)
        once = ldp.aggregate(inbox / "first-*", protocol, by="period", engine="local")
        for engine in engines:
            out = Path(folder, engine)
            work = partial(ldp.aggregate, inbox, protocol, by="period", engine=engine, out=out)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found = pool.submit(timed, work, 1).result()
            same = all(ldp.load(out / f"{day}.sketch") == once[day] for day in once)
            print(f"{devices:,} devices, {engine}: {found}; as without retries: {same}", flush=True)


def in_steps(sales: pd.DataFrame, customers: pd.DataFrame, **terms: object) -> ldp.Result:
    first = ldp.plan(method="lookup", **terms)
    second = ldp.refine(ldp.sketch(sales, "ss_customer_sk", first))
    return ldp.estimate(ldp.sketch(customers, "c_customer_sk", second, agreed=first))


def central(folder: Path, runs: int) -> None:
    paths = datasets.tpcds_tables(folder, ["store_sales", "customer"])
    keys = ["ss_customer_sk", "c_customer_sk"]
    sales, customers = (pd.read_parquet(x, columns=[y]) for x, y in zip(paths, keys, strict=True))
    exact, rows = sales[keys[0]].isin(customers[keys[1]]).sum(), [len(sales), len(customers)]
    print(HEAD)
    for case, terms in (
        ("a local ε of 4", {"epsilon": 4}),
        ("a central ε of 1", {"central_epsilon": 1, "delta": 1e-6, "rows": rows}),
    ):
        measure(case, partial(in_steps, sales, customers, **terms), exact, runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="where TPC-DS is generated")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--devices", type=int, default=500_000)
    parser.add_argument("--engines", nargs="+", default=["local", "spark"])
    parser.add_argument("--only-weeks", action="store_true")
    given, names = parser.parse_args(), datasets.born_in(2017).to_pandas()
    print("| devices | ε | of the top 10 | of the top 100 | listed | invented | seconds to read |")
    some = names.sample(min(given.devices, len(names)), random_state=0)
    if not given.only_weeks:
        for table, epsilon in ((names, 4), (names, 8), (some, 4)):
            discovery(table, epsilon, given.runs)
        central(given.data, 5 * given.runs)
    for devices in (given.devices, 10 * given.devices):
        week(names, devices, given.engines)


if __name__ == "__main__":
    main()
