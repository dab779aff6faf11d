"""Both engines read the same keys from the same file."""

import gzip
import os
from pathlib import Path

import pyarrow as pa
import pytest
from pyarrow import orc

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from tests.checks import exact, frame
from tests.inputs.cases import REFUSED, SECRET

SMALL = Protocol(4, 16, 1, 16, 1)
# A folder with the two edge lists from SNAP, which the project does not ship.
GRAPHS = Path(os.environ.get("LDPJOIN_SNAP", "data"))


def saved(case, folder):
    (path := folder / case.name / case.file_name).parent.mkdir()
    path.write_bytes(case.data)
    return path


@pytest.mark.slow
def test_every_faulty_file_is_refused_without_its_keys(tmp_path, engine):
    for case in REFUSED:
        with pytest.raises(InputError) as raised:
            ldp.sketch(saved(case, tmp_path), case.column, SMALL, read=case.options, engine=engine)
        assert case.expected in str(raised.value), case.name
        assert SECRET not in str(raised.value)


@pytest.fixture
def partitioned(tmp_path):
    for code in ("007", "7"):
        for kind in ("parquet", "orc", "text"):
            (tmp_path / kind / f"code={code}").mkdir(parents=True)
        frame(n=[1, 2]).to_parquet(tmp_path / f"parquet/code={code}/a [1].parquet")
        orc.write_table(pa.table({"n": [1, 2]}), tmp_path / f"orc/code={code}/a.orc")
        (tmp_path / f"text/code={code}/a [1].csv.gz").write_bytes(
            gzip.compress(b"title\n\nn;m\n1;1\n2;2\n")
        )
    return tmp_path


@pytest.mark.parametrize("kind", ["parquet", "orc", "text"])
@pytest.mark.slow
def test_partition_columns_by_every_route(partitioned, remote, kind):
    other, on = frame(code=["007", "007", "x"], n=1), ["code", "n"]
    assert exact(partitioned / kind, other, on, engine="local") == 2
    assert exact(partitioned / kind, other, on, engine="spark", direct=False) == 2
    assert exact(remote(partitioned / kind) + "/*", other, on) == 2


@pytest.mark.parametrize(
    "log", ["_delta_log/00000000000000000000.json", ".hoodie/hoodie.properties"]
)
def test_a_table_with_a_log_is_never_read_as_plain_files(partitioned, remote, log):
    (path := partitioned / "parquet" / log).parent.mkdir()
    path.write_text("{}")
    for table in (partitioned / "parquet", remote(partitioned / "parquet")):
        with pytest.raises(InputError, match="table, which this Spark cannot open"):
            exact(table, frame(n=[1]), "n")


@pytest.mark.slow
def test_a_catalogue_table(spark):
    spark.range(5).createOrReplaceTempView("five")
    assert exact("table:five", frame(id=[1, 1, 9]), "id") == 2


def test_ignoring_case(engine):
    left, right = frame(x=["Ann", "ÉVA"]), frame(x=["aNN", "éva", "Éva"])
    options = {"engine": engine, "exact": True, "method": "paper"}
    assert ldp.join_size(left, right, "x", 4, ignore_case=True, **options).exact == 3


def test_keys_spelled_differently_draw_a_warning_on_standard_error_alone(cli, tmp_path):
    (tmp_path / "a.csv").write_text("day,n\n31/01/2024,1\n")
    (tmp_path / "b.csv").write_text("day,n\n2024-01-31,1\n")
    outcome = cli(
        "join", tmp_path / "a.csv", tmp_path / "b.csv", "--on=day", "--epsilon=4", "--json"
    )
    assert "spelled differently" in outcome.err
    assert "spelled" not in outcome.out
    assert "2024" not in outcome.err.replace(str(tmp_path), "")


@pytest.mark.parametrize(
    ("name", "size"), [("Email-Enron.txt", 51_501_448), ("facebook_combined.txt", 2_690_019)]
)
def test_the_snap_graphs_as_they_are(engine, name, size):
    if not (path := GRAPHS / name).exists():
        pytest.skip(f"{name} is not in {GRAPHS}")
    assert exact(path, path, ("_c0", "_c1"), engine=engine) == size


def test_missing_values_in_an_export_join_nothing(tmp_path, engine):
    for name in "ab":
        rows = (
            f"{'NULL' if i % 10 == 0 else f'c{i}'},{'n/a' if i % 3 else i},NA" for i in range(90)
        )
        (tmp_path / name).write_text("\n".join(["customer,price,unused", *rows]))
    tables = tmp_path / "a", tmp_path / "b", "customer"
    assert exact(*tables, engine=engine) == 81
    summed = exact(*tables, sum="left.price", bounds=(0, 90), engine=engine)
    assert summed == sum(i for i in range(0, 90, 3) if i % 10)


def test_an_unclear_na_stops_the_run_before_it_costs_anything(tmp_path):
    (path := tmp_path / "t.csv").write_text("email,country\nann@x.org,NA\nNA,NO\nNone,NO\n")
    (ledger := ldp.Ledger(tmp_path / "ledger")).allow(path, 9)
    with pytest.raises(ldp.InputError, match="--null-value"):
        ldp.join_size(path, path, "country", 1, ledger=ledger)
    assert ledger.spent(path) == 0
    assert exact(path, path, "country", read=ldp.ReadOptions(null_values=("",))) == 5
    assert ldp.overlap(path, path, "email", 1, match="email", exact=True).exact == 1


def test_feather_is_read_on_both_engines(tmp_path, engine):
    frame(k=[1, 1, 2], note=["a", "b", "c"]).to_feather(path := tmp_path / "t.feather")
    assert exact(path, frame(k=[1, 2, 2]), "k", engine=engine, where="note <> 'a'") == 3
