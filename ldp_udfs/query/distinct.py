"""COUNT(DISTINCT …): which table's rows hold the values, and which tables just have their keys."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from ldp_udfs.core.errors import InputError
from ldp_udfs.expressions.tree import Condition, Node
from ldp_udfs.query.join_keys import Keys, equal_columns
from ldp_udfs.query.question import Question, column_node, tables_in
from ldp_udfs.query.scope import Column


@dataclass(frozen=True)
class Distinct:
    """With no `hub`, the values are the join key of all the tables.

    Otherwise they are those of the hub or of its public tables. The other private tables then
    count each key once, and a value must settle those keys, with the columns that are `fixed`.
    """

    hub: int | None = None
    values: tuple[Node, ...] = ()
    fixed: frozenset[Column] = frozenset()


def _with_equals(columns: Iterable[Column], question: Question) -> set[Column]:
    found = set(columns)
    return found.union(*(x for x in equal_columns(question.equalities) if x & found))


def _fixing(question: Question) -> dict[Column, Condition]:
    """The conditions that give a column one value."""
    return {
        x.node.columns()[0]: x
        for x in question.conditions
        if x.node.op == "=" and {arg.op for arg in x.node.args} == {"column", "literal"}
    }


def implied(question: Question, fixed: Collection[Column]) -> list[Condition]:
    """The conditions that fix these columns through an equality, so that their tables know it."""
    return [
        replace(condition, node=condition.node.renamed(lambda _, other=other: other))  # type: ignore[misc]
        for column, condition in _fixing(question).items()
        for other in sorted(_with_equals([column], question) & set(fixed) - {column})
    ]


def _moved(value: Node, table: int, question: Question) -> Node:
    """A column as its equal in that table, if it has one."""
    equals = _with_equals([value.value], question) if value.op == "column" else set()
    return column_node(min(own)) if (own := [x for x in equals if x[0] == table]) else value


def planned(
    values: Sequence[Node], question: Question, keys: Keys, public: Collection[int], alone: bool
) -> Distinct:
    """The values need a hub unless they are `alone`, the only ones that the query counts."""
    named = [value.value for value in values if value.op == "column"]
    settled, fixed = _with_equals(named, question), _with_equals(_fixing(question), question)

    def is_key(table: int) -> bool:
        own = {frozenset((table, name) for name in key) for key in keys[table].values()}
        has_all = all(_with_equals([x], question) & key for x in named for key in own)
        return len(own) == 1 and min(own) <= settled and has_all

    is_plain = alone and len(named) == len(values) and not question.optional
    if is_plain and all(map(is_key, range(len(keys)))):
        return Distinct()
    private = [table for table in range(len(keys)) if table not in public]
    for hub in sorted(set(private) - set(question.optional), key=question.once.__contains__):
        moved = tuple(_moved(value, hub, question) for value in values)
        names = {name for table in private if table != hub for name in keys[table]}
        needed = {(hub, column) for name in names for column in keys[hub].get(name, ())}
        is_held = all(tables_in(value) <= {hub, *public} for value in moved)
        if is_held and names <= set(keys[hub]) and needed <= settled | fixed:
            return Distinct(hub, moved, frozenset(_with_equals(needed - settled, question)))
    raise InputError(
        "Distinct values can be counted if they include each key that leads to another private "
        "table. Count that key, or declare the other tables public with --public-table."
    )
