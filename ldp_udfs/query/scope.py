"""What the names in a query or an option mean among the opened tables."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field

from ldp_udfs.core.errors import InputError
from ldp_udfs.expressions.tree import Node
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.inputs.sketched import SketchDataset
from ldp_udfs.query.options import Options

Reference = tuple[str | None, str]  # a table's alias or None, and a name
Column = tuple[int, str]  # a table's position, and its own spelling of the name


@dataclass(frozen=True)
class Item:
    """An expression in SELECT or GROUP BY. It is `aliased` if the user gave its name."""

    name: str
    node: Node
    aliased: bool = False


def meanings(text: str) -> list[Reference]:
    """What an option such as `--user a.id` may mean. Either name may itself hold a dot."""
    dots = (index for index, letter in enumerate(text) if letter == ".")
    return [(None, text), *((text[:dot], text[dot + 1 :]) for dot in dots)]


def wanted_by(alias: str, references: Sequence[Reference]) -> list[str]:
    """The names that may be this table's, which helps to find its header."""
    return [name for table, name in references if table is None or fold(table) == fold(alias)]


@dataclass
class Scope:
    """Opened tables under their aliases. `names` are the tables' own, where those differ.

    `unused` names tables that were given and that the query does not read, so that one set of
    options can serve several queries. It gathers what is wrong, so that one refusal lists it all.
    """

    aliases: list[str]
    datasets: list[Dataset]
    names: list[str] = field(default_factory=list)
    unused: Collection[str] = ()
    problems: list[str] = field(default_factory=list)

    @property
    def sketches(self) -> dict[int, str]:
        """The tables that are published sketches, each with the name of its key."""
        tables = enumerate(self.datasets)
        return {i: x.sketch.kind.keys[0] for i, x in tables if isinstance(x, SketchDataset)}

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems.append(str(error))

    def refusal(self) -> InputError:
        """It takes the problems with it."""
        problems, self.problems = self.problems, []
        return InputError("\n\n".join(dict.fromkeys(problems)))

    def holders(self, name: str) -> list[Column]:
        among = range(len(self.datasets))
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

    def find(self, reference: Reference) -> Column:
        table, name = reference
        if table is None:
            found = self.holders(name)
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

    def meant(self, text: str) -> set[int]:
        """The tables of this name or alias. There are none if it could mean two things."""
        named = {i for i, alias in enumerate(self.aliases) if fold(alias) == fold(text)}
        own = {i for i, x in enumerate(self.names) if fold(x) == fold(text)}
        last = {i for i, x in enumerate(self.names) if fold(x.rpartition(".")[2]) == fold(text)}
        by_name = own or (last if len({fold(self.names[i]) for i in last}) == 1 else set())
        return set() if by_name and not named <= by_name else named | by_name

    def named(self, texts: Sequence[str], flag: str) -> set[int]:
        for text in texts:
            if not self.meant(text) and fold(text) not in self.unused:
                raise InputError(
                    f"{flag} {text!r} names no one table here. Use one of: "
                    f"{', '.join(self.aliases)}."
                )
        return set().union(*map(self.meant, texts))

    def public(self, options: Options) -> set[int]:
        found = self.named(options.listed("public_tables"), "--public-table")
        if len(found) == len(self.aliases):
            raise InputError(
                "Every table is public, so there is nothing to hide. Run a plain join."
            )
        return found

    def public_columns(self, options: Options) -> set[Column]:
        found = set()
        for text in options.listed("public"):
            # It may be a column of a table that is not read.
            with suppress(InputError) if self.unused else nullcontext():
                found.update(self.every(text))
        return found
