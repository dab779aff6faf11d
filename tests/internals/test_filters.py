"""Both engines' forms of a filter pass the same rows, and disjoint filters share none.

These evaluate hundreds of filters at once, where a public call would run a job for each.
"""

import datetime as dt
import itertools
import random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ldp_udfs import InputError
from ldp_udfs.engines.local.filters import passes
from ldp_udfs.expressions.disjoint import plainly_disjoint
from ldp_udfs.expressions.parsing import parse_filter
from ldp_udfs.expressions.tree import Node
from ldp_udfs.expressions.typing import typed_condition
from ldp_udfs.inputs.selection import Selection
from tests.checks import spark_setting
from tests.filters import FILTERS, TYPED


def condition(text):
    return Node("and", tuple(each.node.renamed(lambda x: x[1]) for each in parse_filter(text)))


def in_batch(text, batch, padded=(), zone="UTC"):
    return passes(condition(text), batch, Selection((), zone=zone, padded=padded))


def on_spark(spark, tmp_path, texts, zone="UTC", as_written=False):
    """Whether each row passes each filter, in one query."""
    from ldp_udfs.engines.spark.filters import expression_sql

    pq.write_table(TYPED, tmp_path / "t")
    rows = spark.read.parquet(str(tmp_path / "t"))
    rows = rows.withMetadata("code", {"__CHAR_VARCHAR_TYPE_STRING": "char(4)"})
    names = {name: f"`{name}`" for name in rows.columns}
    tests = [
        f"coalesce({x}, false)"
        if as_written
        else expression_sql(condition(x), typed_condition, names, rows.schema, zone)
        for x in texts
    ]
    found = np.array(rows.selectExpr(*(f"{x} AS t{i}" for i, x in enumerate(tests))).collect())
    return {text: np.flatnonzero(found[:, i]).tolist() for i, text in enumerate(texts)}


@pytest.mark.parametrize("ansi", ["true", "false"])
@pytest.mark.slow
def test_spark_passes_the_same_rows(spark, tmp_path, ansi):

    with spark_setting(spark, "spark.sql.ansi.enabled", ansi):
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
