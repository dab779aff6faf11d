"""Intervals where the spread of the hash rows says little: few rows, and a self-join's blanks."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import ldp_udfs as ldp
from tests.checks import assert_sound, coverage, frame

MANY = np.zeros(2000, np.int64)


def side(keys, names=("key",), **options):
    """Sketches a table whose one column serves every key. Cases that share it share the work."""
    table = frame(key=np.asarray(keys, np.int64), v=2)

    @cache
    def sketched(protocol, seed):
        return ldp.sketch(table, dict.fromkeys(names, "key"), protocol, seed=seed, **options)

    return sketched


AUTO, PAPER = ldp.Protocol(4, 16, 1, 64, 0), ldp.Protocol(4, 18, 16, 2, 0, "paper")
LARGE = side(MANY)
CHAIN = [side(MANY[:20], names) for names in (["a"], ["a", "b"], ["b"])]
FEW = {
    "one row": (AUTO, [LARGE, side([0])], 2000),
    "one row of three matches": (AUTO, [LARGE, side(range(3))], 2000),
    "one row of twenty matches": (AUTO, [LARGE, side(range(20))], 2000),
    "the median of empty rows": (PAPER, [LARGE, side([0] * 3)], 6000),
    "small values": (AUTO, [LARGE, side([0] * 3, sum="v", bounds=(0, 10))], 12000),
    "three tables": (replace(AUTO, g=32), CHAIN, 8000),
}


@pytest.mark.parametrize("case", FEW)
def test_few_rows_are_covered(case):
    shape, sides, truth = FEW[case]
    intervals = []
    for seed in range(300):
        protocol = replace(shape, seed=seed)
        sketches = [sketched(protocol, 3 * seed + i) for i, sketched in enumerate(sides)]
        intervals.append(ldp.estimate(sketches))
    assert coverage(intervals, truth) >= 0.92


@pytest.mark.slow
def test_a_few_persons_are_covered_when_the_pilot_takes_some():
    many, few = frame(key=MANY), frame(key=[0, 1, 2], who=[1, 2, 3])
    options = {"user": "right.who", "max_rows_per_user": 4}
    results = [ldp.join_size(many, few, "key", 6, seed=seed, **options) for seed in range(100)]
    assert coverage(results, 2000) >= 0.92


@pytest.mark.parametrize(
    ("options", "least", "most"),
    [
        ({}, 0, 80_000),
        ({"method": "paper"}, 0, 80_000),
        ({"sum": "left.v", "bounds": (-3, 2)}, -240_000, 160_000),
        ({"user": "right.who", "max_rows_per_user": 2}, 0, 80_000),
    ],
)
def test_no_figure_is_above_the_cross_product(options, least, most):
    left, right = frame(key=MANY, v=2), frame(key=MANY[:40], who=np.arange(40) // 2)
    results = [ldp.join_size(left, right, "key", 2, seed=seed, **options) for seed in range(12)]
    assert all(least <= x.low <= x.estimate <= x.high <= most for x in results)
    assert max(x.high for x in results) == most


def test_the_parts_of_an_average_are_clipped():
    left, right = frame(key=MANY, v=2), frame(key=MANY[:40])
    parts = ldp.join_size(left, right, "key", 1, avg="left.v", bounds=(0, 2), seed=1).details
    assert (parts["count"]["high"], parts["sum"]["high"]) == (80_000, 160_000)


def mostly_blank():
    return frame(key=np.where(np.arange(20_000) % 50, np.nan, np.arange(20_000) // 2000)), 16_000


def test_a_self_join_does_not_count_its_blanks():
    table, truth = mostly_blank()
    results = [ldp.join_size(table, table, "key", 8, seed=seed) for seed in range(60)]
    assert_sound(results, truth)
    assert {result.rows for result in results} == {(20_000, 20_000)}
    assert not any("themselves" in str(result.to_dict()) for result in results)


def test_a_self_join_that_cannot_count_its_blanks_says_so():
    table, truth = mostly_blank()
    protocol = ldp.Protocol(10, 16, 1, 4096, 0)
    result = ldp.join_size(table, table, "key", protocol=protocol, seed=0)
    assert result.low <= truth <= result.high
    assert any("up to 20,000 too high" in warning for warning in result.warnings)
    # Where they cannot matter, it is a statement and no warning.
    sketch = ldp.sketch(frame(key=np.r_[MANY, np.nan]), "key", protocol, seed=0)
    result = ldp.estimate(sketch, sketch)
    assert [x for x in result.warnings if not x.startswith("Not private")] == []
    assert any("up to 2,001 too high" in statement for statement in result.privacy)


def test_a_self_join_of_unique_keys_is_sharp_on_both_engines(tmp_path, engine):
    path = tmp_path / "table.parquet"
    frame(key=np.arange(20_000), v=np.arange(20_000) % 2).to_parquet(path)
    query = "SELECT COUNT(*) FROM t a JOIN t b USING (key) WHERE a.v = 1 AND b.v = 1"
    result = ldp.sql(query, {"t": path}, 18, seed=0, engine=engine)
    assert 6000 < result.low < result.high < 14_000
