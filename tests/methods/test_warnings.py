"""What a result says of data that is too small, and of text that stands for NULL."""

import re

import numpy as np
import pytest

import ldp_udfs as ldp
from ldp_udfs.core.keys import fingerprint
from ldp_udfs.core.spectrum import Frequencies, beyond_doubt, counts_above_noise
from tests.checks import frame

ROWS = np.arange(6000)


def about(result, words):
    return next((warning for warning in result.warnings if words in warning), "")


def advice(left, right, epsilon, seed, **options):
    tables = frame(key=left, v=100.0), frame(key=right)
    return about(ldp.join_size(*tables, "key", epsilon, seed=seed, **options), "too small")


def figure(text):
    return float(text.replace(",", ""))


AVERAGE = {"avg": "left.v", "bounds": (0, 1000)}


@pytest.mark.parametrize(
    ("distinct", "options"),
    [
        (80, {"method": "folded"}),
        (40, {"method": "folded", **AVERAGE}),
        pytest.param(130, {}, marks=pytest.mark.slow),
        pytest.param(90, AVERAGE, marks=pytest.mark.slow),
    ],
)
def test_the_advised_epsilon_and_rows_end_the_warning(distinct, options):
    keys, helped = ROWS % distinct, []
    # Where the answer is barely seen, one run in seven advises an ε. So go on until enough have.
    for seed in range(200):
        if seed >= 40 and len(helped) >= 20:
            break
        found = re.search(
            r"try ε = ([\d.]+), or about ([\d,]+)", advice(keys, keys, 2, seed, **options)
        )
        if found and (rows := int(figure(found[2]))) < 300_000:
            more = np.resize(keys, rows)
            helped.append(not advice(keys, keys, float(found[1]), seed + 100, **options))
            helped.append(not advice(more, more, 2, seed + 100, **options))
    assert len(helped) >= 20
    assert np.mean(helped) >= 0.9


def test_where_the_answer_is_unknown_the_advice_holds_for_the_size_that_it_names():
    keys, helped = ROWS % 100, []
    for seed in range(20):
        rungs = re.findall(r"([\d,]+) at ε = (\d+)", advice(keys, keys, 1, seed))
        enough = [int(epsilon) for size, epsilon in rungs if figure(size) <= 360_000]
        helped += [not advice(keys, keys, epsilon, seed + 100) for epsilon in enough[:1]]
    assert len(helped) >= 15
    assert np.mean(helped) >= 0.9


@pytest.mark.parametrize("shift", [5400, 6000], ids=["small overlap", "none"])
def test_no_epsilon_is_promised_for_an_answer_that_may_be_zero(shift):
    for seed in range(10):
        assert "no ε is sure to be enough" in advice(ROWS, ROWS + shift, 4, seed)


def lists(token, every=5):
    return [frame(key=[token if i % every == 0 else f"u{i}" for i in ROWS + x]) for x in (0, 3000)]


@pytest.mark.parametrize(
    ("token", "options"),
    [
        ("NULL", {}),
        ("", {}),
        ("\\N", {"method": "paper"}),
        ("nan", {"method": "plus"}),
        ("Null", {"ignore_case": True}),
    ],
)
def test_a_null_token_on_both_sides_is_named(token, options):
    result = ldp.join_size(*lists(token), "key", 4, seed=0, **options)
    named = "NULL" if options.get("ignore_case") else token
    size = re.search(r"about ([\d,]+)", about(result, f"--null-value '{named}'"))
    assert figure(size[1]) == pytest.approx(1200**2, rel=0.4)


def test_a_null_token_is_found_in_sketches_and_only_where_it_matters():
    protocol = ldp.Protocol(6, 64, 1, 256, 0)
    tables = [*lists("NA", every=25), lists("u0")[0], frame(key=["NA"] * 200 + ["x"] * 5800)]
    left, right, clean, skewed = (ldp.sketch(x, "key", protocol, seed=0) for x in tables)
    assert about(ldp.estimate(left, right), "'NA'")
    assert about(ldp.estimate(left, left), "'NA'")
    assert about(ldp.rank(left, [right]), "'NA'")
    assert not about(ldp.estimate(left, clean), "'NA'")
    assert not about(ldp.estimate(skewed, skewed), "'NA'")


@pytest.mark.parametrize("shape", [(16, 1, 2, 0), (4, 1, 16, 0), (18, 8, 2, 0, "paper")], ids=str)
def test_a_collision_with_a_frequent_key_is_not_taken_for_a_key(shape):
    sketch = ldp.sketch(frame(key=ROWS % 2), "key", ldp.Protocol(4, *shape), seed=0)
    absent = np.arange(2, 2000)
    counts = counts_above_noise(sketch, absent)
    lifted = absent[counts > 0]
    assert len(lifted) > 100
    np.testing.assert_allclose(counts[counts > 0], Frequencies(sketch).mean(lifted))
    assert not any(beyond_doubt(sketch, int(key)) for key in absent[np.argsort(-counts)[:100]])
    assert not beyond_doubt(sketch, fingerprint("NULL"))
