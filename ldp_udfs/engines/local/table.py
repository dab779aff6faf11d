"""A table that is reduced in this process, with a thread for each core."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.projection import Projection
from ldp_udfs.core.randomness import Noise, Slice
from ldp_udfs.core.rows import Rows, from_records
from ldp_udfs.core.scan import ROWS_A_LOT, Scan
from ldp_udfs.core.tally import Histogram, Tally
from ldp_udfs.engines.local.batches import labelled, rows_in
from ldp_udfs.engines.local.counting import Counting
from ldp_udfs.engines.local.grouping import Grouping
from ldp_udfs.engines.local.threads import cores, each_piece, read_ahead
from ldp_udfs.inputs.dataset import Part, ReadableDataset
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.methods.groups import Labels
from ldp_udfs.methods.roles import Advance

READER_POSITIONS = "file and row"


def _regroup(scan: Scan, grouping: Grouping, rows: Rows, noise: Noise) -> None:
    for records in scan.records(rows, noise):
        grouping.add(records)


@dataclass(frozen=True)
class LocalTable:
    """The rows that are in all the `slices`. After `split` it may hold only the `counted` rest.

    A row's identity is its `row_id`, or its position in the `parts`. Those are listed once, so that
    every scan finds a row in the same slice.
    """

    dataset: ReadableDataset
    selection: Selection
    parts: Sequence[Part]
    slices: tuple[Slice, ...] = ()
    counted: tuple[Projection, list[Histogram]] | None = None
    route = "in process"
    positions = READER_POSITIONS
    divisible = True

    @classmethod
    def of(cls, dataset: ReadableDataset, selection: Selection) -> "LocalTable":
        return cls(dataset, replace(selection, padded=dataset.padded), dataset.parts(selection))

    def _rows(self, part: Part) -> Iterator[Rows]:
        idle_cores = self.dataset.files and len(self.parts) < cores()
        with closing(read_ahead(part.read()) if idle_cores else part.read()) as batches:
            yield from rows_in(batches, part.origin, self.selection, self.slices)

    def rows(self) -> Iterator[Rows]:
        """In their order, on this thread."""
        return (rows for part in self.parts for rows in self._rows(part))

    def _each(self, take: Callable[[int], Callable[[Rows], None]], advance: Advance | None) -> None:
        """Read the parts side by side. From a part's number, `take` gives its rows' taker."""
        sizes = [part.size for part in self.parts]
        each_piece(sizes, lambda index: map(take(index), self._rows(self.parts[index])), advance)

    def _histogram(self, projection: Projection, advance: Advance | None) -> Histogram:
        counting = Counting(projection)
        self._each(lambda _: counting.add, advance)
        return counting.histogram()

    def _visit(self, scan: Scan, take: Callable[..., None], advance: Advance | None) -> None:
        """Hand `take` each batch of rows, with the noise for it."""
        noise, columns = scan.stream.noise, self.selection.row_columns
        if not scan.by_unit:
            self._each(lambda index: partial(take, noise=noise(index)), advance)
            return
        with Grouping(len(columns), bool(self.selection.person), self.slices) as grouping:
            self._each(lambda _: grouping.add_rows, advance)
            coins = noise()
            for rows in grouping.units(columns):
                take(rows, noise=coins)

    def reduce(self, scan: Scan, advance: Advance | None) -> Tally:
        tally, noise = Tally(scan.reducer.size), scan.stream.noise
        if self.counted:
            # Its cells are the pilot's, whose low bits are those of any narrower table.
            scan, lots = replace(scan, projection=self.counted[0]), self.counted[1]
            each_piece([1] * len(lots), lambda i: [scan.add(lots[i], noise(i), tally)], advance)  # type: ignore[func-returns-value]
        elif scan.regroups:
            with Grouping(scan.record_width) as grouping:
                self._visit(scan, partial(_regroup, scan, grouping), advance)
                for records in grouping.records():
                    scan.add_records(records, noise(), tally)
        elif scan.countable and not scan.reducer.by_row:
            scan.add(self._histogram(scan.projection, advance), noise(), tally)
        else:
            self._visit(scan, partial(scan.add, into=tally), advance)
        return tally

    def only(self, part: Slice) -> "LocalTable":
        assert not self.counted, "counted rows have no identity"
        return replace(self, slices=(*self.slices, part))

    def split(self, first: Scan, part: Slice, advance: Advance) -> tuple[Tally, "LocalTable"]:
        """Rows that cannot be counted are read again, which takes no memory."""
        if not first.countable:
            return self.only(part).reduce(first, advance), self.only(part.rest)
        tally, noise = Tally(first.reducer.size), first.stream.noise
        lots = list(self._histogram(first.projection, advance).lots(ROWS_A_LOT))
        rest = each_piece(
            [1] * len(lots), lambda i: [first.add_sample(lots[i], part.rate, noise(i), tally)]
        )
        return tally, replace(self, counted=(first.projection, rest))

    def columns(self) -> dict[str, NDArray[Any]]:
        """`Rows.columns` of the whole table."""
        parts = each_piece([1] * len(self.parts), lambda index: self._rows(self.parts[index]))
        empty = np.empty((0, len(self.selection.row_columns)), np.int64)
        found = [x.columns() for x in (from_records(empty, self.selection.row_columns), *parts)]
        return {name: np.concatenate([each[name] for each in found]) for name in found[0]}

    def labels(self, most: int) -> Labels:
        batches = (batch for part in self.parts for _, batch in part.read())
        return labelled(batches, self.selection, most)

    def repeats(self) -> bool:
        """Whether two rows have one key."""
        keys = np.sort(self.columns()["k0"])
        return bool(np.any(keys[1:] == keys[:-1]))

    def signature(self) -> str:
        if self.dataset.signature:
            return self.dataset.signature
        digest = hashlib.sha1(usedforsecurity=False)
        for rows in self.rows():
            for keys in (*rows.keys, *rows.by):
                digest.update(np.ascontiguousarray(keys).data)
        return digest.hexdigest()
