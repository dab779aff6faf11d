"""Text files give the keys that they hold, or an error that quotes none."""

import csv
import io
import pickle
import random
import subprocess
import sys
import traceback

import pytest

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.reading import read_piece
from ldp_udfs.inputs.source import describe
from ldp_udfs.inputs.text import decoding
from tests.inputs.cases import CASES, REFUSED, SECRET, case


def described(folder, item):
    path = folder / item.file_name
    path.write_bytes(item.data)
    return describe(str(path), item.options, wanted=[item.column] if item.column else [])


def keys(folder, item, **arguments):
    source = described(folder, item)
    column = source.resolve(item.column)
    values = []
    for piece in pickle.loads(pickle.dumps(source)).pieces():
        for first_row, batch in read_piece(piece, [column], **arguments):
            assert first_row == len(values)
            values += batch.column(column).to_pylist()
    return values


@pytest.mark.parametrize("block", [decoding.BLOCK, 7])
@pytest.mark.parametrize("item", CASES, ids=lambda item: item.name)
def test_keys_are_read_wherever_blocks_end(tmp_path, monkeypatch, item, block):
    monkeypatch.setattr(decoding, "BLOCK", block)
    assert keys(tmp_path, item) == item.expected
    assert keys(tmp_path, item, data=item.data) == item.expected


@pytest.mark.parametrize("item", REFUSED, ids=lambda item: item.name)
def test_refusals_name_the_cause_and_no_value(tmp_path, item):
    with pytest.raises(InputError) as caught:
        keys(tmp_path, item)
    assert item.expected in str(caught.value)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("seed", range(20))
def test_whatever_the_csv_module_writes_is_read_back(tmp_path, monkeypatch, seed):
    draw = random.Random(seed)
    monkeypatch.setattr(decoding, "BLOCK", draw.choice([16, 100, 5000]))
    rows = [
        ["".join(draw.choices('ab é,;\t"\n\r', k=draw.randrange(6))) for _ in "kn"]
        for _ in range(200)
    ]
    text = io.StringIO()
    style = {"delimiter": draw.choice(",;\t"), "quoting": draw.choice([0, csv.QUOTE_ALL])}
    csv.writer(text, **style).writerows([["k", "n"], *rows])
    expected = [row[0].strip() or None for row in rows]
    assert keys(tmp_path, case("", text.getvalue(), "k", None)) == expected


def test_a_fault_far_below_the_head_names_its_line(tmp_path):
    data = b"k,n\n" + b"abcdef,1\n" * 300_000 + b"a,b,2\n"
    with pytest.raises(InputError, match="line 300002 has 3 fields"):
        keys(tmp_path, case("", data, "k", None))


def test_a_json_member_may_change_case_below_the_head(tmp_path):
    data = '{"key":"abcdef"}\n' * 30_000 + '{"Key":"z"}\n'
    assert keys(tmp_path, case("", data, "key", None, "t.jsonl"))[-2:] == ["abcdef", "z"]


def test_a_json_member_in_two_spellings_is_refused_below_the_head(tmp_path):
    data = '{"key":"abcdef"}\n' * 30_000 + '{"key":"y","\\u004bey":"z"}\n'
    with pytest.raises(InputError, match="line 30001 has two members"):
        keys(tmp_path, case("", data, "key", None, "t.jsonl"))


def test_an_overlong_json_line_names_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_LINE", 2 << 20)
    data = '{"k":1}\n{"k":2,"p":"' + "y" * (4 << 20) + '"}\n'
    with pytest.raises(InputError, match="line 2 is longer than 16 MB"):
        keys(tmp_path, case("", data, "k", None, "t.jsonl"))


LONG = "12345678901234567890.123456789"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("k,v\na,1.5\nb,\nc,+2e3\nd,1.234\n", {}, ["1.5", None, "2000", "1.234"]),
        (f"v\n{LONG}\n-.5\n5.\n1.5E-7\n", {}, [LONG, "-0.5", "5", "0.00000015"]),
        ("k;v\na;1,5\nb;1.234,5\nc;1,234\n", {}, ["1.5", "1234.5", "1.234"]),
        ("k;v\na;1.5\nb;1.234\n", {}, ["1.5", "1.234"]),
        ("k;v\na;1\xa0234,5\nb;12 345\n", {}, ["1234.5", "12345"]),
        ('k,v\na,"1,5"\nb,2\n', {}, ["1.5", "2"]),
        ('k,v\na,"1,234.5"\nb,"1,234"\n', {}, ["1234.5", "1234"]),
        ("k\tv\na\t1,234\n", {"decimal": ","}, ["1.234"]),
        ("k;v\na;1.234\n", {"decimal": ","}, ["1234"]),
        ("k,v\na,NA\n", {"null_values": ("NA",)}, [None]),
        ('{"v":1.234}\n{"v":2}\n', {"decimal": ","}, ["1.234", "2"]),
        (f'{{"v":{LONG}}}\n{{"v": 1e-3}}\n{{"v":null}}\n', {}, [LONG, "0.001", None]),
    ],
)
def test_numbers_are_exact_plain_numerals(tmp_path, text, options, expected):
    assert keys(tmp_path, case("", text, "v", None, **options), forms=["number"]) == expected


@pytest.mark.parametrize(
    "text",
    [
        "v\n7.0\n1.50\n1E3\n",
        '{"v":7.0}\n{"v":1.50}\n{"v":1E3}\n',
        '{"v":7.0}\n\n{"v":1.50}\n{"v":1E3}\n',
    ],
)
def test_text_is_what_the_file_holds(tmp_path, text):
    assert keys(tmp_path, case("", text, "v", None), forms=["text"]) == ["7.0", "1.50", "1E3"]


@pytest.mark.parametrize("rows", ["a;1,5\nb;1.234\n", "a;1.5\nb;1,234\n"])
def test_no_other_row_makes_a_mark_mean_thousands_in_a_semicolon_file(tmp_path, rows):
    with pytest.raises(InputError, match=r"line 3 .*--decimal"):
        keys(tmp_path, case("", "k;v\n" + rows, "v", None), forms=["number"])


@pytest.mark.parametrize("value", [SECRET, "1,234", "1.234", "inf", "1e999", "1,2,3"])
def test_a_doubtful_number_names_its_line(tmp_path, value):
    with pytest.raises(InputError, match="line 4 has a value in column 'v'") as caught:
        keys(tmp_path, case("", f"k;v\na;1\n\nb;{value}\n", "v", None), forms=["number"])
    assert value not in str(caught.value)


@pytest.mark.parametrize(
    ("data", "file"),
    [
        (b'j,y\n1,1\n9\n"9,9\n2,1\n9,9,9\n9\x00,9\n3,1\n', "t.csv"),
        (b'{"j":1}\n{"j":\n[9]\n{"j":2}\nnull\n{"j":{}}\n{"j":3}\n', "t.jsonl"),
    ],
)
def test_bad_rows_are_counted_and_skipped_on_request(tmp_path, data, file):
    bad = []
    found = keys(tmp_path, case("", data, "j", None, file), on_bad_row=lambda: bad.append(1))
    assert (found, len(bad)) == (["1", "2", "3"], 4)


@pytest.mark.parametrize(
    ("data", "column", "fragment"),
    [
        ('k,n\n"NULL",1\nb,3\n', "k", "--null-value"),
        (f"{SECRET},b\n1,2\n", "_c0", "looks like a header"),
        ("k,n\n1.23457E+15,1\n", "k", "scientific notation"),
        ('k,n\n"1,003",1\n4,2\n', "k", "thousands separators"),
        ("k,n\na,1\nTotal,1\n", "k", "row of totals"),
    ],
)
def test_doubts_are_voiced(tmp_path, data, column, fragment):
    (warning,) = described(tmp_path, case("", data, column, None)).warnings([column])
    assert fragment in warning
    assert SECRET not in warning.replace(str(tmp_path), "")


@pytest.mark.parametrize("name", ["plain", "edges", "edges-commented", "no-header", "jsonl"])
def test_ordinary_files_raise_no_doubt(tmp_path, name):
    source = described(tmp_path, next(item for item in CASES if item.name == name))
    assert source.warnings(source.columns) == []


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("Ann\nBob\n", ("_c0",)),
        ("1\n2\n", ("_c0",)),
        ("j,l,y\n1,2,3\n", ("j", "l", "y")),
        ("ann,1\nbob,2\n", ("_c0", "_c1")),
    ],
)
def test_headers_when_no_column_is_named(tmp_path, text, columns):
    assert described(tmp_path, case("", text, "", None, "t.txt")).columns == columns


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"format": "xlsx"}, "--format"),
        ({"delimiter": "::"}, "--delimiter"),
        ({"encoding": "hex"}, "--encoding"),
        ({"skip_lines": -1}, "--skip-lines"),
        ({"quote": "ab"}, "--quote"),
        ({"decimal": ";"}, "--decimal"),
        ({"delimiter": "#", "comment": "#"}, "must differ"),
        ({"null_values": (0,)}, "--null-value"),
    ],
)
def test_options_are_validated(options, flag):
    with pytest.raises(InputError, match=flag):
        ReadOptions(**options)


MEASURE = """
import sys, tracemalloc
import pyarrow as pa
from ldp_udfs.inputs.reading import read_piece
from ldp_udfs.inputs.source import describe
(piece,) = describe(sys.argv[1], wanted=["k"]).pieces()
next(read_piece(piece, ["k"]))
tracemalloc.start()
rows = sum(batch.num_rows for _, batch in read_piece(piece, ["k"]))
print(rows, tracemalloc.get_traced_memory()[1] + pa.default_memory_pool().max_memory())
"""


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path):
    peaks = []
    for rows in (300_000, 3_000_000):
        path = tmp_path / "t.csv"
        path.write_bytes(b"k,n\n" + b"abcdefgh,123\n" * rows)
        output = subprocess.check_output([sys.executable, "-c", MEASURE, str(path)])
        counted, peak = map(int, output.split())
        assert counted == rows
        peaks.append(peak)
    assert peaks[1] < 1.2 * peaks[0]
