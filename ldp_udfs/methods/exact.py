"""The order in which to join tables of counts for the exact answer, which is not private."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import TypeVar

_Counts = TypeVar("_Counts")


def contract(
    tables: Sequence[tuple[frozenset[str], _Counts]],
    join: Callable[[_Counts, _Counts, list[str], list[str]], _Counts],
) -> _Counts:
    """Join two at a time, always the pair that leaves the fewest keys, until no key is left.

    `join(left, right, on, by)` multiplies the counts of matching rows and sums them by `by`.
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
