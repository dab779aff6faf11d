import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st

from ldp_udfs import InputError, Protocol
from ldp_udfs.core import hashing
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.hashing import hash_strings
from ldp_udfs.core.randomness import Slice
from ldp_udfs.keys.scalar import fingerprint
from tests import reference

WORDS = st.integers(0, 2**64 - 1)


@given(st.lists(st.binary(max_size=130)), WORDS)
def test_xxh64_equals_the_reference_library(strings, seed):
    offsets = np.cumsum([0, *map(len, strings)])
    hashes = hash_strings(np.frombuffer(b"".join(strings), np.uint8), offsets, seed)
    assert hashes.tolist() == [xxhash.xxh64(data, seed=seed).intdigest() for data in strings]


@given(st.integers(-(2**63), 2**63 - 1), WORDS, st.text(min_size=1))
def test_the_hash_follows_its_formula(key, seed, name):
    z = hashing.hash_keys(np.full(3, key), hashing.row_seeds(seed, name, 3))
    assert z.tolist() == [reference.z(Protocol(1, 3, 1, 2, seed), j, key, name) for j in range(3)]


@pytest.mark.parametrize("rate", [0.05, 0.5, 0.5000001, 0.9])
def test_slices_by_position_follow_the_formula_that_state_files_depend_on(rate):
    part, origin, first, count = Slice(2**64 - 59, rate), 3, 2**33, 70_000
    seed = reference.mix((origin * reference.GAMMA + part.salt) & reference.MASK)
    stretched = (
        (row * reference.GAMMA + seed) & reference.MASK for row in range(first, first + count)
    )
    inside = np.array([reference.mix(word) >> 32 < int(rate * 2**32) for word in stretched])
    np.testing.assert_array_equal(part.holds_run(origin, first, count), inside)
    np.testing.assert_array_equal(part.rest.holds_run(origin, first, count), ~inside)


def test_a_cut_just_beside_a_rows_hash_decides_it():
    for salt in range(40):
        top = reference.mix(reference.mix(salt)) >> 32
        held = [Slice(salt, cut / 2**32).holds_run(0, 0, 1)[0] for cut in (top, top + 1)]
        assert held == [False, True]


def test_parity_with_and_without_bitwise_count(monkeypatch):
    words = np.random.default_rng(0).integers(0, 2**32, 1000, np.uint32)
    expected = [int(word).bit_count() & 1 for word in words]
    assert hashing.parity(words.copy()).tolist() == expected
    monkeypatch.setattr(hashing, "hasattr", lambda *_: False, raising=False)
    assert hashing.parity(words.copy()).tolist() == expected


@pytest.mark.parametrize(
    "keys",
    [
        [7, 7.0, "7", Decimal("7.00"), np.int8(7), np.float32(7)],
        [0, -0.0, "0", Decimal("-0.0")],
        [2**64, float(2**64), str(2**64), Decimal(2**64)],
        [1.5, "1.5", Decimal("1.500")],
        [1e-7, "0.0000001"],
        [True, "true", np.True_],
        [dt.date(2020, 1, 2), "2020-01-02", dt.datetime(2020, 1, 2), pd.Timestamp("2020-01-02")],
        ["2020-01-02 10:00:00.5", pd.Timestamp("2020-01-02 11:00:00.500+01:00")],
        ["2020-01-02 10:00:00", dt.datetime(2020, 1, 2, 10), np.datetime64("2020-01-02T10")],
        [None, float("nan"), pd.NA, pd.NaT, Decimal("NaN"), (1, None), BLANK],
        [(1, "a"), ("1", "a")],
    ],
)
def test_keys_that_sql_matches_share_a_fingerprint(keys):
    assert len({fingerprint(key) for key in keys}) == 1


def test_other_keys_differ():
    keys = [7, "007", "+7", "7.0", " 7", b"7", 0, "-0", "", None, 2**53, 2**53 + 1, (1, 2), (2, 1)]
    assert len({fingerprint(key) for key in keys}) == len(keys)


def test_case_folding_touches_ascii_alone():
    assert fingerprint("ÉMILE", "ascii") == fingerprint("Émile") != fingerprint("émile")
    assert fingerprint("ÉMILE", "unicode") == fingerprint("émile")


def test_an_unsupported_key_is_named_by_type_and_not_quoted():
    with pytest.raises(InputError, match="type list") as raised:
        fingerprint(["secret"])
    assert "secret" not in str(raised.value)
