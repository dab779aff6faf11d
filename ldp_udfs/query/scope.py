"""What the names in a query or an option mean among the opened tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.query.options import Options

Reference = tuple[str | None, str]  # a table's alias or None, and a name
Column = tuple[int, str]  # a table's position, and its own spelling of the name


def meanings(text: str) -> list[Reference]:
    """What an option such as `--user a.id` may mean. Either name may itself hold a dot."""
    dots = (index for index, letter in enumerate(text) if letter == ".")
    return [(None, text), *((text[:dot], text[dot + 1 :]) for dot in dots)]


def wanted_by(alias: str, references: Sequence[Reference]) -> list[str]:
    """The names that may be this table's, which helps to find its header."""
    return [name for table, name in references if table is None or fold(table) == fold(alias)]


@dataclass
class Scope:
    """Opened tables under their aliases. `merged` holds the columns that USING has made one.

    `names` are the tables' own, where those differ. A bare name never means a column of the
    last `inner` tables, which are in sub-queries.
    """

    aliases: list[str]
    datasets: list[Dataset]
    merged: set[Column] = field(default_factory=set)
    names: Sequence[str] = ()
    inner: int = 0

    def __post_init__(self) -> None:
        for index, alias in enumerate(self.aliases):
            if fold(alias) in map(fold, self.aliases[:index]):
                raise InputError(f"Two tables are called {alias}. Give one an alias: {alias} AS b.")

    def holders(self, name: str, among: range | None = None) -> list[Column]:
        among = among or range(len(self.datasets))
        found = [
            (index, self.datasets[index].resolve(name))
            for index in among
            if fold(name) in map(fold, self.datasets[index].columns)
        ]
        if not found:
            # A table's own error knows whether its columns may be shown.
            if len(among) == 1:
                self.datasets[among[0]].resolve(name)
            tables = ", ".join(self.aliases[index] for index in among)
            raise InputError(
                f"None of {tables} has a column {name!r}. "
                "Write it as TABLE.COL to see that table's columns."
            )
        return found

    def find(self, reference: Reference, among: range | None = None) -> Column:
        table, name = reference
        if table is None:
            among = among or range(len(self.datasets) - self.inner)
            found = [each for each in self.holders(name, among) if each not in self.merged]
            found = [x for x in found if not self.datasets[x[0]].columns_assumed] or found
            if len(found) > 1:
                choices = " or ".join(f"{self.aliases[index]}.{name}" for index, _ in found)
                raise InputError(f"Several tables have a column {name!r}. Write {choices}.")
            return found[0]
        if fold(table) not in map(fold, self.aliases):
            raise InputError(
                f"There is no table {table!r} here. Use one of: {', '.join(self.aliases)}."
                + (" Put a column's name that has a dot in backticks." if "." in table else "")
            )
        index = list(map(fold, self.aliases)).index(fold(table))
        return index, self.datasets[index].resolve(name)

    def read(self, text: str) -> Reference:
        """An option's text as a reference. A real column's whole name wins over TABLE.COL."""
        whole, *split = meanings(text)
        known = (dataset.columns for dataset in self.datasets if not dataset.columns_assumed)
        is_column = any(fold(text) in map(fold, columns) for columns in known)
        split = [each for each in split if fold(each[0] or "") in map(fold, self.aliases)]
        return split[0] if split and not is_column else whole

    def every(self, text: str) -> list[Column]:
        """The column of one table, or, if none is named, that of every table that has it."""
        reference = self.read(text)
        return self.holders(text) if reference[0] is None else [self.find(reference)]

    def named(self, texts: Sequence[str], flag: str) -> set[int]:
        """The tables of these names or aliases. A name that could mean two is refused."""
        found = set()
        for text in texts:
            named = {i for i, alias in enumerate(self.aliases) if fold(alias) == fold(text)}
            own = {i for i, x in enumerate(self.names) if fold(x) == fold(text)}
            last = {i for i, x in enumerate(self.names) if fold(x.rpartition(".")[2]) == fold(text)}
            by_name = own or (last if len({fold(self.names[i]) for i in last}) == 1 else set())
            if not (named or by_name) or (by_name and not named <= by_name):
                raise InputError(
                    f"{flag} {text!r} names no one table here. Use one of: "
                    f"{', '.join(self.aliases)}."
                )
            found |= named | by_name
        return found

    def public(self, options: Options) -> set[int]:
        found = self.named(options.listed("public_tables"), "--public-table")
        if len(found) == len(self.aliases):
            raise InputError(
                "Every table is public, so there is nothing to hide. Run a plain join."
            )
        return found
