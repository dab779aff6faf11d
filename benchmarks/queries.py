"""Joins of more tables, filters, sums and persons, against their exact answers.

python -m benchmarks.queries --data FOLDER [--facebook facebook_combined.txt]
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import pandas as pd

import ldp_udfs as ldp
from benchmarks.runs import HEAD, measure
from ldp_udfs.evaluation import datasets

_ITEMS = "FROM store_sales JOIN catalog_sales ON ss_item_sk = cs_item_sk"
_STAR = (
    "SELECT COUNT(*) FROM store_sales JOIN item ON ss_item_sk = i_item_sk "
    "JOIN date_dim ON ss_sold_date_sk = d_date_sk JOIN store ON ss_store_sk = s_store_sk"
)
_TRIANGLES = "SELECT COUNT(*) FROM e a, e b, e c WHERE a.t = b.s AND b.t = c.t AND a.s = c.s"
_COLUMNS = {
    "store_sales": "ss_item_sk ss_quantity ss_customer_sk ss_sold_date_sk ss_store_sk",
    "catalog_sales": "cs_item_sk",
    "item": "i_item_sk",
    "date_dim": "d_date_sk",
    "store": "s_store_sk",
}


def chains(rows: int, runs: int) -> None:
    for name, count, skew, methods in (
        ("3-way chain", 3, 1.5, ("auto", "paper")),
        ("3-way chain", 3, 1.1, ("auto", "paper")),
        ("4-way chain", 4, 1.5, ("auto",)),
        ("4-way chain", 4, 1.1, ("auto",)),
        ("triangle", 3, 1.5, ("auto",)),
    ):
        query, tables = datasets.linked_tables(count, skew, rows, rows // 10, name == "triangle")
        run = partial(ldp.sql, query, tables, 4, disjoint=True)
        exact = run(exact=True).exact
        for method in methods:
            measure(f"{name}, Zipf {skew}, `{method}`", partial(run, method=method), exact, runs)


def against_duckdb(
    case: str, query: str, tables: dict[str, Any], runs: int, epsilon: float = 4, **options: Any
) -> None:
    database = duckdb.connect()
    for name, table in tables.items():
        database.register(name, table)
    exact = float(database.execute(query).fetchone()[0])
    run = partial(ldp.sql, query, tables, epsilon, **options)
    measure(f"{case}, ε = {epsilon:g} (exact {exact:,.6g})", run, exact, runs)
    for warning in run().warnings:
        print(f"    {warning}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="where TPC-DS is generated")
    parser.add_argument("--facebook", help="SNAP's Facebook edge list")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=10**6, help="of each table in a chain")
    given = parser.parse_args()
    print(HEAD)
    chains(given.rows, given.runs)
    paths = datasets.tpcds_tables(given.data, list(_COLUMNS))
    tables = {p.stem: pd.read_parquet(p, columns=_COLUMNS[p.stem].split()) for p in paths}
    check = partial(against_duckdb, tables=tables, runs=given.runs)
    large = f"SELECT COUNT(*) {_ITEMS} WHERE ss_quantity > 75"
    check("private filter", large)
    check("public filter", large, public="ss_quantity")
    check("SUM", f"SELECT SUM(ss_quantity) {_ITEMS}", bounds=(0, 100))
    check("AVG", f"SELECT AVG(ss_quantity) {_ITEMS}", bounds=(0, 100))
    most = int(tables["store_sales"]["ss_customer_sk"].value_counts().max())
    for epsilon in (4, 10):
        person = {"user": "ss_customer_sk", "max_rows_per_user": most}
        check(f"each customer, L = {most}", f"SELECT COUNT(*) {_ITEMS}", epsilon=epsilon, **person)
    check("star", _STAR, runs=max(given.runs // 4, 2))
    if given.facebook:
        edges = pd.read_csv(given.facebook, sep=" ", names=["s", "t"])
        for epsilon in (4, 20):
            check("Facebook triangles", _TRIANGLES, tables={"e": edges}, epsilon=epsilon)


if __name__ == "__main__":
    main()
