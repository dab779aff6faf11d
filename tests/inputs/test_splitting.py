"""A text file in parts has exactly the rows of the whole file."""

import csv
import gzip
import io
import json
import random
import re

import pytest

import ldp_udfs as ldp
from ldp_udfs.engines.spark import lines
from ldp_udfs.inputs import reading
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.source import describe
from ldp_udfs.inputs.text import splitting

# Each looks like rows, or like the end of a field, to a reader that starts inside it.
TRAPS = [
    *("plain", "", "é", "\ufeffmark", "a,b", 'say "hi"', '"', "\\", "end\\", " pad ", "\n"),
    *("1,x\n2,y\n3,z", 'x",y\n"4,z', '\r\n5,"w"\r\n', ',"",\n', "a\rb", '\n6,""\n'),
]
WRITERS = {
    "minimal": {},
    "all quoted": {"quoting": csv.QUOTE_ALL, "lineterminator": "\n"},
    "semicolons": {"delimiter": ";", "quoting": csv.QUOTE_NONNUMERIC},
    "backslashes": {"doublequote": False, "escapechar": "\\", "quoting": csv.QUOTE_ALL},
}


def written(style, seed, rows=400):
    draw, out = random.Random(seed), io.StringIO()
    traps = (
        [x for x in TRAPS if not re.search(r'\\|"[,\r\n]|"$', x)]
        if style == "backslashes"
        else TRAPS
    )
    values = [(f"k{n}", "x" if n < 5 else draw.choice(traps)) for n in range(rows)]
    if style == "jsonl":
        return "".join(json.dumps({"key": k, "note": x}) + "\n" for k, x in values).encode()
    csv.writer(out, **WRITERS[style]).writerows([("key", "note"), *values])
    return out.getvalue().encode()


def rows_of(pieces, datas=None):
    batches = (
        batch
        for piece, data in zip(pieces, datas or [None] * len(pieces), strict=True)
        for _, batch in reading.read_piece(piece, ["key", "note"], data=data)
    )
    return [tuple(row.values()) for batch in batches for row in batch.to_pylist()]


def piece_of(path, data, **options):
    path.write_bytes(data)
    (piece,) = describe(str(path), ReadOptions(**options), wanted=["key", "note"]).pieces()
    return piece


@pytest.mark.parametrize("style", [*WRITERS, "jsonl"])
def test_parts_have_the_rows_of_the_whole(tmp_path, monkeypatch, style):
    for seed in range(3):
        piece = piece_of(tmp_path / "t", written(style, seed))
        whole = rows_of([piece])
        assert len(whole) == 400
        for step in (61, 200, 1000):
            monkeypatch.setattr(reading, "TEXT_PART", step)
            parts = [rows_of([part]) for part in piece.parts()]
            assert [row for part in parts for row in part] == whole
            assert sum(map(bool, parts)) >= 4


@pytest.mark.parametrize("style", [*WRITERS, "jsonl"])
def test_spark_s_splits_are_cut_again_into_whole_records(tmp_path, monkeypatch, style):
    for name, value in (("WINDOWS", (40, 100)), ("_HELD", 150), ("_HEAD", 30)):
        monkeypatch.setattr(lines, name, value)
    piece = piece_of(tmp_path / "t", data := written(style, 0))
    for size in (3, 50, 170):
        every, ends, middles, start = io.BytesIO(data).readlines(), b"", [], 0
        for split in (every[at : at + size] for at in range(0, len(every), size)):
            parts = list(lines._parts(split, start, piece.dialect))
            ends += b"".join(x for at_end, x in parts if at_end)
            middles.append(b"".join(x for at_end, x in parts if not at_end))
            start += sum(map(len, split))
        stretches = [splitting.Stretch(iter([x]), x is ends) for x in (ends, *middles)]
        assert sorted(rows_of([piece] * len(stretches), stretches)) == sorted(rows_of([piece]))
    assert len(ends) < len(data) / 2


def test_without_quotes_a_cut_waits_out_the_longest_field(tmp_path, monkeypatch):
    """The second part starts inside a field that holds nothing but rows."""
    filler, field = b'k,""\n' * 560_000, b'k,"' + b"7,x\n" * 200_000 + b' "\n'
    piece = piece_of(tmp_path / "t", b"key,note\n" + filler + field + filler * 3)
    monkeypatch.setattr(reading, "TEXT_PART", 3 << 20)
    counts = [sum(x.num_rows for _, x in reading.read_piece(p, ["key"])) for p in piece.parts()]
    assert sum(counts) == 4 * 560_000 + 1
    assert counts[1] == 0 < counts[2]


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_an_error_in_a_later_part_names_its_line(tmp_path, monkeypatch, end):
    monkeypatch.setattr(reading, "TEXT_PART", 100)
    monkeypatch.setattr(splitting, "BLOCK", 7)
    rows = ["key,note", *['1,"a"'] * 200, "1,2,3", *['1,"a"'] * 50]
    piece = piece_of(tmp_path / "t.csv", end.join(rows).encode())
    with pytest.raises(ldp.InputError, match="line 202 has 3 fields"):
        rows_of(piece.parts())


def test_what_cannot_be_entered_in_the_middle_stays_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "TEXT_PART", 10)
    text = "key,note\n" + "".join(f"{n},x\n" for n in range(100))
    array = json.dumps([{"key": n, "note": 1} for n in range(100)], indent=1)
    for data in (gzip.compress(text.encode()), array.encode()):
        assert len(piece_of(tmp_path / "t", data).parts()) == 1
    assert len(piece_of(tmp_path / "t", text.encode(), encoding="shift_jis").parts()) == 1
    assert len(piece_of(tmp_path / "t", text.encode(), encoding="latin-1").parts()) > 1


@pytest.mark.parametrize("method", ["auto", "folded"])
def test_each_row_of_a_split_file_reports_once(tmp_path, monkeypatch, method):
    monkeypatch.setattr(reading, "TEXT_PART", 500)
    for name in "ab":
        (tmp_path / name).write_bytes(written("all quoted", 1))
    found = ldp.join_size(tmp_path / "a", tmp_path / "b", "key", 4, method=method, exact=True)
    assert (found.rows, found.exact) == ((400, 400), 400)


def test_a_state_file_keeps_to_the_rows_places_in_the_whole_file(tmp_path, monkeypatch):
    (tmp_path / "t").write_bytes(written("all quoted", 1))
    protocol, options = ldp.plan(4, method="plus"), {"state": tmp_path / "s", "seed": 1}
    whole = ldp.sketch(tmp_path / "t", "key", protocol, **options)
    monkeypatch.setattr(reading, "TEXT_PART", 500)
    assert ldp.sketch(tmp_path / "t", "key", protocol, overwrite=True, **options) == whole


@pytest.mark.slow
@pytest.mark.parametrize("route", ["direct", "URI"])
def test_spark_splits_large_files(spark, remote, tmp_path, monkeypatch, route):
    """The large file is above the 16 MB that may hold a header, and is not UTF-8."""
    from ldp_udfs.engines.spark.session import settings

    monkeypatch.setattr(reading, "TEXT_PART", 4 << 20)
    monkeypatch.setattr(lines, "_LARGE", 1 << 20)
    rows = b'caf\xe9,"' + (b"1," + b"x" * 330 + b"\r\n") * 3 + b'y"\r\n1,"b"\r\n'
    (folder := tmp_path / "a b%20").mkdir()
    (folder / "large.csv").write_bytes(b"key,note\r\n" + rows * 32_000)
    (folder / "small.csv").write_bytes(b"key,note\r\n" + rows)
    (tmp_path / "other.csv").write_text("key\ncafé\n1\n1\n", "utf-8-sig")
    options = {"engine": "spark", "exact": True, "read": ReadOptions(encoding="cp1252")}
    paths = remote(folder) if route == "URI" else folder, tmp_path / "other.csv"
    with settings(spark, {"spark.sql.files.maxPartitionBytes": "5m"}):
        found = ldp.join_size(*paths, "key", 4, method="folded", **options)
    assert (found.rows, found.exact) == ((64_002, 3), 3 * 32_001)
