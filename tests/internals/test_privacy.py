"""Tests of privacy that watch or drive the internals, since no public call shows enough."""

from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import stats

import ldp_udfs as ldp
from ldp_udfs import Protocol
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.frequent_set import FrequentSet
from ldp_udfs.core.holder import epsilon_of
from ldp_udfs.core.mechanism import Encoder, perturb
from ldp_udfs.core.projection import Projection
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.summing import Summer
from ldp_udfs.formats import batches
from ldp_udfs.inputs.dataset import Origins
from ldp_udfs.inputs.foreign import ArrowDataset
from ldp_udfs.methods.holder.releases import Budget
from ldp_udfs.methods.lookup.method import Lookup
from ldp_udfs.methods.registry import METHODS
from ldp_udfs.methods.roles import Role
from tests import reference
from tests.api.test_groups import LISTED, PERSONS, STAR, ask
from tests.checks import (
    assert_follows,
    assert_within_epsilon,
    frame,
)
from tests.methods.test_holder import QUESTIONS, TABLES
from tests.methods.test_plus import planned_steps
from tests.reference import responded


def test_only_the_hub_s_own_public_column_parts_the_rows(monkeypatch):
    from ldp_udfs.methods.lookup.groups import GroupedHub

    made, parts = GroupedHub.of, []
    monkeypatch.setattr(GroupedHub, "of", lambda *x: parts.append(x[1].parts) or made(*x))
    ask("y, g, kind", "COUNT(*)", STAR, public="y", **LISTED)
    ask("kind", "COUNT(*)", STAR, public="kind")
    ask("y", "COUNT(*)", STAR, public="y", **PERSONS)
    ask("y, g", "COUNT(*)", STAR, public="y", groups=frame(y=[0, 1], g=["a", "b"]))
    assert parts == [3, 1, 1, 1]


@pytest.mark.parametrize("key", [1, 2, None], ids=["matches", "is missing", "is NULL"])
def test_every_row_reports_whether_or_not_it_matches(key, monkeypatch):
    """Fails by chance less than once in 10^8."""
    seen, read = [], Lookup.read
    monkeypatch.setattr(Lookup, "read", lambda *x: seen.extend(x[1]) or read(*x))
    private = frame(key=np.full(200_000, key, float))
    assert (
        ldp.join_size(private, frame(key=[1]), "key", 1, public_tables="right").rows[0] == 200_000
    )
    assert seen[0].counts[0, 0, :2].sum() == 200_000
    assert_follows(seen[0].counts[0, 0, :2], responded([key != 1, key == 1], 1))


@pytest.mark.parametrize("noise", ["rows", "holder"])
def test_the_files_size_does_not_show_in_the_result(spark, tmp_path, monkeypatch, noise):
    table = frame(k=np.arange(600) % 3)
    table.to_parquet(path := tmp_path / "t.parquet")
    shown = []
    for limit in (2**30, 1):
        monkeypatch.setattr("ldp_udfs.api.engines._SPARK_FROM_BYTES", limit)
        found = ldp.join_size(path, table, "k", 1, noise=noise)
        shown.append((found.engine, found.routes, "park" in repr(found.to_dict())))
    assert shown == [("auto", (), False)] * 2


def test_report_files_do_not_show_a_table_s_partitions(tmp_path, monkeypatch, engine):
    monkeypatch.setattr(batches, "REPORTS_PER_FILE", 4000)
    layouts = []
    for name, sizes in (("even", [2500] * 4), ("uneven", [9000, 1000])):
        table = frame(x=np.repeat(np.arange(len(sizes)), sizes), filler=0)
        table.to_parquet(tmp_path / name, partition_cols=["x"])
        out = tmp_path / f"{name}-reports"
        ldp.perturb(tmp_path / name, "x", Protocol(8, 16, 1, 64, 7), out=out, engine=engine)
        files = sorted(out.iterdir())
        layouts.append([(pq.read_metadata(file).num_rows, file.stat().st_size) for file in files])
        # At ε = 8 a cell nearly names the key, so any order by key would show in this table.
        rows = pd.concat(map(pd.read_parquet, files), ignore_index=True)
        cells = rows.j * 64 + rows.y
        common = cells[cells.map(cells.value_counts()) > 40]
        assert stats.chi2_contingency(pd.crosstab(common.index // 1000, common.values))[1] > 1e-9
    assert layouts[0] == layouts[1]


@pytest.mark.parametrize(
    ("asked", "options"), [QUESTIONS[i] for i in (0, 3, 4, 5, 6, 11, 12, 16, 17, 19)]
)
def test_each_release_covers_what_one_unit_moves(asked, options, monkeypatch):
    """Neighbours get the very same noise, so the exact figures behind each release compare."""
    spend, seen = Budget.spend, []

    def watched(budget, share, reach, exact):
        if budget.role.name != name:
            return spend(budget, share, reach, exact)
        released = spend(budget, share, reach, exact)
        spent = share * epsilon_of(budget.kind) / Fraction(budget.role.epsilon)
        seen.append((spent, reach, np.array(exact, object), released))
        # What the first run released decides what both do next.
        return seen[len(seen) - 1 - len(first)][3] if first else released

    monkeypatch.setattr(Budget, "spend", watched)
    # Rounding at random would move the other rows too, though not their distribution.
    add, coins = Summer.add, SimpleNamespace(words=lambda count: np.full(count, 2**32 - 1))
    monkeypatch.setattr(Summer, "add", lambda *given: add(*given[:2], coins, given[3]))
    monkeypatch.setattr(Role, "_labels", lambda role: (role.position,))
    for name in [x for x in "abc" if f" {x} " in asked]:
        rows = 9 if "user" in options or "DISTINCT" in asked else 1
        unit = TABLES[name][:1].assign(v=1e9, who=-1, k=399 if rows > 1 else 7, x=3)[
            TABLES[name].columns
        ]
        first = []
        for tables in (TABLES, TABLES | {name: pd.concat([TABLES[name], *[unit] * rows])}):
            ldp.sql(f"SELECT {asked}", tables, 0.3, noise="holder", seed=1, **options)
            first = first or list(seen)
        assert sum(share for share, *_ in first) == Fraction(1)
        for (_, reach, one, _), (*_, other, _) in zip(first, seen[len(first) :], strict=True):
            assert np.abs(one - other).sum() <= reach
        seen.clear()


@pytest.mark.parametrize("protocol", [Protocol(1, 2, 4, 2, 3, "paper"), Protocol(1, 3, 1, 8, 3)])
def test_a_row_with_two_keys_sends_one_private_report(protocol):
    kind, rows = Kind(protocol, 1, ("b", "a")), Rows.of([np.full(10**6, 5), np.full(10**6, 6)])
    counts = np.bincount(perturb(Encoder(kind), rows, Noise()))
    assert_follows(counts, reference.chances(protocol, {"a": 5, "b": 6}))


def fap_chances(protocol, key):
    """Algorithm 4, with mode L in the first k rows and mode H in the rest."""
    target = reference.chances(protocol, {"key": key})
    flip = 1 / (np.exp(protocol.epsilon) + 1)
    plus_one = np.where(reference.hadamard(protocol.m) > 0, 1 - flip, flip).mean(axis=0)
    other = np.tile(np.stack([plus_one, 1 - plus_one], 1), (protocol.k, 1, 1)) / target[..., 0].size
    return np.concatenate([other, target] if key == 1 else [target, other]) / 2


@pytest.mark.parametrize("epsilon", [0.5, 4])
def test_targets_and_non_targets_pass_the_privacy_test(epsilon):
    frequent = FrequentSet("0" * 64, "key", 0, 3, 4, (0.1,), items=(1).to_bytes(8, "big"))
    protocol = Protocol(epsilon, 3, 4, 2, 5, "plus", sample_rate=0.1, frequent=frequent)

    def sample(protocol, key):
        kind = Kind(protocol, protocol.epsilon)
        return np.bincount(
            perturb(
                METHODS[kind.protocol.method].encoder(kind),
                Rows.of([np.full(1_000_000, key)]),
                Noise(),
            )
        )

    samples = [sample(protocol, key) for key in (1, 2, BLANK)]
    for counts, key in zip(samples, (1, 2), strict=False):
        assert_follows(counts, fap_chances(protocol, key))
    assert_within_epsilon(samples, epsilon)
    leaky = replace(protocol, epsilon=1.3 * epsilon)
    with pytest.raises(AssertionError, match="ratio"):
        assert_within_epsilon([sample(leaky, key) for key in (1, 2)], epsilon)


@pytest.mark.parametrize("flags", [[], ["--row-id", "id"]])
def test_each_row_is_in_exactly_one_group_across_commands(cli, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    steps, seen = planned_steps(cli), []

    def spy(encoder, rows, noise):
        seen.extend(rows.keys[0].tolist())
        return perturb(encoder, rows, noise)

    monkeypatch.setattr("ldp_udfs.core.mechanism.perturb", spy)
    steps("a", 1, "--key", "serial", *flags)
    cli("refine", "a1", "--out", "2.json")
    steps("a", 2, "--key", "serial", *flags)
    assert sorted(seen) == list(range(300_000))
    groups = [ldp.load("a1").reports, *ldp.load("a2").counts.reshape(2, -1).sum(axis=1)]
    assert sum(groups) == 300_000
    assert groups == pytest.approx(
        [30_000, 135_000, 135_000], abs=2000
    )  # seven standard deviations


@pytest.mark.parametrize("method", ["auto", "folded"])
def test_no_row_reports_twice_if_a_library_loads_them_in_another_order(monkeypatch, method):
    """Each role asks for other columns, as of a Delta table that plays two."""
    table = pa.table({"a": np.arange(4000), "b": np.arange(4000) + 10**6, "v": np.ones(4000)})
    order, seen, project = np.random.default_rng(0), [], Projection.__call__

    def shuffled(columns):
        return table.select(columns).take(order.permutation(len(table)))

    def spy(projection, rows):
        seen.extend(rows.keys[0].tolist())
        return project(projection, rows)

    dataset = ArrowDataset("t", table.schema, shuffled, Origins(frozenset("t")))
    monkeypatch.setattr("ldp_udfs.inputs.foreign.open_stream", lambda *_: dataset)
    monkeypatch.setattr(Projection, "__call__", spy)
    query = "SELECT SUM(x.v) FROM t x JOIN t y ON x.a = y.b"
    ldp.sql(query, {"t": table}, 4, bounds=(0, 1), method=method, engine="local")
    assert sorted(key for key in seen if key < 10**6) == list(range(4000))
