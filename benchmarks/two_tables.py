"""Error and coverage of two-table joins, with the real cryptographic noise.

python -m benchmarks.two_tables --data FOLDER [--enron Email-Enron.txt] [--methods auto folded]
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.runs import HEAD, measure
from ldp_udfs import join_size
from ldp_udfs.evaluation import datasets


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="where TPC-DS is generated")
    parser.add_argument("--enron", help="SNAP's Enron edge list")
    parser.add_argument("--epsilon", type=float, default=4)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--methods", nargs="+", default=["auto", "folded", "paper"])
    given = parser.parse_args()
    pairs = [datasets.first_names(), datasets.tpcds(given.data), datasets.customers(given.data)]
    if given.enron:
        sides = [(given.enron, [name]) for name in ("_c0", "_c1")]
        pairs.append(datasets.from_files("Enron", sides))
    pairs += [datasets.gaussian(4_000_000), *(datasets.zipf(a, 4_000_000) for a in (1.1, 1.5))]
    print(HEAD)
    for pair in pairs:
        for method in given.methods:
            run = partial(join_size, *pair.frames(), "key", given.epsilon, method=method)
            measure(f"{pair.name}, `{method}`", run, pair.exact, given.runs)


if __name__ == "__main__":
    main()
