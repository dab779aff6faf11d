"""Method `folded`: a pilot measures the skew, and the rest report once, under the best shape."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.core.mechanism import Block, Encoder, Mask, Symbols
from ldp_udfs.core.planner import MIN_K, PILOT_RATE, best_shape, pilot_shape, profile
from ldp_udfs.core.protocol import PAPER_K, Protocol
from ldp_udfs.core.randomness import Noise, Slice
from ldp_udfs.core.sketch import CENSUS_SHARE, Cells, Kind, Sketch
from ldp_udfs.methods.base import Method, Role, Wishes, exact_profile

_EXACT_HASHES = 10**9  # a public table is hashed into every row of the sketch, on the driver


class _Census(Encoder):
    """Beyond the first k hash rows, the symbol is 1 for a blank and 0 for any key."""

    def encode(self, block: Block, cells: Cells, noise: Noise) -> tuple[Symbols, Mask]:
        symbols, speaks = super().encode(block, cells, noise)
        asked = self.in_second_group(cells)
        np.copyto(symbols, ~speaks, where=asked)
        return symbols, speaks | asked


class Folded(Method):
    name = "folded"
    most_tables = MAX_TABLES
    plans_shape = True
    takes_exact = True

    def protocol(self, epsilon: float, seed: int, wishes: Wishes) -> Protocol:
        """Its shape is still to be planned."""
        k, m = PAPER_K if wishes.k is None else wishes.k, 1 if wishes.m is None else wishes.m
        return Protocol(epsilon, k, m, 2, seed, "folded", sample_rate=wishes.sample_rate)

    def encoder(self, kind: Kind) -> Encoder:
        return _Census(kind) if kind.census else Encoder(kind)

    def rounds(self, wishes: Wishes) -> int:
        return 1 if wishes.fixed else 2

    def collect(self, roles: Sequence[Role], protocol: Protocol, wishes: Wishes) -> list[Sketch]:
        """One role is a self-join, whose pilot also counts the blanks."""
        if wishes.fixed:
            return super().collect(roles, protocol, wishes)
        seed, alone = roles[0].randomness.word("pilot"), len(roles) + len(wishes.exact) == 1
        slices = [role.slice(PILOT_RATE * (1 + CENSUS_SHARE * alone)) for role in roles]
        pilots = []
        for role, part in zip(roles, slices, strict=True):
            k, g = pilot_shape(role.epsilon)
            kind = replace(role.kind(replace(protocol, k=k, g=g, seed=seed), part), census=alone)
            pilots.append(role.sample("pilot", self.encoder(kind), part))
        profiles = [profile(pilot) for pilot, _ in pilots]
        profiles += [exact_profile(table, protocol.epsilon) for table in wishes.exact]
        keys = sum(len(table.keys[0]) * len(table.keys) for table in wishes.exact)
        most = max(_EXACT_HASHES // max(keys, 1), MIN_K)
        k, g = best_shape(profiles * 2 if alone else profiles, wishes.k, most)
        return self.after_pilot(roles, pilots, replace(protocol, k=k, g=g))

    def after_pilot(
        self, roles: Sequence[Role], pilots: Sequence[tuple[Sketch, Slice]], protocol: Protocol
    ) -> list[Sketch]:
        sketches = []
        for role, (pilot, rest) in zip(roles, pilots, strict=True):
            encoder = self.encoder(role.kind(protocol, rest))
            sketch = role.report("reports", encoder, rest, pilot.reports)
            sketches.append(replace(sketch, pilot=pilot))
        return sketches
