"""Inputs that could give a confident wrong number, or show what one unit did."""

import numpy as np
import pyarrow as pa
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError
from tests.checks import coverage, exact, frame

TABLE = frame(k=np.arange(600) % 3)
HOLDER = ldp.Protocol(1, 1, 1, 1, 1, noise="holder")


def test_an_arrow_reader_gives_the_same_rows_twice_and_a_drained_one_is_refused():
    reader, drained = (pa.table(TABLE).to_reader() for _ in range(2))
    assert [exact(reader, TABLE, "k") for _ in range(2)] == [120_000] * 2
    drained.read_all()
    with pytest.raises(InputError, match="read already"):
        exact(drained, TABLE, "k")


@pytest.mark.parametrize("table", ["t@v0", "t VERSION AS OF 0", "t TIMESTAMP AS OF '2020-01-01'"])
def test_a_table_s_version_is_not_ignored(table):
    with pytest.raises(InputError):
        ldp.sql(f"SELECT COUNT(*) FROM {table} JOIN u USING (k)", {"t": TABLE, "u": TABLE}, 1)


@pytest.mark.parametrize("name", ["a${user.name}", "a'b", 'a"b', "a`b"])
@pytest.mark.parametrize("kind", ["parquet", "orc"])
def test_no_column_s_name_makes_it_null(spark, remote, tmp_path, name, kind):
    getattr(TABLE.rename(columns={"k": name}), f"to_{kind}")(path := tmp_path / f"t.{kind}")
    on = {"on": (name, "k"), "engine": "spark"}
    assert exact(path, TABLE, **on) == 120_000
    for table in (path, remote(path), spark.read.format(kind).load(str(path))):
        try:
            assert exact(table, TABLE, direct=False, **on) == 120_000
        except InputError:
            assert "$" in name or ("`" in name and kind == "orc")


@pytest.mark.parametrize("noise", ["rows", "holder"])
def test_swamped_groups_add_up_to_their_total(noise):
    left = frame(k=np.arange(3000) % 3, g=np.arange(3000) % 2)
    groups = {"by": "g", "groups": {"g": range(400)}}
    runs = [ldp.join_size(left, TABLE, "k", 1, noise=noise, seed=x, **groups) for x in range(20)]
    table = runs[0].to_pandas()
    assert table["swamped"].sum() > 300
    assert table["estimate"].sum() == pytest.approx(runs[0].unclipped)
    assert coverage(runs, 600_000) >= 0.9


@pytest.mark.parametrize(
    ("name", "empty", "full"),
    [
        ("t.csv", "k,v\n", "k,v\n1,2\n"),
        ("t.csv", "", "k,v\n1,2\n"),
        ("t.jsonl", "", '{"k": 1, "v": 2}\n'),
        ("t.json", "[]", '[{"k": 1, "v": 2}]'),
    ],
)
@pytest.mark.parametrize("options", [{}, {"where": "v > 1"}, {"sum": "v", "bounds": (0, 5)}])
def test_a_holder_s_empty_table_looks_like_any_other(tmp_path, caplog, name, empty, full, options):
    shown = []
    for text in (empty, full):
        (path := tmp_path / name).write_text(text)
        made = ldp.sketch(path, "k", HOLDER, **options)
        joined = ldp.join_size(path, TABLE, "k", 1, noise="holder", **options)
        shown.append((made.kind, len(made.streams), joined.privacy, joined.engine, caplog.text))
    assert shown[0] == shown[1]


def test_a_private_view_of_a_public_table_meets_that_table(spark, tmp_path):
    (
        TABLE.to_parquet(tmp_path / "sales"),
        frame(k=[0, 1], size=[5, 6]).to_parquet(tmp_path / "items"),
    )
    sales, items = (spark.read.parquet(str(tmp_path / name)) for name in ("sales", "items"))
    assert exact(sales.join(items, "k"), items, "k", public_tables="right") == 400
    with pytest.raises(InputError, match="public"):
        exact(items.where("size > 5"), items, "k", public_tables="right")


def test_a_relation_that_was_fetched_in_part_is_refused():
    relation = pytest.importorskip("duckdb").sql("SELECT range % 3 AS k FROM range(20000)")
    relation.fetchmany(5)
    with pytest.raises(InputError, match="read already"):
        exact(relation, TABLE, "k")


@pytest.mark.parametrize("table", ["t.csv", "t.parquet"])
@pytest.mark.parametrize("listed", [["14.0", "14.1", "14.1.2"], "list.csv"])
def test_a_listed_group_is_spelled_as_its_rows_are(tmp_path, monkeypatch, table, listed):
    monkeypatch.chdir(tmp_path)
    rows = frame(k=1, version=["14.0", "14.1", "14.1.2"])
    rows.to_csv("t.csv"), rows.to_parquet("t.parquet"), rows[["version"]].to_csv("list.csv")
    options = {"by": "version", "groups": {"version": listed}, "exact": True}
    found = ldp.join_size(table, frame(k=[1]), "k", 1, noise="holder", **options)
    assert [(x["version"], x["exact"]) for x in found.groups] == [(x, 1) for x in rows.version]


@pytest.mark.parametrize(
    ("text", "rule"), [("2020-01-01 00:00:00", "timestamp"), ("0.50", "number")]
)
def test_a_party_names_a_rule_for_text_that_spells_a_typed_value(text, rule):
    with pytest.raises(InputError, match=f"--match {rule}"):
        ldp.sketch(frame(k=[text]), "k", HOLDER)
    assert ldp.sketch(frame(k=[text]), "k", ldp.plan(1, noise="holder", match=rule)).private
