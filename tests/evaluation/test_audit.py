"""The audit on real noise. A bound passes the true ε with probability below `RISK`, and falls
under 0.9 ε with less."""

from dataclasses import replace

import numpy as np
import pytest

from ldp_udfs import Client
from ldp_udfs.core import grouped, mechanism, units
from ldp_udfs.core.epsilon import keep_threshold
from ldp_udfs.core.laplace import Laplace
from ldp_udfs.core.randomness import Noise, Stream
from ldp_udfs.core.sketch import Kind
from ldp_udfs.engines.local.table import LocalTable
from ldp_udfs.evaluation import audit, audit_holder, audit_loads
from ldp_udfs.formats import sketches
from ldp_udfs.methods.holder.releases import Budget

RISK = 1e-8
MECHANISMS = audit.mechanisms()


@pytest.mark.parametrize("name", MECHANISMS)
def test_every_mechanism_spends_its_epsilon_and_no_more(name):
    for epsilon in audit.EPSILONS:
        assert 0.9 * epsilon < audit.attack(MECHANISMS[name], epsilon, "local", RISK) <= epsilon


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "round 2"])
def test_through_the_client(name):
    assert 3.6 < audit.attack(MECHANISMS[name], 4, "client", RISK) <= 4


@pytest.mark.slow
def test_through_spark(spark):
    assert 0.9 < audit.attack(MECHANISMS["sum"], 1, "spark", RISK) <= 1


@pytest.mark.parametrize("name", ["paper", "auto", "plus", "round 1"])
@pytest.mark.slow
def test_through_the_direct_path(spark, name):
    assert 0.9 < audit.attack(MECHANISMS[name], 1, "direct", RISK) <= 1


@pytest.mark.parametrize("name", ["round 1", "round 2", "probe"])
def test_counted_rows_spend_their_epsilon_and_no_more(name):
    assert 0.9 < audit.counted_attacks("local")[f"counted, {name}"](1, RISK) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("route", "name"), [("spark", "round 1"), ("direct", "round 2")])
def test_counted_rows_through_spark(spark, route, name):
    assert 0.9 < audit.counted_attacks(route)[f"counted, {name}"](1, RISK) <= 1


def test_it_catches_a_skipped_flip(monkeypatch):
    monkeypatch.setattr(Kind, "keep_threshold", 2**32 - 1)
    assert audit.attack(MECHANISMS["paper"], 4, "local", RISK) > 5


def test_it_catches_a_blank_sent_as_a_constant(monkeypatch):
    sound = mechanism._perturb_chunk

    def leaky(encoder, rows, noise, cells):
        kind = encoder.kind
        sound(encoder, rows, noise, cells)
        cells[:] = np.where(~rows.live, cells - cells % kind.protocol.g, cells)

    monkeypatch.setattr(mechanism, "_perturb_chunk", leaky)
    assert audit.attack(MECHANISMS["filter"], 1, "local", RISK) > 5


def test_it_catches_faults_in_either_round_of_a_lookup(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Kind, "keep_threshold", 2**32 - 1)
        for name in ("round 1", "round 2, probe"):
            assert audit.attack(MECHANISMS[name], 1, "local", RISK) > 5
    # The threshold of two answers, used for three.
    monkeypatch.setattr(mechanism, "keep_threshold", lambda epsilon, _: keep_threshold(epsilon, 2))
    assert audit.attack(MECHANISMS["round 2"], 1, "local", RISK) > 1.15


class SharedStream(Stream):
    def noise(self, *partition):
        return Noise(b"one state for every task")


@pytest.mark.parametrize(
    ("engine", "route"),
    [("local", "local"), ("spark", "spark"), ("spark", "direct")],
    indirect=["engine"],
)
@pytest.mark.slow
def test_it_catches_noise_shared_between_partitions(monkeypatch, engine, route):
    assert audit.noise_is_independent(route)
    monkeypatch.setattr("ldp_udfs.core.randomness.Stream", SharedStream)
    assert not audit.noise_is_independent(route)


def test_the_command_fails_on_a_leak(cli, short_audit, monkeypatch):
    assert cli("audit", "--route", "local", "--risk", RISK).code == 0
    monkeypatch.setattr(Kind, "keep_threshold", 2**32 - 1)
    outcome = cli("audit", "--route", "local")
    assert (outcome.code, "LEAKS" in outcome.out) == (1, True)


HOLDER = audit_holder.attacks("local")


def assert_counts_get_their_share(name, attacks):
    """That is 95% of what a histogram of loads leaves."""
    left = 4 if name in ("row", "key") else 3.6
    assert 0.85 * left < attacks[f"holder, {name}"](4, RISK) <= left


@pytest.mark.slow
@pytest.mark.parametrize("name", ["row", "person", "sum", "scaled sum", "key"])
def test_holder_noise_spends_its_epsilon_and_no_more(name):
    assert_counts_get_their_share(name, HOLDER)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["spark", "direct"])
@pytest.mark.parametrize("name", ["person", "key"])
def test_holder_noise_through_spark(spark, route, name):
    assert_counts_get_their_share(name, audit_holder.attacks(route))


@pytest.mark.slow
def test_the_histogram_of_loads_and_a_person_who_is_binned_by_the_row(monkeypatch):
    attack = audit_loads.attacks("local")["holder, loads"]
    assert 0.85 < attack(1, RISK) <= 1
    monkeypatch.setattr(units, "unit_starts", lambda rows: np.arange(len(rows)))
    assert attack(1, RISK) > 2


@pytest.mark.slow
def test_it_catches_a_sum_that_is_not_scaled_to_the_cap(monkeypatch):
    scaled = units.Cap.scaled
    monkeypatch.setattr(
        units.Cap,
        "scaled",
        lambda cap, rows, noise: scaled(cap, replace(rows, persons=None), noise),
    )
    assert HOLDER["holder, scaled sum"](4, RISK) > 5
    assert HOLDER["holder, person"](4, RISK) > 5


@pytest.mark.slow
def test_a_hub_and_the_figures_beside_the_counts():
    assert 1 < HOLDER["holder, lookup"](4, RISK) <= 4
    assert HOLDER["holder, figures"](0.5, RISK) <= 0.5


@pytest.mark.slow
def test_it_catches_empty_cells_without_noise(monkeypatch):
    spend = Budget.spend

    def sparse(budget, share, reach, exact):
        noisy, law = spend(budget, share, reach, exact)
        return noisy * (np.asarray(exact) != 0), law

    monkeypatch.setattr(Budget, "spend", sparse)
    assert HOLDER["holder, row"](1, RISK) > 3


@pytest.mark.slow
def test_it_catches_noise_scaled_without_the_rows_of_a_person(monkeypatch):
    hiding = Laplace.hiding
    monkeypatch.setattr(
        Laplace, "hiding", lambda reach, epsilon: hiding(max(reach // 3, 1), epsilon)
    )
    assert HOLDER["holder, person"](1, RISK) > 2
    assert HOLDER["holder, lookup"](1, RISK) > 1


@pytest.mark.slow
def test_it_catches_a_key_that_counts_too_often(monkeypatch):
    monkeypatch.setattr("ldp_udfs.engines.local.grouping._distinct", lambda records: records)
    assert HOLDER["holder, key"](4, RISK) > 4


@pytest.mark.slow
def test_it_catches_an_exact_row_count(monkeypatch):
    reduce, head, rows = LocalTable.reduce, sketches._holder_head, []

    def counting(table, *given):
        rows.append(len(table.columns()["k0"]))
        return reduce(table, *given)

    monkeypatch.setattr(LocalTable, "reduce", counting)
    monkeypatch.setattr(sketches, "_holder_head", lambda x: head(x) | {"note": f"{rows[-1]} read"})
    assert HOLDER["holder, figures"](0.5, 1e-4) > 1


GROUPS = audit.group_attacks("local")


@pytest.mark.slow
@pytest.mark.parametrize("name", GROUPS)
def test_a_private_group_costs_its_epsilon_and_no_more(name):
    # A holder spends a tenth of ε on the histogram of totals, which has an attack of its own.
    spent = 0.9 if name.startswith("holder") else 1
    assert 0.8 < GROUPS[name](1, RISK) <= spent


@pytest.mark.slow
def test_it_catches_a_group_that_is_sent_in_the_clear_or_gets_no_noise(monkeypatch):
    ask, spend = grouped.Channel.ask, Budget.spend

    def telling(channel, groups, *rest):
        tags, answers = ask(channel, groups, *rest)
        return (groups % 2).astype(tags.dtype), answers

    def sparse(budget, share, reach, exact):
        noisy, law = spend(budget, share, reach, exact)
        return noisy * (np.asarray(exact) != 0), law

    monkeypatch.setattr(grouped.Channel, "ask", telling)
    monkeypatch.setattr(Budget, "spend", sparse)
    assert GROUPS["groups, part public"](1, RISK) > 3
    assert GROUPS["holder, groups"](1, RISK) > 3


MEASURES = audit.measure_attacks("local")


@pytest.mark.slow
def test_three_measures_spend_one_epsilon(monkeypatch):
    assert 0.9 < MEASURES["three measures"](1, RISK) <= 1
    assert 0.7 < MEASURES["holder, three measures"](1, RISK) <= 1
    # Each measure takes every row, and then all of ε.
    monkeypatch.setattr("ldp_udfs.core.scan.Summer", object)
    assert MEASURES["three measures"](1, RISK) > 2
    monkeypatch.setattr("ldp_udfs.methods.roles.share", lambda epsilon, parts: epsilon)
    assert MEASURES["holder, three measures"](1, RISK) > 2


@pytest.mark.slow
def test_three_measures_through_spark(spark):
    attacks = audit.measure_attacks("spark")
    assert 0.9 < attacks["three measures"](1, RISK) <= 1
    assert 0.7 < attacks["holder, three measures"](1, RISK) <= 1


@pytest.mark.slow
def test_a_clock_that_is_set_back_gains_nothing(monkeypatch):
    attack = audit.period_attacks("client")["periods"]
    assert 3 < attack(4, RISK) <= 4
    slot = Client._slot
    monkeypatch.setattr(Client, "_slot", lambda self, spent: slot(self, ()))
    assert attack(4, RISK) > 4.5


@pytest.mark.parametrize("name", ["round 1", "round 2"])
def test_a_binomial_that_keeps_too_many_is_caught(monkeypatch, name):
    real = mechanism.binomial
    monkeypatch.setattr(
        mechanism, "binomial", lambda counts, cuts, noise: real(counts, cuts + cuts // 4, noise)
    )
    assert audit.counted_attacks("local")[f"counted, {name}"](1, RISK) > 1.05
