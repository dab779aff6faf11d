"""Finding the columns that a query or an option names, among several tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.columns import fold
from ldp_udfs.local.datasets import Dataset

Reference = tuple[str | None, str]  # a table's alias or None, and a name
Column = tuple[int, str]  # a table's position, and its own spelling of the name


def readings(text: str) -> list[Reference]:
    """What an option such as `--user a.id` may mean. Either name may itself hold a dot."""
    dots = (index for index, letter in enumerate(text) if letter == ".")
    return [(None, text), *((text[:dot], text[dot + 1 :]) for dot in dots)]


def wanted_by(alias: str, references: Sequence[Reference]) -> list[str]:
    """The names that may be this table's, which helps to find its header."""
    return [name for table, name in references if table is None or fold(table) == fold(alias)]


@dataclass
class Scope:
    """Opened tables under their aliases. `merged` holds the columns that USING has made one."""

    aliases: list[str]
    datasets: list[Dataset]
    merged: set[Column] = field(default_factory=set)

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
            found = [each for each in self.holders(name, among) if each not in self.merged]
            if len(found) > 1:
                choices = " or ".join(f"{self.aliases[index]}.{name}" for index, _ in found)
                raise InputError(f"Several tables have a column {name!r}. Write {choices}.")
            return found[0]
        if fold(table) not in map(fold, self.aliases):
            raise InputError(
                f"There is no table {table!r} here. Use one of: {', '.join(self.aliases)}."
                + " Put a column's name that has a dot in backticks." * ("." in table)
            )
        index = list(map(fold, self.aliases)).index(fold(table))
        return index, self.datasets[index].resolve(name)

    def read(self, text: str) -> Reference:
        """An option's text as a reference. A real column's whole name wins over TABLE.COL."""
        whole, *split = readings(text)
        is_column = any(fold(text) in map(fold, dataset.columns) for dataset in self.datasets)
        split = [each for each in split if fold(each[0] or "") in map(fold, self.aliases)]
        return split[0] if split and not is_column else whole

    def every(self, text: str) -> list[Column]:
        """The column of one table, or, if none is named, that of every table that has it."""
        reference = self.read(text)
        return self.holders(text) if reference[0] is None else [self.find(reference)]
