"""Method `folded`: a pilot measures the skew, and the rest report once, under the best shape."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.core.mechanism import Encoder, Symbols
from ldp_udfs.core.planner import MIN_K, PILOT_RATE, best_shape, pilot_shape, profile
from ldp_udfs.core.protocol import PAPER_K, Protocol
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Mask, Rows
from ldp_udfs.core.sketch import CENSUS_SHARE, Kind, Sketch
from ldp_udfs.core.tally import Cells
from ldp_udfs.methods.base import Method, MethodOptions, public_profile
from ldp_udfs.methods.roles import Role

_EXACT_HASHES = 10**9  # a public table is hashed into every row of the sketch, on the driver


class _Census(Encoder):
    """Beyond the first k hash rows, the symbol is 1 for a blank and 0 for any key."""

    def encode(self, rows: Rows, cells: Cells, noise: Noise) -> tuple[Symbols, Mask]:
        symbols, speaks = super().encode(rows, cells, noise)
        asked = self.in_second_group(cells)
        np.copyto(symbols, ~speaks, where=asked)
        return symbols, speaks | asked


class Folded(Method):
    name = "folded"
    most_tables = MAX_TABLES
    plans_shape = True
    has_pilot = True
    takes_public = True

    def protocol(self, epsilon: float, seed: int, options: MethodOptions) -> Protocol:
        """Its shape is still to be planned."""
        k, m = PAPER_K if options.k is None else options.k, 1 if options.m is None else options.m
        return Protocol(epsilon, k, m, 2, seed, "folded", sample_rate=options.sample_rate)

    def encoder(self, kind: Kind) -> Encoder:
        return _Census(kind) if kind.census else Encoder(kind)

    def collect(
        self, roles: Sequence[Role], protocol: Protocol, options: MethodOptions
    ) -> list[list[Sketch]]:
        """One role is a self-join, whose pilot also counts the blanks."""
        if options.fixed:
            return super().collect(roles, protocol, options)
        seed, alone = roles[0].randomness.word("pilot"), len(roles) + len(options.public) == 1
        rate, pilots = PILOT_RATE * (1 + CENSUS_SHARE) if alone else PILOT_RATE, []
        for role in roles:
            k, g = pilot_shape(role.epsilon)
            kind = replace(role.kind(replace(protocol, k=k, g=g, seed=seed)), census=alone)
            pilots.append(role.split("pilot", self.encoder(kind), rate))
        profiles = [profile(pilot) for pilot, _ in pilots]
        profiles += [public_profile(table, protocol.epsilon) for table in options.public]
        keys = sum(len(table.keys[0]) * len(table.keys) for table in options.public)
        most = max(_EXACT_HASHES // max(keys, 1), MIN_K)
        k, g = best_shape(profiles * 2 if alone else profiles, options.k, most)
        return super().collect([rest for _, rest in pilots], replace(protocol, k=k, g=g), options)
