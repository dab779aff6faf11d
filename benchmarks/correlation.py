"""The correlation of two tables' columns over their join, against its exact value.

python -m benchmarks.correlation [--rows 1000000]
"""

import argparse

import numpy as np
import pandas as pd

import ldp_udfs as ldp
from ldp_udfs.evaluation.summary import margin

_QUERY = "SELECT CORR(x, y) FROM a JOIN b USING (k)"


def measured(rho: float, rows: int, runs: int, rng: np.random.Generator) -> str:
    """Each table has unique keys and a standard normal column, and half of the keys are shared."""
    keys, first = np.arange(rows * 3 // 2), rows // 2
    x, other = rng.normal(size=(2, len(keys)))
    y = rho * x + np.sqrt(1 - rho**2) * other
    tables = {
        "a": pd.DataFrame({"k": keys[:rows], "x": x[:rows]}),
        "b": pd.DataFrame({"k": keys[first:], "y": y[first:]}),
    }
    exact = np.corrcoef(x[first:rows], y[first:rows])[0, 1]
    results = [ldp.sql(_QUERY, tables, 1, noise="holder") for _ in range(runs)]
    errors = np.abs([result.estimate - exact for result in results])
    covered = np.mean([result.low <= exact <= result.high for result in results])
    width = np.mean([result.high - result.low for result in results])
    return f"| {rho} | {errors.mean():.3f} ± {margin(errors):.3f} | {covered:.0%} | {width:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--runs", type=int, default=40)
    given, rng = parser.parse_args(), np.random.default_rng(0)
    print("| correlation | absolute error | coverage | width |\n| --- | --- | --- | --- |")
    for rho in (0, 0.3, -0.6):
        print(measured(rho, given.rows, given.runs, rng), flush=True)


if __name__ == "__main__":
    main()
