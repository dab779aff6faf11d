"""What an SQL text asks: SELECT, GROUP BY and what follows them, over the rows of its FROM."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from sqlglot import exp

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.expressions.constants import can_hold, folded
from ldp_udfs.expressions.parsing import Tree, convert, only, parse, quoted, shallow, unsupported
from ldp_udfs.expressions.tree import EXACTS, INTEGER, Condition, Node, is_present
from ldp_udfs.inputs.columns import fold
from ldp_udfs.query.join_keys import Equality
from ldp_udfs.query.names import Names, leftmost, on_one_table
from ldp_udfs.query.opening import names_read, opening
from ldp_udfs.query.options import Options
from ldp_udfs.query.places import compiled
from ldp_udfs.query.question import (
    TRUE,
    Call,
    Compiled,
    Formula,
    Opener,
    Ordering,
    Question,
    tables_in,
)
from ldp_udfs.query.relations import Reader, name_of, unwrapped
from ldp_udfs.query.scope import Item, Scope
from ldp_udfs.query.terms import in_case

_SHAPE = "Ask for one SELECT of counts and sums FROM tables, such as SELECT COUNT(*) FROM t."
_CLAUSES = ("expressions", "with_", "from_", "joins", "where", "group", "having", "order")
_FUNCTIONS: dict[type, str] = {
    exp.Count: "count",
    exp.Sum: "sum",
    exp.Avg: "avg",
    exp.Corr: "corr",
    exp.Variance: "var_samp",
    exp.VariancePop: "var_pop",
    exp.Stddev: "stddev_samp",
    exp.StddevSamp: "stddev_samp",
    exp.StddevPop: "stddev_pop",
    exp.CovarSamp: "covar_samp",
    exp.CovarPop: "covar_pop",
}
_AGGREGATES = (
    "The aggregates are COUNT, SUM, AVG, CORR, and those of variance and covariance. One row can "
    "decide a MIN, a MAX or a median, so count the rows in some ranges instead, with GROUP BY CASE."
)


class _Select:
    """The outer query. `by` holds GROUP BY, first the items of SELECT in their order."""

    def __init__(self, select: Tree, reader: Reader, names: Names) -> None:
        self._select, self._reader, self._names = select, reader, names
        self._noting = reader.scope.noting
        self._items: dict[int, Item] = {}
        for index, tree in enumerate(select.expressions):
            with self._noting():
                node = self._resolved(tree.unalias())
                self._items[index] = Item(name_of(tree, node), node, bool(tree.alias))
        grouped = {self._canonical(item.node): item for item in self._group_by()}
        shown = {self._canonical(item.node): item for item in reversed(self._items.values())}
        first = [self._canonical(item.node) for item in self._items.values()]
        self._groups = [x for x in dict.fromkeys([*first, *grouped]) if x in grouped]
        self.by = [replace(shown.get(x, grouped[x]), node=grouped[x].node) for x in self._groups]

    def _resolved(self, tree: Tree, aliases: bool = False) -> Node:
        """An expression that may hold aggregates, and outside those the `aliases` of SELECT."""
        named = {fold(x.name): x.node for x in self._items.values() if aliases and x.aliased}

        def change(node: Node) -> Node | None:
            if node.op == "column" and node.value[0] is None and fold(node.value[1]) in named:
                return named[fold(node.value[1])]
            if node.op == "sql" and not isinstance(node.value, exp.In | exp.Exists):
                return self._aggregate(node.value)
            return (
                self._reader.resolved(node, self._names) if node.op in ("column", "sql") else None
            )

        return convert(tree).rewritten(change)

    def _aggregate(self, tree: Tree) -> Node:
        call, tests, suffix = tree, [], ""
        if isinstance(tree, exp.Filter):
            call, tests, suffix = (
                tree.this,
                [tree.expression.this],
                f" FILTER ({quoted(tree.expression)})",
            )
        only(
            call,
            "this",
            "expression",
            "expressions",
            "big_int",
            "null_on_zero_variance",
            cure=_AGGREGATES,
        )
        function = _FUNCTIONS.get(type(call))
        trees = [x for x in (call.this, call.args.get("expression"), *call.expressions) if x]
        if isinstance(call, exp.CountIf):
            function, tests, trees = "count", [*tests, call.this], [exp.Star()]
            suffix = f" FILTER (WHERE {quoted(call.this)}){suffix}"
        elif function == "count" and [type(x) for x in trees] == [exp.Distinct]:
            only(call.this, "expressions", cure=_AGGREGATES)
            function, trees = "distinct", call.this.expressions
            trees = trees[0].expressions if isinstance(trees[0], exp.Tuple) else trees
        if function is None or not trees:
            raise unsupported(tree, _AGGREGATES)
        if any(x.is_star and quoted(x) != "*" for x in trees):
            raise unsupported(tree, "Write COUNT(*), or name a column.")
        texts, private = tuple(map(quoted, trees)), self._reader.preferring(public=False)
        args = [] if function == "count" and texts == ("*",) else list(map(convert, trees))
        test = Node("and", tuple(map(convert, tests))) if tests else TRUE
        nodes = (self._reader.resolved(node, self._names) for node in (test, *args))
        return Node(
            "aggregate",
            tuple(on_one_table(x, private) for x in nodes),
            Call(function, texts, suffix),
        )

    def _canonical(self, node: Node) -> Node:
        """With one name for the columns that USING has made equal."""
        merged = [x.node.args for _, x in self._names.bare if x.node.op == "either"]
        first = {column: columns[0] for columns in merged for column in columns}
        return leftmost(node).rewritten(first.get)

    def _at(self, tree: Tree) -> Item | None:
        """The item of SELECT at this position. It is None if that was refused."""
        if not 1 <= int(tree.name) <= len(self._select.expressions):
            raise unsupported(tree, "SELECT has no item at that position.")
        return self._items.get(int(tree.name) - 1)

    def _group_by(self) -> list[Item]:
        found: list[Item | None] = []
        if group := self._select.args.get("group"):
            with self._noting():
                only(
                    group,
                    "expressions",
                    "all",
                    cure="GROUP BY takes a plain list. Add up its groups.",
                )
            if group.args.get("all") is True:
                found += [x for x in self._items.values() if not x.node.has("aggregate")]
            for each in (y for x in group.expressions for y in _untupled(x)):
                with self._noting():
                    # A real column wins over an alias.
                    aliases = not all(self._names.has(x.name) for x in each.find_all(exp.Column))
                    node = TRUE if each.is_int else self._resolved(each, aliases)
                    found.append(self._at(each) if each.is_int else Item(name_of(each, node), node))
        kept = []
        for item in filter(None, found):
            node = on_one_table(item.node, self._reader.preferring(public=True))
            if node.has("aggregate") or len(tables_in(node)) > 1:
                self._reader.scope.problems.append(
                    f"Not supported: {item.name}\nEach item of GROUP BY is an expression on one "
                    "table's columns. Group by its parts instead."
                )
            elif node.columns():
                kept.append(replace(item, node=node))
        return kept

    def _grouped(self, node: Node, text: str) -> Node:
        """An expression over the aggregates and the groups."""

        def change(part: Node) -> Node | None:
            if part.op == "aggregate":
                return part
            if (own := self._canonical(part)) in self._groups:
                return Node("group", value=self._groups.index(own))
            if part.op == "cast" and part.type.kind in EXACTS and part.has("aggregate"):
                # It only rounds. An overflow would lose an answer whose ε is spent.
                args = (self._grouped(part.args[0], text),)
                if part.type.kind == "decimal":
                    return Node("round", args, part.type.places)
                return Node("try_cast", args, type=INTEGER)
            if part.op == "member":
                raise InputError(
                    f"Not supported: {text}\nA match with another table is a test of rows. Move it "
                    "to WHERE, to GROUP BY, or inside an aggregate."
                )
            if part.op == "column":
                raise InputError(
                    f"Not supported: {text}\nThe column {part.value[1]} must be in GROUP BY, or "
                    "inside an aggregate."
                )
            return None

        return node.rewritten(change)

    def _count(self, clause: str) -> int | None:
        if tree := self._select.args.get(clause):
            with self._noting():
                if not (isinstance(tree.expression, exp.Literal) and tree.expression.is_int):
                    raise unsupported(tree, f"{clause.upper()} takes a whole number.")
                only(tree, "expression")
                return int(tree.expression.name)
        return None

    def formula(self) -> Formula:
        items, order, having, args = [], [], TRUE, self._select.args
        for item in self._items.values():
            with self._noting():
                items.append(replace(item, node=self._grouped(item.node, item.name)))
        with self._noting():
            if tree := args.get("having"):
                test = self._grouped(self._resolved(tree.this, aliases=True), quoted(tree))
                having = Node("is true", (test,))
        for tree in args["order"].expressions if args.get("order") else []:
            with self._noting():
                only(tree, "this", "desc", "nulls_first")
                shown = self._at(tree.this) if tree.this.is_int else None
                node = shown.node if shown else self._resolved(tree.this, aliases=True)
                ways = (bool(tree.args.get(name)) for name in ("desc", "nulls_first"))
                order.append(Ordering(self._grouped(node, quoted(tree)), *ways))
        if not self._reader.scope.problems and not any(x.node.has("aggregate") for x in items):
            raise InputError("SELECT needs a count or a sum of the rows, such as COUNT(*).")
        return Formula(items, having, order, self._count("offset") or 0, self._count("limit"))


def _untupled(tree: Tree) -> list[Any]:
    return tree.expressions if isinstance(tree, exp.Tuple) else [tree.unnest()]


def _matched(table: int, node: Node) -> Node:
    """With that table's membership as a test that every joined row passes."""
    return node.rewritten(
        lambda x: is_present(x.args[0]) if (x.op, x.value) == ("member", table) else None
    )


def _as_joins(question: Question) -> Question:
    """A table that every row must match is an inner join, which leaves the methods more choice."""
    for table, each in question.optional.items():
        tests = (folded(in_case(x.node, {table: False})) for x in question.conditions)
        is_joined = any(table == end[0] for pair in question.equalities for end in pair)
        if not is_joined and (not each.tested or all(map(can_hold, tests))):
            continue

        keys = [Node("column", value=column) for column in each.owner]
        matched = partial(_matched, table)
        found = (replace(x, node=folded(matched(x.node), keys)) for x in question.conditions)
        joined = replace(
            question.rewritten(matched),
            conditions=[*each.conditions, *(x for x in found if x.node != TRUE)],
            equalities=[
                *question.equalities,
                *zip(each.owner, ((table, x) for x in each.columns), strict=True),
            ],
            once=question.once | ({table} if not each.repeats else set()),
            optional={index: x for index, x in question.optional.items() if index != table},
        )
        return _as_joins(joined)
    return question


def _question(select: _Select, reader: Reader) -> Question:
    formula, equalities, filters = select.formula(), list[Equality](), list[Condition]()
    for condition in reader.conditions:
        node = leftmost(condition.node)
        if node.op == "=" and {x.op for x in node.args} == {"column"} and len(tables_in(node)) == 2:
            equalities.append((node.args[0].value, node.args[1].value))
        else:
            node = on_one_table(condition.node, reader.preferring(public=True))
            filters.append(replace(condition, node=node))
    if reader.sets:
        formula = reader.sets.counting(formula)
        if lists := reader.sets.lists(reader.scope, reader.conditions, select.by):
            return Question(formula, (), filters, (), frozenset(reader.distinct), lists=lists)
    once = frozenset(reader.distinct)
    question = _as_joins(Question(formula, select.by, filters, equalities, once, reader.optional))
    for table, kept in reader.distinct.items():
        if kept != {name for pair in question.equalities for own, name in pair if own == table}:
            reader.scope.problems.append(
                f"Not supported: SELECT DISTINCT {', '.join(sorted(kept))}\nIt must keep just the "
                "columns that it is joined on. To count values, use COUNT(DISTINCT …)."
            )
    return question


def queried(
    text: str,
    tables: Mapping[str, Any] | None,
    opener: Opener,
    options: Options,
    protocol: Protocol,
) -> Compiled:
    """Raises one InputError that quotes every part which the estimate could not honour."""
    with shallow():
        select = unwrapped(parse(text), _SHAPE)
        scope = Scope([], [], unused=set(map(fold, tables or {})) - names_read(select))
        # A hint changes only how Spark would run the query.
        for clause in set(select.args) - {*_CLAUSES, "limit", "offset", "hint"}:
            with scope.noting():
                only(select, *(set(select.args) - {clause}))
        opened = opening(select, tables or {}, opener, options)
        reader = Reader(scope, opened, options.listed("public_tables"))
        with scope.noting(), reader.rows_of(select) as names:
            question = _question(_Select(select, reader, names), reader)
            return compiled(scope, question, options, protocol)
    raise scope.refusal()
