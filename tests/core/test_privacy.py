"""The guarantee, tested on the cryptographic sampler. See `checks.CHANCE` for the odds of a
false alarm."""

import pickle
from dataclasses import replace
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldp_udfs import Protocol
from ldp_udfs.core.epsilon import keep_threshold, share
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.mechanism import Encoder, perturb
from ldp_udfs.core.randomness import Noise, Randomness
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.sketch import Kind
from ldp_udfs.methods.registry import METHODS
from tests import reference
from tests.checks import assert_follows, assert_within_epsilon

KEYS = [1, 2, -(2**63)]
PROTOCOLS = [
    Protocol(epsilon, 3, m, g, 11, method)
    for epsilon in (0.5, 1, 4)
    for m, g, method in ((4, 2, "paper"), (1, 2, "auto"), (1, 16, "auto"))
]


def sample(protocol, key, rows=1_000_000):
    kind = Kind(protocol, protocol.epsilon)
    return np.bincount(
        perturb(Encoder(kind), Rows.of([np.full(rows, key)]), Noise()), minlength=kind.cells
    )


@pytest.mark.parametrize("protocol", PROTOCOLS, ids=str)
def test_reports_follow_the_stated_probabilities(protocol):
    samples = [sample(protocol, key) for key in [*KEYS, BLANK]]
    for counts, key in zip(samples, [*KEYS, None], strict=True):
        assert_follows(counts, reference.chances(protocol, key and {"key": key}))
    assert_within_epsilon(samples, protocol.epsilon)


@pytest.mark.parametrize("protocol", PROTOCOLS, ids=str)
def test_the_same_checks_reject_an_epsilon_30_percent_too_large(protocol):
    leaky = replace(protocol, epsilon=1.3 * protocol.epsilon)
    samples = [sample(leaky, key) for key in KEYS]
    with pytest.raises(AssertionError, match="stated probability"):
        assert_follows(samples[0], reference.chances(protocol, {"key": KEYS[0]}))
    with pytest.raises(AssertionError, match="ratio"):
        assert_within_epsilon(samples, protocol.epsilon)


@pytest.mark.parametrize("g", [2, 16])
def test_a_census_of_blanks_keeps_the_promise(g):
    kind = Kind(Protocol(1, 4, 1, g, 11), 1, census=True)
    blocks = [Rows.of([np.full(1_000_000, key)]) for key in [*KEYS, BLANK]]
    samples = [
        np.bincount(perturb(METHODS["auto"].encoder(kind), x, Noise()), minlength=kind.cells)
        for x in blocks
    ]
    for counts, key in zip(samples, [*KEYS, None], strict=True):
        keyed = np.ravel(reference.chances(kind.protocol, key and {"key": key}))
        asked = np.where(np.arange(g) == (key is None), np.e, 1) / (np.e + g - 1)
        assert_follows(counts, np.r_[keyed * 0.8, asked * 0.2])
    assert_within_epsilon(samples, 1)


@given(st.floats(1e-4, 20), st.integers(1, 16))
def test_the_threshold_is_the_largest_that_keeps_the_promise(epsilon, bits):
    g, threshold = 2**bits, keep_threshold(epsilon, 2**bits)
    with localcontext() as context:
        context.prec = 100
        allowed = Fraction(Decimal(epsilon).exp())
    assert 1 + Fraction(g * threshold, 2**32 - threshold) <= allowed
    assert 1 + Fraction(g * (threshold + 1), 2**32 - threshold - 1) > allowed


@given(st.floats(1e-4, 20), st.integers(1, 8))
def test_shares_of_epsilon_never_add_up_to_more(epsilon, roles):
    assert Fraction(share(epsilon, roles)) * roles <= Fraction(epsilon)
    assert share(epsilon, roles) == pytest.approx(epsilon / roles)


def test_a_32_bit_device_sends_the_same_reports(monkeypatch):
    kind, block = Kind(PROTOCOLS[0], 0.5), Rows.of([np.arange(101)])
    expected = perturb(Encoder(kind), block, Noise(b"seed"))
    monkeypatch.setattr(np, "intp", np.int32)
    np.testing.assert_array_equal(perturb(Encoder(kind), block, Noise(b"seed")), expected)


def test_draws_are_uniform_where_a_modulus_would_be_biased():
    thirds = Noise().below(3 * 2**30, 1_000_000) >> 30
    assert_follows(np.bincount(thirds), np.full(3, 1 / 3))


def test_a_generator_cannot_be_pickled():
    with pytest.raises(TypeError):
        pickle.dumps(Noise())


def test_an_unseeded_stream_cannot_be_replayed_from_its_id():
    stream = Randomness().stream()
    assert not np.array_equal(stream.noise(0).words(8), stream.noise(0).words(8))


def test_seeded_streams_repeat_but_differ_by_label_and_partition():
    def words(label, partition):
        return tuple(Randomness(1).stream(label).noise(partition).words(4))

    assert words("a", 0) == words("a", 0)
    assert len({words("a", 0), words("a", 1), words("b", 0)}) == 3
