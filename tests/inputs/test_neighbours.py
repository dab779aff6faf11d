"""Of two files that differ in one row, one is refused or the other rows are read alike."""

import itertools
import random
import re

import pytest

from ldp_udfs.core.errors import InputError
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.reading import read_piece
from ldp_udfs.inputs.source import describe
from ldp_udfs.inputs.text import decoding

# Values that each hint at some dialect. \udce9 is written as the Windows-1252 byte for é.
VALUES = (
    *("7", "12", "7.0", "1,5", "2.5", "1.000", "1,234", "1.234", "1.234,5", "1,234.5", "1e3", ""),
    *("ann", "Ann Lee", "1 2", "a;b", "a|b", "a\tb", "2024-01-02", "2024-01-02 10:00:00", "NA"),
    *("'ann'", "'a,b'", '"ann"', '"a,b"', '"a', 'b"', '",x"', '5" nail', '"a\\""', '"a""b"'),
    *('"a\r\nb"', '"x\ny\nz"', '"1;2\n3;4"', "José", "Jos\udce9", "\ufeffa", "k\xa0"),
    *("k", "n", "K", "_c0", "_c1", "#a", "# a", "% a", "%a", "# k", "##", '{"k":1}', "\x1a"),
)
LINES = ("", " ", ",", "# note", "sep=;", "sep=:", "\udcff\udcfea", "k\0\n\0", '{"_c0":1}', "k")
MEMBERS = ('"k"', '"k"', '"k"', '"K"', '" k"', '"\\u004b"', '"k"\t', '"n"', '"_c0"', '"é"')
JSON_VALUES = ("1", "-0", "1.50", "7.0", "1e3", "0.1234567890123456789", '"1.50"', '"a"', "null")


def delimited(draw):
    """The lines above the rows, the rows, rows to put in place of one, and the columns to read."""
    delimiter, width = draw.choice(",,;;\t\t| "), draw.choice([1, 2, 2, 3])
    end = draw.choice(["", "", "", "", delimiter])
    pools = [draw.sample(VALUES[: draw.choice([3, 12, 21, None])], 2) for _ in range(width)]

    def row(pools, mark=delimiter):
        return mark.join(map(draw.choice, pools)) + end

    rows = [row(pools) for _ in range(draw.choice([2, 3, 4, 8]))]
    rows[draw.randrange(len(rows))] = row([[*pool, draw.choice(VALUES)] for pool in pools])
    others = [row([draw.choice([pool, VALUES]) for pool in pools]) for _ in range(4)]
    others += [row(pools, draw.choice(",;\t| ")), row([["k", "n", "_c0", "_c1"]] * width)]
    above = draw.choice([[], [], [], ["Title"], ["By k", ""], ["# note"], ["a, b", ""], [""]])
    header = draw.choice(["{}", "{}", "'{}'", '"{}"'])
    if header == "'{}'":  # Under that header, line breaks in double quotes would part rows.
        rows, others = ([re.sub("[\r\n]", "", row) for row in some] for some in (rows, others))
    header = delimiter.join(map(header.format, "knm"[:width]))
    header, wanted = draw.choice(
        [
            ([header], ["k"]),
            ([header], ["k", "n"]),
            (["# " + delimiter.join("knm"[:width])], ["k"]),
            ([], ["_c0"]),
            ([], ["_c0", "n"]),
            ([], ["_c1"]),
            ([], []),
        ]
    )
    return above + header, rows, [*others, draw.choice(LINES)], wanted


def json_lines(draw):
    def row(members, values):
        pairs = [f"{draw.choice(members)}:{draw.choice(values)}" for _ in range(draw.randint(1, 2))]
        return "{" + ",".join(pairs) + "}"

    members, values = draw.sample(MEMBERS, 2), draw.sample(JSON_VALUES, 2)
    others = [row(MEMBERS, JSON_VALUES) for _ in range(4)] + draw.sample(LINES, 3)
    return [], [row(members, values) for _ in range(4)], others, [draw.choice(["k", "k", "_c0"])]


def read(path, options, wanted, form):
    """The first column asked for, or None if refused. Without one, the rows can only be counted."""
    try:
        source = describe(str(path), options, wanted=wanted)
        columns = [source.resolve(name) for name in wanted[:1]]
        (piece,) = source.pieces()
        batches = [batch for _, batch in read_piece(piece, columns, forms=[form] * len(columns))]
    except InputError:
        return None
    return [v for b in batches for v in (b.column(0).to_pylist() if columns else [0] * len(b))]


def differ_in_one(left, right):
    shortest = min(len(left), len(right))
    start = next((i for i in range(shortest) if left[i] != right[i]), shortest)
    return any(left[start + a :] == right[start + b :] for a in (0, 1) for b in (0, 1))


def check_neighbours(folder, seed):
    """Compare the files of one family, and return how many pairs were both read."""
    draw = random.Random(seed)
    above, rows, others, wanted = (json_lines if draw.random() < 0.15 else delimited)(draw)
    path = folder / draw.choice(["t.csv", "t.txt", "t.txt", "t.tsv", "t.edges"])
    options = ReadOptions(header=draw.choice([None, None, None, bool(above)]))
    form, line_end = draw.choice(["key", "key", "text", "number"]), draw.choice(["\n", "\r\n"])
    place = draw.choice([0, draw.randrange(len(rows))])
    if options.header and not {"k"} <= set(wanted):
        above = [*above, rows[0]]
    found = {}
    for row in [rows[place], *others]:
        lines = [*above, *rows[:place], row, *rows[place + 1 :], ""]
        data = line_end.join(lines).encode(errors="surrogateescape")
        path.write_bytes(data)
        if (values := read(path, options, wanted, form)) is not None:
            found[data] = values
    pairs = list(itertools.combinations(found.items(), 2))
    for (one, left), (other, right) in pairs:
        assert differ_in_one(left, right), (seed, path.name, wanted, one, left, other, right)
    return len(pairs)


@pytest.mark.parametrize(("block", "seeds"), [(decoding.BLOCK, range(200)), (11, range(200, 240))])
@pytest.mark.slow
def test_one_row_never_changes_how_another_is_read(tmp_path, monkeypatch, block, seeds):
    monkeypatch.setattr(decoding, "BLOCK", block)
    assert sum(check_neighbours(tmp_path, seed) for seed in seeds) > 3 * len(seeds)
