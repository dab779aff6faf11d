"""From a user's DataFrame to the few columns that the mechanism needs."""

from collections.abc import Iterable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.hashing import signed
from ldp_udfs.core.randomness import Slice
from ldp_udfs.engines.spark.filters import number_sql, passes_sql
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.keys.spark import (
    BLANK_SQL,
    any_blank_sql,
    column,
    combine_sql,
    convert_sql,
    fingerprint_sql,
    respelled_sql,
    ruled_sql,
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
    kinds = {name: frame.schema[name].dataType for name in names}
    placed = [F.expr(f"{FILE_POSITION} AS id")] if by_position and not selection.row_id else []
    renamed = frame.select(*(column(name).alias(names[name]) for name in names), *placed)
    if selection.public_filter:
        renamed = where(
            renamed, passes_sql(selection.public_filter, names, frame.schema, selection.zone)
        )

    def fingerprint(name: str, fold_case: bool = False) -> str:
        return fingerprint_sql(names[name], kinds[name], fold_case)

    keyed = {part: f"f{i}" for i, part in enumerate(x for key in selection.parts for x in key)}
    person = [(x, "person") for x in [selection.person_column] if x]
    groups = list(
        zip(selection.groups, selection.fingerprinted[len(selection.keys) :], strict=True)
    )
    parts, conversions = [], []
    for part, alias in (*keyed.items(), *person, *groups):
        field, rule, name = frame.schema[part.column], part.rule, names[part.column]
        reading, sql = rule.reading or part.reading, fingerprint(part.column, rule.fold_case)
        # A conversion has a step of its own, since a fingerprint names its column many times.
        if rule.respells:
            conversions.append(f"{respelled_sql(name, field, rule)} AS r{alias}")
            sql = ruled_sql(f"r{alias}", rule)
        elif reading and (found := convert_sql(name, field, reading, bool(rule.reading))):
            conversions.append(f"{found[0]} AS r{alias}")
            read = fingerprint_sql(f"r{alias}", found[1], rule.fold_case)
            sql = f"IF(r{alias} IS NULL, {sql}, {read})"
        parts.append(f"{sql} AS {alias}")
    if conversions:
        renamed = renamed.selectExpr("*", *conversions)
    extras = {"id": "id"} if placed else {}
    if selection.row_id:
        extras["id"] = fingerprint(selection.row_id)
    if selection.labelled:
        extras |= {f"l{i}": names[part.column] for i, part in enumerate(selection.groups)}
    silent = [any_blank_sql(list(keyed.values()))] if len(selection.keys) > 1 else []
    if selection.value:
        extras["v"] = number_sql(names[selection.value], frame.schema[selection.value])
        silent.append("v IS NULL OR isnan(v)")
    if selection.private_filter:
        passes = passes_sql(selection.private_filter, names, frame.schema, selection.zone)
        parts.append(f"{passes} AS passes")
        silent.append("NOT passes")
    hashed = renamed.selectExpr(*parts, *(f"{sql} AS {alias}" for alias, sql in extras.items()))
    keys = [combine_sql([keyed[part] for part in key]) for key in selection.parts]
    if silent:
        keys = [f"IF({' OR '.join(silent)}, {BLANK_SQL}, {key})" for key in keys]
    aliased = (f"{key} AS {x}" for key, x in zip(keys, selection.fingerprinted, strict=False))
    return hashed.selectExpr(*aliased, *(alias for _, alias in (*groups, *person)), *extras)


def row_schema(names: Iterable[str]) -> str:
    return ", ".join(f"{name} {'double' if name == 'v' else 'long'}" for name in names)


def in_slice(identity: str, part: Slice) -> Column:
    """By a salted hash of each row's identity."""
    hashed = F.xxhash64(F.lit(signed(part.salt)).cast("long"), F.col(identity))
    inside = F.shiftrightunsigned(hashed, 32) < part.cut
    return inside if part.inside else ~inside


def by_unit(rows: DataFrame) -> DataFrame:
    """A shuffle by the first column. Rows that are blank there go by all their columns."""
    unit = F.col(rows.columns[0])
    return rows.repartition(F.when(unit == BLANK, F.xxhash64(*rows.columns)).otherwise(unit))
