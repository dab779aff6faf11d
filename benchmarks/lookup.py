"""A star with public dimensions, and a lookup in separate steps against one call.

python -m benchmarks.lookup --data FOLDER [--runs 100]
"""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

import ldp_udfs as ldp
from benchmarks.runs import HEAD, measure
from ldp_udfs.evaluation import datasets

STAR = """SELECT COUNT(*) FROM store_sales
JOIN item ON ss_item_sk = i_item_sk JOIN date_dim ON ss_sold_date_sk = d_date_sk
JOIN store ON ss_store_sk = s_store_sk WHERE i_category = 'Books' AND d_year = 2001"""


def star(folder: Path, runs: int) -> None:
    names = ["store_sales", "item", "date_dim", "store"]
    tables = dict(zip(names, datasets.tpcds_tables(folder, names), strict=True))
    with duckdb.connect() as database:
        for name, path in tables.items():
            database.read_parquet(str(path)).create_view(name)
        ((exact,),) = database.execute(STAR).fetchall()
    run = partial(ldp.sql, STAR, tables, 4, public_tables=names[1:])
    measure(f"books sold in 2001, {exact:,} rows", run, exact, runs)


def parties(spoke: Path, hub: Path) -> argparse.Namespace:
    """Each party is a process of its own, and only files pass between them."""
    publish = (
        "ldp.plan(4, method='lookup', out='first');"
        "ldp.refine(ldp.sketch(sys.argv[1], 'key', 'first'), out='second')"
    )
    answer = (
        "hub = ldp.sketch(sys.argv[1], 'key', 'second', agreed='first');"
        "print(json.dumps(ldp.estimate(hub).to_dict()))"
    )
    with tempfile.TemporaryDirectory() as folder:
        for code, table in ((publish, spoke), (answer, hub)):
            command = [sys.executable, "-c", f"import sys, json, ldp_udfs as ldp; {code}", table]
            printed = subprocess.check_output(command, cwd=folder)
    return argparse.Namespace(**json.loads(printed))


def fleet(pair: datasets.Pair) -> ldp.Result:
    def collected(protocol: ldp.Protocol, keys: np.ndarray) -> ldp.Sketch:
        client = ldp.Client(protocol, max_epsilon=4, memory=(memory := {}))

        def new_device(key: int) -> bytes:
            memory.clear()
            return bytes(client.report(key))

        return ldp.aggregate(map(new_device, keys.tolist()), protocol)

    second = ldp.refine(collected(ldp.plan(4, method="lookup").protocol, pair.left))
    return ldp.estimate(collected(second, pair.right))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="where TPC-DS is generated")
    parser.add_argument("--runs", type=int, default=100)
    given = parser.parse_args()
    print(HEAD)
    star(given.data, given.runs)
    for pair in (datasets.tpcds(given.data), datasets.customers(given.data)):
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, "spoke.parquet"), Path(folder, "hub.parquet")]
            for keys, path in zip((pair.left, pair.right), paths, strict=True):
                pd.DataFrame({"key": keys}).to_parquet(path)
            measure(f"{pair.name}, two processes", partial(parties, *paths), pair.exact, given.runs)
    pair = datasets.zipf(1.1, 5000, 1000)
    call = partial(ldp.join_size, *pair.frames(), "key", 4)
    measure(f"{pair.name}, 5,000 rows a side, one call", call, pair.exact, 4 * given.runs)
    measure("the same, as 10,000 devices", partial(fleet, pair), pair.exact, given.runs)


if __name__ == "__main__":
    main()
