"""Inputs that may share rows split ε, only equal ones share a sketch, and a row reports once."""

from contextlib import ExitStack

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from tests.checks import frame, spark_setting

SMALL = Protocol(4, 16, 1, 16, 1)
EDGES = frame(src=np.arange(100) % 10, dst=np.arange(100) % 10 + 100)


def sharing(left, right, on="src", **options):
    result = ldp.join_size(left, right, on, protocol=SMALL, **options)
    if any("reported once" in said for said in result.privacy):
        return "one sketch"
    return {(2, 2): "split", (4, 4): "apart"}[result.spent]


def test_frames_in_memory():
    renamed = [EDGES.rename(columns={name: "node"}) for name in ("src", "dst")]
    assert sharing(*renamed, "node") == "split"
    assert sharing(EDGES[["src"]], EDGES[["dst"]], ("src", "dst")) == "split"
    assert sharing(EDGES[:60], EDGES[40:]) == "split"
    assert sharing(EDGES[:50], EDGES[50:], disjoint=True) == "apart"
    assert sharing(EDGES[:60], EDGES[40:], disjoint=True) == "split"
    assert sharing(EDGES, EDGES) == "one sketch"
    table = pa.table(EDGES.to_dict("list"))
    assert sharing(table, table.rename_columns(["dst", "src"])) == "split"
    assert sharing(table[:60], table[40:]) == "split"
    assert sharing(table[:50], table[50:], disjoint=True) == "apart"


def test_frames_of_unknown_source_with_two_columns_in_common_split_epsilon(engine, tmp_path):
    one, other = EDGES[EDGES.index < 60].copy(), EDGES[EDGES.index > 40].copy()
    EDGES.to_parquet(path := tmp_path / "edges.parquet")
    for pair in ((one, other), (pa.table(one.to_dict("list")), other), (path, other)):
        assert sharing(*pair, engine=engine) == "split"
    assert sharing(one, other, engine=engine, disjoint=True) == "apart"
    assert sharing(one[["src"]], other, engine=engine) == "apart"


@pytest.mark.parametrize("noise", ["rows", "holder"])
def test_tables_of_persons_split_epsilon(noise):
    tables = [frame(**{name: range(50)}, who=range(50)) for name in "ab"]
    options = {"user": "who", "max_rows_per_user": 1, "noise": noise}
    assert ldp.join_size(*tables, ("a", "b"), 4, **options).spent == (2, 2)
    assert ldp.join_size(*tables, ("a", "b"), 4, **options, disjoint=True).spent == (4, 4)


@pytest.mark.parametrize("kind", ["Int64", "category", "string", "datetime64[ns, UTC]"])
def test_slices_of_any_type_of_column(kind):
    table = EDGES[["src"]].astype(kind)
    assert sharing(table[:60], table[40:]) == "split"


def test_polars_frames_of_text():
    pytest.importorskip("pyarrow", "18", "older pyarrow gets a copy of the strings")
    table = pl.DataFrame({"src": list(map(str, range(100)))})
    assert sharing(table[:60], table[40:].select("src")) == "split"


def test_files_under_other_names(tmp_path):
    EDGES.to_parquet(first := tmp_path / "a.parquet")
    (tmp_path / "hard.parquet").hardlink_to(first)
    assert sharing(first, tmp_path / "hard.parquet") == "split"
    assert sharing(first, f"file://localhost{first}") == "one sketch"
    for table, value in (("left", 1), ("right", 2)):
        (tmp_path / table / f"p={value}").mkdir(parents=True)
        (tmp_path / table / f"p={value}" / "a.parquet").symlink_to(first)
    assert sharing(tmp_path / "left", tmp_path / "right", "p") == "split"


@pytest.mark.slow
def test_dataframes_of_one_source(spark, tmp_path, remote):
    spark.createDataFrame(EDGES.to_numpy().tolist(), "src long, dst long").coalesce(
        1
    ).write.parquet(path := str(tmp_path / "t"))
    edges = spark.read.parquet(path)
    assert sharing(edges.toDF("src", "dst"), edges.toDF("dst", "src")) == "split"
    assert sharing(edges.where("src > 1"), edges.where("src > 1")) == "one sketch"
    assert sharing(edges.localCheckpoint(), edges) == "split"
    assert sharing(edges.rdd.toDF(), path) == "split"
    assert sharing(remote(path), path) == "split"
    edges.limit(1).write.mode("append").parquet(path)
    assert sharing(edges, spark.read.parquet(path)) == "split"


def test_public_filters_are_apart_only_on_the_same_lasting_column(spark):
    def spent(p, q):
        query = "SELECT COUNT(*) FROM p JOIN q USING (k) WHERE p.a = 0 AND q.a = 1"
        return [x["epsilon"] for x in ldp.explain(query, {"p": p, "q": q}, 4, public="a").tables]

    rows = spark.range(10).selectExpr("id AS k", "id % 2 AS a", "1 - id % 2 AS b")
    assert spent(rows, rows) == [4, 4]
    assert spent(rows, rows.toDF("k", "b", "a")) == [2, 2]
    numbered = rows.selectExpr("k", "row_number() OVER (ORDER BY b) % 2 AS a")
    assert spent(numbered, numbered) == [2, 2]


@pytest.mark.parametrize("source", ["monotonically_increasing_id()", "python"])
@pytest.mark.slow
def test_a_row_id_that_changes_between_scans_is_not_trusted(spark, tmp_path, source):

    def numbered(frames):
        for rows in frames:
            yield rows.assign(id=np.random.default_rng().integers(2**62, size=len(rows)))

    frame(k=np.arange(20_000), id=0).to_parquet(tmp_path / "t", row_group_size=2000)
    rows = spark.read.parquet(str(tmp_path / "t"))
    if source == "python":
        rows = rows.mapInPandas(numbered, rows.schema)
    else:
        rows = rows.selectExpr("k", f"{source} AS id")
    with ExitStack() as later:

        def resplit(step, done):
            if (step, done) == ("left: pilot", 1):
                later.enter_context(
                    spark_setting(spark, "spark.sql.files.maxPartitionBytes", "30k")
                )

        assert ldp.join_size(rows, rows, "k", 4, row_id="id", progress=resplit).rows[0] == 20_000


def test_a_drawn_column_names_no_person_and_links_no_phases(spark, tmp_path):
    rows = spark.range(10).selectExpr("id AS k", "uuid() AS made")
    with pytest.raises(InputError, match="drawn anew"):
        ldp.sketch(rows, "k", SMALL, user="made", max_rows_per_user=1)
    with pytest.raises(InputError, match="drawn anew"):
        ldp.sketch(
            rows, "k", ldp.plan(4, method="plus").protocol, row_id="made", state=tmp_path / "s"
        )


def test_a_partition_key_of_one_role_is_hidden_in_the_other_too(tmp_path):
    (folder := tmp_path / "email=hunter2").mkdir()
    (folder / "a.csv").write_text("referrer,n\na,1\nb,2\nc\n")
    with pytest.raises(InputError, match="line 4") as raised:
        ldp.join_size(tmp_path, tmp_path, ("referrer", "email"), 4)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("column", "on", "spent"),
    [("who", "k", (2, 2)), ("id", ("who", "id"), (2, 2)), ("id", "k", (4, 4))],
)
def test_a_table_that_may_hold_the_same_persons_splits_epsilon(tmp_path, column, on, spent):
    frame(k=range(50), who=range(50)).to_parquet(tmp_path / "orders")
    frame(k=range(50), **{column: range(50)}).to_parquet(tmp_path / "other")
    options = {"user": "left.who", "max_rows_per_user": 1, "noise": "holder"}
    assert ldp.join_size(tmp_path / "orders", tmp_path / "other", on, 4, **options).spent == spent
