"""Parties that exchange files: plan, sketch, merge, estimate and rank."""

import subprocess
import sys
from dataclasses import replace
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from ldp_udfs.evaluation import datasets
from tests.checks import frame

PAIR = datasets.zipf(1.3, 20_000, 1000)
LEFT, RIGHT = PAIR.frames()
PROTOCOL = Protocol(4, 256, 1, 32, 7)
DEVICES = """
import sys, ldp_udfs
protocol = ldp_udfs.load(sys.argv[1])
print("report")
for line in sys.stdin:
    print(ldp_udfs.Client(protocol, max_epsilon=4, memory={}).report(line.strip()).hex())
"""


@pytest.mark.slow
def test_spark_and_devices_that_share_only_a_protocol(cli, spark, tmp_path):
    protocol, table, reports = (tmp_path / name for name in ("p.json", "t.parquet", "r.csv"))
    plan = ["--epsilon", 4, "--rows", 20_000, 20_000, "--distinct", 10, 10, "--out", protocol]
    assert "Expected error" in cli("plan", *plan).out
    LEFT.to_parquet(table)
    values = "\n".join(map(str, PAIR.right))
    reports.write_bytes(
        subprocess.check_output([sys.executable, "-c", DEVICES, protocol], input=values.encode())
    )
    shared = ["--protocol", protocol, "--engine", "spark", "--out"]
    assert cli("sketch", table, "--key", "key", *shared, tmp_path / "a").code == 0
    assert cli("aggregate", reports, *shared, tmp_path / "b").code == 0
    apart = cli("estimate", tmp_path / "a", tmp_path / "b", "--confidence", 1 - 1e-8, "--json").json
    together = ldp.join_size(LEFT, RIGHT, "key", protocol=protocol, confidence=1 - 1e-8)
    assert apart["private"]
    assert apart["low"] <= PAIR.exact <= apart["high"]
    assert apart["high"] - apart["low"] == pytest.approx(together.high - together.low, rel=0.3)


def test_shards_merge_exactly_in_any_order():
    cells = np.random.default_rng(0).integers(0, [256, 1, 32], (3000, 3)).tolist()
    shards = [ldp.aggregate(cells[start::3], PROTOCOL) for start in range(3)]
    whole = ldp.aggregate(cells, PROTOCOL)
    for a, b, c in permutations(shards):
        merged = ldp.merge(ldp.merge(a, b), c)
        assert merged == ldp.merge(shards)
        assert np.array_equal(merged.counts, whole.counts)
        assert merged.rows == merged.reports == 3000


def test_overlaps_are_refused_and_a_copy_is_a_self_join(tmp_path):
    a, b = (ldp.sketch(table, "key", PROTOCOL, seed=1) for table in (LEFT, RIGHT))
    both = ldp.merge(a, b, out=tmp_path / "both")
    for step in (ldp.merge, ldp.estimate):
        with pytest.raises(InputError, match="same reports"):
            step(a, tmp_path / "both")
    with pytest.raises(InputError, match="same reports"):
        ldp.estimate(a, replace(a, streams=frozenset(["renamed"])))
    keys = np.concatenate([PAIR.left, PAIR.right])
    result = ldp.estimate(both, tmp_path / "both", confidence=0.9999)
    assert result.low < datasets.Pair("", keys, keys).exact < result.high < 1.25 * result.low
    assert not result.private


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"protocol": replace(PROTOCOL, seed=8)}, "protocol's seed"),
        ({"protocol": replace(PROTOCOL, fold_case=True)}, "fold_case"),
        ({"key": {"id": "key"}}, "keys"),
        ({"epsilon": 2}, "epsilon"),
    ],
)
def test_merge_names_the_field_that_differs(change, field):
    usual = {"table": LEFT, "key": "key", "protocol": PROTOCOL}
    with pytest.raises(InputError, match=f"differ in .*{field}"):
        ldp.merge(ldp.sketch(**usual), ldp.sketch(**usual | change))


def test_each_sketch_is_debiased_with_its_own_epsilon():
    left = ldp.sketch(LEFT, "key", PROTOCOL, epsilon=2, seed=1)
    result = ldp.estimate(left, ldp.sketch(RIGHT, "key", PROTOCOL, seed=1))
    assert result.spent == (2, 4)
    assert result.estimate == pytest.approx(PAIR.exact, rel=0.12)


def test_an_existing_output_is_kept_and_found_before_any_row_is_read(tmp_path):
    out = tmp_path / "s"
    first = ldp.sketch(LEFT, "key", PROTOCOL, out=out)
    with pytest.raises(InputError, match="--overwrite"):
        ldp.sketch("missing.csv", "key", PROTOCOL, out=out)
    with pytest.raises(InputError, match="Cannot write"):
        ldp.sketch("missing.csv", "key", PROTOCOL, out=out / "below")
    assert ldp.load(out) == first
    assert ldp.sketch(LEFT, "key", PROTOCOL, out=out, overwrite=True) == ldp.load(out) != first
    assert [path.name for path in tmp_path.iterdir()] == ["s"]


def test_files_on_a_file_system_that_only_spark_reaches(tmp_path, remote):
    protocol, reports, out = (remote(tmp_path / name) for name in ("p.json", "reports", "s"))
    ldp.save(PROTOCOL, protocol)
    for _ in range(2):
        ldp.perturb(LEFT, "key", protocol, out=reports, overwrite=True)
        made = ldp.aggregate(reports, protocol, out=out, overwrite=True)
    assert made == ldp.load(out) == ldp.aggregate(tmp_path / "reports", PROTOCOL)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_planned_error_is_the_error_that_follows(method):
    left, right = (frame(key=np.arange(20_000) % 200) for _ in range(2))
    planned = ldp.plan(4, rows=[20_000] * 2, distinct=[200] * 2, method=method)
    protocols = [replace(planned.protocol, seed=seed) for seed in range(100)]
    estimates = [
        ldp.join_size(left, right, "key", protocol=p, seed=p.seed).unclipped for p in protocols
    ]
    assert planned.assumed_size == 200 * 100**2
    assert 1.96 * np.std(estimates) == pytest.approx(planned.margin, rel=0.35)


def test_a_wanted_error_gives_the_epsilon_or_the_rows_that_reach_it():
    sizes = {"rows": [10**6] * 2, "distinct": [10**4] * 2}
    planned = ldp.plan(2, error=0.05, **sizes)
    assert planned.relative_error > 0.05
    assert 0.045 < ldp.plan(planned.epsilon_needed, **sizes).relative_error <= 0.05
    assert 0.045 < ldp.plan(2, **sizes | {"rows": planned.rows_needed}).relative_error <= 0.05
    assert ldp.plan(error=0.05, **sizes).protocol.epsilon == planned.epsilon_needed


@pytest.mark.parametrize("rows", [(2000, 1000), (10**7, 10**7)], ids=["more", "fewer"])
@pytest.mark.parametrize(
    "options",
    [{"method": x} for x in ("folded", "lookup", "paper", "plus")]
    + [{"k": 4096}, {"noise": "holder"}, {"noise": "holder", "method": "lookup"}],
    ids=str,
)
def test_what_a_plan_asks_for_just_reaches_the_error_under_its_own_options(rows, options):
    plan = partial(ldp.plan, distinct=(100, 100), **options)
    asked = plan(1, rows=rows, error=0.05)
    assert 0.045 < plan(1, rows=asked.rows_needed).relative_error <= 0.05
    if asked.epsilon_needed:
        assert plan(rows=rows, error=0.05).relative_error <= 0.05


@pytest.mark.parametrize("method", ["folded", "lookup"])
def test_a_plan_names_the_least_epsilon_though_its_forecast_rises_where_g_doubles(method):
    plan = partial(ldp.plan, rows=(10**6, 10**6), distinct=(1000, 1000), method=method)
    errors = {tenths / 10: plan(tenths / 10).relative_error for tenths in range(1, 81)}
    for wanted in np.linspace(errors[8], errors[5], 40)[1:].tolist():
        least = min(epsilon for epsilon, error in errors.items() if error <= wanted)
        assert plan(error=wanted).protocol.epsilon == least


def test_a_plan_asks_for_no_fewer_rows_than_keys():
    sizes = {"rows": (10**6, 3 * 10**6), "distinct": (500_000, 500_000)}
    assert ldp.plan(4, noise="holder", error=0.2, **sizes).rows_needed == (500_000, 1_500_000)


def test_planning_from_earlier_sketches():
    earlier = [ldp.sketch(table, "key", PROTOCOL, seed=1) for table in (LEFT, RIGHT)]
    planned = ldp.plan(4, like=earlier)
    assert planned.assumed_size == pytest.approx(PAIR.exact, rel=0.06)
    assert planned.protocol.seed != PROTOCOL.seed


def test_ranking_a_folder(cli, tmp_path):
    folder = tmp_path / "all"
    tables = {"like": RIGHT, "apart": RIGHT + 5000, "unique": frame(key=range(9000, 9500))}
    for name, table in tables.items():
        ldp.sketch(table, "key", PROTOCOL, out=folder / name, seed=1)
    ldp.sketch(RIGHT, "key", replace(PROTOCOL, seed=1), out=folder / "foreign")
    ldp.sketch(LEFT, "key", PROTOCOL, out=tmp_path / "own", seed=1)
    ranking = cli("estimate", tmp_path / "own", "--against", folder, "--by=cosine", "--json").json
    like, apart, unique = ranking["matches"]
    assert like["sketch"].endswith("like")
    assert like["cosine_low"] > 0.9 > 0.1 > apart["cosine_high"]
    assert unique["cosine"] is None
    assert "foreign" in ranking["warnings"][0]
    assert "unknown" in cli("estimate", tmp_path / "own", "--against", folder).out


@pytest.mark.parametrize("protocol", [PROTOCOL, Protocol(4, 18, 256, 2, 0, "paper")])
@pytest.mark.slow
def test_cosine_intervals_cover(protocol):
    other = frame(key=np.where(PAIR.right % 3 == 1, PAIR.right + 5000, PAIR.right))
    x, y = (table["key"].value_counts() for table in (LEFT, other))
    truth, found = (x * y).sum() / np.sqrt(float((x**2).sum()) * (y**2).sum()), []
    for seed in range(150):
        sides = [
            ldp.sketch(t, "key", replace(protocol, seed=seed), seed=seed) for t in (LEFT, other)
        ]
        found += ldp.rank(sides[0], sides[1:]).matches
    runs = pd.DataFrame(found)
    assert ((runs.cosine_low <= truth) & (truth <= runs.cosine_high)).mean() >= 0.92
    needed = 2 * (runs.cosine - truth).abs().quantile(0.95)
    assert (runs.cosine_high - runs.cosine_low).mean() < 1.5 * needed


@pytest.mark.parametrize(
    ("rule", "flag"),
    [
        ({"ignore_case": True}, "--ignore-case"),
        ({"match": "email"}, "--match email"),
        ({"hashed": True}, "--hashed"),
    ],
)
def test_a_plan_from_earlier_sketches_says_if_it_drops_their_rule(rule, flag):
    protocol = ldp.plan(4, rows=[1000] * 2, distinct=[1] * 2, **rule)
    like = [ldp.sketch(pd.DataFrame({"key": ["a"] * 1000}), "key", protocol) for _ in range(2)]
    (warning,) = ldp.plan(4, like=like).warnings
    assert f"made with {flag}," in warning
    assert not ldp.plan(4, like=like, **rule).warnings
