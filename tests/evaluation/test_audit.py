"""The audit on real noise. A bound passes the true ε with probability below `RISK`, and falls
under 0.9 ε with less."""

import numpy as np
import pytest

from ldp_udfs.core import mechanism
from ldp_udfs.core.keys import BLANK
from ldp_udfs.core.protocol import keep_threshold
from ldp_udfs.core.randomness import Noise, Stream
from ldp_udfs.core.sketch import Kind
from ldp_udfs.evaluation import audit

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


def test_through_spark(spark):
    assert 0.9 < audit.attack(MECHANISMS["sum"], 1, "spark", RISK) <= 1


@pytest.mark.parametrize("name", ["paper", "auto", "plus", "round 1", "round 2"])
@pytest.mark.slow
def test_through_the_direct_path(spark, name):
    assert 0.9 < audit.attack(MECHANISMS[name], 1, "direct", RISK) <= 1


def test_it_catches_a_skipped_flip(monkeypatch):
    monkeypatch.setattr(Kind, "keep_threshold", 2**32 - 1)
    assert audit.attack(MECHANISMS["paper"], 4, "local", RISK) > 5


def test_it_catches_a_blank_sent_as_a_constant(monkeypatch):
    sound = mechanism._perturb_chunk

    def leaky(encoder, block, noise, cells):
        kind = encoder.kind
        sound(encoder, block, noise, cells)
        cells[:] = np.where(block.keys[0] == BLANK, cells - cells % kind.protocol.g, cells)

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
def test_it_catches_noise_shared_between_partitions(monkeypatch, engine, route):
    assert audit.noise_is_independent(route)
    monkeypatch.setattr("ldp_udfs.core.randomness.Stream", SharedStream)
    assert not audit.noise_is_independent(route)


def test_the_command_fails_on_a_leak(cli, monkeypatch):
    monkeypatch.setattr(audit, "mechanisms", lambda: {"auto": MECHANISMS["auto"]})
    assert cli("audit", "--route", "local", "--risk", RISK).code == 0
    monkeypatch.setattr(Kind, "keep_threshold", 2**32 - 1)
    outcome = cli("audit", "--route", "local")
    assert (outcome.code, "LEAKS" in outcome.out) == (1, True)
