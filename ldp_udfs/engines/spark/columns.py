"""From a user's DataFrame to the few columns that the mechanism needs."""

from collections.abc import Iterable, Mapping
from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import LongType, StructField, StructType

from ldp_udfs.core.fingerprints import NO_KEY
from ldp_udfs.core.hashing import signed
from ldp_udfs.core.randomness import Slice
from ldp_udfs.engines.spark import tasks
from ldp_udfs.engines.spark.filters import expression_sql
from ldp_udfs.engines.spark.shipping import apply
from ldp_udfs.expressions.typing import typed_condition, typed_number, typed_value
from ldp_udfs.inputs.selection import KeyColumn, Selection
from ldp_udfs.keys.scalar import TEXTUAL
from ldp_udfs.keys.scalar_rules import bytes_refused
from ldp_udfs.keys.spark import (
    BLANK_SQL,
    any_blank_sql,
    column,
    combine_sql,
    convert_sql,
    fingerprint_sql,
    type_of,
)

# A Parquet row's identity, which is the same however the files are split. State files depend on it.
FILE_POSITION = "xxhash64(_metadata.file_path, _metadata.row_index)"


def where(rows: DataFrame, condition: str) -> DataFrame:
    """Spark 3.5.0 fails as it hands a conditional to a source such as Iceberg, so hide it."""
    return rows.where(f"array_contains(array({condition}), true)")


def prepare(frame: DataFrame, selection: Selection, by_position: bool = False) -> DataFrame:
    """The selection's `row_columns` and, where it applies, the row's identity `id`.

    A row that the join cannot count is blank in every key. The user's names are dropped in the
    first step, so that none of them reaches SQL text.
    """
    names = {name: f"c{index}" for index, name in enumerate(selection.columns)}
    fields = {name: frame.schema[name] for name in names}
    sql_of = partial(expression_sql, aliases=names, schema=frame.schema, zone=selection.zone)
    placed = [F.expr(f"{FILE_POSITION} AS id")] if by_position and not selection.row_id else []
    rows = frame.select(*(column(name).alias(names[name]) for name in names), *placed)
    if selection.public_filter:
        rows = where(rows, sql_of(selection.public_filter, typed_condition))
    keyed = {part: f"f{i}" for i, part in enumerate(x for key in selection.parts for x in key)}
    person = [(x, "person") for x in [selection.person_column] if x]
    groups = [(part, f"g{index}") for index, part in enumerate(selection.groups)]
    if derived := [f"{sql_of(x.node, typed_value)} AS d{alias}" for x, alias in groups if x.node]:
        rows = rows.selectExpr("*", *derived)

    def source(part: KeyColumn, alias: str) -> tuple[str, StructField]:
        if part.node:
            return f"d{alias}", rows.schema[f"d{alias}"]
        return names[part.column], fields[part.column]

    every = [*keyed.items(), *person, *groups]
    hashed = [_hashed(x, y, *source(x, y)) for x, y in every]
    cleaned = {y: x for x, y in every if _is_cleaned(x, source(x, y)[1])}
    parts = [sql for _, sql in hashed]
    extras = {"id": "id"} if placed else {}
    if selection.row_id:
        extras["id"] = fingerprint_sql(names[selection.row_id], fields[selection.row_id].dataType)
    if selection.labelled:
        extras |= {f"l{alias}": source(part, alias)[0] for part, alias in groups}
    for index, node in enumerate(selection.values):
        extras[f"v{index}"] = f"coalesce({sql_of(node, typed_number)}, double('NaN'))"
    if selection.private_filter:
        parts.append(f"{sql_of(selection.private_filter, typed_condition)} AS passes")
    if conversions := [sql for sql, _ in hashed if sql]:
        rows = rows.selectExpr("*", *conversions)
    rows = rows.selectExpr(*parts, *(f"{sql} AS {alias}" for alias, sql in extras.items()))
    if cleaned:
        done = [StructField(x.name, LongType()) if x.name in cleaned else x for x in rows.schema]
        rows = apply(partial(tasks.fingerprinted, cleaned), rows, StructType(done), arrow=True)
    aliased = (f"{key} AS k{index}" for index, key in enumerate(_keys(selection, keyed)))
    return rows.selectExpr(*aliased, *(alias for _, alias in (*groups, *person)), *extras)


def _is_cleaned(part: KeyColumn, field: StructField) -> bool:
    """Whether Python fingerprints it. The JVM cannot normalise Unicode or parse a phone."""
    kind = type_of(field)
    if kind == "bytes" and part.rule.respells and not part.rule.digests:
        raise bytes_refused()
    return kind is not None and (part.rule.respells or (part.rule.fold_case and kind in TEXTUAL))


def _hashed(part: KeyColumn, alias: str, name: str, field: StructField) -> tuple[str | None, str]:
    """Any conversion, and then the fingerprint. That names its column many times."""
    rule, converted = part.rule, f"r{alias}"
    reading, sql = rule.reading or part.reading, fingerprint_sql(name, field.dataType)
    if _is_cleaned(part, field):
        return None, f"{name} AS {alias}"
    if reading and (found := convert_sql(name, field, reading, bool(rule.reading))):
        read = fingerprint_sql(converted, found[1])
        return f"{found[0]} AS {converted}", f"IF({converted} IS NULL, {sql}, {read}) AS {alias}"
    return None, f"{sql} AS {alias}"


def _keys(selection: Selection, aliases: Mapping[KeyColumn, str]) -> list[str]:
    keys, required = [], []
    for name, parts in zip(selection.names, selection.parts, strict=True):
        key = combine_sql(own := [aliases[part] for part in parts])
        if name in selection.optional:
            key = f"IF({any_blank_sql(own)}, {NO_KEY}L, {key})"
        else:
            required += own
        keys.append(key)
    silent = [any_blank_sql(required)] if len(keys) > 1 and required else []
    silent += ["NOT passes"] if selection.private_filter else []
    keys = keys or ["0L"]
    return [f"IF({' OR '.join(silent)}, {BLANK_SQL}, {key})" for key in keys] if silent else keys


def row_schema(names: Iterable[str]) -> str:
    return ", ".join(f"{name} {'double' if name[0] == 'v' else 'long'}" for name in names)


def in_slice(identity: str, part: Slice) -> Column:
    """By a salted hash of each row's identity."""
    hashed = F.xxhash64(F.lit(signed(part.salt)).cast("long"), F.col(identity))
    inside = F.shiftrightunsigned(hashed, 32) < part.cut
    return inside if part.inside else ~inside
