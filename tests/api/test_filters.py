"""Which rows a filter passes, on both engines."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from tests.checks import frame
from tests.filters import FILTERS, ID, TYPED

TINY = Protocol(1, 2, 1, 4, 3)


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


@pytest.mark.parametrize("text", FILTERS)
def test_a_filter_passes_the_same_rows_whatever_the_others(text):
    assert passing(TYPED, text) == FILTERS[text]
    assert [row for row in range(4) if passing(TYPED[row : row + 1], text)] == FILTERS[text]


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
