"""What an SQL text asks: the tables, the conditions and the aggregate, and so each place."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Any

from sqlglot import exp

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import unreached
from ldp_udfs.core.rules import Rule
from ldp_udfs.expressions.parsing import (
    Tree,
    column,
    conditions,
    convert,
    is_present,
    only,
    parse,
    quoted,
    shallow,
    terms,
    unsupported,
)
from ldp_udfs.expressions.tree import Condition, Node
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.query.options import Options
from ldp_udfs.query.question import JoinedTable, Opener, Question, join_keys, places, shortcuts
from ldp_udfs.query.scope import Column, Reference, Scope, wanted_by
from ldp_udfs.storage.paths import CATALOGUE
from ldp_udfs.storage.stores import under_spark

_SHAPE = "Ask for one COUNT(*), SUM(col) or AVG(col) over inner joins, with an optional WHERE."
_GROUPS = "GROUP BY takes plain columns, and SELECT has those beside one COUNT, SUM or AVG."
_DISTINCT = "COUNT(DISTINCT …) takes the join key, which every table must be joined on."
_AMONG = (
    "A sub-query has the form key IN (SELECT key FROM table WHERE …), with that table's columns."
)


@dataclass(frozen=True)
class Named:
    """A table in FROM. `name` has a part for each of its dots. It is `renamed` by an alias."""

    name: tuple[str, ...]
    alias: str
    renamed: bool = False


@dataclass(frozen=True)
class Using:
    """A column of USING, and the positions of the tables on either side of its JOIN."""

    column: str
    left: range
    right: range


@dataclass(frozen=True)
class ParsedSql:
    """`summed` is the (table or None, column) of a SUM or an AVG.

    `counted` says that the arguments of COUNT are not NULL, and `distinct` has those of
    COUNT(DISTINCT). The last `inner` tables are those of IN (SELECT …). `by` is GROUP BY, and
    `shown` the columns in SELECT, each with its alias. `by` holds a name that may be such an alias.
    """

    tables: tuple[Named, ...]
    using: tuple[Using, ...]
    conditions: tuple[Condition, ...]
    counted: tuple[Condition, ...]
    measure: str
    summed: Reference | None
    distinct: tuple[Reference, ...] = ()
    inner: int = 0
    by: tuple[Reference, ...] = ()
    shown: tuple[tuple[Reference, str | None], ...] = ()


@dataclass
class _Reader:
    """Gathers the parts of one SELECT."""

    tables: list[Named] = field(default_factory=list)
    using: list[Using] = field(default_factory=list)
    clauses: list[Tree] = field(default_factory=list)
    counted: list[Condition] = field(default_factory=list)
    distinct: list[Reference] = field(default_factory=list)

    def aggregate(self, call: Tree) -> tuple[str, Reference | None]:
        if isinstance(call, exp.Filter):
            only(call, "this", "expression", cure=_SHAPE)
            self.clauses.append(call.expression.this)
            return self.aggregate(call.this)
        if isinstance(call, exp.CountIf):
            only(call, "this", cure=_SHAPE)
            self.clauses.append(call.this)
            return "count", None
        if isinstance(call, exp.Count):
            only(call, "this", "expressions", "big_int", cure=_SHAPE)
            if isinstance(call.this, exp.Distinct) and not call.expressions:
                only(call.this, "expressions", cure=_SHAPE)
                self.distinct += [x.value for x in _columns(call.this.expressions, _DISTINCT)]
                return "count", None
            for each in (call.this, *call.expressions):
                self._count(each, call)
            return "count", None
        if type(call) in (exp.Sum, exp.Avg) and isinstance(call.this.unnest(), exp.Column):
            only(call, "this", cure=_SHAPE)
            return call.key, column(call.this.unnest()).value
        raise unsupported(call, _SHAPE)

    def _count(self, counted: Tree | None, call: Tree) -> None:
        if isinstance(counted, exp.Literal):
            return
        if isinstance(counted, exp.Star) and not any(counted.args.values()):
            return
        if counted is None or counted.find(exp.Star, exp.Distinct) or not counted.find(exp.Column):
            raise unsupported(call, _SHAPE)
        self.counted.append(Condition(is_present(convert(counted)), quoted(call)))

    def relation(self, tree: Tree, joins: list[Tree]) -> range:
        """Read a table, or a join in parentheses, and what is joined to it. Gives their places."""
        start = len(self.tables)
        if isinstance(tree, exp.Subquery) and isinstance(tree.this, exp.Table | exp.Subquery):
            only(tree, "this", "joins", cure="Give aliases to tables, and none to parentheses.")
            self.relation(tree.this, [])
        else:
            self.tables.append(_table(tree))
        for join in (*(tree.args.get("joins") or []), *joins):
            cure = "Only inner joins with ON or USING are supported."
            only(join, "this", "on", "using", "kind", cure=cure)
            using = join.args.get("using") or []
            if join.text("kind").upper() not in ("", "INNER", "CROSS") or not all(
                isinstance(each, exp.Identifier) for each in using
            ):
                raise unsupported(join, cure)
            right = self.relation(join.this, [])
            self.using += [Using(each.name, range(start, right.start), right) for each in using]
            self.clauses += filter(None, [join.args.get("on")])
        return range(start, len(self.tables))


def _table(tree: Tree) -> Named:
    parts = tree.parts if isinstance(tree, exp.Table) else []
    if not parts or not all(isinstance(part, exp.Identifier) for part in parts):
        raise unsupported(tree, "FROM takes tables by name. Make a view of anything else first.")
    only(tree, "this", "db", "catalog", "alias", "joins")
    if alias := tree.args.get("alias"):
        only(alias, "this")
        if not isinstance(alias.this, exp.Identifier):
            raise unsupported(tree, "To read an earlier version of a table, make a view of it.")
    return Named(tuple(part.name for part in parts), tree.alias_or_name, bool(alias))


def _columns(trees: list[Any], cure: str) -> list[Node]:
    """Plain columns, which may stand in parentheses."""
    trees = [tree.unalias().unnest() for tree in trees]
    trees = trees[0].expressions if len(trees) == 1 and isinstance(trees[0], exp.Tuple) else trees
    if not trees or not all(isinstance(tree, exp.Column) for tree in trees):
        raise unsupported(trees, cure)
    return list(map(column, trees))


def _among(term: Tree, taken: list[str]) -> tuple[Named, list[Condition], list[Condition]]:
    """`key IN (SELECT …)` as a table, its own conditions, and its equalities with the query."""
    only(term, "this", "query", cure=_AMONG)
    select = term.args["query"]
    while isinstance(select, exp.Subquery):
        only(select, "this", cure=_AMONG)
        select = select.this
    if not isinstance(select, exp.Select) or not (source := select.args.get("from_")):
        raise unsupported(term, _AMONG)
    only(select, "expressions", "from_", "where", "distinct", "hint", cure=_AMONG)
    for part in filter(None, [select.args.get("distinct")]):
        only(part, cure=_AMONG)
    table = _table(source.this)
    alias = next(x for x in (table.alias + "'" * n for n in count()) if fold(x) not in taken)

    def own(reference: Reference) -> Reference:
        if _by_alias(reference, (table,))[0] not in (None, table.alias) and fold(
            reference[0] or ""
        ) != fold(table.alias):
            raise unsupported(term, _AMONG)
        return alias, reference[1]

    outer, inner = _columns([term.this], _AMONG), _columns(select.expressions, _AMONG)
    if len(outer) != len(inner) or source.this.args.get("joins"):
        raise unsupported(term, _AMONG)
    where = select.args.get("where")
    filters = [
        replace(x, node=x.node.renamed(own)) for x in (conditions(where.this) if where else ())
    ]
    pairs = zip(outer, inner, strict=True)
    equalities = [Condition(Node("=", (a, b.renamed(own))), quoted(term)) for a, b in pairs]
    return Named(table.name, alias, renamed=True), filters, equalities


def _told_apart(tables: list[Named]) -> tuple[Named, ...]:
    """Tables of one name in different schemas go by their whole names."""
    aliases = [fold(table.alias) for table in tables]
    return tuple(
        replace(table, alias=".".join(table.name))
        if not table.renamed and aliases.count(fold(table.alias)) > 1
        else table
        for table in tables
    )


def _by_alias(reference: Reference, tables: tuple[Named, ...]) -> Reference:
    """A column that is named with its schema or catalogue, under its table's alias."""
    table, name = reference
    parts, aliases = fold(table or "").split("."), [fold(each.alias) for each in tables]
    # After an alias, further names would be a struct's fields, unless a schema has that name too.
    schemas = [fold(part) for each in tables for part in each.name[:-1]]
    if len(parts) < 2 or ".".join(parts) in aliases or parts[0] in set(aliases) - set(schemas):
        return reference
    # FROM may leave out the current catalogue and schema, and so may the column.
    found = [
        each.alias
        for each in tables
        if not each.renamed
        and all(a == fold(b) for a, b in zip(parts[::-1], each.name[::-1], strict=False))
    ]
    return (found[0], name) if len(found) == 1 else reference


def _selected(select: exp.Select) -> tuple[Any, list[Any], list[Any]]:
    """The aggregate, the other items of SELECT, and the columns of GROUP BY."""
    items, group = select.expressions, select.args.get("group")
    shown = [x for x in items if group and isinstance(x.unalias().unnest(), exp.Column)]
    if len(calls := [x for x in items if not any(x is each for each in shown)]) != 1:
        raise unsupported(items or select, _GROUPS if group else _SHAPE)
    if not group:
        return calls[0], [], []
    only(group, "expressions", "all", cure=_GROUPS)
    by = list(group.expressions if group.args.get("all") is not True else shown)
    for index, tree in enumerate(by):
        if tree.is_int and 1 <= int(tree.name) <= len(items):
            by[index] = items[int(tree.name) - 1]
    if not by:
        raise unsupported(group, _GROUPS)
    return calls[0], shown, by


def parse_query(text: str) -> ParsedSql:
    """Raises InputError, quoting the part, for anything that the estimate could not honour."""
    with shallow():
        select = parse(text)
        while isinstance(select, exp.Subquery):
            only(select, "this", cure=_SHAPE)
            select = select.this
        if not isinstance(select, exp.Select):
            raise unsupported(select, _SHAPE)
        # A hint changes only how Spark would run the query.
        cure = "Sort or filter the result's groups instead." if select.args.get("group") else _SHAPE
        only(select, "expressions", "from_", "joins", "where", "hint", "group", cure=cure)
        (call, shown, by), reader = _selected(select), _Reader()
        measure, summed = reader.aggregate(call.unalias().unnest())
        if source := select.args.get("from_"):
            reader.relation(source.this, select.args.get("joins") or [])
        if where := select.args.get("where"):
            reader.clauses.append(where.this)
        tables, inner = _told_apart(reader.tables), list[Named]()
        rename = partial(_by_alias, tables=tables)

        def renamed(found: Iterable[Condition]) -> tuple[Condition, ...]:
            return tuple(replace(each, node=each.node.renamed(rename)) for each in found)

        found: list[Condition] = []
        for term in (term for clause in reader.clauses for term in terms(clause, exp.And)):
            if isinstance(term, exp.In) and term.args.get("query"):
                table, filters, equalities = _among(
                    term, [fold(x.alias) for x in (*tables, *inner)]
                )
                inner.append(table)
                found += [*filters, *renamed(equalities)]
            else:
                found += renamed(conditions(term))
        hidden = {fold(table.alias) for table in inner}
        for name in (x for x in select.find_all(exp.Column) if x.parent_select is select):
            if fold(name.table) in hidden:
                raise unsupported(name, "That table is known only inside its sub-query.")
        if not tables or len(tables) + len(inner) < 2:
            raise unsupported(select, "The query must join at least two tables.")
        return ParsedSql(
            (*tables, *inner),
            tuple(reader.using),
            tuple(found),
            renamed(reader.counted),
            measure,
            summed and rename(summed),
            tuple(map(rename, reader.distinct)),
            len(inner),
            tuple(rename(x.value) for x in (_columns(by, _GROUPS) if by else ())),
            tuple((rename(column(x.unalias().unnest()).value), x.alias or None) for x in shown),
        )


def _input_for(table: Named, given: Mapping[str, Any], options: Options) -> Any:
    name = ".".join(table.name)
    if len(found := [value for key, value in given.items() if fold(key) == fold(name)]) > 1:
        raise InputError(f"Two tables are given under the name {name}. Rename one.")
    if found:
        return found[0]
    # With other tables given and no Spark in sight, a slip is likelier than a catalogue table.
    if options.engine == "local" or (given and options.engine == "auto" and not under_spark()):
        raise InputError(
            f"No table is given for {name}. Add --table {name}=PATH, or --engine spark to look "
            "in the Spark catalogue."
        )
    parts = (x if x.isidentifier() else "`" + x.replace("`", "``") + "`" for x in table.name)
    return CATALOGUE + ".".join(parts)


def _open(
    query: ParsedSql,
    question: Question,
    given: Mapping[str, Any],
    opener: Opener,
) -> Scope:
    references = question.references() + [(None, each.column) for each in query.using]
    references += [*query.by, *(reference for reference, _ in query.shown)]
    inputs = [_input_for(table, given, question.options) for table in query.tables]
    secret = [name for _, name in references]
    opened: dict[str, Dataset] = {}
    names = [fold(".".join(table.name)) for table in query.tables]
    for name, table, source in zip(names, query.tables, inputs, strict=True):
        if name not in opened:
            aliases = [
                each.alias for each, other in zip(query.tables, names, strict=True) if other == name
            ]
            wanted = [column for alias in aliases for column in wanted_by(alias, references)]
            opened[name] = opener(source, ".".join(table.name), wanted, secret)
    return Scope(
        [table.alias for table in query.tables],
        [opened[name] for name in names],
        names=names,
        inner=query.inner,
    )


def _group_by(query: ParsedSql, scope: Scope) -> list[tuple[Reference, str | None]]:
    """Its columns, first those of SELECT in their order. A real column wins over an alias."""
    shown = {scope.find(reference): alias for reference, alias in query.shown}
    aliased = {fold(alias): column for column, alias in shown.items() if alias}
    real = {fold(name) for dataset in scope.datasets for name in dataset.columns}
    by = [
        aliased[fold(x[1])] if x[0] is None and fold(x[1]) in set(aliased) - real else scope.find(x)
        for x in query.by
    ]
    if loose := [name for table, name in shown if (table, name) not in by]:
        raise InputError(f"Not supported: {loose[0]}\nA column in SELECT must be in GROUP BY.")
    return [((scope.aliases[x[0]], x[1]), shown.get(x)) for x in dict.fromkeys([*shown, *by])]


def queried(
    text: str, tables: Mapping[str, Any] | None, opener: Opener, options: Options, rule: Rule
) -> list[JoinedTable]:
    query = parse_query(text)
    if not isinstance(tables, Mapping | None):
        raise InputError("tables= takes a dict from names to DataFrames or paths.")
    question = Question(options, query.conditions + query.counted, query.measure, query.summed)
    scope = _open(query, question, tables or {}, opener)
    equalities: list[tuple[Column, Column]] = []
    for using in query.using:
        left, right = (scope.find((None, using.column), x) for x in (using.left, using.right))
        equalities.append((left, right))
        scope.merged.add(right)
    filters = []
    for condition in query.conditions:
        node = condition.node
        ends = [scope.find(arg.value) for arg in node.args if arg.op == "column"]
        if node.op == "=" and len({table for table, _ in ends}) == 2:
            equalities.append((ends[0], ends[1]))
        else:
            filters.append(condition)
    # No row with a NULL key is in the join, so COUNT of a key is COUNT(*).
    known = [is_present(Node("column", value=end)) for pair in equalities for end in pair]
    filters += [each for each in query.counted if each.node.renamed(scope.find) not in known]
    equalities[:0] = shortcuts(scope, equalities, scope.public(options))
    keys = join_keys(equalities, len(query.tables))
    distinct = range(len(keys) - query.inner, len(keys))
    if counted := {scope.find(reference) for reference in query.distinct}:
        distinct, sets = range(len(keys)), [{frozenset(x) for x in own.values()} for own in keys]
        (table, _), names = min(counted), frozenset(name for _, name in counted)
        if sets[table] != {names} or len({x for x, _ in counted}) > 1 or max(map(len, sets)) > 1:
            raise InputError(
                f"Not supported: COUNT(DISTINCT {', '.join(sorted(names))})\n{_DISTINCT}"
            )
    question = replace(question, conditions=filters, distinct=distinct, by=_group_by(query, scope))
    found = places(scope, keys, question, rule)
    if apart := unreached([list(each) for each in keys]):
        alone = next((i for i, each in enumerate(keys) if not each), apart[0])
        raise InputError(
            f"Not supported: {scope.aliases[alone]}\nNo chain of equalities joins this table to "
            "all the others. Add one with ON, USING or WHERE."
        )
    return found
