"""A table's rows as holder noise counts them: each key once, or each person cut to L rows.

Both need all of a key's or a person's rows together, so large tables are grouped on disk.
"""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import JobError
from ldp_udfs.core.hashing import GAMMA, mix
from ldp_udfs.core.keys import BLANK, Fingerprints
from ldp_udfs.core.mechanism import Block
from ldp_udfs.core.randomness import Noise
from ldp_udfs.methods.groups import CLASH
from ldp_udfs.methods.selection import Selection

Records = NDArray[np.int64]  # [row, column]

_HELD_WORDS = 1 << 22
_BUCKETS = 256


def _distinct(records: Records) -> Records:
    plain = records.shape[1] == 1
    records = np.sort(records, axis=0) if plain else records[np.lexsort(records.T)]
    first = np.ones(len(records), bool)
    first[1:] = (records[1:] != records[:-1]).any(axis=1)
    return records.compress(first, axis=0)


def _once(records: Records, keys: int) -> Records:
    """One record for each key. After the keys come its groups, which are marked if they differ."""
    if records.shape[1] == keys:
        return records
    records = records[np.argsort(records[:, 0], kind="stable")]
    first = np.ones(len(records), bool)
    first[1:] = records[1:, 0] != records[:-1, 0]
    records[:-1][~first[1:], keys:] = CLASH
    return records.compress(first, axis=0)


def _cut(records: Records, most: int, noise: Noise) -> Records:
    """A random choice of `most` of each person's rows. The person comes first in a record."""
    records = records[np.lexsort((noise.words(len(records)), records[:, 0]))]
    kept = np.ones(len(records), bool)
    kept[most:] = records[most:, 0] != records[:-most, 0]
    return records.compress(kept, axis=0)


class Units(ExitStack):
    """Rows go in from any thread, and come out in blocks that no key or person straddles.

    Its file has no name, so that nothing is left of it if the process is killed.
    """

    def __init__(self, selection: Selection) -> None:
        super().__init__()
        self._selection, self._lock = selection, threading.Lock()
        self._width = selection.width + bool(selection.person) + bool(selection.value)
        self._held: list[Records] = []
        self._file: IO[bytes] | None = None
        self._runs: list[NDArray[np.int64]] = []  # where each bucket of each run starts, in rows

    def add(self, block: Block, persons: Fingerprints | None) -> None:
        columns, live = list(block.keys), block.keys[0] != BLANK
        if block.weights is not None:
            columns.append(np.ascontiguousarray(block.weights, np.float64).view(np.int64))
        if persons is not None:
            columns, live = [persons, *columns], live & (persons != BLANK)
        with self._lock:
            self._held.append(np.column_stack(columns).compress(live, axis=0))
            if sum(each.size for each in self._held) < _HELD_WORDS:
                return
            full, self._held = self._held, []
        self._write(np.concatenate(full))

    def _write(self, records: Records) -> None:
        records = records if self._selection.person else _distinct(records)
        buckets = (mix(records[:, 0].view(np.uint64) * GAMMA) % np.uint64(_BUCKETS)).astype(
            np.uint8
        )
        records = records.take(np.argsort(buckets, kind="stable"), axis=0)
        starts = np.r_[0, np.cumsum(np.bincount(buckets, minlength=_BUCKETS))]
        with self._lock:
            try:
                self._file = self._file or self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                self._runs.append(starts + (self._runs[-1][-1] if self._runs else 0))
                self._file.write(records.ravel().data)
                self._file.flush()
            except OSError as error:
                raise JobError(
                    f"Cannot group the rows in {tempfile.gettempdir()}: {error.strerror}. Set "
                    "TMPDIR to a private folder with 8 bytes of room for each key of each row."
                ) from None

    def _groups(self) -> Iterator[Records]:
        rest = np.concatenate([np.empty((0, self._width), np.int64), *self._held])
        if self._file is None:
            yield rest
            return
        self._write(rest)
        for bucket in range(_BUCKETS):
            parts = []
            for starts in self._runs:
                self._file.seek(8 * self._width * int(starts[bucket]))
                parts.append(
                    self._file.read(8 * self._width * int(starts[bucket + 1] - starts[bucket]))
                )
            yield np.frombuffer(b"".join(parts), np.int64).reshape(-1, self._width)

    def blocks(self, noise: Noise) -> Iterator[Block]:
        """With raw values as weights, as they went in."""
        selection = self._selection
        for records in self._groups():
            if selection.person:
                columns = _cut(records, selection.measure.max_rows, noise).T[1:].copy()
            else:
                columns = _once(_distinct(records), len(selection.keys)).T.copy()
            values = columns[-1].view(np.float64) if selection.value else None
            yield Block(tuple(columns[: selection.width]), values)
