"""The types of key columns, in the words of `core/readings.py`."""

import pyarrow as pa

_TESTS = {
    "integer": pa.types.is_integer,
    "decimal": pa.types.is_decimal,
    "float": pa.types.is_float32,
    "double": pa.types.is_floating,
    "date": pa.types.is_date,
    "boolean": pa.types.is_boolean,
}


def type_of(kind: pa.DataType) -> str | None:
    if pa.types.is_dictionary(kind):
        return type_of(kind.value_type)
    if pa.types.is_timestamp(kind):
        return "instant" if kind.tz else "timestamp"
    if getattr(kind, "extension_name", None) == "arrow.uuid":
        return "uuid"
    # By name, since older releases lack the tests for view types.
    for word, name in (("string", "text"), ("binary", "bytes")):
        if word in str(kind).partition("<")[0]:
            return name
    return next((name for name, test in _TESTS.items() if test(kind)), None)


def is_padded(field: pa.Field) -> bool:
    """Whether Spark has marked a Delta table's column as CHAR(n)."""
    return bool(b"char(" in (field.metadata or {}).get(b"__CHAR_VARCHAR_TYPE_STRING", b"")[:6])
