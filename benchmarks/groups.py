"""Each group's error and coverage on TPC-DS, against DuckDB, under both kinds of noise.

python -m benchmarks.groups --data FOLDER [--runs 100] [--only NAME]
"""

import argparse
from pathlib import Path

import duckdb
import numpy as np

import ldp_udfs as ldp
from ldp_udfs.evaluation import datasets
from ldp_udfs.evaluation.summary import margin, spelled

NAMES = ["store_sales", "item", "customer"]
ITEMS = "store_sales JOIN item ON ss_item_sk = i_item_sk"
CUSTOMERS = "store_sales JOIN customer ON ss_customer_sk = c_customer_sk"
PUBLIC, STORES = {"public_tables": "item"}, {"groups": {"ss_store_sk": [*range(1, 13), None]}}
# The column, the join, the options, and the noises with their ε.
CASES = {
    "categories": ("i_category", ITEMS, PUBLIC, [("rows", 4), ("holder", 1)]),
    "stores": ("ss_store_sk", CUSTOMERS, STORES, [("rows", 4), ("rows", 8), ("holder", 1)]),
    "items": ("i_item_sk", ITEMS, PUBLIC, [("rows", 4), ("holder", 1)]),
}
MOST_SHOWN = 20


def line(label: object, figures: np.ndarray, exact: np.ndarray) -> str:
    """`figures` is [run, group, estimate or low or high]."""
    estimate, low, high = figures.transpose(2, 0, 1)
    errors, size = np.abs(estimate - exact).mean(axis=1), exact.mean()
    error, within = errors.mean(), margin(errors)
    return (
        f"| {label} | {size:,.0f} | {spelled(error, within, percent=False)} "
        f"| {spelled(error / size, within / size) if size else ''} "
        f"| {((low <= exact) & (exact <= high)).mean():.1%} | {(high - low).mean():,.0f} |"
    )


def measure(tables: dict[str, Path], name: str, runs: int) -> None:
    by, join, options, noises = CASES[name]
    query = f"SELECT {by}, COUNT(*) FROM {join} GROUP BY {by}"
    with duckdb.connect() as database:
        for table, path in tables.items():
            database.read_parquet(str(path)).create_view(table)
        truth = dict(database.execute(query).fetchall())
    for noise, epsilon in noises:
        figures, totals = [], []
        for _ in range(runs):
            result = ldp.sql(query, tables, epsilon, noise=noise, **options)
            figures.append(result.to_pandas()[["estimate", "low", "high"]].to_numpy())
            totals.append([[result.estimate, result.low, result.high]])
        labels, found = [group[by] for group in result.groups], np.array(figures)
        exact = np.array([truth.get(label, 0) for label in labels])
        print(f"\n{by}, noise {noise}, ε = {epsilon}, {runs} runs\n")
        print("| group | exact | mean error | relative | coverage | width |\n" + "| --- " * 6 + "|")
        for index, label in enumerate(labels if len(labels) <= MOST_SHOWN else ()):
            print(line(label, found[:, [index]], exact[[index]]))
        real = (exact > 0) & np.array([label is not None for label in labels])
        print(line(f"the {real.sum():,} with a name and rows", found[:, real], exact[real]))
        print(line(f"all {len(labels):,}", found, exact))
        print(line("total", np.array(totals), exact.sum(keepdims=True)), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="where TPC-DS is generated")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--only", choices=CASES, action="append")
    given = parser.parse_args()
    tables = dict(zip(NAMES, datasets.tpcds_tables(given.data, NAMES), strict=True))
    for name in given.only or CASES:
        measure(tables, name, given.runs)


if __name__ == "__main__":
    main()
