"""Which rows a filter passes, on both engines, and when two filters share no row."""

import datetime as dt
import itertools
import random
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from ldp_udfs.expressions.disjoint import plainly_disjoint
from ldp_udfs.expressions.parsing import parse_filter
from ldp_udfs.expressions.tree import Node
from ldp_udfs.local.filters import passes
from ldp_udfs.methods.selection import Selection
from tests.checks import frame

TINY = Protocol(1, 2, 1, 4, 3)
ID = 1_700_000_000_000_000_000


def condition(text):
    return Node("and", tuple(each.node.renamed(lambda x: x[1]) for each in parse_filter(text)))


def passing(table, where, **options):
    """The rows that pass, read from the exact sum of one bit for each."""
    bits = 2.0 ** np.arange(len(table))
    if isinstance(table, pa.Table):
        table = table.append_column("k", [[1] * len(table)]).append_column("bit", [bits])
    else:
        table = table.assign(k=1, bit=bits)
    options |= {"where": where, "sum": "bit", "bounds": (0, 1), "exact": True, "protocol": TINY}
    total = int(ldp.join_size(table, frame(k=[1]), "k", **options).exact or 0)
    return [row for row in range(len(table)) if total >> row & 1]


def in_batch(text, batch, padded=(), zone="UTC"):
    return passes(condition(text), batch, Selection((), zone=zone, padded=padded))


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


@pytest.mark.parametrize("text", FILTERS)
def test_a_filter_passes_the_same_rows_whatever_the_others(text):
    assert passing(TYPED, text) == FILTERS[text]
    assert [row for row in range(4) if passing(TYPED[row : row + 1], text)] == FILTERS[text]


def on_spark(spark, tmp_path, texts, zone="UTC", as_written=False):
    """Whether each row passes each filter, in one query."""
    from ldp_udfs.spark.filters import passes_sql

    pq.write_table(TYPED, tmp_path / "t")
    rows = spark.read.parquet(str(tmp_path / "t"))
    rows = rows.withMetadata("code", {"__CHAR_VARCHAR_TYPE_STRING": "char(4)"})
    names = {name: f"`{name}`" for name in rows.columns}
    tests = [
        f"coalesce({x}, false)"
        if as_written
        else passes_sql(condition(x), names, rows.schema, zone)
        for x in texts
    ]
    found = np.array(rows.selectExpr(*(f"{x} AS t{i}" for i, x in enumerate(tests))).collect())
    return {text: np.flatnonzero(found[:, i]).tolist() for i, text in enumerate(texts)}


@pytest.mark.parametrize("ansi", ["true", "false"])
@pytest.mark.slow
def test_spark_passes_the_same_rows(spark, tmp_path, ansi):
    from ldp_udfs.spark.session import settings

    with settings(spark, {"spark.sql.ansi.enabled": ansi}):
        assert on_spark(spark, tmp_path, FILTERS) == FILTERS


def drawn_filter(draw, numbers, times):
    def number(depth):
        if not depth:
            return draw.choice([*numbers, "0", "3", "-7", "0.25", "19.99", "1.5D"])
        forms = [f"({{}} {op} {{}})" for op in "+-*"] + ["({} / 8)", "({} % 3)", "abs({})"]
        forms += ["round({}, 1)", "round({}, -1)", "coalesce({}, {})", "if(b, {}, {})"]
        return draw.choice(forms).format(number(depth - 1), number(draw.randrange(depth)))

    def time():
        forms = ["{}", "{}", "CAST({} AS DATE)", "date_trunc('month', {})", "date_trunc('day', {})"]
        constants = ["DATE '2020-01-01'", "TIMESTAMP '2019-12-31 19:00:10'"]
        return draw.choice(forms).format(draw.choice([*times, *constants]))

    sides = (time(), time()) if draw.random() < 0.3 else (number(2), number(1))
    return f" {draw.choice(['=', '<', '>=', '<>'])} ".join(sides)


@pytest.mark.slow
@pytest.mark.parametrize("as_written", [False, True])
def test_drawn_filters_pass_the_same_rows_on_both_engines(spark, tmp_path, as_written):
    """As written, Spark itself is the judge. It reads NaN and a CSV file's text otherwise."""
    draw, zone = random.Random(1), spark.conf.get("spark.sql.session.timeZone")
    numbers, times = ["id", "d", "single"], ["day", "at"]
    if not as_written:
        numbers, times = [*numbers, "n", "f", "t", "fine"], [*times, "iso"]
    (batch,) = TYPED.to_batches()
    texts = [drawn_filter(draw, numbers, times) for _ in range(150)]
    here = {text: np.flatnonzero(in_batch(text, batch, zone=zone)).tolist() for text in texts}
    assert sum(0 < len(rows) < 4 for rows in here.values()) > 50
    assert on_spark(spark, tmp_path, texts, zone, as_written) == here


def test_a_filter_reads_times_in_the_session_s_zone(spark, engine):
    hours = frame(at=pd.date_range("2024-03-09 20:00", periods=12, freq="h", tz="America/New_York"))
    assert passing(hours, "at < '2024-03-10' OR at = '2024-03-10 03:00'", engine=engine) == [
        0,
        1,
        2,
        3,
        6,
    ]
    assert passing(hours, "day(at) = 9", engine=engine) == [0, 1, 2, 3]


@pytest.mark.slow
def test_more_than_38_digits_is_an_error(engine, tmp_path):
    pq.write_table(TYPED, tmp_path / "t")
    with pytest.raises(InputError, match="more than 38 digits") as raised:
        ldp.sketch(tmp_path / "t", "id", TINY, where="wide + 1 > 0", engine=engine, direct=False)
    assert "999" not in str(raised.value)


@pytest.mark.slow
def test_text_that_does_not_convert_stops_the_run_and_is_not_quoted(engine, tmp_path):
    pq.write_table(TYPED, tmp_path / "t")
    for where in ("s > 5", "year(s) = 2020"):
        with pytest.raises(InputError, match="cannot be read as") as raised:
            ldp.sketch(tmp_path / "t", "id", TINY, where=where, engine=engine, direct=False)
        assert "it's" not in str(raised.value)


@pytest.mark.parametrize(
    ("values", "text", "expected"),
    [
        ([Decimal("1.5"), Decimal("2.25"), None], "CAST(x AS STRING) = '1.5'", [0]),
        ([Decimal("0.1"), Decimal("1e20"), Decimal("NaN")], "x + 0.2 = 0.3", [0]),
        ([ID, ID + 1, 0.5, None], f"x = {ID + 1} OR x IS NULL", [1, 3]),
        ([2**70, 2**70 + 1, -1], "x % 2 = 1", [1]),
        ([dt.date(2020, 1, 1), dt.datetime(2020, 1, 1, 5)], "x > '2020-01-01'", [1]),
    ],
)
def test_python_objects_keep_their_own_types(values, text, expected):
    table = pd.DataFrame({"x": pd.Series(values, dtype=object)})
    assert passing(table, text) == expected
    assert [row for row in range(len(table)) if passing(table[row : row + 1], text)] == expected


def test_objects_of_several_types_are_summed():
    table = frame(k=1, x=np.array([Decimal("0.25"), 2, None, 0.5], object))
    options = {"sum": "x", "bounds": (0, 2), "exact": True, "protocol": TINY}
    assert ldp.join_size(table, frame(k=[1]), "k", **options).exact == 2.75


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
    *(
        "DATE '2020-01-01 10:00:00'",
        "TIMESTAMP '2020-01-01 10:00:00'",
        "DATE '2020-01-01'",
        "DATE '2020-01-02'",
        "'2020-01-02'",
        "1e0",
        "CAST(1 AS STRING)",
    ),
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
            batch = pa.RecordBatch.from_pydict({"x": column})
            return passes(node, batch, Selection((), padded=tuple(padded)))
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
