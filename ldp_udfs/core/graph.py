"""The join graph: tables are nodes, and each join key is an edge between two of them."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import TypeVar

from ldp_udfs.core.errors import InputError

MAX_TABLES = 8
_Table = TypeVar("_Table")


def unreached(keys: Sequence[Sequence[str]]) -> list[int]:
    """The tables that no path of keys connects with the first."""
    reached, names = {0}, set(keys[0])
    while more := {i for i, own in enumerate(keys) if i not in reached and names & set(own)}:
        reached |= more
        names.update(name for index in more for name in keys[index])
    return [index for index in range(len(keys)) if index not in reached]


def numbered(keys: Sequence[Sequence[str]]) -> list[list[str]]:
    """Each table's keys under names of this package's, so that no user's text names a column."""
    every = list(dict.fromkeys(name for own in keys for name in own))
    return [[f"j{every.index(name)}" for name in own] for own in keys]


def check_graph(keys: Sequence[Sequence[str]], labels: Sequence[str]) -> None:
    """Refuse sketches whose product is not a join: it would estimate about zero."""
    for name in dict.fromkeys(name for own in keys for name in own):
        holders = [label for label, own in zip(labels, keys, strict=True) if name in own]
        if len(holders) == 1:
            raise InputError(
                f"The join key {name!r} of {holders[0]} has no partner. Add the sketch that it "
                "joins, made with the same name: --key NAME=COL."
            )
        if len(holders) > 2:
            raise InputError(
                f"The join key {name!r} is in {len(holders)} sketches, and must be in two. To "
                "join three tables on one column, give the middle one two names for it: "
                "--key a=COL --key b=COL. To add shards of one table, use merge."
            )
    if apart := unreached(keys):
        raise InputError(
            f"{labels[apart[0]]} is not joined to {labels[0]} by any chain of keys. Estimate "
            "the two joins separately."
        )


def contract(
    tables: Sequence[tuple[frozenset[str], _Table]],
    join: Callable[[_Table, _Table, list[str], list[str]], _Table],
) -> _Table:
    """Join two at a time, always the pair that leaves the fewest keys, until no key is left.

    `join(left, right, on, by)` multiplies the two tables, and sums out all keys but `by`.
    """
    remaining = list(tables)
    while len(remaining) > 1:
        pairs = [
            (len(remaining[a][0] ^ remaining[b][0]), a, b)
            for a, b in combinations(range(len(remaining)), 2)
            if remaining[a][0] & remaining[b][0]
        ]
        _, a, b = min(pairs)
        (right_keys, right), (left_keys, left) = remaining.pop(b), remaining.pop(a)
        on, by = left_keys & right_keys, left_keys ^ right_keys
        remaining.append((by, join(left, right, sorted(on), sorted(by))))
    return remaining[0][1]
