"""What is read of one table in one role: its keys, its value, its persons and its filters."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from ldp_udfs.core.measure import Measure
from ldp_udfs.core.rules import EXACT, Reading, Rule
from ldp_udfs.expressions.tree import Node
from ldp_udfs.expressions.typing import read_as_numbers


@dataclass(frozen=True)
class KeyColumn:
    """A column, and how it becomes fingerprints."""

    column: str
    rule: Rule = EXACT
    reading: Reading | None = None

    @property
    def alias(self) -> str:
        """Its name in a batch. Filters see the column's values under the plain name."""
        return f"\x1f{self.column!r} {vars(self.rule)} {self.reading and vars(self.reading)}"


@dataclass(frozen=True)
class Selection:
    """Column names are the table's own spellings.

    `keys` pairs each join key's name with its columns, in the byte order of the names. `value`
    is the summed column, and `person` the one that ε protects. `row_id` identifies a row.
    A row that fails the private filter sends a blank, and one that fails the public one is dropped.
    """

    keys: tuple[tuple[str, tuple[str, ...]], ...]
    rule: Rule = EXACT
    measure: Measure = Measure()
    value: str | None = None
    person: str | None = None
    row_id: str | None = None
    private_filter: Node | None = None
    public_filter: Node | None = None
    # By a join key's name and a column's place in it, where the other table has another type.
    readings: tuple[tuple[tuple[str, int], Reading], ...] = ()
    zone: str = "UTC"  # of the times in filters that name none
    padded: tuple[str, ...] = ()  # CHAR(n) columns, outside the JVM
    holder: bool = False  # whether the noise is the holder's, which hides the row count too
    person_key: KeyColumn | None = None  # how the person's column is read, if it is a join key
    chooses_rows: bool = False  # whether the user gave no limit on a person's rows
    chooses_bounds: bool = False  # whether they gave no bounds for a sum
    groups: tuple[KeyColumn, ...] = ()  # its columns in GROUP BY
    labelled: bool = False  # whether their values are read too, which must then be public

    def __post_init__(self) -> None:
        object.__setattr__(self, "keys", tuple(sorted(self.keys, key=lambda key: key[0].encode())))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.keys)

    @property
    def person_column(self) -> KeyColumn | None:
        return self.person_key or KeyColumn(self.person) if self.person else None

    @property
    def chooses_cap(self) -> bool:
        """A distinct key has a row in each of its groups."""
        return (
            self.chooses_rows
            or self.chooses_bounds
            or (self.measure.distinct and bool(self.groups))
        )

    @property
    def is_capped(self) -> bool:
        """Whether a unit could add more than one row within the bounds does."""
        return bool(self.person) or self.chooses_cap

    @property
    def has_loads(self) -> bool:
        """Whether a cap or bounds may cut something, which a histogram of loads would show."""
        return self.is_capped or self.value is not None

    def without(self, names: Collection[str]) -> "Selection":
        return replace(self, keys=tuple(key for key in self.keys if key[0] not in names))

    @property
    def fingerprinted(self) -> list[str]:
        """The names in `Rows.columns` of the join keys, and then of the columns of GROUP BY."""
        keys = (f"k{index}" for index in range(len(self.keys)))
        return [*keys, *(f"g{index}" for index in range(len(self.groups)))]

    @property
    def row_columns(self) -> list[str]:
        """All the names in `Rows.columns`."""
        person, value = ["person"] if self.person else [], ["v"] if self.value else []
        return [*person, *self.fingerprinted, *value]

    @property
    def filters(self) -> list[Node]:
        return list(filter(None, (self.private_filter, self.public_filter)))

    @property
    def computed(self) -> list[str]:
        """The columns whose values matter, and not only their fingerprints."""
        filtered = (column for each in self.filters for column in each.columns())
        labels = (part.column for part in self.groups if self.labelled)
        return list(dict.fromkeys([*filter(None, [self.value]), *filtered, *labels]))

    @property
    def parts(self) -> list[list[KeyColumn]]:
        """The columns of each join key."""
        readings = dict(self.readings)
        return [
            [KeyColumn(x, self.rule, readings.get((name, i))) for i, x in enumerate(columns)]
            for name, columns in self.keys
        ]

    @property
    def hashed(self) -> list[KeyColumn]:
        """All that is fingerprinted."""
        others = filter(None, [self.person_column, KeyColumn(self.row_id) if self.row_id else None])
        keys = (part for key in self.parts for part in key)
        return list(dict.fromkeys([*keys, *others, *self.groups]))

    @property
    def numbers(self) -> set[str]:
        """The columns that filters and the sum use only as numbers."""
        return read_as_numbers(Node("and", tuple(self.filters))) | {*filter(None, [self.value])}

    @property
    def columns(self) -> list[str]:
        """Every column to read, once."""
        return list(dict.fromkeys([*(part.column for part in self.hashed), *self.computed]))
