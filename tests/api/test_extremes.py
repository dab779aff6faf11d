"""Plans in place of protocols, and inputs too large to serve."""

import json
import math
import os
import tomllib
from pathlib import Path

import numpy as np
import pytest

import ldp_udfs as ldp
from ldp_udfs.core import cells, estimators
from ldp_udfs.core.errors import check_memory
from ldp_udfs.core.sketch import Kind
from ldp_udfs.evaluation import extras
from ldp_udfs.methods.frequent import Integers, check_effort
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
    check_memory(2**27 + 1)


@pytest.mark.parametrize("method", ["folded", "lookup"])
def test_running_out_of_memory_is_named(monkeypatch, method):
    for module, name in ((estimators, "multiply"), (cells, "transformed")):
        monkeypatch.setattr(module, name, lambda *_: np.empty(2**60, np.uint8))
    with pytest.raises(ldp.JobError, match="out of memory"):
        ldp.join_size(LEFT, RIGHT, "key", 4, method=method)


def test_a_hopeless_range_is_refused_and_a_long_one_announced(caplog):
    sketch = ldp.sketch(LEFT, "key", ldp.plan(4, method="paper"))
    first = ldp.Sketch(
        Kind(ldp.plan(4, method="plus").protocol, 4), sketch.counts, 200, frozenset()
    )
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
    check_effort(Integers(range(10**7)), 18)
    assert not caplog.text
    check_effort(Integers(range(10**9)), 18)
    assert "roughly 3 min" in caplog.text


def test_hints_name_the_packages_of_the_extras():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    listed = {x.split(">=")[0] for x in project["optional-dependencies"]["evaluate"]}
    assert {name for names in extras.PACKAGES.values() for name in names} == listed
    assert str(extras.missing("The audit")).endswith("pip install scipy")
