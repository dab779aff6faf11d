"""Folders, partitions, columnar files and spellings."""

import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs import columnar
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.reading import read_piece
from ldp_udfs.inputs.source import describe
from ldp_udfs.storage.local import LOCAL
from ldp_udfs.storage.paths import hive_partition


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return str(folder)


def rows(path, *names, **options):
    source = describe(str(path), ReadOptions(**options), wanted=names)
    columns = [source.resolve(name) for name in names]
    batches = (batch for piece in source.pieces() for _, batch in read_piece(piece, columns))
    return [tuple(row.values()) for batch in batches for row in batch.to_pylist()]


def test_each_file_of_a_folder_has_its_own_dialect(tmp_path):
    files = {"a.csv": "k,n\nx,1\n", "b.csv": "N;K\n2;y\n", "c.csv": "", "d.csv": "k,n\n"}
    write(tmp_path, files | {"_SUCCESS": "no", ".a.crc": "no", "_temporary/e.csv": "k,n\nz,3\n"})
    assert rows(tmp_path, "n", "k") == [("1", "x"), ("2", "y")]
    assert rows(tmp_path / "*", "k") == [("x",), ("y",)]
    assert rows(tmp_path / "{b,d}.csv", "k") == [("y",)]
    assert rows((tmp_path / "a.csv").as_uri(), "k") == [("x",)]


@pytest.mark.parametrize(
    ("files", "column", "fragment"),
    [
        ({"a.csv": "k,n\n1,2\n", "b.csv": "3,4\n"}, "k", "b.csv none"),
        ({"a.csv": "k,n\n1,2\n", "b.csv": "j,n\n3,4\n"}, "k", "b.csv has no column 'k'"),
        ({"a.csv": "1,2\n", "b.csv": "3,4,5\n"}, "_c0", "has 2 columns"),
        ({"a.csv": "k\n1\n", "b.jsonl": '{"k":1}\n'}, "k", "is jsonl"),
        ({"a.csv": "k\n1\n", "p=1/b.csv": "k\n1\n"}, "k", "different partition columns"),
        ({"_SUCCESS": ""}, "k", "is empty"),
    ],
)
def test_files_that_are_not_one_table(tmp_path, files, column, fragment):
    with pytest.raises(InputError, match=fragment):
        rows(write(tmp_path, files), column)


def test_partitions_are_columns(tmp_path):
    write(tmp_path, {"c=a%2Fb/1.csv": "k\nx\ny\n", "c=__HIVE_DEFAULT_PARTITION__/1.csv": "k\nz\n"})
    assert rows(tmp_path, "C", "k") == [(None, "z"), ("a/b", "x"), ("a/b", "y")]
    assert hive_partition("s3a://b/x=1/t/*", "s3a://b/x=1/t/y=2/f=3.csv") == (("y", "2"),)


def test_a_partition_column_alone_has_a_value_for_each_row(tmp_path):
    (tmp_path / "year=2020").mkdir()
    pq.write_table(pa.table({"k": [1, 2, 3]}), tmp_path / "year=2020" / "a.parquet")
    assert rows(tmp_path, "year") == [("2020",)] * 3
    assert describe(str(tmp_path)).profile("year").spelling == "integer"


def test_a_file_reachable_twice_is_listed_once(tmp_path):
    write(tmp_path, {"a.csv": "k\n1\n"})
    (tmp_path / "b.csv").symlink_to(tmp_path / "a.csv")
    (tmp_path / "loop").symlink_to(tmp_path)
    assert [entry.path for entry in LOCAL.files(str(tmp_path))] == [str(tmp_path / "a.csv")]


def test_hard_links_to_one_file_are_read_once(tmp_path, caplog):
    write(tmp_path, {"a.csv": "k\n1\n"})
    (tmp_path / "b.csv").hardlink_to(tmp_path / "a.csv")
    assert rows(tmp_path, "k") == [("1",)]
    assert "hard links" in caplog.text


def test_notes_beside_the_parts_are_passed_over(tmp_path):
    notes = dict.fromkeys(["README.md", "readme.txt", "LICENSE", "a.csv.md5"], "# Made by\nus\n")
    assert rows(write(tmp_path, {"a.csv": "k,n\n1,2\n"} | notes), "k") == [("1",)]


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.csv", b"k,n\n1,2\n3\n"),
        ("a.csv", b"j,n\n1,2\n"),
        ("a.jsonl", b'{"k": 1}\n'),
        ("a.csv.gz", b"\x1f\x8b\x08broken, quite broken"),
        ("a.parquet", b"PAR1\x00"),
        ("hunter2/hunter2.csv", b"PK\x03\x04"),
    ],
)
def test_no_error_shows_the_value_of_a_partition_in_use(tmp_path, name, data):
    write(tmp_path, {"p=a/a.csv": "k,n\n1,2\n", f"p=hunter2/{name}": ""})
    (tmp_path / "p=hunter2" / name).write_bytes(data)
    with pytest.raises(InputError, match=r"p=\*/") as raised:
        rows(tmp_path, "p", "k")
    assert "hunter2" not in str(raised.value)
    with pytest.raises(InputError, match="p=hunter2"):
        rows(tmp_path, "k")


def test_a_missing_path(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        describe(str(tmp_path / "*.csv"))


def test_a_file_that_changes_stops_the_read(tmp_path):
    (piece,) = describe(write(tmp_path, {"a.csv": "k\n1\n"}), wanted=["k"]).pieces()
    started = read_piece(piece, ["k"])
    next(started)
    write(tmp_path, {"a.csv": "k\n1\n2\n"})
    for batches in (started, read_piece(piece, ["k"])):
        with pytest.raises(InputError, match="changed after it was listed"):
            list(batches)


@pytest.mark.parametrize(
    ("log", "format"), [("_delta_log/0.json", "delta"), ("metadata/v1.metadata.json", "iceberg")]
)
def test_table_formats_are_left_to_spark(tmp_path, log, format):
    source = describe(write(tmp_path, {log: "{}", "a.parquet": "unread"}))
    assert (source.format, source.files, source.columns) == (format, (), ())


def test_parquet_pieces_number_their_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(columnar, "PIECE_ROWS", 40)
    monkeypatch.setattr(columnar, "BATCH_ROWS", 16)
    table = pa.table({"row": range(100), "k": ["a", "b"] * 50})
    pq.write_table(table, tmp_path / "t", row_group_size=20)
    pieces = describe(str(tmp_path / "t")).pieces()
    found = [item for piece in pieces for item in read_piece(piece, ["k", "row"])]
    assert len(pieces) == 3
    assert all(first_row == batch["row"][0].as_py() for first_row, batch in found)
    assert [row for _, batch in found for row in batch["row"].to_pylist()] == list(range(100))
    assert pa.types.is_dictionary(found[0][1].schema.field(0).type)


def test_int96_reaches_past_the_range_of_nanoseconds(tmp_path):
    moment = datetime.datetime(9999, 12, 31)
    pq.write_table(pa.table({"t": [moment]}), tmp_path / "t", use_deprecated_int96_timestamps=True)
    assert rows(tmp_path / "t", "t") == [(moment.replace(tzinfo=datetime.UTC),)]


@pytest.mark.parametrize("save", [pq.write_table, orc.write_table])
def test_typed_files_keep_their_values(tmp_path, save):
    table = pa.table({"K": [" a", "", "NA"], "n": [2**62 + 1, None, 3]})
    save(table, str(tmp_path / "a"))
    save(table.slice(0, 0), str(tmp_path / "b"))
    assert rows(tmp_path, "n", "k", null_values=("NA",)) == [
        (2**62 + 1, " a"),
        (None, ""),
        (3, None),
    ]


def test_files_of_one_table_that_spell_dates_differently(tmp_path):
    write(tmp_path, {"a.csv": "d\n31/01/2024\n", "b.csv": "d\n01/31/2024\n"})
    (warning,) = describe(str(tmp_path), wanted=["d"]).warnings(["d"])
    assert "a.csv as d/m/y" in warning
    assert "b.csv as m/d/y" in warning


def test_an_orc_timestamp_beyond_pyarrow_is_not_misread_or_called_damaged(tmp_path):
    orc.write_table(pa.table({"k": [1], "t": [datetime.datetime(9999, 12, 31)]}), tmp_path / "a")
    assert rows(tmp_path, "k") == [(1,)]
    with pytest.raises(InputError, match=r"outside the years .* --engine spark --no-direct"):
        rows(tmp_path, "t")


@pytest.mark.parametrize(
    "names", [("license.txt", "a.txt"), ("base_20240101/a.csv", "delta_20240101_20240131/a.csv")]
)
def test_data_under_a_misleading_name_is_read(tmp_path, names):
    assert rows(write(tmp_path, dict.fromkeys(names, "k,n\n1,2\n")), "k") == [("1",)] * 2


def test_a_json_member_does_not_displace_a_partition_column(tmp_path):
    write(tmp_path, {"k=5/a.jsonl": '{"n": 1}\n{"n": 2, "k": 5}\n'})
    assert rows(tmp_path, "k") == [("5",)] * 2
