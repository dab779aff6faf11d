"""Equal values match however they were exported, and other spellings draw a warning."""

import datetime as dt
import uuid
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from tests.checks import exact, frame

ID = uuid.UUID("0f8fad5b-d9cb-469f-a165-70867728950e")
DAY, TEN = dt.date(2024, 7, 1), dt.datetime(2024, 7, 1, 10)


@pytest.mark.parametrize(
    "value",
    [
        "0.50::DECIMAL(6, 2)",
        "0.0000001::DOUBLE",
        "0.1::FLOAT",
        "TIMESTAMP '2024-01-01'",
        "TIMESTAMP '2024-01-01 10:00:00.12'",
        "TIMESTAMPTZ '2024-01-01 10:00:00+01'",
        f"'{ID}'::UUID",
    ],
)
def test_what_duckdb_exports_matches_its_parquet(tmp_path, caplog, value):
    with duckdb.connect() as database:
        database.execute("SET TimeZone = 'Asia/Kolkata'")
        database.execute(f"CREATE TABLE t AS SELECT {value} AS k, 1 AS n FROM range(3)")
        for name in ("t.parquet", "t.csv", "t.json"):
            database.execute(f"COPY t TO '{tmp_path / name}'")
        database.execute(f"COPY t TO '{tmp_path / 'parts'}' (FORMAT parquet, PARTITION_BY k)")
    for name in ("t.csv", "t.json", "parts"):
        assert exact(tmp_path / name, tmp_path / "t.parquet", "k") == 9, name
    assert not caplog.text


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (Decimal("0.5"), "0.50"),
        (DAY, "2024-07-01 00:00:00"),
        (ID, ID.hex),
        (True, "True"),
        (b"7", "7"),
    ],
)
def test_pandas_objects_have_their_type(value, text):
    assert exact(frame(k=[value, None]), frame(k=[text, "other", 3]), "k") == 1


def test_one_object_does_not_decide_how_the_other_table_is_read():
    with pytest.raises(InputError, match="mixes types"):
        exact(frame(k=[Decimal("0.5"), "x"]), frame(k=["0.50"]), "k")
    assert exact(frame(k=[7, "x"]), frame(k=["7", "007", "x"]), "k") == 2


def test_a_float_does_not_round_the_objects_beside_it_in_a_filter():
    table = frame(k=1, n=pd.Series([2**53, 2**53 + 1, 0.5], dtype=object))
    assert exact(table, frame(k=[1]), "k", where=f"n = {2**53 + 1}") == 1


@pytest.mark.parametrize("odd", ["\ud800", 3, "x"])
@pytest.mark.parametrize("kind", [str, np.str_, type("Code", (str,), {})])
def test_an_odd_object_leaves_the_reading_of_its_neighbours(kind, odd):
    assert exact(frame(k=pd.Series([kind("007"), odd], dtype=object)), frame(k=[7]), "k") == 1


def test_one_column_is_read_for_each_partner():
    tables = {"t": frame(k=["007", "7"]), "number": frame(n=[7]), "code": frame(c=["007"])}
    query = "SELECT COUNT(*) FROM t JOIN number ON k = n JOIN code ON k = c"
    assert ldp.sql(query, tables, 4, exact=True).exact == 1


def test_numbers_in_a_semicolon_file(tmp_path):
    (tmp_path / "t.csv").write_text("k;n\n1,50;1\n1.000;2\n1.000,00;3\nnone;4\n")
    read = ldp.ReadOptions(decimal=",")
    assert exact(tmp_path / "t.csv", frame(k=[1.5, 1000, 1, 1, 1, 1]), "k", read=read) == 3
    with pytest.raises(InputError, match=r"line 3 .* --decimal"):
        exact(tmp_path / "t.csv", frame(k=[1000]), "k")


@pytest.mark.slow
def test_char_columns_and_the_sessions_zone(spark):
    for name, width in (("narrow", 4), ("wide", 10)):
        spark.sql(f"CREATE TABLE {name} (k CHAR({width}), d DATE, t TIMESTAMP) USING parquet")
        spark.sql(f"INSERT INTO {name} VALUES ('g1', DATE '2025-05-01', TIMESTAMP '2025-05-01')")
    query = "SELECT COUNT(*) FROM narrow JOIN wide ON narrow.k = wide.k AND narrow.d = wide.t"
    query += " WHERE wide.k = 'g1'"
    assert (
        ldp.sql(query, None, 4, method="paper", exact=True).exact
        == spark.sql(query).first()[0]
        == 1
    )
    for name in ("narrow", "wide"):
        spark.sql(f"DROP TABLE {name}")
    midnight = pd.Timestamp("2025-05-01", tz="America/New_York")
    for day in ("2025-05-01", dt.date(2025, 5, 1), dt.datetime(2025, 5, 1)):
        assert exact(frame(k=[midnight]), frame(k=[day]), "k") == 1


TABLE = pa.table({"k": ["a", "b", "b", None], "v": [1, 2, 3, 4]})


@pytest.mark.parametrize(
    "make",
    [
        lambda: TABLE,
        lambda: TABLE.to_reader(2),
        lambda: pl.DataFrame(TABLE.to_pydict()),
        lambda: pl.DataFrame(TABLE.to_pydict()).cast({"k": pl.Categorical}),
        lambda: duckdb.from_arrow(TABLE).filter("v > 0"),
    ],
)
def test_arrow_streams_are_tables(make):
    assert exact(make(), make(), "k", where="left.v > 1 AND right.k LIKE 'b%'") == 4
    once = make()
    result = ldp.join_size(once, once, "k", 4, where="left.v > 1", exact=True)
    assert (result.exact, result.rows, result.spent) == (4, (4, 4), (2, 2))


def test_an_arrow_table_beside_a_spark_dataframe(spark):
    assert exact(TABLE, spark.range(3).toDF("v"), "v") == 2


MAILS = [f"user{n}@example.com" for n in range(100)]
NAMES = ["Ann", "Bob", "Cy", "Di", "Ed", "Flo"]


@pytest.mark.parametrize(
    ("left", "right", "words"),
    [
        (MAILS, [x.upper() if n % 50 == 0 else x for n, x in enumerate(MAILS)], "--ignore-case"),
        (NAMES, [name.upper() for name in NAMES], "--ignore-case"),
        (NAMES, [f"{name} " for name in NAMES], "spaces"),
        (["O’Neil", *NAMES], ["O'Neil", *NAMES], "apostrophes"),
        (["007", "123"], ["7", "123"], "zero-padded"),
        (["0.50", "0.25"], ["0.5", "0.25"], "zeros"),
        (["2024-07-01T10:00:00Z"], ["2024-07-01 10:00:00"], "with T or a zone"),
        (["31/01/2024"], [DAY], "d/m/y"),
        (NAMES, [1.5], "as text"),
        ([DAY], [20240701], "as date"),
        ([str(ID)], [ID.bytes], "as bytes"),
        ([*MAILS, "NULL"], MAILS, "--null-value"),
        ([*MAILS, "", ""], MAILS, "empty strings"),
        (["7", "8"], [7, 8], None),
        (["7", "8"], ["8", "9"], None),
        (["007", "123"], [7], None),
        (["01234", "56789"], ["56789"], None),
        (["True", "False"], [True], None),
        (["2024-07-01T10:00:00Z"], [TEN], None),
        ([*NAMES, "Nan", "Nan"], NAMES[:2], None),
        (MAILS, MAILS, None),
    ],
)
def test_only_spellings_that_will_miss_draw_a_warning(tmp_path, caplog, left, right, words):
    pq.write_table(pa.table({"k": left}), tmp_path / "t")
    exact(tmp_path / "t", frame(k=right), "k")
    assert words in caplog.text if words else not caplog.text
    assert not any(str(key) in caplog.text for key in left if len(str(key)) > 5)


def test_case_draws_no_warning_once_it_is_ignored(caplog):
    ldp.join_size(frame(k=NAMES), frame(k=[x.upper() for x in NAMES]), "k", 4, ignore_case=True)
    assert not caplog.text


@pytest.mark.parametrize(
    ("keys", "warns"),
    [
        *(([text], True) for text in (str(ID).upper(), "True", "007")),
        ([b"7"], True),
        *((keys, False) for keys in (["0.5"], ["2024-07-01"], [str(ID)], ["7"], NAMES, [TEN])),
    ],
)
def test_a_party_that_sketches_alone_hears_of_spellings_that_miss(caplog, keys, warns):
    ldp.sketch(frame(k=keys), "k", Protocol(4, 16, 1, 16, 1))
    assert ("sketched as they are spelled" in caplog.text) == warns
