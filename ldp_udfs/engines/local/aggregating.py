"""Counting reports in process. Those with ids go by the disk if they are many."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.core.periods import LENGTHS
from ldp_udfs.core.reported import Reported, cells_by_period
from ldp_udfs.core.rows import Integers
from ldp_udfs.core.sketch import SAMPLED_IDS, Kind
from ldp_udfs.core.tally import Tally
from ldp_udfs.engines.local.grouping import Grouping
from ldp_udfs.engines.local.threads import each_piece
from ldp_udfs.formats import wire
from ldp_udfs.inputs.reading import Piece, read_piece
from ldp_udfs.keys.arrow import fingerprints
from ldp_udfs.methods.roles import Advance

# The cells of valid reports without an id; and for the others, the id and period · 2^32 + cell.
Parsed = tuple[Integers, Integers]
_HEAD = [("prefix", f"V{wire.PREFIX_BYTES}"), ("cell", ">u4")]
_TAIL = [("length", "u1"), ("place", ">u2"), ("id", ">i8")]
_NONE = np.empty((0, 2), np.int64)


def _from_triples(kind: Kind, columns: Sequence[Integers]) -> Integers:
    """A whole number is its own fingerprint, and anything else lands far out of range."""
    valid = np.logical_and.reduce(
        [(x >= 0) & (x < n) for x, n in zip(columns, kind.shape, strict=True)]
    )
    return np.ravel_multi_index(tuple(column[valid] for column in columns), kind.shape)


def _of_version(kind: Kind, reports: pa.Array, version: int) -> np.ndarray:
    size = wire.SIZES[version]
    if "binary" in str(reports.type):
        reports = reports.cast(pa.large_binary())
        data = b"".join(reports.filter(pc.equal(pc.binary_length(reports), size)).to_pylist())
    else:
        text = reports.cast(pa.string())
        whole = text.filter(pc.match_substring_regex(text, f"^[0-9a-fA-F]{{{2 * size}}}$"))
        data = bytes.fromhex("".join(whole.to_pylist()))
    found = np.frombuffer(data, _HEAD if version == 1 else _HEAD + _TAIL)
    is_own = found["prefix"] == np.void(wire.prefix(kind, version))
    valid: np.ndarray = found[is_own & (found["cell"] < kind.cells)]
    return valid


def _from_bytes(kind: Kind, reports: pa.Array) -> Parsed:
    if pa.types.is_dictionary(reports.type):
        reports = reports.dictionary_decode()
    old, new = (_of_version(kind, reports, version) for version in (1, 2))
    lengths = new["length"].astype(np.int64)
    valid = (new["id"] > 0) & (lengths < len(LENGTHS)) & ((lengths > 0) | (new["place"] == 0))
    places = (lengths << 16 | new["place"]) << 32 | new["cell"]
    named = np.column_stack([new["id"], places]).astype(np.int64)
    return old["cell"].astype(np.int64), named[valid]


def parsed(kind: Kind, batch: pa.RecordBatch) -> Parsed:
    """From the columns j, l and y, or from one of bytes."""
    if batch.num_columns == 1:
        return _from_bytes(kind, batch.column(0))
    return _from_triples(kind, [fingerprints(column) for column in batch.columns]), _NONE


def _is_triple(report: object) -> bool:
    return (
        isinstance(report, tuple | list)
        and len(report) == 3
        and all(isinstance(part, int | np.integer) and 0 <= part < 2**32 for part in report)
    )


def parsed_values(kind: Kind, reports: Sequence[object]) -> Parsed:
    """From `Report`s, their bytes or hex, or plain tuples."""
    encoded = [bytes(x) for x in reports if isinstance(x, wire.Report | bytes | bytearray)]
    texts = [x for x in reports if isinstance(x, str) and x.isascii()]
    triples = [x for x in reports if not isinstance(x, wire.Report) and _is_triple(x)]
    cells, named = zip(
        _from_bytes(kind, pa.array(encoded, pa.binary())),
        _from_bytes(kind, pa.array(texts, pa.string())),
        (_from_triples(kind, list(np.array(triples, np.int64).reshape(-1, 3).T)), _NONE),
        strict=True,
    )
    return np.concatenate(cells), np.concatenate(named)


def counted(kind: Kind, read: Callable[[Callable[[Parsed], None]], int]) -> Reported:
    """`read` hands over all the valid reports, from any thread, and gives how many it saw."""
    tallies = defaultdict[int, Tally](partial(Tally, kind.cells))
    plain, sizes, ids = tallies[0], list[int](), dict[int, Integers]()
    with Grouping(2) as grouping:

        def add(found: Parsed) -> None:
            plain.add(found[0].astype(np.uint32))
            if len(found[1]):
                sizes.append(len(found[1]))
                grouping.add(found[1])

        seen, unnamed = read(add), plain.reports
        for records in grouping.records():
            own, starts = np.unique(records[:, 0], return_index=True)
            periods, cells = np.divmod(np.minimum.reduceat(records[:, 1], starts), 2**32)
            for period in np.unique(periods).tolist():
                tallies[period].add(cells[rows := periods == period].astype(np.uint32))
                ids[period] = np.union1d(own[rows][:SAMPLED_IDS], ids.get(period, own[:0]))
                ids[period] = ids[period][:SAMPLED_IDS]
    valid = unnamed + sum(sizes)
    return Reported(cells_by_period(tallies), ids, valid, unnamed, seen - valid)


def count_files(
    pieces: Sequence[Piece], columns: Sequence[str], kind: Kind, advance: Advance
) -> Reported:
    def read(add: Callable[[Parsed], None]) -> int:
        malformed: list[None] = []

        def count(index: int) -> Iterator[int]:
            skip = partial(malformed.append, None)
            for _, batch in read_piece(pieces[index], columns, on_bad_row=skip):
                add(parsed(kind, batch))
                yield batch.num_rows

        return sum(each_piece([piece.size for piece in pieces], count, advance)) + len(malformed)

    return counted(kind, read)


def count_values(reports: Iterable[object], kind: Kind) -> Reported:
    def read(add: Callable[[Parsed], None]) -> int:
        seen, remaining = 0, iter(reports)
        while batch := list(islice(remaining, CHUNK)):
            seen += len(batch)
            add(parsed_values(kind, batch))
        return seen

    return counted(kind, read)
