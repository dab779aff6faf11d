"""Candidates from a file or a Python collection."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.core.rules import Rule
from ldp_udfs.inputs.dataset import Dataset, origins_of_files
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.reading import read_piece
from ldp_udfs.inputs.source import describe
from ldp_udfs.keys.arrow_rules import matched
from ldp_udfs.methods.base import Chunk


def _value(array: pa.Array, index: int) -> object:
    return array[index].as_py()


class FileCandidates:
    """One column of any table that the product can read."""

    def __init__(self, path: str, column: str | None, read: ReadOptions) -> None:
        self._source = source = describe(path, read, wanted=[column] if column else [])
        if not source.files:
            raise InputError(f"{path} is a {source.format} table. Export its keys to a file first.")
        if column is None and len(source.columns) != 1:
            raise InputError(f"{path} has {len(source.columns)} columns. Choose one with --column.")
        self._column = source.resolve(column) if column else source.columns[0]
        self.warnings = source.warnings([self._column])

    def check_public(self, private: Iterable[Dataset]) -> None:
        origins = origins_of_files(file.path for file in self._source.files)
        if table := next((x for x in private if x.origins.meet(origins)), None):
            raise InputError(
                f"The candidates come from {table.label}, which is private, so a key that only one "
                "row has could be shown. Give a public list, or leave --candidates out."
            )

    def chunks(self, rule: Rule) -> Iterator[Chunk]:
        for piece in self._source.pieces():
            for _, batch in read_piece(piece, [self._column]):
                for start in range(0, batch.num_rows, CHUNK):
                    array = batch.column(0)[start : start + CHUNK]
                    keys = matched(array, rule)
                    yield (
                        keys[keys != BLANK],
                        partial(_value, array.filter(pa.array(keys != BLANK))),
                    )


@dataclass(frozen=True)
class ListedCandidates:
    """Python values. A tuple is a key of several columns."""

    values: Iterable[object]

    def chunks(self, rule: Rule) -> Iterator[Chunk]:
        import pandas as pd

        from ldp_udfs.keys.pandas_columns import key_array

        column = pd.Series(self.values, dtype=object)
        for start in range(0, len(column), CHUNK):
            part = column.iloc[start : start + CHUNK]
            keys = matched(key_array(part, rule), rule)
            present = np.flatnonzero(keys != BLANK)
            yield keys[present], part.iloc[present].to_numpy().__getitem__
