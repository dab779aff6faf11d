"""Fingerprints in the JVM, equal to `scalar.fingerprint` of each value.

They are SQL text, since Spark 3.5 has no `try_cast` in Python. The text names only columns that
this package has named, and no expression in it can fail, so ANSI mode has no key to quote.
"""

from collections.abc import Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.rules import Reading
from ldp_udfs.expressions.spark_sql import text_sql
from ldp_udfs.keys.scalar import (
    FALSE,
    FLOAT,
    FLOAT_DIGITS,
    FLOAT_PLACES,
    MOMENT,
    MOMENTS,
    NUMBER,
    NUMBER_STEPS,
    PLAIN_INTEGER,
    TEXTUAL,
    TRUE,
    UUID,
    WHOLE_FLOAT_LIMIT,
    fingerprint,
    unsupported_key,
)

BLANK_SQL = f"{BLANK}L"
_TWO_63 = f"{2.0**63!r}D"

_TYPES = (
    (T.IntegralType, "integer"),
    (T.DecimalType, "decimal"),
    (T.FloatType, "float"),
    (T.DoubleType, "double"),
    (T.DateType, "date"),
    (T.TimestampNTZType, "timestamp"),
    (T.TimestampType, "instant"),
    (T.BooleanType, "boolean"),
    (T.BinaryType, "bytes"),
    (T.CharType, "char"),
    (T.StringType | T.VarcharType, "text"),
)


def column(name: str) -> Column:
    """The column of exactly this name, whatever dots or backticks it holds."""
    return F.col("`" + name.replace("`", "``") + "`")


def _of_text(text: str) -> str:
    # Plain integers sort between - and :, which spares most text the regular expression.
    # Java's $ would allow a newline.
    pattern = text_sql(rf"\A{PLAIN_INTEGER}\z")
    integer = f"{text} < ':' AND {text} >= '-' AND {text} RLIKE {pattern}"
    return f"coalesce(IF({integer}, try_cast({text} AS BIGINT), NULL), xxhash64({text}))"


def _without_zeros(text: str) -> str:
    return f"regexp_replace({text}, '([.][0-9]*[1-9])0+$|[.]0+$', '$1')"


def _decimal_text(number: str, places: int) -> str:
    # A cast to text would give 1E-7 outside ANSI mode.
    return _without_zeros(f"replace(format_number({number}, {places}), ',', '')")


def _of_decimal(number: str, places: int) -> str:
    whole = f"try_cast({number} AS BIGINT)"
    return f"IF({whole} = {number}, {whole}, {_of_text(_decimal_text(number, places))})"


def _of_double(number: str) -> str:
    # Two halves give a large float's exact digits; a cast to DECIMAL would round them.
    high = f"try_cast({number} / {_TWO_63} AS BIGINT)"
    low = f"try_cast({number} - CAST({high} AS DOUBLE) * {_TWO_63} AS BIGINT)"
    large = f"CAST(CAST({high} AS DECIMAL(19, 0)) * {2**63}BD + {low} AS STRING)"
    digits = f"format_string('%.{FLOAT_DIGITS - 1}e', {number})"
    short = f"try_cast({digits} AS DECIMAL(38, {FLOAT_PLACES}))"
    short = f"format_number({short}, '0.{'#' * FLOAT_PLACES}')"
    raw = f"xxhash64({number})"
    return f"""CASE
        WHEN {number} IS NULL OR isnan({number}) THEN {BLANK_SQL}
        WHEN abs({number}) >= {WHOLE_FLOAT_LIMIT!r}D THEN {raw}
        WHEN {number} >= {_TWO_63} OR {number} < -{_TWO_63} THEN xxhash64({large})
        WHEN {number} = rint({number}) THEN try_cast({number} AS BIGINT)
        WHEN try_cast({short} AS DOUBLE) = {number} THEN xxhash64({short})
        ELSE {raw} END"""


def in_utc(moment: str) -> str:
    """A TIMESTAMP as a wall clock in UTC, whatever the session's time zone."""
    epoch = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"
    return f"({epoch} + unix_micros({moment}) * INTERVAL '0.000001' SECOND)"


def moment_sql(name: str, kind: T.DataType) -> str:
    """A date or timestamp in its canonical form."""
    if isinstance(kind, T.DateType):
        return f"CAST({name} AS STRING)"
    wall_clock = in_utc(name) if isinstance(kind, T.TimestampType) else name
    return f"regexp_replace(CAST({wall_clock} AS STRING), ' 00:00:00$', '')"


def check_collation(kind: T.DataType) -> None:
    if getattr(kind, "collation", "UTF8_BINARY") != "UTF8_BINARY":
        raise InputError(
            f"A column of type {kind.simpleString()} matches by its collation, and keys match by "
            "their bytes. Use COLLATE UTF8_BINARY, with --ignore-case if case should not matter."
        )


def _of_value(name: str, kind: T.DataType) -> str:
    if isinstance(kind, T.IntegralType):
        return f"CAST({name} AS BIGINT)"
    if isinstance(kind, T.StringType | T.CharType | T.VarcharType):
        check_collation(kind)
        return _of_text(name)
    if isinstance(kind, T.BinaryType):
        return f"xxhash64({name})"
    if isinstance(kind, T.DecimalType):
        return _of_decimal(name, kind.scale)
    if isinstance(kind, T.FloatType | T.DoubleType):
        return _of_double(f"CAST({name} AS DOUBLE)")
    if isinstance(kind, T.BooleanType):
        return f"IF({name}, {fingerprint(True)}L, {fingerprint(False)}L)"
    if isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType):
        return f"xxhash64({moment_sql(name, kind)})"
    if isinstance(kind, T.NullType):
        return BLANK_SQL
    raise unsupported_key(kind.simpleString())


def fingerprint_sql(name: str, kind: T.DataType) -> str:
    """A BIGINT that is never NULL. Spark's xxhash64 would turn NULL into 42."""
    return f"IF({name} IS NULL, {BLANK_SQL}, {_of_value(name, kind)})"


def any_blank_sql(parts: Sequence[str]) -> str:
    return " OR ".join(f"{part} = {BLANK_SQL}" for part in parts)


def combine_sql(parts: Sequence[str]) -> str:
    """`fingerprints.combine` of fingerprint columns."""
    if len(parts) == 1:
        return parts[0]
    return f"IF({any_blank_sql(parts)}, {BLANK_SQL}, xxhash64({', '.join(parts)}))"


def type_of(field: T.StructField) -> str | None:
    """A column's type. Spark shows CHAR(n) as a string, and keeps the rest in its metadata."""
    if str(field.metadata.get("__CHAR_VARCHAR_TYPE_STRING")).startswith("char"):
        return "char"
    return next((name for kinds, name in _TYPES if isinstance(field.dataType, kinds)), None)


def _whole(pattern: str) -> str:
    return text_sql(rf"\A(?:{pattern})\z")


def _where_fits(text: str, pattern: str, value: str) -> str:
    return f"IF({text} RLIKE {_whole(pattern)}, {value}, NULL)"


def _replaced(text: str, pattern: str, replacement: str) -> str:
    return f"regexp_replace({text}, {text_sql(pattern)}, {text_sql(replacement)})"


def _groups(text: str, pattern: str, count: int) -> list[str]:
    return [f"regexp_extract({text}, {_whole(pattern)}, {i})" for i in range(1, count + 1)]


def _number(text: str) -> str:
    sign, body, exponent = _groups(text, NUMBER, 3)
    digits = f"replace({body}, '.', '')"
    point = f"(instr(concat({body}, '.'), '.') - 1 + try_cast({exponent} AS INT))"
    padded = f"concat(repeat('0', -{point}), {digits}, repeat('0', {point} - length({digits})))"
    moved = f"concat({sign}, overlay({padded}, '.', greatest({point}, 0) + 1, 0))"
    plain = f"IF({exponent} = '', {text}, {moved})"
    for pattern, replacement in NUMBER_STEPS:
        plain = _replaced(plain, pattern, replacement)
    rest = _where_fits(text, NUMBER, plain)
    return f"IF({text} RLIKE {_whole('[1-9][0-9]*')}, {text}, {rest})"


def _from_zone(wall: str, zone: str) -> str:
    return f"convert_timezone({text_sql(zone)}, 'UTC', {wall})"


def _moment(text: str, reading: Reading) -> str:
    day, minutes, seconds, fraction, named, sign, *parts = _groups(text, MOMENT, 9)
    if reading.type == "date":
        return day
    clock = f"IF({minutes} = '', '00:00:00', substring(concat({minutes}, {seconds}, ':00'), 1, 8))"
    wall = f"concat({day}, ' ', {clock})"
    if reading.type == "instant":
        parsed = f"try_cast({wall} AS TIMESTAMP_NTZ)"
        offset = ", ".join(f"coalesce(try_cast(concat({sign}, {x}) AS INT), 0)" for x in parts)
        shifted = f"{parsed} - make_dt_interval(0, {offset})"
        wall = f"CAST(IF({named} = '', {_from_zone(parsed, reading.zone)}, {shifted}) AS STRING)"
    return _replaced(f"concat({wall}, {_replaced(fraction, '[.]?0*$', '')})", " 00:00:00$", "")


def _uuid(text: str) -> str:
    hyphenated = f"regexp_replace({text}, {_whole(UUID)}, '$1-$2-$3-$4-$5')"
    return _where_fits(text, UUID, f"lower({hyphenated})")


def convert_sql(
    name: str, field: T.StructField, reading: Reading, ruled: bool = False
) -> tuple[str, T.DataType] | None:
    """The column `name` as the reading's type, or None if it needs no change.

    Under a rule it may meet another party's text, so the year 10000 loses Spark's plus sign.
    """
    own, wanted = type_of(field), reading.type
    if wanted == "instant" and own in ("date", "timestamp"):
        return _from_zone(f"CAST({name} AS TIMESTAMP_NTZ)", reading.zone), T.TimestampNTZType()
    if own not in TEXTUAL or own == wanted == "text":
        return None
    check_collation(field.dataType)
    whole = f"CAST({name} AS STRING)"
    text = f"trim({whole})"
    if wanted in ("double", "float"):
        number = _where_fits(text, FLOAT, f"try_cast({text} AS {wanted})")
        return f"CAST({number} AS DOUBLE)", T.DoubleType()
    if wanted == "boolean":
        either, true = f"{TRUE}|{FALSE}", _whole(TRUE)
        return _where_fits(text, either, f"{text} RLIKE {true}"), T.BooleanType()
    if wanted in MOMENTS:
        sql = _where_fits(text, MOMENT, _moment(text, reading))
        sql = f"trim(LEADING '+' FROM {sql})" if ruled else sql
    elif wanted == "uuid":
        sql = _uuid(f"IF(length({name}) = 16, hex({name}), {text})" if own == "bytes" else text)
    else:
        sql = {"text": whole, "char": f"rtrim({whole})"}.get(wanted) or _number(text)
    return sql, T.StringType()
