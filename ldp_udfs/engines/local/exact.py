"""Exact joins in process, on pandas frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.rows import Rows
from ldp_udfs.engines.exact import Addend, ExactJoin
from ldp_udfs.engines.local.table import LocalTable

_FOLD_AT = 1 << 22


def _added(rows: Rows, addend: Addend | None) -> tuple[Any, Any]:
    """Whether each row counts, and its value."""
    counts, values = np.full(len(rows), addend is not None), np.ones(1)
    if addend and addend.number is not None:
        counts &= ~np.isnan(numbers := rows.numbers[addend.number])
        values = numbers.clip(*addend.bounds or (-np.inf, np.inf)) if addend.summed else values
    for name in addend.present if addend else ():
        counts &= rows.columns()[name] != BLANK
    return counts.astype(np.int64), np.where(counts, values, 0.0)


class LocalJoin(ExactJoin[pd.DataFrame]):
    def counts(
        self, table: LocalTable, columns: Mapping[str, str], addends: Sequence[Addend | None]
    ) -> pd.DataFrame:
        """Memory follows the number of keys, not of rows."""
        types = dict.fromkeys(columns, "i8") | {x: "i8" if x[0] == "n" else "f8" for x in self.sums}
        frames = [pd.DataFrame({name: np.empty(0, kind) for name, kind in types.items()})]
        for rows in (each[each.live] for each in table.rows()):
            arrays = [rows.columns()[source] for source in columns.values()]
            arrays += [array for addend in addends for array in _added(rows, addend)]
            frames.append(pd.DataFrame(dict(zip(types, arrays, strict=True))))
            if sum(map(len, frames[1:])) > max(_FOLD_AT, 4 * len(frames[0])):
                frames = [self.sum_by(frames, list(columns))]
        return self.sum_by(frames, list(columns))

    @np.errstate(invalid="ignore", over="ignore")
    def sum_by(self, frames: Sequence[pd.DataFrame], by: Sequence[str]) -> pd.DataFrame:
        """pandas would skip a NaN, and its compensated sum can turn an infinity into one."""
        whole = {x: np.concatenate([y[x].to_numpy() for y in frames]) for x in (*by, *self.sums)}
        keys, size = [whole[name] for name in by], len(whole["n0"])
        order = np.argsort(keys[0]) if len(by) == 1 else np.lexsort(keys or [np.zeros(size)])
        is_first = np.arange(size) == 0
        for key in keys:
            is_first[1:] |= np.diff(key[order]) != 0
        if is_first.all():
            return pd.DataFrame({name: x[order] for name, x in whole.items()}, copy=False)
        starts = np.flatnonzero(is_first)
        found = {name: whole[name][order[starts]] for name in by}
        found |= {name: np.add.reduceat(whole[name][order], starts) for name in self.sums}
        return pd.DataFrame(found, copy=False)

    def once(self, frame: pd.DataFrame, measures: Sequence[int]) -> pd.DataFrame:
        some = {i: (frame[f"n{i}"] > 0).astype(np.int64) for i in measures}
        return frame.assign(
            **{f"n{i}": x for i, x in some.items()}, **{f"t{i}": x + 0.0 for i, x in some.items()}
        )

    @np.errstate(invalid="ignore", over="ignore")
    def multiplied(self, left: pd.DataFrame, right: pd.DataFrame, on: list[str]) -> pd.DataFrame:
        both = left.merge(right, on=on, suffixes=("", "_other"))
        for name in self.sums:
            # A join of many tables can pass 2^63 rows.
            is_large = name[0] == "n" and float(left[name].sum()) * right[name].sum() >= 2**62
            both[name] = both[name].astype(object if is_large else both[name].dtype)
            both[name] *= both[f"{name}_other"]
        return both

    def tested(
        self, frame: pd.DataFrame, other: pd.DataFrame, key: str, found: bool
    ) -> pd.DataFrame:
        return frame[frame[key].isin(other[key]) == found]

    def assigned(self, frame: pd.DataFrame, name: str, value: Any) -> pd.DataFrame:
        return frame.assign(**{name: value})

    def collected(self, frame: pd.DataFrame, most: int | None = None) -> pd.DataFrame:
        return frame
