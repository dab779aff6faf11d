"""Caps that are chosen privately, on a million persons, beside the best fixed cap in hindsight.

python -m benchmarks.caps [--enron Email-Enron.txt]
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import ldp_udfs as ldp
from benchmarks.runs import HEAD, measure

_SUM = "SELECT SUM(v) FROM t"


def best_fixed(loads: np.ndarray, chosen: float, runs: int, **options: object) -> None:
    """Each person's total as one row, which bounds then cap."""
    tables, errors = {"t": pd.DataFrame({"v": loads})}, {}
    for cap in chosen * 2 ** np.arange(-1, 3.5, 0.5):
        found = [ldp.sql(_SUM, tables, bounds=(0, cap), **options) for _ in range(runs)]
        errors[cap] = np.mean([abs(result.estimate / loads.sum() - 1) for result in found])
    cap = min(errors, key=errors.get)
    print(f"| the best fixed cap, {cap:.3g} for {chosen:.3g} | {runs} | {errors[cap]:.4%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--enron", help="SNAP's Enron edge list")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--persons", type=int, default=10**6)
    given, rng = parser.parse_args(), np.random.default_rng(0)
    print(HEAD)
    if given.enron:
        edges = pd.read_csv(given.enron, sep="\t", comment="#", names=["s", "t"])
        for epsilon in (1, 4):
            run = partial(ldp.sql, "SELECT COUNT(*) FROM e", {"e": edges}, epsilon, user="s")
            measure(f"Enron, ε = {epsilon}", partial(run, noise="holder"), len(edges), given.runs)
    rows = rng.geometric(0.5, given.persons)
    cases = [(f"geometric, {x}", rows, x, y) for x, y in (("holder", 1), ("rows", 4))]
    cases += [(f"Pareto {x}", 1 + rng.pareto(x, given.persons), "holder", 1) for x in (2.5, 2, 1.5)]
    for case, loads, noise, epsilon in cases:
        query, table = _SUM, pd.DataFrame({"id": np.arange(given.persons), "v": loads})
        if loads is rows:
            query, table = "SELECT COUNT(*) FROM t", table.loc[table.index.repeat(rows), ["id"]]
        run = partial(ldp.sql, query, {"t": table}, epsilon, noise=noise, user="id")
        measure(f"{case}, ε = {epsilon}", run, loads.sum(), given.runs)
        chosen = run().details["caps"][0]["cap"]
        best_fixed(loads, chosen, given.runs // 5, epsilon=epsilon, noise=noise)


if __name__ == "__main__":
    main()
