"""What a result says of data that is too small, and of text that stands for NULL."""

import re

import numpy as np
import pytest

import ldp_udfs as ldp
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
