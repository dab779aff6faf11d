"""Chosen caps on a grocer's sales, The Complete Journey, with each household protected.

python -m benchmarks.grocer --data FOLDER_OF_ITS_PARQUET_FILES
"""

import argparse
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

import ldp_udfs as ldp

_SALES, _ROWS = "SUM(sales_value)", "COUNT(*)"
_CASES = {
    "sales by department": (_SALES, ["department"]),
    "sales by week": (_SALES, ["week"]),
    "rows by department": (_ROWS, ["department"]),
    "all sales": (_SALES, []),
    "sales by department and week": (_SALES, ["department", "week"]),
}
_TERMS = {"noise": "holder", "user": "household_id", "public_tables": "products", "public": "week"}


def measured(tables: dict, case: str, epsilon: float, runs: int, **options: object) -> str:
    """The median error of the ten largest groups, and the coverage of all groups."""
    figure, by = _CASES[case]
    query = f"SELECT {', '.join([*by, figure])} FROM transactions JOIN products USING (product_id)"
    query += " GROUP BY ALL"
    with duckdb.connect() as database:
        for name, table in tables.items():
            database.register(name, table)
        truth = {tuple(row[:-1]): row[-1] for row in database.execute(query).fetchall()}
    largest, errors, covered = sorted(truth, key=truth.get)[-10:], [], []
    for _ in range(runs):
        result = ldp.sql(query, tables, epsilon, **_TERMS, **options)
        rows = {tuple(row[x] for x in by): row for row in result.groups or [vars(result)]}
        errors.append(np.median([abs(rows[x]["estimate"] / truth[x] - 1) for x in largest]))
        covered += [rows[x]["low"] <= value <= rows[x]["high"] for x, value in truth.items()]
    return f"{np.mean(errors):.2%} ({np.mean(covered):.1%})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--runs", type=int, default=100)
    given = parser.parse_args()
    sales = ["household_id", "product_id", "week", "sales_value"]
    columns = {"transactions": sales, "products": ["product_id", "department"]}
    tables = {
        x: pd.read_parquet(given.data / f"{x}.parquet", columns=y) for x, y in columns.items()
    }
    print("| case | ε = 1 | ε = 4 |\n| --- | --- | --- |")
    cases = [(case, case, given.runs, {}) for case in _CASES]
    low = {"bounds": (0, 10), "max_rows_per_user": 50}
    cases.append(("a cap of 500", "sales by department", given.runs, low))
    for rows in (4, 6, 8, 12):
        fixed = {"bounds": (0, 1000), "max_rows_per_user": rows}
        cases.append(
            (f"a cap of {rows},000", "sales by department and week", given.runs // 5, fixed)
        )
    for title, case, runs, options in cases:
        figures = (measured(tables, case, epsilon, runs, **options) for epsilon in (1, 4))
        print(f"| {title} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()
