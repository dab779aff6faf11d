"""`perturb` and `aggregate`."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from tests.checks import frame

PROTOCOL = Protocol(8, 16, 1, 64, 7)
ROWS = 2 * 2**21 + 2000  # A file holds 2^21 reports, so these fill three.
TRIPLES = pd.DataFrame(
    np.random.default_rng(0).integers(0, [16, 1, 64], (1000, 3)), columns=[*"jly"]
)
COUNTS = np.bincount(TRIPLES.j * 64 + TRIPLES.y, minlength=1024).reshape(16, 1, 64)


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("batch") / "r"
    ldp.perturb(frame(x=np.arange(ROWS) % 5), {"id": "x"}, PROTOCOL, out=folder, seed=1)
    yield folder
    shutil.rmtree(folder)


@pytest.fixture
def reports(batch, tmp_path):
    """A copy of the batch, which a test may damage."""
    yield shutil.copytree(batch, tmp_path / "r")
    shutil.rmtree(tmp_path / "r")


def test_the_stamp_is_carried_on(reports, engine):
    sketch = ldp.aggregate(reports, PROTOCOL, engine=engine)
    assert (sketch.kind.keys, sketch.rows, sketch.private) == (("id",), ROWS, False)
    rows = pd.read_parquet(reports)
    assert list(rows) == ["j", "l", "y"]
    assert np.array_equal(sketch.counts.ravel(), np.bincount(rows.j * 64 + rows.y, minlength=1024))


def test_the_stamp_is_checked(reports):
    with pytest.raises(InputError, match="made under protocol"):
        ldp.aggregate(reports, replace(PROTOCOL, seed=8))
    with pytest.raises(InputError, match="made for the keys id"):
        ldp.aggregate(reports, PROTOCOL, keys="key")
    first = next(reports.iterdir())
    with pytest.raises(InputError, match="only 1 of the 3 files"):
        ldp.aggregate(first, PROTOCOL)
    shutil.copy(first, reports / "copy.parquet")
    with pytest.raises(InputError, match="same reports"):
        ldp.aggregate(reports, PROTOCOL)


def test_a_flipped_bit_or_a_cut_is_caught(reports, engine):
    file = next(reports.iterdir())
    data = bytearray(file.read_bytes())
    column = pq.read_table(file)["y"].to_numpy()[:50].astype("<i4").tobytes()
    data[data.index(column)] ^= 1
    file.write_bytes(data)
    with pytest.raises(InputError, match="checksum"):
        ldp.aggregate(reports, PROTOCOL, engine=engine)
    file.write_bytes(data[:-100])
    with pytest.raises(InputError, match=file.name):
        ldp.aggregate(reports, PROTOCOL, engine=engine)


def test_overwrite_never_deletes_other_data(reports):
    (reports / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="other data"):
        ldp.perturb(frame(x=[1]), "x", PROTOCOL, out=reports, overwrite=True)
    assert (reports / "notes.txt").exists()


def test_an_empty_table_gives_an_empty_batch(tmp_path, engine):
    ldp.perturb(frame(x=[]), "x", PROTOCOL, out=tmp_path / "r")
    assert ldp.aggregate(tmp_path / "r", PROTOCOL, engine=engine).rows == 0


BAD = {
    "csv": "16,0,0\n1,0,-1\n1,0\n1,0,2,3\nx,0,1\n1,,1\n1.5,0,1\n",
    "jsonl": '{"j":16,"l":0,"y":0}\n{"j":1,"l":0,"y":-1}\n{"j":1,"l":0}\n{"j":1,\nnonsense\n'
    '{"j":"x","l":0,"y":1}\n{"j":1.5,"l":0,"y":1}\n',
}


@pytest.mark.parametrize("kind", BAD)
def test_invalid_reports_are_counted_and_left_out(tmp_path, engine, caplog, kind):
    good = (
        TRIPLES.to_csv(index=False)
        if kind == "csv"
        else TRIPLES.to_json(orient="records", lines=True)
    )
    (path := tmp_path / f"r.{kind}").write_text(good + BAD[kind])
    sketch = ldp.aggregate(path, PROTOCOL, engine=engine)
    assert np.array_equal(sketch.counts, COUNTS)
    assert "7 of 1,007 reports" in caplog.text
    path.write_text(good + BAD[kind] * 2)
    with pytest.raises(InputError, match="protocol is probably wrong"):
        ldp.aggregate(path, PROTOCOL, engine=engine)


@pytest.mark.parametrize("form", [bytes, lambda report: report.hex()])
def test_a_column_of_report_bytes(tmp_path, engine, form):
    reports = [ldp.Client(PROTOCOL, max_epsilon=8, memory={}).report(key) for key in range(300)]
    stray = ldp.Client(replace(PROTOCOL, seed=1), max_epsilon=8, memory={}).report(1)
    column = [*map(form, reports), form(stray), form(stray)[:-2], None]
    frame(report=column, device=0).to_parquet(tmp_path / "r.parquet")
    found = ldp.aggregate(tmp_path / "r.parquet", PROTOCOL, engine=engine)
    assert np.array_equal(found.counts, ldp.aggregate(reports, PROTOCOL).counts)


def test_a_collector_s_file_cannot_be_added_twice(tmp_path):
    TRIPLES[:60].to_csv(tmp_path / "monday.csv", index=False, header=False)
    TRIPLES.to_csv(tmp_path / "week.csv", index=False, header=False)
    with pytest.raises(InputError, match="same reports"):
        ldp.merge([ldp.aggregate(path, PROTOCOL) for path in tmp_path.iterdir()])
    with pytest.raises(InputError, match="same reports"):
        ldp.estimate([ldp.aggregate(TRIPLES.values[:n].tolist(), PROTOCOL) for n in (600, 1000)])


def test_a_table_of_raw_keys_is_not_taken_for_reports(tmp_path):
    frame(name=["a"]).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match="ldpjoin sketch"):
        ldp.aggregate(tmp_path / "t.parquet", PROTOCOL)


def stored(rows, path):
    if path.suffix == ".parquet":
        rows.to_parquet(path)
    elif path.suffix == ".jsonl":
        rows.to_json(path, orient="records", lines=True)
    else:
        rows.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("name", ["r.csv.gz", "r.parquet", "r.jsonl"])
def test_reports_are_known_again_in_any_format(tmp_path, name):
    start = ldp.aggregate(stored(TRIPLES[:500], tmp_path / name), PROTOCOL)
    longer = stored(TRIPLES.assign(device=1)[["device", *"ylj"]], tmp_path / "week.parquet")
    for other in (longer, TRIPLES.values.tolist()):
        with pytest.raises(InputError, match="same reports"):
            ldp.merge(start, ldp.aggregate(other, PROTOCOL))


def test_other_reports_that_start_alike_are_not_taken_for_the_same(tmp_path):
    generator, days = np.random.default_rng(1), []
    for name in ("a.parquet", "b.parquet"):
        rows = pd.DataFrame(generator.integers(0, [2, 1, 4], (2000, 3)), columns=[*"jly"])
        days.append(ldp.aggregate(stored(rows.sort_values([*"jy"]), tmp_path / name), PROTOCOL))
    assert ldp.merge(days).reports == 4000


def test_a_rewritten_batch_is_not_added_to_its_original(reports, tmp_path):
    first = sorted(reports.iterdir())[0]
    copy = stored(pd.read_parquet(first)[:3999], tmp_path / "copy.csv")
    with pytest.raises(InputError, match="same reports"):
        ldp.merge(ldp.aggregate(reports, PROTOCOL), ldp.aggregate(copy, PROTOCOL, keys="id"))


@pytest.mark.parametrize("name", ["r.parquet", "r.csv", "r.jsonl"])
@pytest.mark.parametrize(
    "options",
    [{"user": "u", "max_rows_per_user": 5}, {"sum": "u", "bounds": (0, 99)}, {"epsilon": 1}],
)
def test_rewritten_reports_keep_their_kind(tmp_path, name, options):
    table = frame(x=np.arange(500) % 5, u=np.arange(500) // 5)
    ldp.perturb(table, "x", PROTOCOL, out=tmp_path / "r", seed=1, **options)
    original, rows = ldp.aggregate(tmp_path / "r", PROTOCOL), pd.read_parquet(tmp_path / "r")
    found = ldp.aggregate(stored(rows, tmp_path / name), PROTOCOL)
    assert replace(found, streams=original.streams) == original
    with pytest.raises(InputError, match="each kind of report separately"):
        ldp.aggregate(stored(pd.concat([rows, TRIPLES]), tmp_path / name), PROTOCOL)


def test_bare_reports_are_counted_with_a_warning(tmp_path, caplog):
    path = stored(TRIPLES, tmp_path / "r.csv")
    ldp.aggregate(path, PROTOCOL, keys="key")
    assert not caplog.text
    ldp.aggregate(path, PROTOCOL)
    assert "does not say what its reports are" in caplog.text


@pytest.mark.parametrize("rows", [TRIPLES.sort_values([*"jy"]), TRIPLES[:20]])
def test_a_copy_of_sorted_or_few_reports_is_caught(tmp_path, rows):
    for name in ("r.csv", "r (1).csv"):
        stored(rows, tmp_path / name)
    with pytest.raises(InputError, match="same reports"):
        ldp.aggregate(tmp_path, PROTOCOL)
