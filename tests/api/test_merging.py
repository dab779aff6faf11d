"""`merge` adds only sketches that hold different rows, persons or keys."""

import os

import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError
from tests.checks import frame

ROWS = ldp.Protocol(4, 16, 1, 16, 1)
HOLDER = ldp.Protocol(4, 1, 1, 1, 1, noise="holder")
TABLE = frame(k=[1, 2] * 50, who=range(100), day=[1] * 50 + [2] * 50)
PERSON = {"user": "who", "max_rows_per_user": 1}


@pytest.fixture
def path(tmp_path):
    TABLE.to_parquet(tmp_path / "table.parquet")
    return tmp_path / "table.parquet"


def source_of(sketch):
    (source,) = sketch.sources
    return source


@pytest.mark.parametrize(
    ("protocol", "unit"), [(ROWS, PERSON), (HOLDER, PERSON), (HOLDER, {"distinct": True})]
)
def test_sketches_of_persons_or_keys_merge_only_if_said_to_be_disjoint(protocol, unit):
    days = [ldp.sketch(day, "k", protocol, **unit) for day in (TABLE[:50], TABLE[50:])]
    with pytest.raises(InputError, match="--disjoint"):
        ldp.merge(days)
    assert ldp.merge(days, disjoint=True).counts.sum() == sum(day.counts.sum() for day in days)


def test_batches_of_persons_are_summed_only_if_said_to_be_disjoint(tmp_path):
    for name, day in (("a", TABLE[:50]), ("b", TABLE[50:])):
        ldp.perturb(day, "k", ROWS, out=tmp_path / "days" / name, **PERSON)
    with pytest.raises(InputError, match="--disjoint"):
        ldp.aggregate(tmp_path / "days" / "*", ROWS)
    assert ldp.aggregate(tmp_path / "days" / "*", ROWS, disjoint=True).rows == 100


@pytest.mark.parametrize("protocol", [ROWS, HOLDER])
def test_one_file_is_never_merged_with_itself(protocol, path, tmp_path, engine):
    (link := tmp_path / "link.parquet").symlink_to(path)
    ldp.sketch(path, "k", protocol, out=tmp_path / "first", engine=engine)
    again = ldp.sketch(link, "k", protocol)
    with pytest.raises(InputError, match="same unchanged files"):
        ldp.merge(tmp_path / "first", again, disjoint=True)
    both = ldp.merge(again, ldp.sketch(TABLE, "k", protocol))
    with pytest.raises(InputError, match="same unchanged files"):
        ldp.merge(both, tmp_path / "first")


def test_reports_are_not_merged_with_a_sketch_of_their_file(path, tmp_path):
    ldp.perturb(path, "k", ROWS, out=tmp_path / "reports")
    with pytest.raises(InputError, match="same unchanged files"):
        ldp.merge(ldp.aggregate(tmp_path / "reports", ROWS), ldp.sketch(path, "k", ROWS))


def test_other_filters_and_a_rewritten_file_are_other_rows(path):
    days = [ldp.sketch(path, "k", ROWS, where=f"day = {day}", public="day") for day in (1, 2)]
    TABLE[:30].to_parquet(path)
    later = ldp.sketch(path, "k", ROWS, where="day = 1", public="day")
    assert ldp.merge(*days, later).rows == 130


def test_a_source_s_id_follows_from_the_secret_and_not_from_the_rows(path, monkeypatch):
    first, times = source_of(ldp.sketch(path, "k", HOLDER)), path.stat()
    TABLE[:3].to_parquet(path)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert source_of(ldp.sketch(path, "k", HOLDER)) == first
    assert source_of(ldp.sketch(path, "k", ldp.plan(4, noise="holder"))) != first
    monkeypatch.setenv("LDPJOIN_SECRET", "another holder's secret, which is as long")
    assert source_of(ldp.sketch(path, "k", HOLDER)) != first


def test_the_secret_is_made_once_for_its_owner_alone(path, tmp_path, monkeypatch):
    monkeypatch.delenv("LDPJOIN_SECRET")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert len({source_of(ldp.sketch(path, "k", ROWS)) for _ in range(2)}) == 1
    secret = tmp_path / ".config/ldpjoin/secret"
    assert secret.stat().st_mode & 0o077 == 0
    secret.write_text("")
    with pytest.raises(InputError, match="Set LDPJOIN_SECRET"):
        ldp.sketch(path, "k", ROWS)


def test_two_sketches_of_one_file_state_what_they_spent_together(path):
    assert ldp.estimate([ldp.sketch(path, "k", ROWS) for _ in range(2)]).epsilon == 8


def test_a_dataframe_is_known_by_its_files_and_its_filter(spark, path):
    def made(day):
        rows = spark.read.parquet(str(path)).where(f"day = {day}").repartition(2)
        return ldp.sketch(rows, "k", ROWS)

    first = made(1)
    assert ldp.merge(first, made(2)).rows == 100
    with pytest.raises(InputError, match="same unchanged files"):
        ldp.merge(first, made(1))
