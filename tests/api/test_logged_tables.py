"""Delta, Iceberg, streaming sinks and Databricks' commits: only live rows report."""

import json
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from tests.checks import exact, frame, spark_setting

ROWS = pa.table({"id": range(100), "k": [n % 10 for n in range(100)], "year": [1, 2] * 50})
KEYS = frame(k=range(10))
SMALL = Protocol(4, 16, 1, 16, 1)


def needs(library, oldest_arrow):
    pytest.importorskip("pyarrow", oldest_arrow, f"{library} needs it")
    return pytest.importorskip(library)


@pytest.fixture
def delta(tmp_path):
    deltalake, root = needs("deltalake", "21"), tmp_path / "lake" / "t"
    for mode in ("error", "overwrite"):
        deltalake.write_deltalake(root, ROWS, partition_by=["year"], mode=mode)
    deltalake.DeltaTable(root).delete("k >= 5")
    return root


@pytest.fixture
def iceberg(tmp_path):
    needs("pyiceberg", "18")
    from pyiceberg.catalog.sql import SqlCatalog

    catalogue = SqlCatalog("c", uri="sqlite://", warehouse=tmp_path.as_uri())
    catalogue.create_namespace("lake")
    table = catalogue.create_table("lake.t", ROWS.schema)
    table.append(ROWS)
    table.overwrite(ROWS)
    table.delete("k >= 5")
    return tmp_path / "lake" / "t"


def current(root):
    """A catalogue's Iceberg table goes by its metadata file."""
    return max(root.glob("metadata/*.metadata.json"), default=root)


@pytest.mark.parametrize("format", ["delta", "iceberg"])
def test_the_root_gives_the_live_rows(request, engine, format):
    root = request.getfixturevalue(format)
    assert exact(current(root), KEYS, "k", engine=engine, where="year = 1") == 30


@pytest.mark.parametrize("format", ["delta", "iceberg"])
def test_any_other_way_in_names_the_root(request, tmp_path, format):
    root = request.getfixturevalue(format)
    file = next(x for x in root.rglob("*.parquet") if "_delta_log" not in str(x))
    (tmp_path / "link").symlink_to(file.parent)
    for path in (file, file.parent, root.parent, root / "**/*.parquet", tmp_path / "link"):
        with pytest.raises(InputError, match=f"table {root}, whose log"):
            exact(path, KEYS, "k", engine="local")


@pytest.mark.parametrize("format", ["delta", "iceberg"])
def test_a_table_named_twice_spends_epsilon_once(request, tmp_path, format):
    root = request.getfixturevalue(format)
    (tmp_path / "link").symlink_to(root)
    for other in (root, tmp_path / "link"):
        result = ldp.join_size(
            current(root), current(other), "k", 4, where="left.id > 3", engine="local"
        )
        assert (result.spent, result.rows) == ((2, 2), (50, 50))


def test_a_path_inside_a_remote_table_is_refused(delta, remote):
    with pytest.raises(InputError, match="whose log"):
        exact(remote(delta / "year=1"), KEYS, "k")


def test_delta_with_icebergs_metadata_beside_it(delta):
    (delta / "metadata").mkdir()
    (delta / "metadata" / "00000-a.metadata.json").write_text("{}")
    KEYS.to_csv(delta / "export.csv", index=False)
    assert exact(delta, delta / "export.csv", "k", engine="local") == 50


def test_char_columns_of_delta(tmp_path):
    field = pa.field("k", pa.string(), metadata={"__CHAR_VARCHAR_TYPE_STRING": "char(4)"})
    needs("deltalake", "21").write_deltalake(tmp_path, pa.table([["g1  "]], pa.schema([field])))
    assert exact(tmp_path, frame(k=["g1"]), "k", where="left.k = 'g1'", engine="local") == 1


def test_only_the_catalogue_knows_which_commit_won(iceberg):
    with pytest.raises(InputError, match="only its catalogue knows"):
        exact(iceberg, KEYS, "k", engine="local")


def test_an_iceberg_table_that_adopted_files_is_refused_in_process(tmp_path):
    needs("pyiceberg", "18")
    from pyiceberg.catalog.sql import SqlCatalog

    catalogue = SqlCatalog("c", uri="sqlite://", warehouse=tmp_path.as_uri())
    catalogue.create_namespace("lake")
    KEYS.to_parquet(file := tmp_path / "keys.parquet")
    table = catalogue.create_table("lake.t", pa.schema({"k": pa.int64()}))
    table.add_files([file.as_uri()])
    with pytest.raises(InputError, match="adopted files"):
        exact(table.metadata_location, KEYS, "k", engine="local")


def test_a_missing_file_of_a_table_is_named_as_the_cause(delta):
    for file in delta.glob("year=1/*"):
        file.unlink()
    with pytest.raises(InputError, match="is missing"):
        exact(delta, KEYS, "k", engine="local")


def test_a_collated_column_of_delta_is_refused(tmp_path):
    needs("deltalake", "21").write_deltalake(tmp_path, pa.table({"k": ["Ann"]}))
    # deltalake writes no collations, so this commit adds one as Spark would.
    field = {"name": "k", "type": "string", "nullable": True}
    field["metadata"] = {"__COLLATIONS": {"k": "spark.UTF8_LCASE"}}
    (log,) = tmp_path.glob("_delta_log/*.json")
    (table,) = [json.loads(x) for x in log.read_text().splitlines() if x.startswith('{"metaData"')]
    table["metaData"]["schemaString"] = json.dumps({"type": "struct", "fields": [field]})
    features = ["collations", "domainMetadata"]
    protocol = {"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": features}
    commit = f"{json.dumps({'protocol': protocol})}\n{json.dumps(table)}\n"
    log.with_name(f"{1:020}.json").write_text(commit)
    with pytest.raises(InputError, match="collation"):
        exact(tmp_path, frame(k=["ann"]), "k", engine="local")


def test_without_the_library_the_error_names_it(delta, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match="pip install 'deltalake"):
        exact(delta, KEYS, "k", engine="local")


def test_iceberg_through_spark(spark, tmp_path_factory, monkeypatch):
    if not spark.conf.get("spark.sql.catalog.lake", None):
        pytest.skip("Iceberg's jar comes with make test-oldest")
    spark.sql("CREATE TABLE lake.db.t USING iceberg AS SELECT id, id % 10 AS k FROM range(100)")
    (first,) = spark.table("lake.db.t.snapshots").select("snapshot_id").first()
    spark.sql("INSERT OVERWRITE lake.db.t SELECT * FROM lake.db.t WHERE k < 5")
    root = tmp_path_factory.getbasetemp() / "lake/db/t"
    monkeypatch.chdir(root.parent)
    assert exact("t", KEYS, "k") == 50
    options = {"where": "id < 50", "public": "id", "user": "id", "max_rows_per_user": 1}
    assert exact("t", KEYS, "k", **options) == 25
    for other in (root, "t", "table:lake.db.t", spark.table("lake.db.t").select("k")):
        assert ldp.join_size(root, other, "k", protocol=SMALL, where="left.id > 3").spent == (2, 2)
    earlier = spark.sql(f"SELECT * FROM lake.db.t VERSION AS OF {first}")
    result = ldp.join_size(earlier, spark.sql("SELECT * FROM lake.db.t"), "k", protocol=SMALL)
    assert (result.rows, result.spent) == ((100, 50), (2, 2))
    # As a catalogue other than Hadoop's names its metadata.
    for file in list((root / "metadata").glob("v*.metadata.json")):
        file.rename(file.with_name(f"0000{file.name[1]}-a.metadata.json"))
    (root / "metadata/version-hint.text").unlink()
    with pytest.raises(ldp.InputError, match="only its catalogue knows"):
        exact(root, KEYS, "k")
    assert exact(max((root / "metadata").glob("0*.metadata.json")), KEYS, "k") == 50


def rows_in(path, **options):
    return ldp.sketch(path, "k", SMALL, **options).rows


@pytest.mark.slow
def test_a_streaming_sink(spark, remote, tmp_path):
    (tmp_path / "in").mkdir()
    for name in "abc":
        pq.write_table(ROWS, tmp_path / "in" / name)
    reader = spark.readStream.schema("k long, year long").option("maxFilesPerTrigger", 1)
    writer = reader.parquet(str(tmp_path / "in")).writeStream.partitionBy("year")
    writer.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)

    with spark_setting(spark, "spark.sql.streaming.fileSink.log.compactInterval", "2"):
        writer.start(str(sink := tmp_path / "sink")).awaitTermination()
    pq.write_table(ROWS.select(["k"]), sink / "year=1" / "part-00000-of-a-failed-batch.parquet")
    assert rows_in(sink) == rows_in(remote(sink)) == spark.read.parquet(str(sink)).count() == 300
    assert rows_in(sink / "year=1") == rows_in(sink / "*" / "*.parquet") / 2 == 150


def test_databricks_commits(remote, tmp_path):
    names = {x: f"part-00000-tid-{x[0]}-{x}-c000.parquet" for x in ("1", "2", "2retry", "3", "4")}
    for name in names.values():
        pq.write_table(ROWS, tmp_path / name)
    # 2 overwrote 1, 3 never finished, and the marks of 4 have been vacuumed.
    commits = {1: ([names["1"]], []), 2: ([names["2"]], [names["1"]])}
    for number in (1, 2, 3):
        (tmp_path / f"_started_{number}").touch()
    for number, (added, removed) in commits.items():
        text = json.dumps({"added": added, "removed": removed})
        (tmp_path / f"_committed_{number}").write_text(text)
    assert rows_in(tmp_path) == rows_in(tmp_path / "*") == rows_in(remote(tmp_path)) == 200
    with pytest.raises(InputError, match="never committed"):
        rows_in(tmp_path / names["3"])
    (tmp_path / "_committed_3").write_text('{"add')
    with pytest.raises(InputError, match="live files are unknown"):
        rows_in(tmp_path)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ([".hoodie/hoodie.properties", "2024/01/a.parquet"], "Hudi table"),
        (["2024/delete_delta_0000002_0000002_0000/bucket_00000"], "transactional Hive"),
    ],
)
def test_other_tables_with_dead_rows(tmp_path, files, words):
    for name in files:
        (tmp_path / name).parent.mkdir(parents=True)
        pq.write_table(ROWS, tmp_path / name)
    with pytest.raises(InputError, match=words):
        rows_in(tmp_path / "2024")


def test_a_bare_path_on_the_clusters_file_system_stays_bare(remote, tmp_path, spark, monkeypatch):
    from pyspark.sql import DataFrameReader

    (tmp_path / "_delta_log").mkdir()
    bare, asked = remote(tmp_path).removeprefix("viewfs://remote"), []
    monkeypatch.setattr(DataFrameReader, "load", lambda _, path: asked.append(path))
    with spark_setting(spark, "fs.defaultFS", "viewfs://remote"), pytest.raises(InputError):
        rows_in(bare)
    assert asked == [bare]
