"""Which columns of a table become its clients' inputs."""

from dataclasses import dataclass

from ldp_udfs.core.kind import Measure


@dataclass(frozen=True)
class Selection:
    """Column names are the table's own spellings.

    `keys` pairs each join key's name with its columns, in the byte order of the names. `value`
    is the summed column, and `person` the one that ε protects. `row_id` identifies a row.
    """

    keys: tuple[tuple[str, tuple[str, ...]], ...]
    fold_case: bool = False
    measure: Measure = Measure()
    value: str | None = None
    person: str | None = None
    row_id: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "keys", tuple(sorted(self.keys, key=lambda key: key[0].encode())))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.keys)

    @property
    def computed(self) -> list[str]:
        """The columns whose values matter, and not only their fingerprints."""
        return [self.value] if self.value else []

    @property
    def columns(self) -> list[str]:
        """Every column to read, once."""
        keys = [column for _, columns in self.keys for column in columns]
        identities = [column for column in (self.person, self.row_id) if column]
        return list(dict.fromkeys(keys + identities + self.computed))
