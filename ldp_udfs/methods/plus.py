"""Method `plus`: LDPJoinSketch+ (Algorithm 3). `docs/guide-research.md` has its departures."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldp_udfs.core.errors import InputError, naming_memory
from ldp_udfs.core.frequent_set import FrequentSet
from ldp_udfs.core.mechanism import Encoder, Symbols
from ldp_udfs.core.protocol import PLUS_SAMPLE_RATE, PLUS_THRESHOLD, Protocol
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Mask, Rows
from ldp_udfs.core.rules import Rule
from ldp_udfs.core.sketch import Kind, Sketch, check_alike, check_one_protocol
from ldp_udfs.core.spectrum import Frequencies, population
from ldp_udfs.core.tally import Cells
from ldp_udfs.methods.base import Candidates, Estimates, Method, MethodOptions
from ldp_udfs.methods.frequent import check_effort
from ldp_udfs.methods.paper import paper_shape
from ldp_udfs.methods.roles import Role

_MOST_ITEMS = 1 << 21


def _listed(tested: FrequentSet, candidates: Candidates, rule: Rule) -> FrequentSet:
    items = np.empty(0, np.int64)
    for keys, _ in candidates.chunks(rule):
        items = np.union1d(items, keys[tested.holds(keys)])
        if len(items) > _MOST_ITEMS:
            raise InputError("Over 2 million candidates are frequent. Raise --threshold.")
    return replace(tested, votes=b"", items=items.astype(">i8").tobytes())


class _FrequencyAware(Encoder):
    """Algorithm 4. The second group is mode H, whose targets are the frequent keys."""

    def encode(self, rows: Rows, cells: Cells, noise: Noise) -> tuple[Symbols, Mask]:
        symbols, speaks = super().encode(rows, cells, noise)
        frequent, columns = self.kind.protocol.frequent, self.kind.shape[1]
        assert frequent is not None
        # A non-target encodes H[r, l] for a random r: that is +1 at l = 0, and else a fair coin.
        target = frequent.holds(rows.keys[0]) == self.in_second_group(cells)
        symbols *= target
        return symbols, speaks & (target | ((cells & np.uint32(2 * columns - 2)) == 0))


class Plus(Method):
    name = "plus"
    most_tables = 2

    def protocol(self, epsilon: float, seed: int, options: MethodOptions) -> Protocol:
        rate = PLUS_SAMPLE_RATE if options.sample_rate is None else options.sample_rate
        return Protocol(epsilon, *paper_shape(options), seed, self.name, sample_rate=rate)

    def check(self, kinds: Sequence[Kind], options: MethodOptions) -> None:
        super().check(kinds, MethodOptions(bound=options.bound))
        check_effort(options.candidates, kinds[0].protocol.k)

    def encoder(self, kind: Kind) -> Encoder:
        return _FrequencyAware(kind) if kind.protocol.frequent else Encoder(kind)

    def collect(
        self, roles: Sequence[Role], protocol: Protocol, options: MethodOptions
    ) -> list[list[Sketch]]:
        """Each role's phase-2 sketch, which holds both modes."""
        firsts = [x.split("phase 1", self.encoder(x.kind(protocol)), protocol.share) for x in roles]
        samples = [sample for sample, _ in firsts]
        roles[0].progress("Frequent keys", 0.0)
        second = self.refine(
            samples, [x.name for x in roles], options, roles[0].randomness.word("phase 2")
        )
        roles[0].progress("Frequent keys", 1.0)
        return [self.contribute(rest, "phase 2", second) for _, rest in firsts]

    @naming_memory()
    def refine(
        self, sketches: Sequence[Sketch], labels: Sequence[str], options: MethodOptions, seed: int
    ) -> Protocol:
        """Phase 2's protocol, with the keys that are frequent in any of the phase-1 sketches.

        It has hashes of its own: with phase 1's, the frequent set would depend on phase 2's
        collisions, which biases the estimate.
        """
        for sketch, label in zip(sketches, labels, strict=True):
            if sketch.kind.protocol.phase != 1:
                raise InputError(f"{label} is not from phase 1. Start with plan --method plus.")
        check_one_protocol(sketches, labels)
        check_alike([{"keys": x.kind.keys} for x in sketches], labels, "Give the key one name.")
        first, candidates = sketches[0].kind.protocol, options.candidates
        key = sketches[0].kind.keys[0]
        # Without candidates every key in the tables is tested: at most as many as there are rows.
        tried = sum(sketch.rows for sketch in sketches)
        if candidates:
            tried = sum(len(keys) for keys, _ in candidates.chunks(*first.rule.of_key(key)))
        asked, thresholds, votes = options.threshold or PLUS_THRESHOLD, [], []
        for sketch in sketches:
            frequencies, rows = Frequencies(sketch), population(sketch)
            thresholds.append(max(asked, frequencies.noise_floor(tried) / rows))
            passes = frequencies.table > thresholds[-1] * rows
            votes.append((passes[:, 0::2] + 2 * passes[:, 1::2]).astype(np.uint8).tobytes())
        frequent = FrequentSet(
            first.digest, key, first.seed, first.k, first.m, tuple(thresholds), b"".join(votes)
        )
        if candidates:
            frequent = _listed(frequent, candidates, *first.rule.of_key(key))
        return replace(first, seed=seed, frequent=frequent)

    def read(
        self, sketches: Sequence[Sketch], labels: Sequence[str], options: MethodOptions
    ) -> Estimates:
        found = super().read(sketches, labels, options)
        if not (frequent := found.protocol.frequent):
            return found
        details = {"threshold": max(frequent.thresholds), "frequent_items": frequent.size}
        return replace(found, details=details)
