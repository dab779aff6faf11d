"""Which columns of a table become its clients' inputs."""

from dataclasses import dataclass, field

from ldp_udfs.core.conditions import Node, read_as_numbers
from ldp_udfs.core.kind import Measure
from ldp_udfs.core.readings import Reading


@dataclass(frozen=True)
class Hashed:
    """A column, and how it becomes fingerprints."""

    column: str
    fold_case: bool = False
    reading: Reading | None = None

    @property
    def alias(self) -> str:
        """Its name in a batch. Filters see the column's values under the plain name."""
        return repr(self)


@dataclass(frozen=True)
class Selection:
    """Column names are the table's own spellings.

    `keys` pairs each join key's name with its columns, in the byte order of the names. `value`
    is the summed column, and `person` the one that ε protects. `row_id` identifies a row.
    A row that fails the private filter sends a blank, and one that fails the public one is dropped.
    """

    keys: tuple[tuple[str, tuple[str, ...]], ...]
    fold_case: bool = False
    measure: Measure = Measure()
    value: str | None = None
    person: str | None = None
    row_id: str | None = None
    private_filter: Node | None = None
    public_filter: Node | None = None
    # By a join key's name and a column's place in it, where the other table has another type.
    readings: tuple[tuple[tuple[str, int], Reading], ...] = field(default=(), repr=False)
    padded: tuple[str, ...] = field(default=(), repr=False)  # CHAR(n) columns, outside the JVM

    def __post_init__(self) -> None:
        object.__setattr__(self, "keys", tuple(sorted(self.keys, key=lambda key: key[0].encode())))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.keys)

    @property
    def computed(self) -> list[str]:
        """The columns whose values matter, and not only their fingerprints."""
        return list(dict.fromkeys([*filter(None, [self.value]), *self._filters.columns()]))

    @property
    def _filters(self) -> Node:
        return Node("and", tuple(filter(None, (self.private_filter, self.public_filter))))

    @property
    def parts(self) -> list[list[Hashed]]:
        """The columns of each join key."""
        readings = dict(self.readings)
        return [
            [Hashed(x, self.fold_case, readings.get((name, i))) for i, x in enumerate(columns)]
            for name, columns in self.keys
        ]

    @property
    def hashed(self) -> list[Hashed]:
        """All that is fingerprinted."""
        others = (Hashed(column) for column in (self.person, self.row_id) if column)
        return list(dict.fromkeys([*(part for key in self.parts for part in key), *others]))

    @property
    def numbers(self) -> set[str]:
        """The columns that filters and the sum use only as numbers."""
        return read_as_numbers(self._filters) | {*filter(None, [self.value])}

    @property
    def columns(self) -> list[str]:
        """Every column to read, once."""
        return list(dict.fromkeys([*(part.column for part in self.hashed), *self.computed]))
