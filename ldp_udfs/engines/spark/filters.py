"""Expressions on a DataFrame's columns."""

from collections.abc import Mapping

from pyspark.sql import types as T

from ldp_udfs.expressions.spark_sql import Writer
from ldp_udfs.expressions.tree import FLOATS, INSTANT, INTEGER, NULL, Node, Type
from ldp_udfs.expressions.typing import Typing
from ldp_udfs.keys.spark import check_collation, in_utc, type_of


def _column(alias: str, field: T.StructField) -> tuple[str, Type]:
    own, kind = field.dataType, type_of(field)
    check_collation(own)
    if isinstance(own, T.DecimalType):
        return alias, Type("decimal", own.precision, own.scale)
    if kind == "integer":
        return f"bigint({alias})", INTEGER
    if kind == "instant":
        return in_utc(alias), INSTANT
    if kind in FLOATS:
        return f"nanvl(double({alias}), NULL)", Type(kind)
    return alias, NULL if isinstance(own, T.NullType) else Type(kind or own.simpleString())


def expression_sql(
    node: Node, typing: Typing, aliases: Mapping[str, str], schema: T.StructType, zone: str
) -> str:
    columns = {name: _column(aliases[name], schema[name]) for name in node.columns()}
    typed = typing(node, {name: kind for name, (_, kind) in columns.items()}, zone)
    return Writer({name: sql for name, (sql, _) in columns.items()}, zone).sql(typed)
