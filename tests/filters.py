"""A table with a column of every type, and the rows of it that each filter passes."""

import datetime as dt
from decimal import Decimal

import pyarrow as pa

ID = 1_700_000_000_000_000_000


def decimals(precision, scale, *values):
    return pa.array([x and Decimal(x) for x in values], pa.decimal128(precision, scale))


TYPED = pa.table(
    {
        "id": [0, 1, 2, 3],
        "n": [-7, 0, 2**53 + 1, None],
        "f": [0.5, float("nan"), 2.0, None],
        "d": pa.array([Decimal("0.10"), Decimal("19.99"), None, Decimal(3)], pa.decimal128(7, 2)),
        "s": ["it's", "Ab_\\\n", "", None],
        "t": ["10", " 9.5", "9007199254740993", ""],
        "day": [dt.date(2020, 1, 1), dt.date(2020, 3, 9), None, dt.date(1999, 1, 1)],
        "at": pa.array(
            [dt.datetime(2020, 1, 1), dt.datetime(2020, 1, 1, 0, 0, 10), None, None],
            pa.timestamp("us", "UTC"),
        ),
        "iso": ["2020-01-01T00:00:00.000Z", "2020-03-09 00:00", "1999-01-01 10:00:00+00:00", None],
        "big": ["7", "9007199254740992", "9007199254740993", None],
        "flag": ["1", "f", None, "Yes"],
        "b": [True, False, None, True],
        "long": [ID, ID + 1, 2**63 - 1, -(2**63)],
        "wide": decimals(38, 0, ID, ID + 1, 10**38 - 1, None),
        "fine": decimals(38, 18, "0.1", "100.000000000000000001", "-1e-18", None),
        "numeral": ["0.10", "-1.25e1", "123456789012345678901234567890.1", "-0"],
        "single": pa.array([0.1, 1e7, None, -0.0], pa.float32()),
        "double": [1e7, 2.5e23, 0.001, float("-inf")],
        "mixed": ["2020-01-01 00:00:00", "unknown", "2020-13-45", "2020-01-01T00:00:01"],
        "code": ["g1  ", "g1", " g1 ", "g12 "],
        "blob": [b"a", None, b"", None],
    }
)
PADDED = pa.field("code", pa.string(), metadata={"__CHAR_VARCHAR_TYPE_STRING": "char(4)"})
TYPED = TYPED.set_column(TYPED.column_names.index("code"), PADDED, TYPED["code"])
FILTERS = {
    "n < 0 OR n IS NULL": [0, 3],
    "n = 9007199254740992": [],
    "big = 9007199254740993": [2],
    "big % 2 = 1 AND big > 9007199254740992": [2],
    "iso > '2020-01-01T00:00:00'": [1],
    "flag AND flag = b": [0, 3],
    "abs(n) % 10 IN (3, 7)": [0, 2],
    "n % 2 = -1 OR n % 0 = 0 OR f % 2 = 0": [0, 2],
    "NOT f > 1": [0],
    "f / n > 0 OR abs(-n) * 2 - 1 = 13": [0, 2],
    "d IN (0.1, 19.99)": [0, 1],
    "n NOT IN (0, NULL)": [],
    "s = 'it\\'s' OR s = ''": [0, 2],
    "s ILIKE 'aB\\\\_%' AND s NOT LIKE '.*'": [1],
    "length(s) = 4 AND upper(substring(s, 1, 2)) = 'IT'": [0],
    "t BETWEEN 9 AND 10": [0, 1],
    "CAST(t AS DOUBLE) > n": [0, 1],
    "day >= '2020-01-01' AND month(day) = 3 AND day(day) = 9": [1],
    "at = day": [0],
    "at > TIMESTAMP '2020-01-01 00:00:09.50' AND CAST(at AS DATE) = DATE '2020-01-01'": [1],
    "iso = day AND year(iso) = 2020": [0, 1],
    "b AND n IS NOT NULL OR b = 'FALSE'": [0, 1],
    "n = '0' AND 1 = 1 AND NULL IS NULL": [1],
    f"long = '{ID + 1}' AND wide = {ID + 1}": [1],
    f"long BETWEEN {ID}.5 AND 9223372036854775808": [1, 2],
    f"long + 1 IN ({ID + 1}, 9223372036854775808)": [0, 2],
    "-long = 9223372036854775808 AND abs(long) > 0 AND long % -1 = 0": [3],
    f"long * long - {ID**2} = {2 * ID + 1}": [1],
    f"wide % 4 = 1 OR wide = {'9' * 38}": [1, 2],
    "fine + 0.2 = 0.3 AND d + 0.2 = 0.3 AND numeral + 0.2 = 0.3": [0],
    "fine > 100 OR fine * 3 = 0.3": [0, 1],
    "d / 100 = 0.1999 OR (d + 0.2) / -3 = -0.1 OR d / (d - 3) IS NULL": [0, 1, 2, 3],
    "numeral > 123456789012345678901234567890 OR numeral < -12.49": [1, 2],
    "numeral IN (0, 0.1, -12.51) AND numeral % 1 >= 0": [0, 3],
    "t + 0 = big OR big - 1 = 6": [0, 2],
    "single = 0.1": [],
    "single = 0.1F OR single IN (0, 5)": [0, 3],
    "double % 2 IS NULL OR double = 1e-3": [2, 3],
    "d = 19.99BD OR d = CAST(3 AS DECIMAL(5, 1))": [1, 3],
    "mixed = '2020-01-01'": [0],
    "mixed IN ('2020-13-45', 'unknown', '2020-01-01 00:00:01.0')": [1, 2, 3],
    "CAST(mixed AS STRING) = '2020-01-01'": [],
    "day >= '2020-03-09 10:00:00'": [1],
    "at < '2020-01-01 01:00:05+01:00'": [0],
    "s = 'it''s'": [0],
    "try_cast(s AS DOUBLE) IS NULL AND try_cast(t AS INT) = 10": [0],
    "try_cast(mixed AS DATE) IS NULL": [1, 2],
    "CAST(d AS INT) = 19 OR CAST(numeral AS DECIMAL(38, 0)) = -13 AND b": [1],
    "CASE WHEN s = '' THEN 1 WHEN b THEN n ELSE d END > 0.5": [1, 2],
    "CASE WHEN mixed LIKE '2020-01%' THEN year(mixed) END = 2020": [0, 3],
    "CASE n WHEN 0 THEN 'none' ELSE s END = 'none' OR if(b, 1, 2) = nullif(2, id)": [1],
    "coalesce(d, f, 7) = 2 OR coalesce(t, 5) = 5": [2, 3],
    "round(d, 1) = 20 OR round(f) = 1 OR round(long, -18) = -9000000000000000000": [0, 1, 3],
    "date_trunc('month', day) = '2020-03-01' OR date_trunc('hour', iso) = '1999-01-01 10:00'": [
        1,
        2,
    ],
    "date_trunc('week', at) = DATE '2019-12-30'": [0, 1],
    "code = 'g1'": [0, 1],
    "code > 'g1' OR code LIKE 'g1'": [1, 3],
    "CAST(d AS STRING) IN ('0.10', '3.00') AND CAST(d * 1.0 AS STRING) LIKE '%.__0'": [0, 3],
    "CAST(fine AS STRING) = '-0.000000000000000001' OR CAST(numeral * 2 AS STRING) = '-25.0'": [
        1,
        2,
    ],
    "CAST(month(day) AS STRING) = '3' AND CAST(b AS STRING) = 'false'": [1],
    "CAST(at AS STRING) = '2020-01-01 00:00:00' AND CAST(day AS STRING) = '2020-01-01'": [0],
    "CAST(double AS STRING) IN ('1.0E7', '2.5E23', '0.001', '-Infinity')": [0, 1, 2, 3],
    "CAST(single AS STRING) IN ('0.1', '1.0E7', '-0.0')": [0, 1, 3],
    "CAST(b AS DOUBLE) = 1 AND CAST(fine + 0 AS DOUBLE) = 0.1": [0],
    "b IS NOT TRUE AND (n > 0) IS NOT FALSE": [2],
    "n <=> NULL OR d IS NOT DISTINCT FROM 0.1": [0, 3],
    "isnotnull(blob)": [0, 2],
    "n + 10 % 7 = 3 AND 17 % 10 * 2 = 14": [1],
    r"s = '\u0069\t\'s' OR s = '\u0069t\'\s'": [0],
}
