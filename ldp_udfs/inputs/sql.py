"""What an SQL text asks: the tables, the conditions and the aggregate."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import sqlglot
from sqlglot import exp

from ldp_udfs.core.conditions import Condition
from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.sql_syntax import (
    MAX_BYTES,
    Tree,
    column,
    conditions,
    only,
    parse,
    unsupported,
)

_SHAPE = "Ask for one COUNT(*), SUM(col) or AVG(col) over inner joins, with an optional WHERE."


@dataclass(frozen=True)
class Named:
    """A table in FROM. `name` has a part for each of its dots."""

    name: tuple[str, ...]
    alias: str
    using: tuple[str, ...] = ()


@dataclass(frozen=True)
class Query:
    """`summed` is the (table or None, column) of a SUM or an AVG."""

    tables: tuple[Named, ...]
    conditions: tuple[Condition, ...]
    measure: str
    summed: tuple[str | None, str] | None


def _aggregate(select: Tree) -> tuple[str, tuple[str | None, str] | None]:
    if len(select.expressions) != 1:
        raise unsupported(select.expressions or select, _SHAPE)
    call = select.expressions[0].unalias()
    if isinstance(call, exp.Count):
        only(call, "this", "big_int", cure=_SHAPE)
        counted = call.this
        if isinstance(counted, exp.Literal) or (
            isinstance(counted, exp.Star) and not any(counted.args.values())
        ):
            return "count", None
    elif type(call) in (exp.Sum, exp.Avg) and isinstance(call.this, exp.Column):
        only(call, "this", cure=_SHAPE)
        return call.key, column(call.this).value
    raise unsupported(call, _SHAPE)


def _table(tree: Tree, using: tuple[str, ...] = ()) -> Named:
    parts = tree.parts if isinstance(tree, exp.Table) else []
    if not parts or not all(isinstance(part, exp.Identifier) for part in parts):
        raise unsupported(tree, "FROM takes tables by name. Make a view of anything else first.")
    only(tree, "this", "db", "catalog", "alias")
    if alias := tree.args.get("alias"):
        only(alias, "this")
    return Named(tuple(part.name for part in parts), tree.alias_or_name, using)


def _joined(join: Tree) -> Named:
    cure = "Only inner joins with ON or USING are supported."
    only(join, "this", "on", "using", "kind", cure=cure)
    using = join.args.get("using") or []
    if join.text("kind").upper() not in ("", "INNER", "CROSS") or not all(
        isinstance(each, exp.Identifier) for each in using
    ):
        raise unsupported(join, cure)
    return _table(join.this, tuple(each.name for each in using))


@contextmanager
def _shallow() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise InputError("The SQL is too long or nested too deeply. Simplify it.") from None


def parse_query(text: str) -> Query:
    """Raises InputError, quoting the part, for anything that the estimate could not honour."""
    with _shallow():
        select = parse(text)
        if not isinstance(select, exp.Select):
            raise unsupported(select, _SHAPE)
        only(select, "expressions", "from", "from_", "joins", "where", cure=_SHAPE)
        measure, summed = _aggregate(select)
        source, joins = (
            select.args.get("from_") or select.args.get("from"),
            select.args.get("joins"),
        )
        first = _table(source.this) if source else None
        if not first or not joins:
            raise unsupported(select, "The query must join at least two tables.")
        tables, where = (first, *map(_joined, joins)), select.args.get("where")
        clauses = [*(join.args.get("on") for join in joins), where and where.this]
        found = [each for clause in clauses if clause for each in conditions(clause)]
        return Query(tables, tuple(found), measure, summed)


def _quote_sides(text: str) -> str:
    """LEFT and RIGHT are keywords, but `left.year` is the natural way to name a side."""
    try:
        tokens = sqlglot.tokenize(text, "spark")
    except sqlglot.errors.SqlglotError:
        return text
    for token, following in reversed(list(pairwise(tokens))):
        if token.token_type.name in ("LEFT", "RIGHT") and following.text == ".":
            text = f"{text[: token.start]}`{token.text}`{text[token.end + 1 :]}"
    return text


def parse_filter(text: str) -> list[Condition]:
    """The conditions of a `--where`."""
    with _shallow():
        fits = isinstance(text, str) and len(text) <= MAX_BYTES
        return conditions(parse(_quote_sides(text) if fits else text))
