"""Bounding what one unit contributes, where a unit is a person or a distinct key.

Each function takes rows that are sorted by their unit, with all the rows of each.
"""

from dataclasses import replace

import numpy as np

from ldp_udfs.core.fingerprints import Fingerprints
from ldp_udfs.core.projection import CLASH
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Indexes, Rows


def _starts(units: Fingerprints | None) -> Indexes:
    assert units is not None
    return np.flatnonzero(np.r_[len(units) > 0, units[1:] != units[:-1]])


def one_row_of_each_person(slots: int, rows: Rows, noise: Noise) -> Rows:
    """Row noise: a person reports one of their `slots`, which hold their rows and then blanks.

    So a person with no live row still reports.
    """
    starts, live = _starts(rows.persons), np.flatnonzero(rows.live)
    firsts = np.searchsorted(live, starts)
    sizes = np.diff(firsts, append=len(live))
    filled = noise.below(slots, len(sizes)) < sizes
    picks = firsts + (noise.words(len(sizes)) / 2**32 * sizes).astype(np.intp)
    starts[filled] = live[picks[filled]]
    return replace(rows[starts], live=filled)


def some_rows_of_each_person(most: int, rows: Rows, noise: Noise) -> Rows:
    """Holder noise: a random choice of at most so many of each person's live rows."""
    rows = rows[rows.live]
    assert rows.persons is not None
    order = np.lexsort((noise.words(len(rows)), rows.persons))
    kept = np.ones(len(rows), bool)
    kept[most:] = rows.persons[most:] != rows.persons[:-most]
    return rows[order[kept]]


def each_key_once(rows: Rows, noise: Noise) -> Rows:
    """One row for each distinct key. Where a key's rows differ in their group, that is marked."""
    starts = _starts(rows.keys[0])
    ends = ((np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)) for x in rows.by)
    return replace(rows[starts], by=tuple(np.where(low == high, low, CLASH) for low, high in ends))
