"""The statistical checks catch faults that are planted in the internals."""

import numpy as np
import pytest

from ldp_udfs.core import mechanism, spectrum
from ldp_udfs.methods.lookup.encoders import Hub
from tests.methods.test_accuracy import (
    PROMISED,
    assert_no_small_bias,
    assert_regular_keys_are_as_good,
    share_within_theorem_5,
)
from tests.methods.test_lookup import assert_answers


@pytest.mark.slow
def test_a_weight_that_is_one_and_a_half_percent_off_is_caught(monkeypatch):
    weight = spectrum.weight
    monkeypatch.setattr(spectrum, "weight", lambda *given: 1.015 * weight(*given))
    with pytest.raises(AssertionError, match="off the truth"):
        assert_no_small_bias("paper")


@pytest.mark.slow
def test_a_hash_that_ignores_a_key_s_high_half_is_caught(monkeypatch):
    monkeypatch.setattr(mechanism, "GAMMA", mechanism.GAMMA << np.uint64(32))
    with pytest.raises(AssertionError, match="off the truth"):
        assert_regular_keys_are_as_good(200_000, 0.05, method="paper", m=16)


@pytest.mark.slow
def test_a_weight_that_is_far_off_breaks_theorem_5(monkeypatch):
    weight = spectrum.weight
    monkeypatch.setattr(spectrum, "weight", lambda *given: 1.15 * weight(*given))
    assert share_within_theorem_5(6000)[0] < PROMISED


@pytest.mark.slow
def test_rounding_that_is_not_random_is_caught(monkeypatch):
    place = Hub.among_levels
    monkeypatch.setattr(Hub, "among_levels", lambda *x: place(*x) >> 26 << 26)
    with pytest.raises(AssertionError, match="off the truth"):
        assert_answers("COUNT(*)", runs=40)
