"""LDPJoinSketch+ against its printed form, and frequent names.

python -m benchmarks.plus [--rows 40000000] [--runs 20]
"""

import argparse
import time
from dataclasses import replace

import numpy as np

import ldp_udfs as ldp
from ldp_udfs.core.mechanism import perturb_keys
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.spectrum import Frequencies, hadamard
from ldp_udfs.core.tally import Tally
from ldp_udfs.evaluation import datasets
from ldp_udfs.evaluation.datasets import born_in, name_counts
from ldp_udfs.evaluation.summary import margin, spelled
from ldp_udfs.methods.registry import METHODS

DOMAIN = range(1, 2_800_001)


def _report(protocol: ldp.Protocol, keys: np.ndarray, rows: int) -> ldp.Sketch:
    kind = Kind(protocol, protocol.epsilon)
    tally = Tally(kind.cells)
    tally.add(perturb_keys(METHODS[kind.protocol.method].encoder(kind), [keys], Noise()))
    return ldp.Sketch(kind, tally.counts(), rows, frozenset([str(Noise().words(4))]))


def _printed_join_est(sketches: list[ldp.Sketch], high_counts: list[float]) -> float:
    """Algorithm 5 and the last line of Algorithm 3, word for word."""
    k, m, total = 18, 1024, 0.0
    for group in (0, 1):
        matrices, scale = [], 1.0
        for sketch, high in zip(sketches, high_counts, strict=True):
            counts = sketch.counts[group * k : (group + 1) * k]
            matrix = hadamard(counts[..., 0] - counts[..., 1]) * k * sketch.kind.c
            matrices.append(matrix - (sketch.rows - high if group else high) / m)
            scale *= sketch.rows / counts.sum()
        total += scale * np.median((matrices[0] * matrices[1]).sum(axis=1))
    return total


def departures(pair: datasets.Pair, runs: int) -> None:
    """Each correction undone, one at a time. The rows are in random order, so a prefix samples."""
    sides, rows, domain = (pair.left, pair.right), len(pair.left), np.array(DOMAIN)
    for threshold in (0.001, 0.01):
        common = [np.flatnonzero(np.bincount(keys) > threshold * rows) for keys in sides]
        found = []
        for _ in range(runs):
            first = ldp.plan(4, method="plus").protocol
            samples = [_report(first, keys[: rows // 10], rows) for keys in sides]
            tables = [Frequencies(sample) for sample in samples]
            means, medians = [t.mean(domain) for t in tables], [t.median(domain) for t in tables]
            by_mean, by_median = (np.max(x, axis=0) > threshold * rows for x in (means, medians))
            ours = ldp.refine(samples, threshold=threshold, candidates=DOMAIN)
            printed = replace(ours.frequent, items=domain[by_mean].astype(">i8").tobytes())
            second = replace(ours, frequent=printed)
            halves = [_report(second, keys[rows // 10 :], rows) for keys in sides]
            literal = _printed_join_est(halves, [mean[by_mean].sum() for mean in means])
            rest = [_report(replace(second, seed=first.seed), x[rows // 10 :], rows) for x in sides]
            errors = [x / pair.exact - 1 for x in (literal, ldp.estimate(rest).estimate)]
            used = max(ours.frequent.thresholds)
            found.append([by_mean.sum(), by_median.sum(), ours.frequent.size, used, *errors])
        print(f"θ = {threshold}: {len(np.union1d(*common))} keys are truly frequent.")
        labels = "by the mean, by the median, ours, θ used, printed error, error with old hashes"
        for label, values in zip(labels.split(", "), np.transpose(found), strict=True):
            print(f"  {label}: {spelled(values.mean(), margin(values), False)}", flush=True)


def frequent_names(runs: int) -> None:
    people, everyone = born_in(2017).to_pandas(), name_counts()["name"].unique().to_pylist()
    truth = people["name"].value_counts()
    plans = {
        "paper": {"method": "paper"},
        "frequency": {"purpose": "frequency", "rows": [len(people)], "distinct": [30_000]},
    }
    for label, wishes in plans.items():
        ranks, misses, errors = [], [], []
        for _ in range(runs):
            protocol = ldp.plan(4, **wishes).protocol
            for item in ldp.frequent(ldp.sketch(people, "name", protocol), everyone, top=10).items:
                ranks.append(int((truth > truth.get(item.key, 0)).sum()) + 1)
                misses.append(abs(item.count - truth.get(item.key, 0)) / item.standard_error)
                errors.append(item.standard_error)
        ranked, missed = np.reshape(ranks, (runs, 10)), np.reshape(misses, (runs, 10))
        shares = {"in the true top 10": ranked <= 10, "top 100": ranked <= 100}
        print(f"{label} (k = {protocol.k}, g = {protocol.g}): standard error {np.mean(errors):.0f}")
        for name, hits in (shares | {"within 3 errors": missed <= 3}).items():
            print(f"  {name}: {spelled(hits.mean(), margin(hits.mean(axis=1)))}", flush=True)


def scan_speed(pair: datasets.Pair) -> None:
    sketch = _report(ldp.plan(4, method="paper").protocol, pair.left, len(pair.left))
    start = time.process_time()
    ldp.frequent(sketch, DOMAIN, top=10)
    print(f"scanning the candidates: {time.process_time() - start:.2f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=40_000_000)
    parser.add_argument("--runs", type=int, default=20)
    given = parser.parse_args()
    pair = datasets.zipf(1.1, given.rows, len(DOMAIN))
    scan_speed(pair)
    frequent_names(given.runs)
    departures(pair, given.runs)


if __name__ == "__main__":
    main()
