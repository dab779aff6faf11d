"""Plans in place of protocols, and inputs too large to serve."""

import json
import math
import os

import pytest

import ldp_udfs as ldp
from tests.checks import frame

LEFT, RIGHT = frame(key=[1] * 200, v=1.0), frame(key=[1] * 200)


def unspent(step, done):
    pytest.fail(f"rows reported in {step}")


def test_a_plan_stands_for_its_protocol(tmp_path):
    plan = ldp.plan(4, rows=(200, 200), distinct=(1, 1))
    ldp.save(plan, tmp_path / "p.json")
    ldp.perturb(LEFT, "key", plan, out=tmp_path / "reports")
    used = [
        ldp.load(tmp_path / "p.json"),
        ldp.Client(plan, max_epsilon=4, memory={}).protocol,
        ldp.sketch(LEFT, "key", plan).kind.protocol,
        ldp.aggregate(tmp_path / "reports", plan).kind.protocol,
        ldp.join_size(LEFT, RIGHT, "key", protocol=plan).protocol,
    ]
    assert set(used) == {plan.protocol}
    assert ldp.inspect(plan) == ldp.inspect(plan.protocol)


@pytest.mark.parametrize("bounds", [(0, 1e300), (-1e101, 0), (0, 1e-200)])
def test_absurd_bounds_spend_nothing(bounds):
    with pytest.raises(ldp.InputError, match="Bounds must lie within"):
        ldp.join_size(LEFT, RIGHT, "key", 4, sum="v", bounds=bounds, progress=unspent)


def test_the_widest_bounds_give_numbers():
    result = ldp.join_size(LEFT, RIGHT, "key", 0.1, sum="v", bounds=(-1e100, 1e100), seed=0)
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("values", "exact"), [([math.inf, 1, 1], "Infinity"), ([math.inf, 1, -math.inf], "NaN")]
)
def test_an_exact_sum_keeps_its_infinities(cli, tmp_path, engine, values, exact):
    frame(key=[1, 1, 1, 2], v=[*values, -math.inf]).to_parquet(tmp_path / "a.parquet")
    RIGHT.to_parquet(tmp_path / "b.parquet")
    outcome = cli(
        *("join", tmp_path / "a.parquet", tmp_path / "b.parquet", "--on", "key", "--epsilon", 4),
        *("--sum", "v", "--bounds", "v=0:2", "--exact", "--method", "paper", "--engine", engine),
        *("--out", tmp_path / "result.json"),
    )
    assert ["Exact", str(float(exact))] in [line.split() for line in outcome.out.splitlines()]
    assert json.loads((tmp_path / "result.json").read_text())["exact"] == exact


def test_a_sketch_too_large_for_memory_spends_nothing(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**16, "SC_PAGE_SIZE": 4096}.get)
    with pytest.raises(ldp.InputError, match="GB of memory"):
        ldp.join_size(LEFT, RIGHT, "key", 4, k=10**7, progress=unspent)
    with pytest.raises(ldp.InputError, match="GB of memory"):
        ldp.sketch(LEFT, "key", ldp.Protocol(4, 10**7, 1, 2, 0), progress=unspent)


def start_with_candidates(keys):
    """Interrupts a run at its first step, so that no candidate is tried."""

    def interrupt(step, done):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ldp.join_size(LEFT, RIGHT, "key", 4, method="plus", candidates=keys, progress=interrupt)


def test_a_hopeless_range_is_refused_and_a_long_one_announced(caplog):
    sketch = ldp.sketch(LEFT, "key", ldp.plan(4, method="paper"))
    first = ldp.aggregate([(0, 0, 0)], ldp.plan(4, method="plus"), keys="key")
    keys = range(10**12)
    for attempt in (
        lambda: ldp.frequent(sketch, keys),
        lambda: ldp.refine(first, candidates=keys),
        lambda: ldp.join_size(
            LEFT, RIGHT, "key", 4, method="plus", candidates=keys, progress=unspent
        ),
    ):
        with pytest.raises(ldp.InputError, match=r"roughly \d+ hours"):
            attempt()
    start_with_candidates(range(10**7))
    assert not caplog.text
    start_with_candidates(range(10**9))
    assert "roughly 3 min" in caplog.text
