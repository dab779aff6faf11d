"""Method `discovery`: one round, in which each row reports one prefix of its text."""

import math

import numpy as np

from ldp_udfs.core import prefixes
from ldp_udfs.core.cells import symbols_of
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.measure import is_whole
from ldp_udfs.core.mechanism import Encoder, Symbols
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Mask, Rows
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.tally import Cells
from ldp_udfs.methods.base import Method, MethodOptions

NO_JOIN = (
    "A protocol for discovery holds prefixes, which join with no other sketch. Read it with "
    "frequent, or with estimate --public-table."
)


class PrefixEncoder(Encoder):
    """A row's keys are the words of its padded text. Its hash row says which prefix it reports."""

    def encode(self, rows: Rows, cells: Cells, noise: Noise) -> tuple[Symbols, Mask]:
        protocol = self.kind.protocol
        m, g = protocol.m, protocol.g
        hash_rows, columns = np.divmod((cells // np.uint32(g)).astype(np.intp), m)
        lengths = hash_rows // prefixes.HASHES + prefixes.SHORTEST
        hashes = prefixes.prefix_hashes(prefixes.texts_of(rows.keys), lengths)
        own = prefixes.prefix_cells(hashes, hash_rows, protocol.seed, m * g)
        speaks = rows.live if rows.weights is None else rows.live & noise.coins(rows.weights)
        return symbols_of(own, columns, m, g), speaks


class Discovery(Method):
    name = "discovery"

    def __init__(self, max_length: int = 16) -> None:
        if not is_whole(max_length) or not 0 < max_length <= prefixes.MOST_LENGTH:
            raise InputError(f"--max-length takes 1 to {prefixes.MOST_LENGTH} bytes of UTF-8.")
        self._max_length = int(max_length)

    def protocol(self, epsilon: float, seed: int, options: MethodOptions) -> Protocol:
        """With less noise, collisions matter more, and the sketch is wider."""
        g = min(max(2 ** round(math.log2(math.exp(epsilon) + 1)), 2), 512)
        width, k = 2**16 if g <= 128 else 2**18, prefixes.hash_rows_for(self._max_length)
        return Protocol(epsilon, k, width // g, g, seed, self.name)

    def encoder(self, kind: Kind) -> Encoder:
        return PrefixEncoder(kind)
