"""A question about opened tables, whether SQL or options asked it, and what it compiles to.

A column is a node whose value is its table's position and its name. Two kinds of node are special:
`member` tests whether its arguments are a key of the table at its value, and `aggregate` has a
filter and then its arguments.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ldp_udfs.core.protocol import Protocol
from ldp_udfs.expressions.tree import Condition, Node, literal
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.inputs.selection import KeyColumn, Selection
from ldp_udfs.query.groups import By
from ldp_udfs.query.join_keys import Equality
from ldp_udfs.query.options import Options
from ldp_udfs.query.scope import Column, Item

# From a table, its name, the columns that it may have, and those that any table of the run may.
Opener = Callable[[object, str, list[str], list[str]], Dataset]
TRUE, FALSE, NULL = literal(True), literal(False), literal(None)


def column_node(column: Column) -> Node:
    return Node("column", value=column)


def tables_in(node: Node) -> set[int]:
    return {table for table, _ in node.columns()}


@dataclass(frozen=True)
class Call:
    """The value of an `aggregate` node. The texts of its arguments and filter name its measures."""

    function: str
    arguments: tuple[str, ...] = field(default=("*",), compare=False)
    suffix: str = field(default="", compare=False)


@dataclass(frozen=True)
class OptionalTable:
    """A table that a row need not match: that of a sub-query, or the right one of a LEFT JOIN.

    Its `columns` meet the `owner`'s, in those of its rows that pass the `conditions`. If it is
    `tested`, only a `member` node reads it. It `repeats` a row for each match, as a LEFT JOIN does.
    """

    owner: tuple[Column, ...]
    columns: tuple[str, ...]
    conditions: tuple[Condition, ...]
    tested: bool
    repeats: bool


@dataclass(frozen=True)
class Ordering:
    node: Node
    descending: bool
    nulls_first: bool


@dataclass(frozen=True)
class Formula:
    """All that SQL does after the aggregates. It reads released numbers alone, so it costs no ε.

    A node `group` is a column of GROUP BY, by its position. Once it is compiled, its columns are
    those groups (g0, g1, …) and the measures (m0, m1, …).
    """

    items: Sequence[Item]
    having: Node = TRUE
    order: Sequence[Ordering] = ()
    offset: int = 0
    limit: int | None = None

    @property
    def nodes(self) -> list[Node]:
        return [*(x.node for x in self.items), self.having, *(x.node for x in self.order)]

    def rewritten(self, change: Callable[[Node], Node]) -> "Formula":
        return replace(
            self,
            items=[replace(item, node=change(item.node)) for item in self.items],
            having=change(self.having),
            order=[replace(each, node=change(each.node)) for each in self.order],
        )


@dataclass(frozen=True)
class Lists:
    """Each table's key. A key counts if the tables that have it, as a mask, are `wanted`."""

    columns: Sequence[tuple[str, ...]]
    wanted: frozenset[int]


@dataclass(frozen=True)
class Question:
    """`equalities` are those of inner joins. In the tables at `once`, each key counts once.

    With `lists`, the tables are not joined, but combined as sets of keys. If it `counts_nulls`,
    COUNT(DISTINCT) takes NULL for a value. A `title` names the answer.
    """

    formula: Formula
    by: Sequence[Item] = ()
    conditions: Sequence[Condition] = ()
    equalities: Sequence[Equality] = ()
    once: frozenset[int] = frozenset()
    optional: Mapping[int, OptionalTable] = field(default_factory=dict)
    lists: Lists | None = None
    counts_nulls: bool = False
    title: str = ""

    def rewritten(self, change: Callable[[Node], Node]) -> "Question":
        by = [replace(item, node=change(item.node)) for item in self.by]
        return replace(self, formula=self.formula.rewritten(change), by=by)


@dataclass(frozen=True)
class JoinedTable:
    """One table in one role. A `public` one has no protection, and is read exactly.

    `by` has its columns in GROUP BY, and `counted` those in COUNT(DISTINCT). It is `disjoint` if
    the user says that it shares no row or person with other inputs.
    """

    name: str
    dataset: Dataset
    selection: Selection
    public: bool = False
    by: tuple[By, ...] = ()
    counted: tuple[By, ...] = ()
    disjoint: bool = False

    def part(self, by: By) -> KeyColumn:
        """How one of its columns in GROUP BY becomes fingerprints."""
        return self.selection.groups[self.selection.positions.index(by.position)]

    def may_share_rows(self, other: "JoinedTable") -> bool:
        """A frame of unknown source may be a filtered copy of any table with its columns."""
        mine, theirs = self.dataset, other.dataset
        shared = set(map(fold, mine.columns)) & set(map(fold, theirs.columns))
        alike = len(shared) > 1 and (mine.unknown_source or theirs.unknown_source)
        return mine.origins.meet(theirs.origins) or (alike and not self.disjoint)


@dataclass(frozen=True)
class Compiled:
    """Each table's place, the name of each measure, and the formula over those.

    `counted` has for each measure the positions whose distinct values it counts, if it does.
    """

    places: Sequence[JoinedTable]
    measures: Sequence[str]
    counted: Sequence[tuple[int, ...] | None]
    formula: Formula
    lists: Lists | None = None
    title: str = ""


# A call's tables and question. The protocol says how keys match, and which noise there is.
Query = Callable[[Opener, Options, Protocol], Compiled]
