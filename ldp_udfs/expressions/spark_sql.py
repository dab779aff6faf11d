"""A typed tree as Spark SQL, whose meaning ANSI mode and the session's zone do not change.

Columns appear under this package's names and text in hex, so no user's text is in it. Spark's own
errors would quote a value, so every step that can fail is tried, and raises ours.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ldp_udfs.core.errors import marked
from ldp_udfs.expressions.tree import (
    COMPARISONS,
    DATE,
    DOUBLE,
    FLOAT,
    FLOATS,
    INSTANT,
    MOMENT,
    SPELLINGS,
    TEXT,
    TEXTS,
    TIMES,
    TOO_MANY_DIGITS,
    Node,
    Type,
    short_numeral,
)

_NAMES = {
    **dict.fromkeys((*TEXTS, "null"), "STRING"),
    **dict.fromkeys(FLOATS, "DOUBLE"),
    **dict.fromkeys(("timestamp", "instant"), "TIMESTAMP_NTZ"),
    "boolean": "BOOLEAN",
    "integer": "BIGINT",
    "date": "DATE",
}
_INTEGERS = {3: "TINYINT", 5: "SMALLINT", 10: "INT", 20: "BIGINT"}
_TEMPLATES = {
    **{op: f"({{0}} {op} {{1}})" for op in COMPARISONS},
    **{name: f"{name}({{0}})" for name in ("lower", "upper", "abs", "rtrim")},
    **{name: f"bigint({name}({{0}}))" for name in ("length", "year", "month", "day")},
    "sqrt": "nanvl(sqrt({0}), NULL)",
    "not": "(NOT {0})",
    "is null": "({0} IS NULL)",
    "is true": "coalesce({0}, false)",
    "%": "({0} % nullif({1}, 0))",
}
_TRIED = {"+": "try_add", "-": "try_subtract", "*": "try_multiply", "/": "try_divide"}
_CHARACTERS = {"day": 10, "hour": 13, "minute": 16, "second": 19}
_LONG = 1000


def text_sql(text: str) -> str:
    """A text constant in hex, which no quoting rule or session setting can reinterpret."""
    return f"CAST(X'{text.encode().hex()}' AS STRING)"


def _name(kind: Type) -> str:
    return _NAMES.get(kind.kind) or f"DECIMAL({kind.digits}, {kind.places})"


def _constant(value: Any, kind: Type) -> str:
    if value is None:
        return f"CAST(NULL AS {_name(kind)})"
    text = f"{value:f}" if kind.kind in ("whole", "decimal") else str(value)
    return f"CAST({text_sql(text)} AS {_name(kind)})"


def _filled(template: str, *args: str) -> str:
    """A template may repeat its arguments, so long ones are named and the text cannot explode."""
    if template.count("{0}") == 1 or max(map(len, args)) < _LONG:
        return template.format(*args)
    fields = ", ".join(f"'a{index}', {arg}" for index, arg in enumerate(args))
    body = template.format(*(f"x.a{index}" for index in range(len(args))))
    return f"transform(array(named_struct({fields})), x -> {body})[0]"


def _or_error(tried: str, had_values: str, message: str | None) -> str:
    error = message and text_sql(marked("input", message))
    return f"coalesce({tried}, IF({had_values}, raise_error({error}), NULL))" if error else tried


def _whole(pattern: str) -> str:
    return text_sql(rf"\A{pattern}\z")


def _from_text(wanted: Type, zone: str) -> str:
    if wanted.kind not in TIMES:
        return f"IF(trim({{0}}) RLIKE {_whole(SPELLINGS[wanted.kind])}, {_number(wanted)}, NULL)"
    wall, named = (f"regexp_extract(trim({{0}}), {_whole(MOMENT)}, {group})" for group in (1, 2))
    wall = f"try_cast({wall} AS TIMESTAMP_NTZ)"
    if wanted == INSTANT:
        return f"convert_timezone(coalesce(nullif({named}, ''), {text_sql(zone)}), 'UTC', {wall})"
    return f"CAST({wall} AS {_name(wanted)})"


def _number(wanted: Type) -> str:
    own = _INTEGERS[wanted.digits] if wanted.kind == "integer" else _name(wanted)
    if wanted == FLOAT:
        return "double(float(try_cast({0} AS DOUBLE)))"
    return f"CAST(try_cast({{0}} AS {own}) AS {_name(wanted)})"


def _cast(node: Node, zone: str) -> str:
    own, wanted = node.args[0].type, node.type
    if own.kind in TEXTS:
        return _or_error(_from_text(wanted, zone), "trim({0}) <> ''", node.value)
    if INSTANT in (own, wanted):
        zones = ["'UTC'", text_sql(zone)][:: 1 if own == INSTANT else -1]
        return f"convert_timezone({', '.join(zones)}, {{0}})"
    if wanted == TEXT and own.places:
        return f"replace(format_number({{0}}, {own.places}), ',')"  # A cast may give 1E-7.
    if wanted == TEXT and own == FLOAT:
        return "string(float({0}))"
    widens = (
        wanted.kind != "integer" and 0 < own.digits - own.places < wanted.digits - wanted.places
    )
    if wanted in (TEXT, DOUBLE) or own.kind in TIMES or widens:
        return f"CAST({{0}} AS {_name(wanted)})"
    return _or_error(_number(wanted), "{0} IS NOT NULL", node.value)


def _arithmetic(node: Node) -> str:
    op, kind = node.op, node.type
    tried = _TEMPLATES.get(op) or f"{_TRIED[op]}({{0}}, {{1}})"
    if kind == DOUBLE:
        return f"nanvl({tried}, NULL)"
    had_values = "{0} IS NOT NULL AND {1} " + ("<> 0" if op in "/%" else "IS NOT NULL")
    return _or_error(f"try_cast({tried} AS {_name(kind)})", had_values, TOO_MANY_DIGITS)


def _template(node: Node, zone: str) -> str:
    op, value, kind = node.op, node.value, node.type
    if op == "cast":
        return _cast(node, zone)
    if op in (*_TRIED, "%"):
        return _arithmetic(node)
    if op == "numeral":
        return f"IF(trim({{0}}) RLIKE {_whole(short_numeral(kind))}, {_number(kind)}, NULL)"
    if op == "in":
        own = node.args[0].type
        subject = "({0} + 0D)" if own == DOUBLE else "{0}"  # A set would tell -0.0 from 0.0.
        return f"({subject} IN ({', '.join(_constant(each, own) for each in value)}))"
    if op == "round":
        return f"CAST(round({{0}}, {value:d}) AS {_name(kind)})"
    if op == "date_trunc" and value in _CHARACTERS:
        return f"CAST(left(string({{0}}), {_CHARACTERS[value]}) AS TIMESTAMP_NTZ)"
    if op == "date_trunc":
        return f"CAST(trunc(CAST({{0}} AS {_name(DATE)}), {text_sql(value)}) AS TIMESTAMP_NTZ)"
    if op == "substring":
        return f"substring({{0}}, {value[0]:d}, {value[1]:d})"
    return f"({{0}} RLIKE {text_sql(value)})" if op == "matches" else _TEMPLATES[op]


@dataclass(frozen=True)
class Writer:
    """`columns` has each column's SQL, with floats as DOUBLE and instants as UTC's wall clock."""

    columns: Mapping[str, str]
    zone: str = "UTC"

    def sql(self, node: Node) -> str:
        if node.op == "column":
            return self.columns[node.value]
        if node.op == "literal":
            return _constant(node.value, node.type)
        args = list(map(self.sql, node.args))
        if node.op in ("and", "or"):
            return f"({f' {node.op} '.join(args)})"
        if node.op == "coalesce":
            return f"coalesce({', '.join(args)})"
        if node.op == "case":
            branches = map("WHEN {} THEN {}".format, args[:-1:2], args[1::2])
            return f"(CASE {' '.join(branches)} ELSE {args[-1]} END)"
        return _filled(_template(node, self.zone), *args)
