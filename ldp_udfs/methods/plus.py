"""Method `plus`: LDPJoinSketch+ (Algorithm 3). `docs/plus.md` says where it departs from print."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.frequencies import Frequencies, population
from ldp_udfs.core.frequent_set import FrequentSet
from ldp_udfs.core.memory import naming_memory
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.candidates import Candidates, check_effort
from ldp_udfs.methods.table import Role

_MOST_ITEMS = 1 << 21


def _listed(tested: FrequentSet, candidates: Candidates, fold_case: bool) -> FrequentSet:
    items = np.empty(0, np.int64)
    for keys, _ in candidates.chunks(fold_case):
        items = np.union1d(items, keys[tested.holds(keys)])
        if len(items) > _MOST_ITEMS:
            raise InputError("Over 2 million candidates are frequent. Raise --threshold.")
    return replace(tested, votes=b"", items=items.astype(">i8").tobytes())


@naming_memory()
def second_phase(
    sketches: Sequence[Sketch], threshold: float, candidates: Candidates | None, seed: int
) -> Protocol:
    """Phase 2's protocol, with the keys that are frequent in any of the phase-1 sketches.

    It has hashes of its own: with phase 1's, the frequent set would depend on phase 2's
    collisions, which biases the estimate.
    """
    first = sketches[0].kind.protocol
    # Without candidates every key in the tables is tested, and there are at most as many as rows.
    tried = sum(sketch.rows for sketch in sketches)
    if candidates:
        tried = sum(len(keys) for keys, _ in candidates.chunks(first.fold_case))
    thresholds, votes = [], []
    for sketch in sketches:
        frequencies, rows = Frequencies(sketch), population(sketch)
        thresholds.append(max(threshold, frequencies.noise_floor(tried) / rows))
        passes = frequencies.table > thresholds[-1] * rows
        votes.append((passes[:, 0::2] + 2 * passes[:, 1::2]).astype(np.uint8).tobytes())
    key = sketches[0].kind.keys[0]
    frequent = FrequentSet(
        first.digest, key, first.seed, first.k, first.m, tuple(thresholds), b"".join(votes)
    )
    if candidates:
        frequent = _listed(frequent, candidates, first.fold_case)
    return replace(first, seed=seed, frequent=frequent)


def collect(
    roles: Sequence[Role], first: Protocol, threshold: float, candidates: Candidates | None
) -> list[Sketch]:
    """Each role's phase-2 sketch, which holds both modes."""
    check_effort(candidates, first.k)
    slices = [role.slice(first.share) for role in roles]
    samples = [
        role.sample("phase 1", first, part) for role, part in zip(roles, slices, strict=True)
    ]
    roles[0].progress("Frequent keys", 0.0)
    second = second_phase(samples, threshold, candidates, roles[0].randomness.word("phase 2"))
    roles[0].progress("Frequent keys", 1.0)
    return [
        role.sketch("phase 2", second, part.rest, sample.reports)
        for role, part, sample in zip(roles, slices, samples, strict=True)
    ]
