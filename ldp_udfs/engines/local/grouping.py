"""Bringing all the rows of each person or distinct key together. Large tables go by the disk."""

import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import JobError
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.hashing import CHUNK, GAMMA, mix
from ldp_udfs.core.randomness import Slice, in_all
from ldp_udfs.core.rows import Integers, Rows, from_records, to_records

_HELD_WORDS = 1 << 22
_BUCKETS = 256


def _distinct(records: Integers) -> Integers:
    plain = records.shape[1] == 1
    records = np.sort(records, axis=0) if plain else records[np.lexsort(records.T)]
    first = np.ones(len(records), bool)
    first[1:] = (records[1:] != records[:-1]).any(axis=1)
    return records.compress(first, axis=0)


def _contents(records: Integers) -> Integers:
    """A hash of each record."""
    hashes = np.zeros(len(records), np.uint64)
    for column in records.T.view(np.uint64):
        hashes = mix(hashes * GAMMA + column)
    return hashes.view(np.int64)


def _name_strays(records: Integers) -> None:
    """A row with no person is a unit of its own, named by its content and a running number.

    Equal rows can stand for each other, so every scan finds the same names.
    """
    strays = np.flatnonzero(records[:, 0] == BLANK)
    order = np.argsort(contents := _contents(records[strays]))
    numbers = np.arange(len(strays)) - np.searchsorted(contents[order], contents[order])
    records[strays[order], 0] = _contents(np.column_stack([contents[order], numbers]))


def unit_hashes(records: Integers) -> NDArray[np.uint64]:
    """Equal for the records of one unit. Those with no unit go by all that they hold."""
    units = records[:, 0].copy()
    strays = np.flatnonzero(units == BLANK)
    units[strays] = _contents(records[strays])
    return mix(units.view(np.uint64) * GAMMA)


class Grouping(ExitStack):
    """Records go in from any thread, and come out sorted, in batches that no unit straddles.

    Its file has no name, so that nothing is left of it if the process is killed. The order of a
    unit's rows follows from those rows alone. Only the units in all the `slices` come out.

    A record's unit comes first. Unless that is one of the `persons`, equal records come out once.
    """

    def __init__(self, width: int, persons: bool = False, slices: Sequence[Slice] = ()) -> None:
        super().__init__()
        self._width, self._persons, self._slices = width, persons, slices
        self._lock = threading.Lock()
        self._held: list[Integers] = []
        self._file: IO[bytes] | None = None
        self._runs: list[NDArray[np.int64]] = []  # where each bucket of each run starts, in rows

    def add_rows(self, rows: Rows) -> None:
        self.add(to_records(rows if self._persons else rows[rows.live]))

    def add(self, records: Integers) -> None:
        with self._lock:
            self._held.append(records)
            if sum(each.size for each in self._held) < _HELD_WORDS:
                return
            full, self._held = self._held, []
        self._write(np.concatenate(full))

    def _write(self, records: Integers) -> None:
        records = records if self._persons else _distinct(records)
        buckets = unit_hashes(records).astype(np.uint8)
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
            yield np.frombuffer(bytearray().join(parts), np.int64).reshape(-1, self._width)

    def _sorted(self, records: Integers) -> Integers:
        if self._persons:
            _name_strays(records)
            records = records.compress(in_all(self._slices, records[:, 0]), axis=0)
        else:
            records = _distinct(records)
        if self._width == 1:
            return records
        order = np.argsort(_contents(records))
        return records.take(order[np.argsort(records[order, 0], kind="stable")], axis=0)

    def records(self) -> Iterator[Integers]:
        for records in map(self._sorted, self._buckets()):
            units = np.ascontiguousarray(records[:, 0])
            cuts = np.searchsorted(units, units[::CHUNK]).tolist()
            for start, stop in pairwise(dict.fromkeys([*cuts, len(units)])):
                yield records[start:stop]

    def units(self, columns: Sequence[str]) -> Iterator[Rows]:
        for records in self.records():
            rows = from_records(records, columns)
            yield rows if self._persons else replace(rows, persons=rows.keys[0])
