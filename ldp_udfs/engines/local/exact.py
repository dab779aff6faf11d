"""Exact joins in process: of public tables, or of all for an answer that is not private."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ldp_udfs.core.graph import contract
from ldp_udfs.engines.local.table import LocalTable

_FOLD_AT = 1 << 20


def _sum_by(frame: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The rows and totals for each value of `by`. A total may be infinite, or NaN."""
    totals = frame["total"].to_numpy(np.float64)
    # pandas would skip a NaN, and its compensated sum can turn an infinity into one.
    if not by:
        return pd.DataFrame({"n": [frame["n"].sum()], "total": [totals.sum()]})
    groups = frame.groupby(by, sort=False)
    sums = np.bincount(groups.ngroup().to_numpy(np.intp), totals, groups.ngroups)
    return groups[["n"]].sum().reset_index().assign(total=sums)


def counts(table: LocalTable, names: list[str], clamp: bool = False) -> pd.DataFrame:
    """Rows and summed values by key. Memory follows the number of keys, not of rows."""
    empty = {name: np.empty(0, np.int64) for name in [*names, "n"]}
    frames = [pd.DataFrame(empty | {"total": np.empty(0)})]
    for rows in (each[each.live] for each in table.rows()):
        values = 0.0 if rows.values is None else rows.values
        if clamp and rows.values is not None:
            values = table.selection.measure.clamped(rows.values)
        frame = pd.DataFrame(dict(zip(names, (*rows.keys, *rows.by), strict=True)))
        frames.append(_sum_by(frame.assign(n=1, total=values), names))
        if sum(map(len, frames[1:])) > max(_FOLD_AT, len(frames[0])):
            frames = [_sum_by(pd.concat(frames), names)]
    whole = _sum_by(pd.concat(frames), names)
    return whole.assign(n=1) if table.selection.measure.distinct else whole


def _join(left: pd.DataFrame, right: pd.DataFrame, on: list[str], by: list[str]) -> pd.DataFrame:
    both = left.merge(right, on=on)
    total = both["total_x"] * both["n_y"] + both["n_x"] * both["total_y"]
    return _sum_by(both.assign(n=both["n_x"] * both["n_y"], total=total), by)


@np.errstate(invalid="ignore", over="ignore")
def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The join of several `counts`, by the keys that only one of them has."""
    if math.prod(int(frame["n"].sum()) for frame in frames) >= 2**63:
        frames = [frame.astype({"n": object}) for frame in frames]
    return contract([(frozenset(x.columns) - {"n", "total"}, x) for x in frames], _join)


@np.errstate(invalid="ignore", over="ignore")
def exact(tables: Sequence[LocalTable], names: Sequence[list[str]]) -> pd.DataFrame:
    """The joined rows `n` and their `total` of any summed column, by the groups' fingerprints."""
    return joined([counts(table, keys) for table, keys in zip(tables, names, strict=True)])
