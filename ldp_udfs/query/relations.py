"""FROM and WHERE of an SQL text: the tables, how they are joined, and the conditions on rows.

WITH and derived tables only select and filter, so their columns become expressions on the tables'.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

from sqlglot import exp

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.expressions.parsing import Tree, conditions, convert, only, quoted, terms, unsupported
from ldp_udfs.expressions.tree import Condition, Node, is_present
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.query.names import Names, Relation, alternatives, leftmost, on_one_table
from ldp_udfs.query.question import NULL, OptionalTable, column_node, tables_in
from ldp_udfs.query.scope import Column, Item, Scope
from ldp_udfs.query.sets import ONE_COLUMN, Combination, operands, without_parentheses

_ROWS_ONLY = (
    "WITH and sub-queries may only select and filter. Aggregate, sort and limit in the outer query."
)
_ONE_TABLE = (
    "A sub-query or the right side of a LEFT, SEMI or ANTI JOIN reads one table, and meets one "
    "other by equalities of columns. Make a view of anything more."
)
_JOINS = (
    "A join is inner, LEFT, LEFT SEMI or LEFT ANTI, with ON or USING. For a RIGHT JOIN, swap the "
    "tables."
)
_Views = Mapping[str, tuple[Tree, Any]]  # by name: a query of WITH, and the ones that it may use


def unwrapped(tree: Tree, cure: str) -> Tree:
    while isinstance(tree, exp.Subquery):
        only(tree, "this", cure=cure)
        tree = tree.this
    if not isinstance(tree, exp.Select) or not tree.args.get("from_"):
        raise unsupported(tree, cure)
    return tree


def name_of(tree: Tree, node: Node) -> str:
    """That of an item of SELECT."""
    if isinstance(inner := tree.unalias().unnest(), exp.Column) and not tree.alias:
        own = leftmost(node).value
        is_own = leftmost(node).op == "column" and fold(own[1]) == fold(inner.name)
        return str(own[1] if is_own else inner.name)
    return tree.alias or quoted(tree)


def _held_to(key: Node, found: Sequence[Condition]) -> list[Condition]:
    """A condition with no column must stay with the table of this key."""
    return [
        x if x.node.columns() else replace(x, node=Node("and", (x.node, is_present(key))))
        for x in found
    ]


@dataclass
class Reader:
    """Gathers the tables into the `scope`. `opened` gives one by its name, and an alias for it.

    `distinct` has the columns of each table that SELECT DISTINCT has kept. `sets` has any UNION,
    INTERSECT or EXCEPT in FROM.
    """

    scope: Scope
    opened: Callable[[exp.Table], tuple[Dataset, str]]
    public_names: Sequence[str]
    conditions: list[Condition] = field(default_factory=list)
    optional: dict[int, OptionalTable] = field(default_factory=dict)
    distinct: dict[int, set[str]] = field(default_factory=dict)
    sets: Combination | None = None
    _views: _Views = field(default_factory=dict)

    def preferring(self, public: bool) -> list[int]:
        """The tables, first those that are public or else those that are not."""
        return sorted(range(len(self.scope.aliases)), key=lambda x: self._is_public(x) != public)

    def _is_public(self, table: int) -> bool:
        return any(table in self.scope.meant(name) for name in self.public_names)

    def resolved(self, node: Node, names: Names) -> Node:
        """An expression on one joined row."""

        def change(part: Node) -> Node | None:
            if part.op == "column":
                found = names.find(part.value).node
                if unknown := next((x for x in found.walk() if x.op == "unknown"), None):
                    raise InputError(unknown.value)
                return found
            return self.sub_query(part.value, names) if part.op == "sql" else None

        return node.rewritten(change)

    def sub_query(self, tree: Tree, names: Names) -> Node:
        """IN or EXISTS. A key with a NULL is neither IN a list nor NOT IN it."""
        if not isinstance(tree, exp.Exists | exp.In):
            raise unsupported(tree, "An aggregate may stand in SELECT, HAVING and ORDER BY alone.")
        only(tree, "this", "query", cure=_ONE_TABLE)
        subjects = []
        if isinstance(tree, exp.In):
            if isinstance(union := without_parentheses(tree.args["query"]), exp.Union):
                only(union, "this", "expression", "distinct", cure=_ONE_TABLE)
                sides = (union.this, union.expression)
                tests = (
                    exp.In(this=tree.this.copy(), query=exp.Subquery(this=x.copy())) for x in sides
                )
                return Node("or", tuple(self.sub_query(test, names) for test in tests))
            trees = tree.this.expressions if isinstance(tree.this, exp.Tuple) else [tree.this]
            subjects = [self.resolved(convert(each), names) for each in trees]
        with self._apart(tree) as (table, found):
            items = self._select(tree.args.get("query") or tree.this, names)
        if subjects and len(subjects) != len(items):
            raise unsupported(tree, "IN needs as many columns on its left as its sub-query has.")
        if subjects and any(tables_in(x.node) - {table} for x in found):
            raise unsupported(tree, "IN takes a list that is the same for every row. Use EXISTS.")
        for item in items if subjects else ():
            if item.node.op == "column" and item.node.value[0] != table:
                # SQL took it from the outer table. The inner one's own error names the cause.
                self.scope.datasets[table].resolve(item.node.value[1])
        pairs = zip(subjects, (item.node for item in items), strict=False)
        found += [Condition(Node("=", pair), quoted(tree)) for pair in pairs]
        match = self._optional(tree, table, found, tested=True, repeats=False)
        missing = [Node("is null", (on_one_table(x, self.preferring(False)),)) for x in subjects]
        unknown = Node("and", (Node("or", tuple(missing)), NULL))
        return Node("or", (match, unknown)) if subjects else match

    @contextmanager
    def _apart(self, tree: Tree) -> Iterator[tuple[int, list[Condition]]]:
        """The position of the one table that is read meanwhile, and its conditions."""
        earlier, self.conditions, table = self.conditions, [], len(self.scope.aliases)
        try:
            yield table, self.conditions
        finally:
            self.conditions = earlier
        if len(self.scope.aliases) != table + 1:
            raise unsupported(tree, _ONE_TABLE)

    def _optional(
        self, tree: Tree, table: int, found: Sequence[Condition], tested: bool, repeats: bool
    ) -> Node:
        """Take in a table that a row need not match. Gives the test of whether it does."""
        keys, own, others = dict[tuple[str, Column], None](), list[Condition](), list[Condition]()
        for condition in found:
            tables, args = tables_in(condition.node), condition.node.args
            inner = [x for x in args if x.op == "column" and x.value[0] == table]
            outer = [on_one_table(x, self.preferring(False)) for x in args if x not in inner]
            if tables <= {table} or (table not in tables and tested):
                (own if tables <= {table} else others).append(condition)
            elif condition.node.op == "=" and len(inner) == 1 and outer[0].op == "column":
                keys[inner[0].value[1], outer[0].value] = None
            else:
                raise InputError(f"Not supported: {condition.text}\n{_ONE_TABLE}")
        if len({owner for _, (owner, _) in keys}) != 1:
            raise unsupported(tree, _ONE_TABLE)
        columns, owner = zip(*keys, strict=True)
        self.distinct.pop(table, None)
        own = _held_to(first := column_node((table, columns[0])), own)
        table = self._first_alike(table, OptionalTable(owner, columns, tuple(own), tested, repeats))
        member = Node("member", tuple(map(column_node, owner)), table)
        match = member if tested else is_present(first)
        return (
            Node("and", (match, *(Node("is true", (x.node,)) for x in others))) if others else match
        )

    def _first_alike(self, table: int, new: OptionalTable) -> int:
        """One test that is written twice must be one table, or its noise would be squared."""

        def terms_of(index: int, each: OptionalTable) -> object:
            nodes = {x.node.renamed(lambda column: column[1]) for x in each.conditions}
            return self.scope.names[index], replace(each, conditions=()), nodes

        for index, each in self.optional.items():
            if each.tested and terms_of(index, each) == terms_of(table, new):
                del self.scope.aliases[table], self.scope.datasets[table], self.scope.names[table]
                return index
        self.optional[table] = new
        return table

    def _table(self, tree: exp.Table) -> Relation:
        only(tree, "this", "db", "catalog", "alias", "joins")
        dataset, alias = self.opened(tree)
        scope, name = self.scope, tuple(part.name for part in tree.parts)
        taken = set(map(fold, scope.aliases))
        columns = [Item(x, column_node((len(scope.aliases), x))) for x in dataset.columns]
        scope.aliases.append(
            next(x for x in (alias + "'" * n for n in count()) if fold(x) not in taken)
        )
        scope.datasets.append(dataset)
        scope.names.append(fold(".".join(name)))
        return Relation(alias, columns, () if tree.alias else name, dataset)

    def _relation(self, tree: Tree) -> Names:
        """A table, a view, a derived table, or a join in parentheses."""
        if (alias := tree.args.get("alias")) and not isinstance(alias.this, exp.Identifier):
            raise unsupported(tree, "To read an earlier version of a table, make a view of it.")
        if alias and alias.args.get("columns"):
            raise unsupported(tree, "Name the columns with AS in a SELECT.")
        if isinstance(tree, exp.Subquery) and isinstance(tree.this, exp.Table | exp.Subquery):
            only(tree, "this", "joins", cure="Give aliases to tables, and none to parentheses.")
            names = self._relation(tree.this)
        elif isinstance(tree, exp.Subquery):
            only(tree, "this", "alias", "joins")
            names = Names.of(Relation(tree.alias, self._select(tree.this)))
        elif not is_named(tree):
            raise unsupported(
                tree, "FROM takes tables by name. Make a view of anything else first."
            )
        elif not tree.text("db") and fold(tree.name) in self._views:
            only(tree, "this", "alias", "joins")
            query, views = self._views[fold(tree.name)]
            with self._seeing(views):
                names = Names.of(Relation(tree.alias_or_name, self._select(query)))
        else:
            assert isinstance(tree, exp.Table)
            names = Names.of(self._table(tree))
        return self._joins(names, tree)

    def _joins(self, left: Names, tree: Tree) -> Names:
        for join in tree.args.get("joins") or []:
            with self.scope.noting():
                only(join, "this", "on", "using", "kind", "side", cure=_JOINS)
                if join.side not in ("", "LEFT"):
                    raise unsupported(join, _JOINS)
            is_left = join.side == "LEFT" or join.kind in ("SEMI", "ANTI")
            left = (self._left_join if is_left else self._inner_join)(left, join)
        return left

    def _on(self, left: Names, right: Names, join: Tree) -> list[tuple[Item, Item]]:
        """Take in its conditions. Gives the columns of USING."""
        using = join.args.get("using") or []
        if not all(isinstance(each, exp.Identifier) for each in using):
            raise unsupported(join, _JOINS)
        pairs = [(left.find((None, x.name)), right.find((None, x.name))) for x in using]
        self.conditions += [Condition(Node("=", (a.node, b.node)), quoted(join)) for a, b in pairs]
        self._where(join.args.get("on"), left.joined(right))
        return pairs

    def _inner_join(self, left: Names, join: exp.Join) -> Names:
        right = self._relation(join.this)
        merged = [
            replace(a, node=Node("either", (*alternatives(a.node), *alternatives(b.node))))
            for a, b in self._on(left, right, join)
        ]
        return left.joined(right, merged)

    def _left_join(self, left: Names, join: exp.Join) -> Names:
        with self._apart(join) as (table, found):
            using = self._on(left, right := self._relation(join.this), join)
        if join.kind in ("SEMI", "ANTI"):
            match = self._optional(join, table, found, tested=True, repeats=False)
            test = match if join.kind == "SEMI" else Node("not", (match,))
            self.conditions.append(Condition(test, quoted(join)))
            return left
        name, kept = self.scope.aliases[table], self.distinct.get(table)
        tested = kept is not None or not self._is_public(table)
        repeats = kept is None and not self.scope.datasets[table].is_list
        match = self._optional(join, table, found, tested, repeats)
        own = self.optional[next((x.value for x in match.walk() if x.op == "member"), table)]
        if kept is not None and kept != set(own.columns):
            raise unsupported(
                join, "SELECT DISTINCT must keep just the columns that it is joined on."
            )
        owners = dict(zip(own.columns, map(column_node, own.owner), strict=True))
        unknown = Node(
            "unknown",
            value=f"Not supported: LEFT JOIN {name}\nOf a private table on its right, only the "
            "join columns can be read, to test for a match. Use an inner join, or --public-table.",
        )

        def where_matched(item: Item) -> Item:
            node = item.node
            if tested:
                node = node.rewritten(
                    lambda x: owners.get(x.value[1], unknown) if x.op == "column" else None
                )
            elif node.op == "column":
                return item
            return replace(item, node=Node("case", (match, node, NULL)))

        (relation,) = right.relations
        relation = replace(relation, columns=list(map(where_matched, relation.columns)))
        return left.joined(Names.of(relation), [item for item, _ in using])

    def _where(self, tree: Tree | None, names: Names) -> None:
        for term in terms(tree, exp.And) if tree else ():
            with self.scope.noting():
                found = [replace(x, node=self.resolved(x.node, names)) for x in conditions(term)]
                self.conditions += found

    @contextmanager
    def _seeing(self, views: _Views) -> Iterator[None]:
        earlier, self._views = self._views, views
        try:
            yield
        finally:
            self._views = earlier

    @contextmanager
    def rows_of(self, select: Tree, outer: Names | None = None) -> Iterator[Names]:
        """Read a SELECT's WITH, FROM and WHERE. Its other clauses are read meanwhile."""
        views = dict(self._views)
        if clause := select.args.get("with_"):
            only(clause, "expressions", cure="WITH cannot be recursive.")
            for view in clause.expressions:
                only(view.args["alias"], "this", cure="Name the columns with AS in its SELECT.")
                views[fold(view.alias)] = view.this, dict(views)
        with self._seeing(views):
            names = replace(
                self._joins(self._relation(select.args["from_"].this), select), outer=outer
            )
            self._where((where := select.args.get("where")) and where.this, names)
            yield names

    def _combined(self, tree: Tree) -> Item:
        """The one column of a UNION, an INTERSECT or an EXCEPT."""
        keys, trees = list[Item](), operands(tree)
        for each in trees:
            with self._apart(each) as (table, found):
                items = self._select(each)
            if [x.node.op for x in items] != ["column"] or self.sets or len(trees) > MAX_TABLES:
                raise unsupported(tree, ONE_COLUMN)
            self.conditions += _held_to(items[0].node, found)
            self.distinct[table] = {items[0].node.value[1]}
            keys += items
        self.sets = Combination(tree, [key.node.value for key in keys], len(self.conditions))
        if self.sets.is_join:
            self.conditions += [Condition(Node("=", (keys[0].node, x.node)), "") for x in keys[1:]]
        return keys[0]

    def _select(self, tree: Tree, outer: Names | None = None) -> list[Item]:
        """The columns of a view or a sub-query."""
        if len(operands(tree)) > 1:
            return [self._combined(tree)]
        select, items, first = unwrapped(tree, _ROWS_ONLY), list[Item](), len(self.scope.aliases)
        known = ("expressions", "from_", "joins", "where", "with_", "hint", "distinct")
        only(select, *known, cure=_ROWS_ONLY)
        with self.rows_of(select, outer) as names:
            for each in select.expressions:
                if each.is_star:
                    only(each.find(exp.Star), cure="Name the columns instead.")
                    table = each.text("table")
                    items += names.relation(table).columns if table else [x for _, x in names.bare]
                elif each.find(exp.AggFunc):
                    raise unsupported(each, _ROWS_ONLY)
                else:
                    node = self.resolved(convert(each.unalias()), names)
                    items.append(Item(name_of(each, node), node))
        if (clause := select.args.get("distinct")) and not outer:
            only(clause, cure=_ROWS_ONLY)
            kept = [item.node for item in items if item.node.columns()]
            others = map(self.optional.get, range(first + 1, len(self.scope.aliases)))
            is_alone = len(names.relations) == 1 and all(x and x.tested for x in others)
            if not (
                kept and is_alone and all(x.op == "column" and x.value[0] == first for x in kept)
            ):
                raise unsupported(select, "SELECT DISTINCT takes the join columns of one table.")
            self.distinct[first] = {node.value[1] for node in kept}
        return items


def is_named(tree: Tree) -> bool:
    parts = tree.parts if isinstance(tree, exp.Table) else []
    return bool(parts) and all(isinstance(part, exp.Identifier) for part in parts)
