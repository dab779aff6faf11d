"""What is read of one table in one role: its keys, its value, its persons and its filters."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from ldp_udfs.core.measure import Measure
from ldp_udfs.core.rules import EXACT, Reading, Rule
from ldp_udfs.core.terms import Term
from ldp_udfs.expressions.tree import DOUBLE, Node
from ldp_udfs.expressions.typing import read_as_numbers


@dataclass(frozen=True)
class KeyColumn:
    """A column, and how it becomes fingerprints. An expression has a `node`, and is just named."""

    column: str
    rule: Rule = EXACT
    reading: Reading | None = None
    node: Node | None = None

    @property
    def alias(self) -> str:
        """Its name in a batch. Filters see the column's values under the plain name."""
        return f"\x1f{self.column!r} {vars(self.rule)} {self.reading and vars(self.reading)}"


@dataclass(frozen=True)
class Selection:
    """Column names are the table's own spellings.

    `keys` pairs each join key's name with its columns, in the byte order of the names. `person`
    is the column that ε protects, and `row_id` identifies a row. A row that fails the private
    filter sends a blank, and one that fails the public one is dropped.

    The engines compute the `values` and the `groups`. Each measure's term says which it uses.
    """

    keys: tuple[tuple[str, tuple[str, ...]], ...]
    # By a join key's name and a column's place in it, where keys do not match as in SQL.
    rules: tuple[tuple[tuple[str, int], Rule], ...] = ()
    terms: tuple[Term, ...] = (Term(),)
    values: tuple[Node, ...] = ()
    person: str | None = None
    row_id: str | None = None
    private_filter: Node | None = None
    public_filter: Node | None = None
    # The same, where the other table has another type.
    readings: tuple[tuple[tuple[str, int], Reading], ...] = ()
    zone: str = "UTC"  # of the times in filters that name none
    padded: tuple[str, ...] = ()  # CHAR(n) columns, outside the JVM
    holder: bool = False  # whether the noise is the holder's, which hides the row count too
    person_key: KeyColumn | None = None  # how the person's column is read, if it is a join key
    groups: tuple[KeyColumn, ...] = ()  # its columns in GROUP BY and COUNT(DISTINCT)
    positions: tuple[int, ...] = ()  # where each of those stands there
    labelled: bool = False  # whether their values are read too, which must then be public
    optional: tuple[str, ...] = ()  # the keys that a row may lack, or fail to match
    tested: tuple[str, ...] = ()  # those of them whose membership is tested

    def __post_init__(self) -> None:
        object.__setattr__(self, "keys", tuple(sorted(self.keys, key=lambda key: key[0].encode())))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.keys)

    @property
    def person_column(self) -> KeyColumn | None:
        return self.person_key or KeyColumn(self.person) if self.person else None

    @property
    def measure(self) -> Measure:
        """Of the first term. All have the same unit."""
        return self.terms[0].measure

    def without(self, names: Collection[str]) -> "Selection":
        return replace(self, keys=tuple(key for key in self.keys if key[0] not in names))

    @property
    def fingerprinted(self) -> list[str]:
        """The names in `Rows.columns` of the join keys, and then of the `groups`.

        A table that is joined to nothing has the one key 0, which says that a row is live.
        """
        keys = (f"k{index}" for index in range(len(self.keys) or 1))
        return [*keys, *(f"g{index}" for index in range(len(self.groups)))]

    @property
    def row_columns(self) -> list[str]:
        """All the names in `Rows.columns`."""
        person, values = ["person"] if self.person else [], range(len(self.values))
        return [*person, *self.fingerprinted, *(f"v{index}" for index in values)]

    @property
    def filters(self) -> list[Node]:
        return list(filter(None, (self.private_filter, self.public_filter)))

    @property
    def computed(self) -> list[str]:
        """The columns whose values matter, and not only their fingerprints."""
        nodes = [*self.values, *self.filters, *self._derived]
        labels = (part.column for part in self.groups if self.labelled and not part.node)
        return list(dict.fromkeys([*(x for node in nodes for x in node.columns()), *labels]))

    @property
    def _derived(self) -> list[Node]:
        return [part.node for part in self.groups if part.node]

    @property
    def parts(self) -> list[list[KeyColumn]]:
        """The columns of each join key."""
        rules, readings = dict(self.rules), dict(self.readings)
        return [
            [
                KeyColumn(x, rules.get((name, i), EXACT), readings.get((name, i)))
                for i, x in enumerate(columns)
            ]
            for name, columns in self.keys
        ]

    @property
    def hashed(self) -> list[KeyColumn]:
        """All the columns that are fingerprinted."""
        others = filter(None, [self.person_column, KeyColumn(self.row_id) if self.row_id else None])
        keys = (part for key in self.parts for part in key)
        return list(dict.fromkeys([*keys, *others, *(x for x in self.groups if not x.node)]))

    @property
    def numbers(self) -> set[str]:
        """The columns that its expressions use only as numbers."""
        summed = (Node("cast", (node,), type=DOUBLE) for node in self.values)
        others = (Node("is null", (node,)) for node in (*summed, *self._derived))
        return read_as_numbers(Node("and", (*self.filters, *others)))

    @property
    def columns(self) -> list[str]:
        """Every column to read, once."""
        return list(dict.fromkeys([*(part.column for part in self.hashed), *self.computed]))
