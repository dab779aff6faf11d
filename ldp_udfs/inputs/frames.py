"""A pandas frame as an input."""

from functools import cached_property, partial
from typing import Any

from ldp_udfs.inputs.dataset import (
    ROWS_A_PART,
    Batches,
    Dataset,
    Origins,
    Part,
    ReadableDataset,
    batch_of,
    memory_of,
)
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.inputs.spelling import SAMPLE_ROWS, ColumnProfile, profile_column
from ldp_udfs.keys.pandas_columns import column_type, key_array, value_array


class FrameDataset(ReadableDataset):
    """A pandas DataFrame."""

    unknown_source, version = True, None

    def __init__(self, frame: Any, label: str) -> None:
        self.label, self.columns = label, tuple(map(str, frame.columns))
        self._original = frame  # keeps the id from being reused
        self._frame = frame.copy(deep=False)
        self._frame.columns = list(self.columns)

    @cached_property
    def origins(self) -> Origins:
        """Renaming or choosing columns keeps the index's identity, and a slice keeps the memory."""
        frame, memory = self._original, set[tuple[int, int]]()
        for _, column in frame.items():
            memory.update(memory_of(column.array))
        index = getattr(frame.index, "_id", None) or frame
        return Origins(frozenset([f"frame {id(index)}"]), memory=frozenset(memory))

    def same_as(self, other: Dataset) -> bool:
        return isinstance(other, FrameDataset) and self._original is other._original

    def types(self, column: str) -> set[str]:
        return set(filter(None, [column_type(self._frame[column])]))

    def profile(self, column: str) -> ColumnProfile:
        first = self._frame[column].iloc[:SAMPLE_ROWS]
        if (kind := column_type(first)) != "text":
            return ColumnProfile(kind)
        return profile_column(list(map(str, first.dropna().tolist())), (), empty_is_key=True)

    def parts(self, selection: Selection) -> list[Part]:
        firsts = range(0, len(self._frame), ROWS_A_PART)
        return [Part(partial(self._batches, first, selection)) for first in firsts]

    def _batches(self, first: int, selection: Selection) -> Batches:
        rows = self._frame.iloc[first : first + ROWS_A_PART]
        arrays = {name: value_array(rows[name], name) for name in selection.computed}
        for part in selection.hashed:
            arrays[part.alias] = key_array(rows[part.column], part.rule, part.reading)
        yield first, batch_of(arrays, len(rows))
