"""A condition as Spark SQL that quotes no value. `local/filters.py` must agree with it.

Columns appear under this package's names and text constants in hex, so no user's text is in it.
"""

from collections.abc import Mapping

from pyspark.sql import types as T

from ldp_udfs.core.conditions import (
    COMPARISONS,
    MOMENT_STEPS,
    SPELLINGS,
    TRUE_TEXT,
    Node,
    as_number,
    typed,
    unconvertible,
    unfilterable,
)
from ldp_udfs.spark.keys import check_collation, moment_sql, text_sql
from ldp_udfs.spark.shipping import marked

_NULLS = {"boolean": "BOOLEAN", "integer": "BIGINT", "number": "DOUBLE"}


def _from_text(node: Node, sql: str) -> str:
    kind, text = node.op.removeprefix("text to "), f"nullif(trim({sql}), '')"
    pattern, error = rf"\A({SPELLINGS[kind]})\z", marked("input", str(unconvertible(node)))
    text = f"IF(NOT {text} RLIKE {text_sql(pattern)}, raise_error({text_sql(error)}), {text})"
    if kind == "boolean":
        return f"({text} RLIKE {text_sql(TRUE_TEXT)})"
    if kind != "moment":
        return f"try_cast({text} AS {_NULLS[kind]})"
    for pattern, replacement in MOMENT_STEPS:
        text = f"regexp_replace({text}, {text_sql(pattern)}, {text_sql(replacement)})"
    return text


_TEMPLATES = {
    **{op: f"({{0}} {op} {{1}})" for op in COMPARISONS},
    **{op: f"nanvl({{0}} {op} {{1}}, NULL)" for op in "+-*"},
    **{name: f"{name}({{0}})" for name in ("lower", "upper")},
    "abs": "greatest({0}, try_subtract(0, {0}))",
    "not": "(NOT {0})",
    "is null": "({0} IS NULL)",
    "/": "nanvl(try_divide({0}, {1}), NULL)",
    "%": "({0} % nullif({1}, 0))",
    "length": "CAST(length({0}) AS BIGINT)",
    "cast": "{0}",
    "integer to number": "CAST({0} AS DOUBLE)",
    "integer to text": "CAST({0} AS STRING)",
}


def _column(alias: str, kind: T.DataType, name: str) -> tuple[str, str]:
    if isinstance(kind, T.IntegralType):
        return f"CAST({alias} AS BIGINT)", "integer"
    if isinstance(kind, T.FractionalType):
        return f"nanvl(CAST({alias} AS DOUBLE), NULL)", "number"
    if isinstance(kind, T.StringType | T.CharType | T.VarcharType):
        check_collation(kind)
        return alias, "text"
    if isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType):
        return moment_sql(alias, kind), "moment"
    if isinstance(kind, T.BooleanType | T.NullType):
        return alias, "boolean" if isinstance(kind, T.BooleanType) else "null"
    raise unfilterable(name, kind.simpleString())


def _literal(value: object) -> str:
    if isinstance(value, str):
        return text_sql(value)
    if isinstance(value, bool):
        return str(value)
    return f"({value!r}{'L' if isinstance(value, int) else 'D'})"


def _sql(node: Node, columns: Mapping[str, str]) -> str:
    if node.op == "column":
        return columns[node.value]
    if node.op == "literal":
        return _literal(node.value)
    if node.op == "null":
        return f"CAST(NULL AS {_NULLS.get(node.value, 'STRING')})"
    args = [_sql(arg, columns) for arg in node.args]
    if node.op in ("and", "or"):
        return "(" + f" {node.op} ".join(args) + ")"
    if node.op.startswith("text to "):
        return _from_text(node, args[0])
    if node.op == "substring":
        return f"substring({args[0]}, {node.value[0]:d}, {node.value[1]:d})"
    if node.op == "matches":
        return f"({args[0]} RLIKE {text_sql(node.value)})"
    return _TEMPLATES[node.op].format(*args)


def passes_sql(condition: Node, aliases: Mapping[str, str], kinds: Mapping[str, T.DataType]) -> str:
    """True for the rows that meet the condition, and never NULL."""
    found = {name: _column(aliases[name], kinds[name], name) for name in condition.columns()}
    tree = typed(condition, {name: kind for name, (_, kind) in found.items()})
    return f"coalesce({_sql(tree, {name: sql for name, (sql, _) in found.items()})}, false)"


def number_sql(name: str, alias: str, kind: T.DataType) -> str:
    """A column to be summed, as DOUBLE."""
    sql, coarse = _column(alias, kind, name)
    return _sql(as_number(name, coarse), {name: sql})
