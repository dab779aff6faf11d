"""Report files in process: what they say of themselves, and counting them."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import Fingerprints
from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.tally import Tally
from ldp_udfs.engines.local.threads import each_piece
from ldp_udfs.formats import batches, wire
from ldp_udfs.formats.batches import Stamp
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Batches
from ldp_udfs.inputs.reading import Piece, read_piece
from ldp_udfs.inputs.source import Source
from ldp_udfs.keys.arrow import fingerprints
from ldp_udfs.methods.roles import Advance
from ldp_udfs.storage.listing import FileEntry, FileSystem

TELLING = 32  # reports; two runs of this many do not agree by chance
_TELLING_SORTED = 1000
_TEXT_HEAD = 64 << 10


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


def reported_cells(kind: Kind, batch: pa.RecordBatch) -> NDArray[np.int64]:
    """The valid reports among the columns j, l and y, or in one of bytes."""
    if batch.num_columns == 1:
        return _from_bytes(kind, batch.column(0))
    return _from_triples(kind, [fingerprints(column) for column in batch.columns])


def count_files(
    pieces: Sequence[Piece], columns: Sequence[str], kind: Kind, advance: Advance
) -> tuple[Tally, int]:
    """The valid reports, and the number of others."""
    tally, malformed = Tally(kind.cells), [0] * len(pieces)

    def count(index: int) -> Iterator[int]:
        def skip() -> None:
            malformed[index] += 1

        for _, batch in read_piece(pieces[index], columns, on_bad_row=skip):
            tally.add(reported_cells(kind, batch).astype(np.uint32))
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
    while batch := list(islice(remaining, CHUNK)):
        seen += len(batch)
        tally.add(cells_in(batch, kind).astype(np.uint32))
    return tally, seen - tally.reports


def _name(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def name_by_start(cells: NDArray[np.int64]) -> str | None:
    """A name for any run that starts with these reports. None if they are too few, or sorted."""
    first = cells[:TELLING].astype(">u4")
    steps = np.diff(first.astype(np.int64))
    telling = len(first) == TELLING and steps.min() < 0 < steps.max()
    return _name(first.tobytes()) if telling else None


def name_by_counts(counts: NDArray[np.int64]) -> str:
    return _name(counts.data)


@dataclass(frozen=True)
class ReportFiles:
    """Report files, and the stamps of those that `perturb` wrote."""

    source: Source
    storage: FileSystem
    stamps: dict[FileEntry, Stamp | None]

    @classmethod
    def of(cls, source: Source, storage: FileSystem) -> "ReportFiles":
        stamps: dict[FileEntry, Stamp | None] = dict.fromkeys(x for x in source.files if x.size)
        for file in stamps if source.format == "parquet" else ():
            with storage.open(file) as opened:
                opened.seek(start := max(file.size - batches.FOOTER_BYTES, 0))
                stamps[file] = batches.read_stamp(opened.read(file.size - start), file.label)
        return cls(source, storage, stamps)

    @property
    def stamped(self) -> list[Stamp]:
        return [stamp for stamp in self.stamps.values() if stamp]

    def _read(self, piece: Piece, columns: Sequence[str]) -> closing[Batches]:
        data = None if self.storage.direct else partial(self.storage.open, piece.file)
        return closing(read_piece(piece, columns, data=data, on_bad_row=lambda: None))

    def notes(self) -> dict[str, Stamp | None]:
        """What each kind of report in each file says of itself, under a name for messages."""
        found = {file.label: stamp for file, stamp in self.stamps.items()}
        for piece in self.source.pieces():
            if self.stamps[piece.file] or batches.KIND_COLUMN not in map(fold, piece.names):
                continue
            label, texts = piece.file.label, set[str | None]()
            found.pop(label, None)
            with self._read(piece, [batches.KIND_COLUMN]) as rows:
                for _, batch in rows:
                    texts.update(batch.column(0).unique().to_pylist())
            for text in texts:
                name = f"part {len(found) + 1} of {label}"
                found[name] = batches.read_note(text, label) if text else None
        return found

    def _plain_names(self, file: FileEntry, cells: NDArray[np.int64]) -> list[str]:
        """For few or sorted reports: the path, or the bytes if chance could not repeat them."""
        in_order = bool(np.all(np.diff(cells[:TELLING]) >= 0))
        names = [_name(file.path.encode())] if len(cells) < _TELLING_SORTED else []
        if len(cells) >= (_TELLING_SORTED if in_order else TELLING // 2):
            digest = hashlib.sha256()
            with self.storage.open(file) as opened:
                while data := opened.read(1 << 22):
                    digest.update(data)
            names.append(digest.hexdigest()[:32])
        return names

    def _names(self, piece: Piece, columns: Sequence[str], kind: Kind) -> list[str]:
        """Noise makes a file's first reports unique, in whatever format they are stored."""
        file, cells = piece.file, np.empty(0, np.int64)
        with self._read(piece, columns) as rows:
            for _, batch in rows:
                cells = np.concatenate([cells, reported_cells(kind, batch[: 100 * TELLING])])
                if len(cells) >= TELLING:
                    break
        start, stamp = name_by_start(cells), self.stamps[file]
        if stamp:
            return [stamp.stream, *filter(None, [start])]
        if start is None:
            return self._plain_names(file, cells)
        if piece.dialect is None:
            return [start]
        # Sketches from earlier releases know a text file by its first lines.
        lines = self.storage.head(file, _TEXT_HEAD).splitlines()[piece.dialect.data_line - 1 :]
        return [start, *([_name(b"\n".join(lines[:TELLING]))] if len(lines) >= TELLING else [])]

    def streams(self, columns: Sequence[str], kind: Kind) -> frozenset[str]:
        """The ids by which `merge` and `estimate` know these reports again."""
        owners: dict[str, FileEntry] = {}
        firsts = {piece.file: piece for piece in reversed(self.source.pieces())}
        for file, stamp in self.stamps.items():
            empty = [stamp.stream] if stamp else []
            for name in self._names(firsts[file], columns, kind) if file in firsts else empty:
                if owners.setdefault(name, file) != file:
                    raise InputError(
                        f"{owners[name].label} and {file.label} hold the same reports. Remove "
                        "one: a report must be counted once."
                    )
        return frozenset(owners)
