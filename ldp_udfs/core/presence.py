"""Whether a few given keys are in a table beyond doubt. An absent key costs no transform."""

import math

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.frequencies import Frequencies
from ldp_udfs.core.hashing import GAMMA, mix, parity, row_seeds, signed_bucket
from ldp_udfs.core.keys import Fingerprints
from ldp_udfs.core.mechanism import CHUNK
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.core.spectrum import Floats, weight

_FALSE_ALARM = 1e-6
_STANDARD_ERRORS = 5


def _group_of(sketch: Sketch, keys: Fingerprints) -> list[int]:
    frequent = sketch.kind.protocol.frequent
    return [int(x) for x in frequent.holds(keys)] if frequent else [0] * len(keys)


def _votes(sketch: Sketch, group: int, keys: Fingerprints) -> Floats:
    """For each key, the reports that agree with it, less the others' share of chance."""
    protocol = sketch.kind.protocol
    k, m, g = protocol.k, protocol.m, protocol.g
    seeds, votes = row_seeds(protocol.seed, sketch.kind.keys[0], k), np.zeros(len(keys))
    for first in range(0, k, CHUNK):
        counts = sketch.group(group)[first : first + CHUNK]
        cells = signed_bucket(
            mix(keys.view(np.uint64) * GAMMA + seeds[first : first + CHUNK, None]), m, g
        )
        if m == 1:
            agreeing = np.take_along_axis(counts[:, 0], cells, axis=1).sum(axis=0)
            votes += (g * agreeing - counts.sum()) / (g - 1)
            continue
        values = np.subtract(counts[..., 0], counts[..., 1], dtype=np.float64)
        if protocol.phase == 2:
            values[:, 0] = 0
        # A row of H is the Kronecker product of two short ones.
        short = 1 << (m.bit_length() - 1) // 2
        outer, inner = divmod(cells >> 1, short)
        folded = values.reshape(len(values), -1, short) @ _signs(inner, short).transpose(0, 2, 1)
        sums = (folded.transpose(0, 2, 1) * _signs(outer, m // short)).sum(axis=2)
        votes += (sums * (1 - 2 * (cells & 1))).sum(axis=0) * m / (m - (protocol.phase == 2))
    return votes


def _signs(rows: NDArray[np.int64], size: int) -> Floats:
    """These rows of the Hadamard matrix."""
    return 1.0 - 2.0 * parity((rows[..., None] & np.arange(size)).astype(np.uint32))


def counts_above_noise(sketch: Sketch, keys: Fingerprints) -> Floats:
    """Each key's count, or 0 where noise could have given it. A collision still could."""
    groups, found = np.array(_group_of(sketch, keys)), np.zeros(len(keys))
    for group in set(groups.tolist()):
        reports, g = int(sketch.group(group).sum()), sketch.kind.protocol.g
        votes = _votes(sketch, group, keys[groups == group])
        clear = votes > _STANDARD_ERRORS * math.sqrt(reports / (g - 1))
        found[groups == group] = clear * votes * weight(sketch, reports)
    return found


def beyond_doubt(sketch: Sketch, key: int) -> bool:
    """Whether an absent key would score as well less than once in a million.

    An absent key falls on a uniform cell of each hash row, whatever the table holds. So Chernoff's
    bound over those cells covers noise and collisions alike.
    """
    keys = np.array([key], np.int64)
    frequencies = Frequencies(sketch, _group_of(sketch, keys)[0])
    own = frequencies.by_row(keys)[:, 0]
    # The cells of frequent keys would loosen the bound, so cap them near this key's own.
    cap = float(np.quantile(np.abs(own), 0.9)) or float(np.abs(own).max()) or 1.0
    cells = np.clip(frequencies.table / cap, -1, 1)
    score, tops = float(np.clip(own / cap, -1, 1).sum()), cells.max(axis=1, keepdims=True)
    best = max(score - cells.mean(axis=1).sum(), 0) / max(cells.var(axis=1).sum(), 1e-12)
    for tilt in best * np.array([1, 1 / 2, 2, 1 / 4, 1 / 16, 1 / 64, 1 / 512]):
        spread = np.log(np.exp(tilt * (cells - tops)).mean(axis=1)).sum()
        if spread + tilt * (tops.sum() - score) < math.log(_FALSE_ALARM):
            return True
    return False
