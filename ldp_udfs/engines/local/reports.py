"""Report files in process: what they say of themselves."""

import hashlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.sketch import Kind
from ldp_udfs.engines.local.aggregating import parsed
from ldp_udfs.formats import batches
from ldp_udfs.formats.batches import Stamp
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Batches
from ldp_udfs.inputs.reading import Piece, read_piece
from ldp_udfs.inputs.source import Source
from ldp_udfs.storage.listing import FileEntry, FileSystem

TELLING = 32  # reports; two runs of this many do not agree by chance
_TELLING_SORTED = 1000
_TEXT_HEAD = 64 << 10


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
                cells = np.concatenate([cells, parsed(kind, batch[: 100 * TELLING])[0]])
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
