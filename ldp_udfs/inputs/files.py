"""Tables of files that this package's own reader reads."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property, partial
from pathlib import PurePosixPath

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.dataset import (
    Batches,
    Dataset,
    Origins,
    Part,
    ReadableDataset,
    batch_of,
    origins_of_files,
    origins_of_folders,
)
from ldp_udfs.inputs.formats import COLUMNAR
from ldp_udfs.inputs.reading import Piece, read_piece
from ldp_udfs.inputs.selection import KeyColumn, Selection
from ldp_udfs.inputs.source import Source
from ldp_udfs.inputs.spelling import ColumnProfile
from ldp_udfs.inputs.text.files import Form
from ldp_udfs.inputs.text.splitting import Stretch
from ldp_udfs.keys.scalar import NUMERIC
from ldp_udfs.storage.listing import FileEntry
from ldp_udfs.storage.paths import file_identity, resolved


def signature_of(files: Sequence[FileEntry]) -> str:
    """Each file's size, name and folder name, so that a seeded run repeats if that folder moves."""
    return repr([(PurePosixPath(file.path).parts[-2:], file.size) for file in files])


@contextmanager
def hiding_lines(hide: bool) -> Iterator[None]:
    """A line number tells of the row count, which is secret for persons and holder noise."""
    try:
        yield
    except InputError as error:
        if not hide:
            raise
        raise type(error)(
            re.sub(r"\b([Ll]ine|row) [0-9,]*[0-9]", r"\1 (withheld)", str(error))
        ) from None


def _form(part: KeyColumn) -> Form:
    if part.rule.no_keys or part.rule.digests:
        return "cleaned key"
    reading = part.rule.reading or part.reading
    return "numeric key" if reading and reading.type in NUMERIC else "key"


def read_selection(
    piece: Piece, selection: Selection, data: bytes | Stretch | None = None
) -> Batches:
    hashed, computed, numbers = selection.hashed, selection.computed, selection.numbers
    forms = list(map(_form, hashed))
    forms += ["number" if name in numbers else "text" for name in computed]
    columns = [*(part.column for part in hashed), *computed]
    names = [*(part.alias for part in hashed), *computed]
    with hiding_lines(bool(selection.person) or selection.holder):
        for first, batch in read_piece(piece, columns, forms=forms, data=data):
            yield first, batch_of(dict(zip(names, batch.columns, strict=True)), batch.num_rows)


class FileDataset(ReadableDataset):
    """Files that this package's reader reads. They are `local` if Python can open them.

    Without `splits`, a text file is one piece, so that each row has its place in the file.
    """

    def __init__(self, source: Source, local: bool = True, splits: bool = True) -> None:
        self.source, self.local, self.needs_spark, self.splits = source, local, not local, splits
        self.label, self.columns = source.path, source.columns
        self.columns_assumed = source.columns_assumed
        self.files, self.untyped = source.files, source.format not in COLUMNAR
        self.signature = signature_of(source.files)

    @cached_property
    def origins(self) -> Origins:
        return (
            origins_of_files(self.paths)
            if self.files
            else origins_of_folders([resolved(self.label)])
        )

    @cached_property
    def _layout(self) -> set[object]:
        pieces = self.source.pieces()
        return {(file_identity(x.file.path), x.file.partition, x.dialect) for x in pieces}

    def same_as(self, other: Dataset) -> bool:
        alike = isinstance(other, FileDataset) and self._layout == other._layout
        return alike and self.origins.meet(other.origins)

    def resolve(self, name: str) -> str:
        return self.source.resolve(name)

    def types(self, column: str) -> set[str]:
        return self.source.types(column)

    def profile(self, column: str) -> ColumnProfile:
        return self.source.profile(column)

    def first_look(self, selection: Selection) -> list[str]:
        """The first rows of text are read now, so that a fault there costs no ε."""
        for piece in self.pieces()[:1] if self.untyped and self.local else ():
            with closing(read_selection(piece, selection)) as batches:
                next(batches, None)
        return self.source.warnings(selection.columns)

    def pieces(self) -> list[Piece]:
        pieces = self.source.pieces()
        return (
            [x for piece in pieces for x in piece.parts()] if self.splits and self.local else pieces
        )

    def parts(self, selection: Selection) -> list[Part]:
        return [
            Part(partial(read_selection, x, selection), x.size, x.origin) for x in self.pieces()
        ]
