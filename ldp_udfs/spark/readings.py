"""Columns converted in the JVM as a `Reading` says. NULL stands for a value that does not convert.

As in `spark/keys.py`, no expression here can fail.
"""

from pyspark.sql import types as T

from ldp_udfs.core import readings
from ldp_udfs.core.readings import Reading
from ldp_udfs.spark.keys import check_collation, text_sql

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
    sign, body, exponent = _groups(text, readings.NUMBER, 3)
    digits = f"replace({body}, '.', '')"
    point = f"(instr(concat({body}, '.'), '.') - 1 + try_cast({exponent} AS INT))"
    padded = f"concat(repeat('0', -{point}), {digits}, repeat('0', {point} - length({digits})))"
    moved = f"concat({sign}, overlay({padded}, '.', greatest({point}, 0) + 1, 0))"
    plain = f"IF({exponent} = '', {text}, {moved})"
    for pattern, replacement in readings.NUMBER_STEPS:
        plain = _replaced(plain, pattern, replacement)
    rest = _where_fits(text, readings.NUMBER, plain)
    return f"IF({text} RLIKE {_whole('[1-9][0-9]*')}, {text}, {rest})"


def _in_utc(wall: str, zone: str) -> str:
    return f"convert_timezone({text_sql(zone)}, 'UTC', {wall})"


def _moment(text: str, reading: Reading) -> str:
    day, minutes, seconds, fraction, named, sign, *parts = _groups(text, readings.MOMENT, 9)
    if reading.type == "date":
        return day
    clock = f"IF({minutes} = '', '00:00:00', substring(concat({minutes}, {seconds}, ':00'), 1, 8))"
    wall = f"concat({day}, ' ', {clock})"
    if reading.type == "instant":
        parsed = f"try_cast({wall} AS TIMESTAMP_NTZ)"
        offset = ", ".join(f"coalesce(try_cast(concat({sign}, {x}) AS INT), 0)" for x in parts)
        shifted = f"{parsed} - make_dt_interval(0, {offset})"
        wall = f"CAST(IF({named} = '', {_in_utc(parsed, reading.zone)}, {shifted}) AS STRING)"
    return _replaced(f"concat({wall}, {_replaced(fraction, '[.]?0*$', '')})", " 00:00:00$", "")


def _uuid(text: str) -> str:
    hyphenated = f"regexp_replace({text}, {_whole(readings.UUID)}, '$1-$2-$3-$4-$5')"
    return _where_fits(text, readings.UUID, f"lower({hyphenated})")


def convert_sql(name: str, field: T.StructField, reading: Reading) -> tuple[str, T.DataType] | None:
    """The column `name` as the reading's type, or None if it needs no change."""
    own, wanted = type_of(field), reading.type
    if wanted == "instant" and own in ("date", "timestamp"):
        return _in_utc(f"CAST({name} AS TIMESTAMP_NTZ)", reading.zone), T.TimestampNTZType()
    if own not in readings.TEXTUAL or own == wanted == "text":
        return None
    check_collation(field.dataType)
    whole = f"CAST({name} AS STRING)"
    text = f"trim({whole})"
    if wanted in ("double", "float"):
        number = _where_fits(text, readings.FLOAT, f"try_cast({text} AS {wanted})")
        return f"CAST({number} AS DOUBLE)", T.DoubleType()
    if wanted == "boolean":
        either, true = f"{readings.TRUE}|{readings.FALSE}", _whole(readings.TRUE)
        return _where_fits(text, either, f"{text} RLIKE {true}"), T.BooleanType()
    if wanted in readings.MOMENTS:
        sql = _where_fits(text, readings.MOMENT, _moment(text, reading))
    elif wanted == "uuid":
        sql = _uuid(f"IF(length({name}) = 16, hex({name}), {text})" if own == "bytes" else text)
    else:
        sql = {"text": whole, "char": f"rtrim({whole})"}.get(wanted) or _number(text)
    return sql, T.StringType()
