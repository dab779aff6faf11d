"""Bringing all the rows of each person or distinct key together. Large tables go by the disk."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import JobError
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.hashing import GAMMA, mix
from ldp_udfs.core.rows import Integers, Rows, from_records, to_records
from ldp_udfs.inputs.selection import Selection

_HELD_WORDS = 1 << 22
_BUCKETS = 256


def _distinct(records: Integers) -> Integers:
    plain = records.shape[1] == 1
    records = np.sort(records, axis=0) if plain else records[np.lexsort(records.T)]
    first = np.ones(len(records), bool)
    first[1:] = (records[1:] != records[:-1]).any(axis=1)
    return records.compress(first, axis=0)


class Grouping(ExitStack):
    """Rows go in from any thread, and come out sorted, in batches that no unit straddles.

    Its file has no name, so that nothing is left of it if the process is killed. If it is
    `repeatable`, the order in which the rows came leaves no trace.
    """

    def __init__(self, selection: Selection, repeatable: bool) -> None:
        super().__init__()
        self._selection, self._lock = selection, threading.Lock()
        self._width, self._repeatable = len(selection.row_columns), repeatable
        self._held: list[Integers] = []
        self._file: IO[bytes] | None = None
        self._runs: list[NDArray[np.int64]] = []  # where each bucket of each run starts, in rows

    def add(self, rows: Rows) -> None:
        """A row with no unit is dropped."""
        records = to_records(rows)
        records = records.compress(records[:, 0] != BLANK, axis=0)
        with self._lock:
            self._held.append(records)
            if sum(each.size for each in self._held) < _HELD_WORDS:
                return
            full, self._held = self._held, []
        self._write(np.concatenate(full))

    def _write(self, records: Integers) -> None:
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

    def _buckets(self) -> Iterator[Integers]:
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

    def units(self) -> Iterator[Rows]:
        for records in filter(len, self._buckets()):
            if self._width == 1:
                ordered = _distinct(records)
            elif self._repeatable:
                ordered = records[np.lexsort(records.T[::-1])]
            else:
                ordered = records[np.argsort(records[:, 0])]
            yield from_records(ordered, self._selection.row_columns)
