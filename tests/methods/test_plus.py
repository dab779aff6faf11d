"""LDPJoinSketch+, as one call and step by step."""

import base64
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from ldp_udfs import Client, InputError, Protocol
from ldp_udfs.evaluation import datasets
from tests import reference
from tests.checks import assert_sound, frame
from tests.stored import protocol_fields

PAIR = datasets.zipf(1.3, 30_000, 2000)
LARGE = datasets.zipf(1.3, 300_000, 2000)
FEW = datasets.zipf(0.3, 30_000, 4)
FLAT = datasets.zipf(0, 30_000, 60)
FIRST = Protocol(4, 18, 256, 2, 1, "plus", sample_rate=0.1)


def runs(pair, count=200, **options):
    tables = pair.frames()
    return [
        ldp.join_size(*tables, "key", 4, method="plus", m=256, seed=s, **options)
        for s in range(count)
    ]


@pytest.mark.parametrize(
    ("threshold", "candidates"),
    [(0.00005, range(2001)), (0.001, None), (0.03, range(2001)), (0.1, None)],
)
@pytest.mark.slow
def test_no_bias_at_any_threshold(threshold, candidates):
    results = runs(PAIR, threshold=threshold, candidates=candidates)
    assert_sound(results, PAIR.exact)
    details = results[0].details
    assert details["threshold"] >= threshold
    assert details["high"]["estimate"] + details["low"]["estimate"] == results[0].unclipped


@pytest.mark.parametrize(
    ("pair", "threshold", "size"), [(FLAT, 0.5, 0), (FEW, 0.1, 4)], ids=["empty", "every key"]
)
@pytest.mark.slow
def test_no_bias_when_the_frequent_set_is_empty_or_holds_every_key(pair, threshold, size):
    results = runs(pair, threshold=threshold, candidates=range(1, 61))
    assert {result.details["frequent_items"] for result in results} == {size}
    assert_sound(results, pair.exact)


def test_a_self_join():
    table = PAIR.frames()[0]
    results = [
        ldp.join_size(table, table, "key", 4, method="plus", m=256, seed=s) for s in range(150)
    ]
    assert_sound(results, datasets.Pair("", PAIR.left, PAIR.left).exact)


def is_frequent(protocol, key):
    """The test of the votes in a protocol's file, as docs/formats.md gives it to clients."""
    frequent = protocol_fields(protocol)["frequent"]
    k, m = frequent["k"], frequent["m"]
    first = SimpleNamespace(seed=int(frequent["seed"], 16), m=m, g=2)
    votes = np.frombuffer(base64.b64decode(frequent["votes"]), np.uint8).reshape(-1, k, m)
    in_favour = [
        votes[:, j, reference.h(first, j, key)] == reference.symbol(first, j, key) + 1
        for j in range(k)
    ]
    return np.sum(in_favour, axis=0).max() > k / 2


def test_the_frequent_set_is_the_union(tmp_path):
    odd = replace(FIRST, k=17)
    tables = [frame(key=np.arange(40_000) % 2 + start, id=range(40_000)) for start in (10, 20)]
    samples = [
        ldp.sketch(t, "key", odd, row_id="id", state=tmp_path / str(i), seed=1)
        for i, t in enumerate(tables)
    ]
    listed, tested = (ldp.refine(samples, threshold=0.1, candidates=c) for c in (range(99), None))
    items = base64.b64decode(protocol_fields(listed)["frequent"]["items"])
    assert np.frombuffer(items, ">i8").tolist() == [10, 11, 20, 21]
    assert listed.seed != odd.seed
    assert [is_frequent(tested, key) for key in (10, 21, 30)] == [True, True, False]


def planned_steps(cli):
    """Writes two tables and phase 1's protocol here, and returns a function that sketches them."""
    for name, table in zip("ab", LARGE.frames(), strict=True):
        table.assign(id=range(len(table)), serial=range(len(table))).to_parquet(
            f"{name}.parquet", row_group_size=70_000
        )
    assert cli("plan", "--method", "plus", "--epsilon", 4, "--out", "1.json").code == 0

    def sketch(name, phase, *flags):
        files = [
            "--protocol",
            f"{phase}.json",
            "--state",
            f"{name}.state",
            "--out",
            f"{name}{phase}",
        ]
        return cli("sketch", f"{name}.parquet", *files, *flags)

    return sketch


@pytest.fixture
def steps(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return planned_steps(cli)


def test_two_organisations_run_the_phases_by_exchanging_files(cli, steps, engine):
    for phase in (1, 2):
        assert steps("a", phase, "--key", "key", "--engine", engine).code == 0
        assert steps("b", phase, "--key", "key").code == 0
        if phase == 1:
            assert "Threshold used" in cli("refine", "a1", "b1", "--out", "2.json").out
    result = cli("estimate", "a2", "b2", "--json").json
    assert result["estimate"] == pytest.approx(LARGE.exact, rel=0.3)  # over ten standard errors
    assert (result["method"], result["rows"]) == ("plus", [300_000] * 2)
    assert ldp.load("a1").reports + ldp.load("a2").reports == 300_000
    assert "Frequent keys" in cli("estimate", "a2", "b2", "--verbose").out
    assert "phase" in cli("estimate", "a1", "b2").err


@pytest.mark.slow
def test_ids_cut_the_same_slices_on_both_engines(cli, steps, spark):
    steps("a", 1, "--key", "key", "--row-id", "id")
    cli("refine", "a1", "--out", "2.json")
    table = spark.read.parquet(Path("a.parquet").resolve().as_uri()).repartition(3)
    second = ldp.sketch(table, "key", "2.json", state="a.state", row_id="id")
    assert ldp.load("a1").reports + second.reports == 300_000
    with pytest.raises(InputError, match="--row-id"):
        ldp.sketch(table, "key", "2.json", state="a.state")


def test_phase_2_refuses_what_could_make_a_row_report_twice(cli, steps):
    steps("a", 1, "--key", "key")
    cli("refine", "a1", "--out", "2.json")
    assert "already exists" in steps("a", 1, "--key", "key", "--out", "again").err
    assert "--state" in cli("sketch", "a.parquet", "--key=key", "--protocol=2.json", "--out=x").err
    assert "chose its rows by" in steps("a", 2, "--key", "key", "--row-id", "id").err
    for out in ("once", "twice"):
        steps("a", 2, "--key", "key", "--out", out)
    assert "same reports" in cli("merge", "once", "twice", "--out", "both").err
    pd.read_parquet("a.parquet")[::-1].to_parquet("a.parquet")
    assert "changed since phase 1" in steps("a", 2, "--key", "key").err


@pytest.mark.slow
def test_a_fleet_of_devices(tmp_path):
    values = FEW.left[:3000].tolist()
    protocol, sent = replace(FIRST, m=4), []
    with pytest.raises(InputError, match="memory"):
        Client(protocol, max_epsilon=4)
    for _ in range(2):
        fleet = [Client(protocol, max_epsilon=4, memory=tmp_path / str(i)) for i in range(3000)]
        sent.append({i: c.report(values[i]) for i, c in enumerate(fleet) if c.takes_part})
        sketch = ldp.aggregate(sent[-1].values(), protocol)
        if protocol.frequent is None:
            protocol = ldp.refine(sketch, threshold=0.1)
    assert sorted([*sent[0], *sent[1]]) == list(range(3000))
    with pytest.raises(InputError, match="other phase"):
        fleet[min(sent[0])].report(1)
    for item in ldp.frequent(sketch, range(1, 5)).items:
        assert abs(item.count - values.count(item.key)) < 7 * item.standard_error


def test_one_call_on_spark(spark):
    result = ldp.join_size(*LARGE.frames(), "key", 4, method="plus", engine="spark", seed=1)
    assert result.rows == (300_000, 300_000)
    assert result.estimate == pytest.approx(LARGE.exact, rel=0.1)
