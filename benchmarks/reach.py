"""Reach, either identifier, and a partner's sketch as a table, each against its exact answer.

python -m benchmarks.reach [--rows 1000000]
"""

import argparse
import time
from functools import partial

import numpy as np
import pandas as pd

import ldp_udfs as ldp
from benchmarks.runs import HEAD, measure
from ldp_udfs.evaluation.summary import margin, spelled

_EXPOSED = """SELECT IF(k IN (SELECT k FROM partner), 'exposed', 'unexposed') AS seen,
    SUM(spend) / COUNT(*) AS spend FROM ours GROUP BY 1 ORDER BY 1"""


def show(case: str, found: list, exact: float) -> None:
    """`found` has an estimate for each run, and then the ends of any interval."""
    errors = np.abs([x[0] / exact - 1 for x in found])
    covered = [x[1] <= exact <= x[2] for x in found if len(x) > 1]
    coverage = f"{np.mean(covered):.0%}" if covered else "no interval"
    error = spelled(errors.mean(), margin(errors))
    print(f"| {case} | {len(found)} | {error} | {coverage} |", flush=True)


def sequential(lists: list[np.ndarray], width: int, rng: np.random.Generator) -> float:
    """The union by Vector of Counts, at ε = 1. Each list in turn is merged into one vector.

    The two vectors' overlap is taken off their sum, in proportion to that sum's cells.
    """
    cells = rng.integers(width, size=max(map(np.max, lists)) + 1)
    union, *others = (np.bincount(cells[x], None, width) + rng.laplace(0, 1, width) for x in lists)
    for other in others:
        shared, both = (union - union.mean()) @ (other - other.mean()), union + other
        union = both * (1 - shared / both.sum())
    return float(union.sum())


def reach(count: int, rows: int, runs: int, rng: np.random.Generator) -> None:
    """Some people are on more lists than chance would have it."""
    chances = rng.beta(1, 2, 4 * rows)
    lists = [np.argsort(rng.exponential(1 / chances))[:rows] for _ in range(count)]
    times, tables = np.bincount(np.concatenate(lists)), [pd.DataFrame({"k": x}) for x in lists]
    results = [ldp.overlap(tables[0], tables[1:], "k", 1) for _ in range(runs)]
    for least, title in ((1, "the union"), (2, "at least two")):
        found = (result.details["at_least"][least - 1] for result in results)
        ends = [(x["estimate"], x["low"], x["high"]) for x in found]
        show(f"{count} lists, {title}", ends, (times >= least).sum())
    for width in (4096, 2 ** round(np.log2(rows / 2))):
        found = [(sequential(lists, width, rng),) for _ in range(runs)]
        show(f"{count} lists, the union by VoC of {width:,} cells", found, (times > 0).sum())


def either(rows: int, runs: int, rng: np.random.Generator) -> None:
    """Half of the people are shared. Each list has 80% of its e-mails, and 70% of its phones."""
    ids = (pd.Series(np.arange(rows) + first, dtype="Int64") for first in (0, rows // 2))
    ours, theirs = (
        pd.DataFrame({"e": x.where(rng.random(rows) < 0.8), "p": x.where(rng.random(rows) < 0.7)})
        for x in ids
    )
    exact = (ours.e.isin(theirs.e.dropna()) | ours.p.isin(theirs.p.dropna())).sum()
    run = partial(ldp.overlap, ours, theirs, "e", 1, or_on="p", disjoint=True)
    measure("either identifier", run, exact, runs)


def exposed(rows: int, runs: int, rng: np.random.Generator) -> None:
    """Two fifths of the customers are on the partner's list, and spend a fifth more."""
    theirs = pd.DataFrame({"k": np.arange(rows) + rows * 3 // 5})
    ours = pd.DataFrame({"k": np.arange(rows), "spend": rng.gamma(2, 20, rows)})
    ours.loc[(is_exposed := ours.k.isin(theirs.k)), "spend"] *= 1.2
    found = []
    for _ in range(runs):
        partner = ldp.sketch(theirs, "k", ldp.plan(1, noise="holder"), distinct=True)
        found.append(ldp.sql(_EXPOSED, {"ours": ours, "partner": partner}, 1, noise="holder").table)
    for index, (name, own) in enumerate([("exposed", is_exposed), ("unexposed", ~is_exposed)]):
        ends = [[table[index][f"spend{end}"] for end in ("", "_low", "_high")] for table in found]
        show(f"the spend of each {name} customer", ends, ours.spend[own].mean())


def cleaning(rows: int) -> None:
    """A whole sketch of one list, with its cleaning and its SHA-256."""
    for match, region, form in (
        ("email", None, " Ann.{:07}@Example.com"),
        ("email", None, " Zoë.{:07}@Example.com"),
        ("phone", "US", "(312) {:07}"),
        ("e164", None, "+44 (0)20 7{:07}"),
    ):
        table = pd.DataFrame({"k": [form.format(2 * 10**6 + x) for x in range(rows)]})
        protocol, start = ldp.plan(1, noise="holder", match=match, region=region), time.time()
        ldp.sketch(table, "k", protocol, distinct=True)
        print(f"{match}, such as {table.k[0]!r}: {time.time() - start:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--runs", type=int, default=100)
    given, rng = parser.parse_args(), np.random.default_rng(0)
    cleaning(given.rows)
    print(HEAD)
    for count in (3, 5):
        reach(count, given.rows, 3 * given.runs, rng)
    for work in (either, exposed):
        work(given.rows, given.runs, rng)


if __name__ == "__main__":
    main()
