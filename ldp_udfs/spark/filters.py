"""A condition as Spark SQL that quotes no value. `local/filters.py` must agree with it.

Columns appear under this package's names and text constants in hex, so no user's text is in it.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pyspark.sql import types as T

from ldp_udfs.core.conditions import (
    COMPARISONS,
    MOMENT_STEPS,
    SPELLINGS,
    TRUE_TEXT,
    Node,
    as_number,
    places_of,
    typed,
    unconvertible,
)
from ldp_udfs.core.errors import marked
from ldp_udfs.spark import decimals
from ldp_udfs.spark.decimals import Exact
from ldp_udfs.spark.keys import check_collation, moment_sql, text_sql

_TYPES = {"boolean": "BOOLEAN", "number": "DOUBLE"}
_BITS = {T.ByteType: 8, T.ShortType: 16, T.IntegerType: 32, T.LongType: 64}
_TEMPLATES = {
    **{op: f"nanvl({{0}} {op} {{1}}, NULL)" for op in "+-*"},
    **{name: f"{name}({{0}})" for name in ("lower", "upper", "abs", "rtrim")},
    "not": "(NOT {0})",
    "is null": "({0} IS NULL)",
    "is true": "coalesce({0}, false)",
    "/": "nanvl(try_divide({0}, {1}), NULL)",
    "%": "nanvl({0} % nullif({1}, 0), NULL)",
    "cast": "{0}",
    "boolean to number": "CAST({0} AS DOUBLE)",
    "boolean to text": "CAST({0} AS STRING)",
    "moment to text": "regexp_replace({0}, '^([^ ]+)$', '$1 00:00:00')",
}


def _spells(kind: str, text: str) -> str:
    pattern = rf"\A({SPELLINGS[kind]})\z"
    return f"({text} RLIKE {text_sql(pattern)})"


def _canonical(moment: str) -> str:
    for pattern, replacement in MOMENT_STEPS:
        moment = f"regexp_replace({moment}, {text_sql(pattern)}, {text_sql(replacement)})"
    return moment


def _float_text(number: str, kind: str) -> str:
    """The fewest digits that give the float back. Before Java 19, large ones show more."""
    bits, lengths = (24, range(6, 10)) if kind == "FLOAT" else (53, range(15, 18))
    tries = ", ".join(f"format_string('%.{length - 1}e', x)" for length in lengths)
    shortest = f"get(filter(array({tries}), t -> try_cast(t AS {kind}) = x), 0)"
    large = f"regexp_replace({shortest}, '([.][0-9]+?)0*e[+]0?', '$1E')"
    text = f"IF(abs(x) < {2**bits}D, CAST(CAST(x AS {kind}) AS STRING), {large})"
    return decimals.let(text, x=number)


def _from_text(node: Node, sql: str) -> str | Exact:
    kind, text = node.op.removeprefix("text to "), f"nullif(trim({sql}), '')"
    error = text_sql(marked("input", str(unconvertible(node))))
    text = f"IF(NOT {_spells(kind, text)}, raise_error({error}), {text})"
    if kind == "boolean":
        return f"({text} RLIKE {text_sql(TRUE_TEXT)})"
    if kind == "integer":
        return decimals.of_integer(f"try_cast({text} AS INT)", 32)
    if kind == "number":
        return f"try_cast({text} AS DOUBLE)"
    return decimals.of_any_text(sql, text) if kind == "exact" else _canonical(text)


def _column(alias: str, kind: T.DataType) -> tuple[str | Exact, str]:
    if isinstance(kind, T.IntegralType):
        return decimals.of_integer(alias, _BITS[type(kind)]), "exact"
    if isinstance(kind, T.DecimalType):
        return decimals.of_decimal(alias, kind.precision, kind.scale), "exact"
    if isinstance(kind, T.FloatType | T.DoubleType):
        coarse = "float" if isinstance(kind, T.FloatType) else "number"
        return f"nanvl(CAST({alias} AS DOUBLE), NULL)", coarse
    if isinstance(kind, T.StringType | T.CharType | T.VarcharType):
        check_collation(kind)
        return alias, "char" if isinstance(kind, T.CharType) else "text"
    if isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType):
        return moment_sql(alias, kind), "date" if isinstance(kind, T.DateType) else "moment"
    return alias, "null" if isinstance(kind, T.NullType) else kind.simpleString()


def _literal(value: str | float | Decimal) -> str | Exact:
    if isinstance(value, str):
        return text_sql(value)
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, int | Decimal):
        return decimals.constant(value)
    return f"({value!r}D)" if math.isfinite(value) else f"CAST('{value}' AS DOUBLE)"


def _first_known(tests: list[str]) -> str:
    return tests[0] if len(tests) == 1 else f"coalesce({', '.join(tests)})"


@dataclass(frozen=True)
class _Writer:
    """An exact value is an `Exact`, and any other is its SQL."""

    columns: Mapping[str, str | Exact]

    def sql(self, node: Node) -> Any:
        op = node.op
        if op == "column":
            return self.columns[node.value]
        if op == "literal":
            return _literal(node.value)
        if op == "null" and node.value == "exact":
            return decimals.of_integer("CAST(NULL AS BIGINT)")
        if op == "null":
            return f"CAST(NULL AS {_TYPES.get(node.value, 'STRING')})"
        if op == "or":
            return self._any(node.args)
        if (sign := op.removeprefix("exact ")) in COMPARISONS:
            return _first_known([f"({left} {sign} {right})" for left, right in self._sides(node)])
        return self._apply(node, *map(self.sql, node.args))

    def _sides(self, comparison: Node) -> list[tuple[str, str]]:
        left, right = map(self.sql, comparison.args)
        return decimals.comparable(left, right) if isinstance(left, Exact) else [(left, right)]

    def _any(self, terms: tuple[Node, ...]) -> str:
        """Equalities with constants become IN again, which computes their subject once."""
        lists: dict[tuple[str, ...], list[tuple[str, ...]]] = {}
        tests = []
        for term in terms:
            # A long IN would tell 0.0 from -0.0.
            if term.op in ("=", "exact =") and term.args[1].op == "literal" and term.args[1].value:
                subjects, values = zip(*self._sides(term), strict=True)
                lists.setdefault(subjects, []).append(values)
            else:
                tests.append(self.sql(term))
        for subjects, rows in lists.items():
            pairs = zip(subjects, map(", ".join, zip(*rows, strict=True)), strict=True)
            tests.append(_first_known([f"({subject} IN ({listed}))" for subject, listed in pairs]))
        return f"({' OR '.join(tests)})"

    def _apply(self, node: Node, *args: Any) -> str | Exact:
        op, first = node.op, args[0]
        if op == "and":
            return f"({' AND '.join(args)})"
        if op.startswith("text to "):
            return _from_text(node, first)
        if op == "moment or text":
            text = f"trim({first})"
            return f"IF({_spells('moment', text)}, {_canonical(text)}, {text})"
        if op in ("float to text", "number to text"):
            return _float_text(first, "FLOAT" if op == "float to text" else "DOUBLE")
        if op == "substring":
            return f"substring({first}, {node.value[0]:d}, {node.value[1]:d})"
        if op == "matches":
            return f"({first} RLIKE {text_sql(node.value)})"
        if op == "length":
            return decimals.of_integer(f"length({first})", 32)
        if not isinstance(first, Exact):
            return _TEMPLATES[op].format(*args)
        if op == "is null":
            return decimals.is_null(first)
        if op == "exact to number":
            return decimals.to_double(first)
        if op == "exact to text":
            scales = {name: x.scale for name, x in self.columns.items() if isinstance(x, Exact)}
            return decimals.to_text(first, places_of(node.args[0], scales))
        return decimals.calculate(op.removeprefix("exact "), *args)


def passes_sql(
    condition: Node,
    aliases: Mapping[str, str],
    kinds: Mapping[str, T.DataType],
    padded: Collection[str] = (),
) -> str:
    """True for the rows that meet the condition, and never NULL. `padded` columns are CHAR(n)."""
    columns, coarse = {}, {}
    for name in condition.columns():
        columns[name], kind = _column(aliases[name], kinds[name])
        coarse[name] = "char" if kind == "text" and name in padded else kind
    return f"coalesce({_Writer(columns).sql(typed(condition, coarse))}, false)"


def number_sql(name: str, alias: str, kind: T.DataType) -> str:
    """A column to be summed, as DOUBLE."""
    sql, coarse = _column(alias, kind)
    return str(_Writer({name: sql}).sql(as_number(name, coarse)))
