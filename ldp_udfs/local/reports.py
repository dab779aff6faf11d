"""Counting report files in process."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldp_udfs.core.keys import Fingerprints
from ldp_udfs.core.kind import Kind
from ldp_udfs.core.tally import Tally
from ldp_udfs.formats import wire
from ldp_udfs.inputs.reading import Piece, read_piece
from ldp_udfs.local.keys import fingerprints
from ldp_udfs.local.parallel import each_piece
from ldp_udfs.methods.table import Advance

_BATCH = 1 << 16


def _from_triples(kind: Kind, columns: Sequence[Fingerprints]) -> NDArray[np.int64]:
    """A whole number is its own fingerprint, and anything else lands far out of range."""
    valid = np.logical_and.reduce(
        [(x >= 0) & (x < n) for x, n in zip(columns, kind.shape, strict=True)]
    )
    return np.ravel_multi_index(tuple(column[valid] for column in columns), kind.shape)


def _from_bytes(kind: Kind, reports: pa.Array) -> NDArray[np.int64]:
    if pa.types.is_dictionary(reports.type):
        reports = reports.dictionary_decode()
    if "binary" in str(reports.type):
        whole = reports.filter(pc.equal(pc.binary_length(reports), wire.REPORT_BYTES))
        data = b"".join(whole.to_pylist())
    else:
        text = reports.cast(pa.string())
        whole = text.filter(
            pc.match_substring_regex(text, f"^[0-9a-fA-F]{{{2 * wire.REPORT_BYTES}}}$")
        )
        data = bytes.fromhex("".join(whole.to_pylist()))
    records = np.frombuffer(data, [("prefix", f"V{wire.PREFIX_BYTES}"), ("cell", ">u4")])
    cells = records["cell"][records["prefix"] == np.void(wire.prefix(kind))].astype(np.int64)
    valid: NDArray[np.int64] = cells[cells < kind.cells]
    return valid


def cells_of(kind: Kind, batch: pa.RecordBatch) -> NDArray[np.int64]:
    """The valid reports among the columns j, l and y, or in one of bytes."""
    if batch.num_columns == 1:
        return _from_bytes(kind, batch.column(0))
    return _from_triples(kind, [fingerprints(column) for column in batch.columns])


def count_files(
    pieces: Sequence[Piece], columns: Sequence[str], kind: Kind, advance: Advance
) -> tuple[Tally, int]:
    """The valid reports, and the number of others."""
    tally, lock, malformed = Tally(kind.cells), threading.Lock(), [0] * len(pieces)

    def count(index: int) -> Iterator[int]:
        def skip() -> None:
            malformed[index] += 1

        for _, batch in read_piece(pieces[index], columns, on_bad_row=skip):
            cells = cells_of(kind, batch)
            with lock:
                tally.add(cells.astype(np.uint32))
            yield batch.num_rows

    seen = sum(each_piece([piece.size for piece in pieces], count, advance))
    return tally, seen + sum(malformed) - tally.reports


def _is_triple(report: object) -> bool:
    return (
        isinstance(report, tuple | list)
        and len(report) == 3
        and all(isinstance(part, int | np.integer) and 0 <= part < 2**32 for part in report)
    )


def cells_in(reports: Sequence[object], kind: Kind) -> NDArray[np.int64]:
    """The valid ones of reports in memory: `Report`s, their bytes or hex, or plain tuples."""
    encoded = [bytes(x) for x in reports if isinstance(x, wire.Report | bytes | bytearray)]
    texts = [x for x in reports if isinstance(x, str) and x.isascii()]
    triples = [x for x in reports if not isinstance(x, wire.Report) and _is_triple(x)]
    return np.concatenate(
        [
            _from_bytes(kind, pa.array(encoded, pa.binary())),
            _from_bytes(kind, pa.array(texts, pa.string())),
            _from_triples(kind, list(np.array(triples, np.int64).reshape(-1, 3).T)),
        ]
    )


def count_values(reports: Iterable[object], kind: Kind) -> tuple[Tally, int]:
    """`count_files` for reports in memory."""
    tally, seen, remaining = Tally(kind.cells), 0, iter(reports)
    while batch := list(islice(remaining, _BATCH)):
        seen += len(batch)
        tally.add(cells_in(batch, kind).astype(np.uint32))
    return tally, seen - tally.reports
