"""From equalities of columns to the join keys of each table."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from ldp_udfs.core.sketch import DEFAULT_KEY
from ldp_udfs.query.scope import Column, Scope

Keys = list[dict[str, tuple[str, ...]]]  # for each table, its join keys' columns by name
Equality = tuple[Column, Column]


def equal_columns(equalities: Iterable[Equality]) -> list[set[Column]]:
    """The sets of columns that have one value in each joined row."""
    classes: list[set[Column]] = []
    for pair in equalities:
        met = [each for each in classes if each & set(pair)]
        classes = [each for each in classes if each not in met] + [set(pair).union(*met)]
    return classes


def join_keys(equalities: Sequence[Equality], tables: int) -> Keys:
    """All equalities between two tables make one key. One that follows from others is dropped."""
    leaders: dict[Column, Column] = {}

    def leader(column: Column) -> Column:
        while column in leaders:
            column = leaders[column]
        return column

    between: dict[tuple[int, int], list[tuple[str, str]]] = {}
    for left, right in map(sorted, equalities):
        if leader(left) != leader(right):
            leaders[leader(right)] = leader(left)
            between.setdefault((left[0], right[0]), []).append((left[1], right[1]))
    keys: Keys = [{} for _ in range(tables)]
    for number, (ends, pairs) in enumerate(between.items(), 1):
        name = DEFAULT_KEY if len(between) == 1 else f"{DEFAULT_KEY}{number}"
        for table, columns in zip(ends, zip(*pairs, strict=True), strict=True):
            keys[table][name] = columns
    return keys


def shortcuts(scope: Scope, equalities: Sequence[Equality], public: set[int]) -> list[Equality]:
    """Equalities between private tables that follow from those with a public one.

    Put first, they leave the public table hanging from one private table, which can look it up.
    Equality is transitive only among columns of one type.
    """
    found: list[Equality] = []
    for columns in equal_columns(equalities):
        private = sorted(column for column in columns if column[0] not in public)
        if len(private) < len(columns) == len({table for table, _ in columns}):
            types = {frozenset(scope.datasets[table].types(name)) for table, name in columns}
            found += pairwise(private) if len(types) == 1 else []
    return found
