"""What the names of columns mean at one point of an SQL text."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ldp_udfs.core.errors import InputError
from ldp_udfs.expressions.tree import Node
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.query.question import tables_in
from ldp_udfs.query.scope import Item, Reference


@dataclass(frozen=True)
class Relation:
    """A table or a sub-query in FROM. It has a `name`, in parts, unless an alias hides that."""

    alias: str
    columns: Sequence[Item]
    name: tuple[str, ...] = ()
    dataset: Dataset | None = None

    def find(self, name: str) -> Item:
        if self.dataset:
            self.dataset.resolve(name)  # Its own error knows whether its columns may be shown.
        found = [item for item in self.columns if fold(item.name) == fold(name)]
        if len(found) != 1:
            listed = ", ".join(repr(item.name) for item in self.columns)
            raise InputError(f"{self.alias} has no one column {name!r}. Its columns are: {listed}.")
        return found[0]


@dataclass(frozen=True)
class Names:
    """Some relations. `bare` has what a name without a table may mean, each with its relation.

    A column of USING is there once, as a node `either` of the columns that it has made equal. In a
    sub-query, the `outer` query's names come last.
    """

    relations: Sequence[Relation] = ()
    bare: Sequence[tuple[Relation, Item]] = ()
    outer: "Names | None" = None

    @classmethod
    def of(cls, relation: Relation) -> "Names":
        return cls([relation], [(relation, item) for item in relation.columns])

    def has(self, name: str) -> bool:
        return any(fold(item.name) == fold(name) for _, item in self.bare)

    def _bare(self, name: str) -> Item:
        found = [(owner, item) for owner, item in self.bare if fold(item.name) == fold(name)]
        found = [x for x in found if not (x[0].dataset and x[0].dataset.columns_assumed)] or found
        if not found and self.outer and self.outer.has(name):
            return self.outer._bare(name)
        if len(found) == 1:
            return found[0][1]
        owners = [owner for owner, _ in found] or self.relations
        if len({id(owner) for owner in owners}) == 1:
            return owners[0].find(name)
        if found:
            choices = " or ".join(f"{owner.alias}.{name}" for owner in owners)
            raise InputError(f"Several tables have a column {name!r}. Write {choices}.")
        raise InputError(
            f"None of {', '.join(owner.alias for owner in owners)} has a column {name!r}. "
            "Write it as TABLE.COL to see that table's columns."
        )

    def relation(self, table: str) -> Relation:
        """By its alias, or by its name, of which either may leave out the catalogue and schema."""
        parts, aliases = fold(table).split("."), {fold(each.alias) for each in self.relations}
        found = [each for each in self.relations if fold(each.alias) == fold(table)]
        # After an alias, further names would be a struct's fields, unless a schema has that name.
        schemas = {fold(part) for each in self.relations for part in each.name[:-1]}
        if not found and len(parts) > 1 and parts[0] not in aliases - schemas:
            found = [
                each
                for each in self.relations
                if each.name
                and all(a == fold(b) for a, b in zip(parts[::-1], each.name[::-1], strict=False))
            ]
        if len(found) == 1:
            return found[0]
        if self.outer:
            return self.outer.relation(table)
        raise InputError(
            f"There is no table {table!r} here. Use one of: "
            f"{', '.join(each.alias for each in self.relations)}."
            + (" Put a column's name that has a dot in backticks." if "." in table else "")
        )

    def find(self, reference: Reference) -> Item:
        table, name = reference
        return self._bare(name) if table is None else self.relation(table).find(name)

    def joined(self, right: "Names", merged: Sequence[Item] = ()) -> "Names":
        """With the columns of `right`. Those of USING give way to the `merged` ones."""
        for each in right.relations:
            if each.alias and fold(each.alias) in (fold(x.alias) for x in self.relations):
                raise InputError(
                    f"Two tables are called {each.alias}. Give one an alias: {each.alias} AS b."
                )
        names = {fold(item.name) for item in merged}
        kept = [x for x in (*self.bare, *right.bare) if fold(x[1].name) not in names]
        bare = [*((self.relations[0], item) for item in merged), *kept]
        return replace(self, relations=[*self.relations, *right.relations], bare=bare)


def alternatives(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "either" else (node,)


def leftmost(node: Node) -> Node:
    """Each column of USING as that of the first table."""
    return node.rewritten(lambda x: x.args[0] if x.op == "either" else None)


def on_one_table(node: Node, preferred: Sequence[int]) -> Node:
    """The columns of USING as those of the first `preferred` table that then has all columns."""
    for table in preferred:

        def choose(part: Node, table: int = table) -> Node | None:
            if part.op != "either":
                return None
            return next((x for x in part.args if tables_in(x) == {table}), part.args[0])

        if tables_in(found := node.rewritten(choose)) == {table}:
            return found
    return leftmost(node)
