"""Which rows a filter passes, on both engines, and when two filters share no row."""

import datetime as dt
import itertools
import operator
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from ldp_udfs.core.conditions import Node
from ldp_udfs.local.filters import numbers, object_array, passes
from ldp_udfs.query.disjoint import plainly_disjoint
from ldp_udfs.query.syntax import parse_filter
from tests.checks import frame

TINY = Protocol(1, 2, 1, 4, 3)
ID = 1_700_000_000_000_000_000


def condition(text):
    return Node("and", tuple(each.node.renamed(lambda x: x[1]) for each in parse_filter(text)))


def passing(text, **columns):
    found = passes(condition(text), pa.RecordBatch.from_pydict(columns))
    return np.flatnonzero(found).tolist()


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
        "single": pa.array([0.1, 33647792.0, None, -0.0], pa.float32()),
        "double": [1e7, 2e23, 0.001, float("-inf")],
        "mixed": ["2020-01-01 00:00:00", "unknown", "2020-13-45", "2020-01-01T00:00:01"],
        "code": ["g1  ", "g1", " g1 ", "g12 "],
        "blob": [b"a", None, b"", None],
    }
)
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
    f"wide % 4 = 1 OR abs(-wide) = {'9' * 38}": [1, 2],
    f"wide > {ID}.000000000000000000001 AND wide > fine": [1, 2],
    "fine + 0.2 = 0.3 AND d + 0.2 = 0.3 AND numeral + 0.2 = 0.3": [0],
    "fine * 3 > 300 OR fine * 1e-18 = -1e-36": [1, 2],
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
    "at = '2020-01-01 00:00:00.000000001'": [],
    "code = 'g1'": [0, 1],
    "code > 'g1' OR code LIKE 'g1'": [1, 3],
    "CAST(d AS STRING) IN ('0.10', '3.00') AND CAST(d * 1.0 AS STRING) LIKE '%.__0'": [0, 3],
    "CAST(fine AS STRING) = '-0.000000000000000001' OR CAST(numeral * 2 AS STRING) = '-25'": [1, 2],
    "CAST(month(day) AS STRING) = '3' AND CAST(b AS STRING) = 'false'": [1],
    "CAST(at AS STRING) = '2020-01-01 00:00:00' AND CAST(day AS STRING) = '2020-01-01'": [0],
    "CAST(double AS STRING) IN ('1.0E7', '2.0E23', '0.001', '-Infinity')": [0, 1, 2, 3],
    "CAST(single AS STRING) IN ('0.1', '3.364779E7', '-0.0')": [0, 1, 3],
    "CAST(b AS DOUBLE) = 1 AND CAST(fine + 0 AS DOUBLE) = 0.1": [0],
    "b IS NOT TRUE AND (n > 0) IS NOT FALSE": [2],
    "n <=> NULL OR d IS NOT DISTINCT FROM 0.1": [0, 3],
    "isnotnull(blob)": [0, 2],
    "n + 10 % 7 = 3 AND 17 % 10 * 2 = 14": [1],
    r"s = '\u0069\t\'s' OR s = '\u0069t\'\s'": [0],
}


def test_a_filter_passes_the_same_rows_in_any_batch():
    (batch,) = TYPED.to_batches()
    for text, expected in FILTERS.items():
        for size in (4, 2, 1):
            parts = (batch.slice(start, size) for start in range(0, 5, size))
            found = np.concatenate([passes(condition(text), part, ["code"]) for part in parts])
            assert np.flatnonzero(found).tolist() == expected, text


@pytest.mark.parametrize("ansi", ["true", "false"])
@pytest.mark.slow
def test_spark_passes_the_same_rows(spark, tmp_path, ansi):
    from ldp_udfs.spark.filters import passes_sql
    from ldp_udfs.spark.session import settings

    pq.write_table(TYPED, tmp_path / "t")
    rows = spark.read.parquet(str(tmp_path / "t"))
    names = {name: f"c{index}" for index, name in enumerate(rows.columns)}
    kinds = {field.name: field.dataType for field in rows.schema}
    tests = [passes_sql(condition(text), names, kinds, ["code"]) for text in FILTERS]
    with settings(spark, {"spark.sql.ansi.enabled": ansi}):
        named = (f"{test} AS t{index}" for index, test in enumerate(tests))
        found = np.array(rows.toDF(*names.values()).selectExpr(*named).collect())
    assert {text: np.flatnonzero(found[:, i]).tolist() for i, text in enumerate(FILTERS)} == FILTERS


@pytest.mark.slow
def test_spark_stops_where_it_would_round(spark, tmp_path):
    pq.write_table(TYPED, tmp_path / "t")
    with pytest.raises(InputError, match="more than 38 digits") as raised:
        ldp.sketch(tmp_path / "t", "id", TINY, where="wide + 1 > 0", engine="spark", direct=False)
    assert "999" not in str(raised.value)
    assert passing(f"wide + 1 = {10**38}", wide=TYPED["wide"].chunk(0)) == [2]


@pytest.mark.slow
def test_text_that_does_not_convert_stops_the_run_and_is_not_quoted(engine, tmp_path):
    pq.write_table(TYPED, tmp_path / "t")
    for where in ("s > 5", "year(s) = 2020"):
        with pytest.raises(InputError, match="cannot be read as") as raised:
            ldp.sketch(tmp_path / "t", "id", TINY, where=where, engine=engine, direct=False)
        assert "it's" not in str(raised.value)


def test_arithmetic_is_that_of_fractions():
    numerals = ["0", "-7", "0.1", "-0.30", "3037000500", str(2**63 - 1), str(-(2**63)), "1e-18"]
    whole = [0, -7, 3037000500, 2**63 - 1, -(2**63)]
    columns = [
        pa.array(numerals),
        pa.array(numerals[:5]),
        decimals(38, 18, *numerals[1:]),
        pa.array(whole),
        pa.array([0, 3, 2**64 - 1], pa.uint64()),
    ]
    operations = {
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "%": lambda x, y: x - y * int(x / y) if y else None,
    }
    for left, right in itertools.product(columns, repeat=2):
        i, j = np.indices((len(left), len(right))).reshape(2, -1)
        x, y = left.take(i), right.take(j)
        pairs = [(Fraction(a.as_py()), Fraction(b.as_py())) for a, b in zip(x, y, strict=True)]
        for sign, operation in operations.items():
            results = [operation(*pair) for pair in pairs]
            z = [None if each is None else f"{each * 10**36}e-36" for each in results]
            defined = [row for row, each in enumerate(results) if each is not None]
            assert passing(f"x {sign} y = z", x=x, y=y, z=z) == defined
            assert passing(f"x {sign} y <> z + 1e-40", x=x, y=y, z=z) == defined


@pytest.mark.parametrize(
    ("values", "text", "expected"),
    [
        ([Decimal("1.5"), Decimal("2.25"), None], "CAST(x AS STRING) = '1.5'", [0]),
        ([Decimal("0.1"), Decimal("1e90"), 0.1, Decimal("NaN")], "x + 0.2 = 0.3", [0]),
        ([ID, ID + 1, 0.5, None], f"x = {ID + 1} OR x IS NULL", [1, 3]),
        ([2**70, 2**70 + 1, -1], "x % 2 = 1", [1]),
        ([dt.date(2020, 1, 1), dt.datetime(2020, 1, 1, 5)], "x > '2020-01-01'", [1]),
    ],
)
def test_python_objects_keep_their_own_types(values, text, expected):
    values = np.array(values, object)
    array = object_array(values, pd.isna(values))
    assert passing(text, x=array) == expected
    for row, one in enumerate(values[:, None]):
        assert passing(text, x=object_array(one, pd.isna(one))) == [0] * (row in expected)


def test_objects_of_several_types_are_summed():
    values = np.array([Decimal("0.1"), 2, None, 0.5], object)
    found = numbers(object_array(values, pd.isna(values)), "x")
    np.testing.assert_array_equal(found, [0.1, 2, np.nan, 0.5])


def count(table, where):
    return ldp.join_size(table, frame(k=[1]), "k", protocol=TINY, where=where, exact=True).exact


def test_long_numbers_in_text_files_and_folders(tmp_path):
    long = 10**24
    (tmp_path / "t.csv").write_text(f"k;x\n1;{long},1\n1;{long},2\n1;{long}\n")
    (tmp_path / "t.jsonl").write_text("".join(f'{{"k": 1, "x": {long + i}}}\n' for i in range(3)))
    for i in range(3):
        (folder := tmp_path / "t" / f"x={long + i}").mkdir(parents=True)
        frame(k=[1]).to_parquet(folder / "part.parquet")
    for name in ("t.csv", "t.jsonl", "t"):
        assert count(tmp_path / name, f"x > {long}") == 2


def test_a_filter_may_start_with_any_column():
    names = ["comment", "release", "load", "cache", "set", "show", "use", "update", "describe"]
    table = frame(k=[1, 1], **{name: [1, 2] for name in names})
    assert count(table, [f"{name} = 1" for name in names]) == 1
    for text in ("load = 1 LIMIT 1", "load = 1 UNION SELECT 1", "load = 1; SELECT 1", ""):
        with pytest.raises(InputError):
            count(table, text)


WORDS = ["true", "t", "yes", "1", "0", "no", "01", "1.0", "1e0", " 1", "north", "north ", "south"]
MOMENTS = ["2020-01-01", "2020-01-01 00:00:00", "2020-01-01T00:00Z", "2020-01-01 10:00:00"]
CONSTANTS = [
    *(f"'{text}'" for text in (*WORDS, *MOMENTS, "20200101", "2020-W01-3", "0.1", str(2**53 + 1))),
    *("1", "0", "2", "0.1", "0.1F", "0.10000000000000001", str(2**53), str(2**53 + 1), "TRUE"),
    *("DATE '2020-01-01 10:00:00'", "TIMESTAMP '2020-01-01 10:00:00'", "CAST(1 AS STRING)"),
]
NUMBERS = ["0", "1", "2", "0.1", "0.10000000000000001", str(2**53), str(2**53 + 1)]
COLUMNS = [
    pa.array([True, False]),
    pa.array([0, 1, 2, 20200101, 2**53, 2**53 + 1]),
    *(pa.array(NUMBERS).cast(x) for x in ("string", "float", "double", pa.decimal128(38, 18))),
    pa.array([dt.date(2020, 1, 1), dt.date(2020, 1, 2)]),
    pa.array([dt.datetime(2020, 1, 1), dt.datetime(2020, 1, 1, 10)]),
    # Text that does not convert stops a filter, so each sort of it is a column of its own.
    *map(pa.array, (WORDS, WORDS[:6], WORDS[6:10], MOMENTS, [*MOMENTS, "20200101"])),
]


def test_no_row_of_any_type_passes_two_filters_that_are_called_disjoint():
    def rows(node, column, padded):
        try:
            return passes(node, pa.RecordBatch.from_pydict({"x": column}), padded)
        except InputError:
            return np.zeros(len(column), bool)

    forms = ("x = {}", "x < {}", "{} <= x")
    filters = [condition(form.format(constant)) for form in forms for constant in CONSTANTS]
    filters += map(condition, ("x IN (0, 2)", "x BETWEEN 0.1 AND 1", "x = 'no' OR x = 't'"))
    passed = [
        np.concatenate([rows(node, column, padded) for column in COLUMNS for padded in ("", "x")])
        for node in filters
    ]
    for i, j in itertools.combinations_with_replacement(range(len(filters)), 2):
        if (passed[i] & passed[j]).any():
            assert not plainly_disjoint(filters[i], filters[j]), (filters[i], filters[j])
