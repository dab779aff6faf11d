"""Files as people save them, with the keys that every engine must read, or the refusal."""

import bz2
import gzip
import lzma
from typing import NamedTuple

import pyarrow as pa

from ldp_udfs.inputs.options import ReadOptions


class Case(NamedTuple):
    """`expected` is the column's keys (None for NULL), or a fragment of the error's message."""

    name: str
    file_name: str
    data: bytes
    options: ReadOptions
    column: str
    expected: list[str | None] | str


def case(name, data, column, expected, file="t.csv", **options) -> Case:
    data = data.encode() if isinstance(data, str) else data
    return Case(name, file, data, ReadOptions(**options), column, expected)


TABLE = "id,name\n1,José\n2,Ann Lee\n3,Bob\n"
ROWS = TABLE.partition("\n")[2]
NAMES = ["José", "Ann Lee", "Bob"]
IDS = ["1", "2", "3"]
# Every refused file that has data holds this value, and no message may.
SECRET = "hunter2"

CASES = [
    case("plain", TABLE, "name", NAMES),
    case("bom", TABLE.encode("utf-8-sig"), "id", IDS),
    case("utf-16", TABLE.encode("utf-16"), "name", NAMES, encoding="utf-16"),
    case("windows-1252", TABLE.encode("cp1252"), "name", NAMES, encoding="cp1252"),
    case("mark-over-flag", TABLE.encode("utf-8-sig"), "name", NAMES, encoding="cp1252"),
    case("code-page-given", "k\nИван\n".encode("cp1251"), "k", ["Иван"], encoding="cp1251"),
    case("crlf", TABLE.replace("\n", "\r\n"), "name", NAMES),
    case("cr", TABLE.replace("\n", "\r"), "name", NAMES),
    case("no-final-newline", TABLE.rstrip(), "name", NAMES),
    case("dos-end-mark", TABLE + "\x1a", "name", NAMES),
    case("gzip", gzip.compress(TABLE.encode()), "name", NAMES, "t.csv.gz"),
    case("bzip2", bz2.compress(TABLE.encode()), "name", NAMES, "t.csv.bz2"),
    case("zstd", pa.compress(TABLE.encode(), "zstd", asbytes=True), "name", NAMES, "t.csv.zst"),
    case("gzip-members", gzip.compress(b"k\n1\n") + gzip.compress(b"2\n3\n"), "k", IDS, "t.gz"),
    case("semicolon", TABLE.replace(",", ";"), "name", NAMES),
    case("tab", TABLE.replace(",", "\t"), "name", NAMES, "t.txt"),
    case("pipe", TABLE.replace(",", "|"), "name", NAMES, "t.dat"),
    case("delimiter-given", TABLE.replace(",", ":"), "name", NAMES, delimiter=":"),
    case("excel-sep", "sep=;\n" + TABLE.replace(",", ";"), "name", NAMES),
    case("format-given", TABLE, "name", NAMES, "t.json", format="csv"),
    case("aligned", " id   n\n  1   5\n  2  10 \n  3\t7\n", "id", IDS, delimiter="space"),
    case("spaces-and-quotes", 'id name\n1 José\n2 "Ann Lee"\n3 Bob\n', "name", NAMES, "t.edges"),
    case("edges", "0 1\n0 2\n5 3\n", "_c1", IDS, "t.txt"),
    case("edges-commented", "# Graph\n# From\tTo\n0\t1\n0\t2\n# end\n5\t3\n", "_c1", IDS, "t.txt"),
    case("edges-named-in-comment", "# Graph\n# From\tTo\n1\t1\n2\t2\n3\t3\n", "from", IDS, "t.txt"),
    case("edges-percent", "% sym unweighted\n% 3 3\n1 5\n2 5\n3 5\n", "_c0", IDS, "out.graph"),
    case("edges-mixed-gaps", "1\t5\n2 5\n3  5\n", "_c0", IDS, "t.txt"),
    case("edges-of-words", "a x\nb y\n", "_c0", ["a", "b"], "t.edges"),
    case("quoted", 'k,n\n"a,b",1\n"c\r\nd",2\n"e""f",3\n', "k", ["a,b", "c\r\nd", 'e"f']),
    case("quoted-line-ends", 'k,n\r"a\rb",1\r\n"c\r\n\nd",2\r', "k", ["a\rb", "c\r\n\nd"]),
    case("quoted-line-ends-slowly", 'n,k\r\n"1\r", "a\r\nb\rc"\r\n', "k", ["a\r\nb\rc"]),
    case("quoted-after-space", 'n, k\n1, "a,b"\n2, "c" \n', "k", ["a,b", "c"]),
    case("spark-escapes", 'k,n\n"a\\"b",1\n"c\\",d",2\n"e\\",3\n', "k", ['a"b', 'c",d', "e\\"]),
    case("inch-mark", 'k,n\n5" nail,1\n6" nail,2\n', "k", ['5" nail', '6" nail']),
    case("single-quotes", "'k','n'\n'a,b',1\n'c',2\n", "k", ["a,b", "c"], quote="'"),
    case("quotes-off", 'k\tn\n"Al" Y\t1\n', "k", ['"Al" Y'], "t.tsv", quote=""),
    case("title", "Staff list\n\n" + TABLE, "name", NAMES),
    case("padded-title", "Staff list,\n,\n" + TABLE, "name", NAMES),
    case("title-with-comma-apart", "Staff, spring\n\nk,city\nAnn,Rome\n", "k", ["Ann"]),
    case("title-with-the-name", "Staff by name\n" + TABLE, "name", NAMES, "t.txt"),
    case("name-in-a-remark", "# one name on each line\n" + TABLE, "name", NAMES),
    case("row-of-names", "# k\tn\n1\t2\n2\t3\n3\tk\n4\t5\n5\tk\n6\t7\n", "_c0", [*"123456"]),
    case("skip-lines", "a,b\nc,d\n" + TABLE, "name", NAMES, skip_lines=2),
    case("comments", "# made today\nid,name\n1,a\n# note, b\n2,b\n3,c\n# end\n", "id", IDS),
    case("comment-given", "k,n\na,1\n//b,2\n", "k", ["a"], comment="//"),
    case("hash-keys", "tag,n\n#a,1\n#b,2\nc,3\n", "tag", ["#a", "#b", "c"]),
    case("hash-keys-first", "#a,1\n#b,2\nc,3\n", "_c0", ["#a", "#b", "c"]),
    case("hash-keys-one-column", "#fff\n#000\n", "_c0", ["#fff", "#000"], "t.txt"),
    case("comments-off", "k,n\n# 1,1\nb,2\n", "k", ["# 1", "b"], comment=""),
    case("hash-before-header", "#" + TABLE, "id", IDS),
    case("hash-as-name", TABLE.replace("id", "#"), "#", IDS),
    case("blank-lines", "\nid,name\n\n1,a\n  \n2,b\n3,c\n\n", "id", IDS),
    case("blank-line-in-one-column", "k\na\n\nb\n", "k", ["a", None, "b"]),
    case("repeated-header", "id,name\n1,a\n\ufeffid,name\n2,b\n3,c\n", "id", IDS),
    case("trailing-delimiter", "id,name\n1,a,\n2,b,\n3,c,\n", "id", IDS),
    case("padded", " ID , Name \n 1 , José\xa0\n2,\tAnn Lee\n3,Bob \n", "name", NAMES),
    case("unnamed-index", ",k\n1,a\n2,b\n3,c\n", "_c0", [None, *IDS], header=False),
    case("no-header", ROWS, "_c1", NAMES),
    case("no-header-all-text", "a,x\nb,y\n", "_c0", ["a", "b"]),
    case("spark-names-as-header", "_c0,_c1\n" + ROWS, "_c1", NAMES),
    case("numeric-header", "2023,2024\n1,1\n2,2\n3,3\n", "2024", IDS, header=True),
    case("one-column-of-phrases", "city\nNew York\nSan José\n", "city", ["New York", "San José"]),
    case("orcid", "ORCID,n\n1,1\n2,2\n3,3\n", "orcid", IDS),
    case("header-only", "id,name\n", "name", []),
    case(
        "whole-numbers",
        "k\n7.0\n-3.00\n-0.0\n007\n007.0\n1.5\n1.0.0\n9007199254740993.0\n",
        "k",
        ["7", "-3", "0", "007", "007.0", "1.5", "1.0.0", "9007199254740993"],
    ),
    case("decimal-commas", "k;n\n7,0;1\n1,5;2\n1.000;3\n", "k", ["7", "1.5", "1.000"]),
    case("marks-mixed", "k;n\n2.5;1\n1,5;2\n7.0;3\n1234.000;4\n", "k", ["2.5", "1.5", "7", "1234"]),
    case("decimal-given", "k;n\n1,5;1\n1.000;2\n", "k", ["1,5", "1"], decimal="."),
    case("null-first", "\na\n\nb\n", "_c0", [None, "a", None, "b"]),
    case("tokens", "k\nNULL\nnull\n\\N\nN/A\nn/a\n#N/A\n<NA>\nNaN\n nan \n", "k", [None] * 9),
    case("tokens-quoted", 'k,n\n"NA",NA\nNULL,"NULL"\n"NULL",3\n', "k", ["NA", None, "NULL"]),
    case("tokens-beside-quotes", 'n,k\n"a", NULL\n"b\r\n",Nan\n', "k", [None, "Nan"]),
    case("tokens-in-json", '{"k": "NULL"}\n{"k": "NA"}\n', "k", ["NULL", "NA"], "t.jsonl"),
    case("no-tokens", "k,n\nNA,1\nNULL,2\n", "k", ["NA", "NULL"], null_values=("",)),
    case("null-values", "k,n\nNA,1\nNULL,2\n", "k", [None, "NULL"], null_values=("NA",)),
    case("jsonl", '{"k": 1}\n{"k": 2}\n{"k": 3}\n', "K", IDS, "t.jsonl"),
    case("jsonl-unnamed", '{"k": 1}\r\n\r\n{"k": 2}\r\n{"k": 3}', "k", IDS, "part-0"),
    case(
        "jsonl-long",
        '{"k":9007199254740993}\n{"k":7.0}\n{"k":18446744073709551615}\n{"k":1.50}\n',
        "k",
        ["9007199254740993", "7", "18446744073709551615", "1.5"],
        "t.jsonl",
    ),
    case(
        "jsonl-decimals",
        '{"k":0.12345678901234567890}\n{"k":1E-7}\n{"k":-0.0}\n{"k":1.5e22}\n',
        "k",
        ["0.1234567890123456789", "0.0000001", "0", "15" + "0" * 21],
        "t.jsonl",
    ),
    case("damage-elsewhere", "k,n\n1,é\n2,a\0\n3,".encode() + b"\xff\n", "k", IDS),
    case(
        "jsonl-comment", '// note\n{"k":1}\n{"k":2}\n{"k":3}\n', "k", IDS, "t.jsonl", comment="//"
    ),
    case(
        "json-array",
        '[\r\n {\r\n  "k": "José",\n"n": [{}]\n },{"k":"Ann Lee","n":"},"},\n{"k":"Bob"}\n]\n',
        "k",
        NAMES,
        "t.json",
    ),
    case("jsonl-dates", '{"k":"2024-01-02"}\n', "k", ["2024-01-02"], "t.jsonl"),
    case(
        "jsonl-mixed",
        '{"n":1}\n{"k":"007"}\n{"k":7}\n{"k":null}\n{"k":true}\n{"k":""}\n',
        "k",
        [None, "007", "7", None, "true", ""],
        "t.jsonl",
    ),
]

REFUSED = [
    case("unclear-na", f"k,n\n{SECRET},1\nNA,2\n", "k", "line 3 has NA or None in column 'k'"),
    case("unclear-none", f'k,n\n"{SECRET}",1\n"NA",2\nNone,3\n', "k", "line 4 has NA or None"),
    case("short-row", f"k,n\na,1\n{SECRET}\nb,2\n", "k", "line 3 has 1 field"),
    case("long-row", f'k,n\n"a\nb",1\n\n{SECRET},2,3\nc,4\n', "k", "line 5 has 3 fields"),
    case("short-first-row", f"{SECRET}\n1,2\n3,4\n", "_c0", "--skip-lines"),
    case("title-as-full-as-the-header", f"Staff, {SECRET}\n" + TABLE, "name", "--skip-lines 1"),
    case("padded-title-of-the-name", f"Name,\nid,name\n1,{SECRET}\n", "name", "--skip-lines 1"),
    case("names-in-comment-too", "# columns: id, name\n" + TABLE, "name", "--skip-lines 1"),
    case("two-titles-no-header", f"Staff\n{SECRET}\n1,2\n3,4\n", "_c0", "--skip-lines", "t.txt"),
    case("header-in-apostrophes", f"'k','n'\n'{SECRET}',1\n", "k", "--quote"),
    case("header-with-spaces", f"k n\n{SECRET} 1\n", "k", "--delimiter", "t.txt"),
    case("windows-1252", TABLE.encode("cp1252"), "name", "--encoding cp1252"),
    case("utf-16", TABLE.encode("utf-16"), "name", "--encoding utf-16"),
    case("windows-1252-json", '{"k":"a"}\n{"k":"é"}\n'.encode("cp1252"), "k", "--encoding cp1252"),
    case("utf-16-unmarked", "k\n1\n".encode("utf-16-le"), "k", "--encoding utf-16"),
    case("comma-in-one-column", f"k\na\n{SECRET}, b\nc\n", "k", "line 3 has 2 fields"),
    case("open-quote", f'k,n\na,1\n"{SECRET},2\nb,3\n', "k", "line 3 has a quote"),
    case("text-after-quote", f'k,n\n"{SECRET}" x,2\n', "k", "--quote ''"),
    case("closing-quote-alone", f'k,n\n{SECRET},1\n12",3\n', "k", "line 3 has a quote"),
    case("apostrophes", f"k,n\n'{SECRET}',1\n'b',2\n", "k", "--quote"),
    case("one-row-off-a-delimiter", f"a;b,c\nd;e,f\n{SECRET},g\n", "_c0", "--delimiter"),
    case("one-gap-unlike", "1\t5\n2 5\n3\t5\n", "_c0", "--delimiter", "t.txt"),
    case("comment-or-header", f"# k,n\nn,k\n{SECRET},1\n", "k", "line 1 or on line 2"),
    case("percent-row", f"a,1\n% {SECRET},2\n", "_c0", "--comment '%'"),
    case("sep-line-or-row", f"sep=:\n{SECRET}:1\nb:2\n", "_c0", "--delimiter"),
    case("mark-or-row", b"\xff\xfea\n" + f"{SECRET}\nbb\n".encode(), "_c0", "--encoding"),
    case("header-above-json", f'k\n{{"k":"{SECRET}"}}\n{{"k":2}}\n', "k", "--format", "t.txt"),
    case("member-twice", f'{{"k":1}}\n{{"k":2,"K":"{SECRET}"}}\n', "k", "look like", "t.jsonl"),
    case("mistyped", f"id,customer\n1,{SECRET}\n2,b\n", "client", "are: 'id', 'customer'"),
    case("mistyped-all-text", f"customer,city\n{SECRET},Rome\n", "custmer", "are: 'customer'"),
    case("word-among-numbers", f"{SECRET},unknown\nb,1\nc,2\nd,3\n", "k", "might be data"),
    case("bad-byte", f"k\né\n{SECRET}".encode() + b"\xff\n", "k", "--encoding"),
    case(
        "cut-utf-16",
        f"k\na\n{SECRET}".encode("utf-16") + b"\x00",
        "k",
        "not utf-16",
        encoding="utf-16",
    ),
    case("other-script", "k\nИван\nМария\n".encode("cp1251"), "k", "--encoding"),
    case("row-or-comment", f"k,n\na,1\n# {SECRET},2\n", "k", "--comment"),
    case("overflowed-cell", f"k,n\n1,a\n####,{SECRET}\n", "k", "line 3 starts with #"),
    case("words-or-columns", f"New York\nSan {SECRET}\n", "_c0", "tab or space", "t.txt"),
    case("two-delimiters", f"a,b;c\nd,e;{SECRET}\n", "_c0", "comma or semicolon"),
    case("unknown-column", f"{SECRET},b\nc,d\n", "k", "no column 'k'"),
    case("half-a-name", f"id,last name\n1,van {SECRET}\n2,de Wit\n", "name", "no column 'name'"),
    case("key-as-name", f"name,n\nbob,1\n{SECRET},2\n", "bob", "the column's name"),
    case("names-listed", "id,name\n1,a\n", "k", "'id', 'name'", header=True),
    case("numbers-are-data", "1,2\n3,4\n", "1", "_c0, _c1"),
    case("look-alikes", f"k, K\n{SECRET},b\n", "k", "2 columns that look like"),
    case("huge-field", f"k,n\na,1\n{SECRET * 160_000},2\n", "k", "line 3 has a field above 1 MB"),
    case("empty", "", "k", "is empty"),
    case("workbook", b"PK\x03\x04\x14\x00", "k", "Save the sheet as CSV", "t.xlsx"),
    case("xz", lzma.compress(TABLE.encode()), "id", "Unpack it", "t.csv.xz"),
    case("cut-gzip", gzip.compress(TABLE.encode())[:-6], "id", "cut short", "t.csv.gz"),
    case("not-parquet", f"k\n{SECRET}\n", "k", "cannot be read as parquet", "t.parquet"),
    case("json-rows", f'[["k"], ["{SECRET}"]]', "k", "not JSON Lines", "t.json"),
    case("cut-json-array", f'[{{"k": 1}}, {{"k": "{SECRET}"}}', "k", "whole JSON array", "t.json"),
    case("json-array-of-junk", f'[{{"k": {SECRET}}}]', "k", "whole JSON array", "t.json"),
    case("bad-json", f'{{"k":1}}\n{{"k":{SECRET}}}\n', "k", "line 2 is not one JSON", "t.jsonl"),
    case("nested-json", f'{{"k":["{SECRET}"]}}\n', "k", "line 1 has a list", "t.jsonl"),
]
