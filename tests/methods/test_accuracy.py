"""Estimates against exact answers, over many seeded runs."""

import numpy as np
import pytest

from ldp_udfs import join_size
from ldp_udfs.evaluation import datasets
from ldp_udfs.evaluation.datasets import Pair
from tests.checks import assert_sound, assert_unbiased, coverage, frame, relative_error

ROWS = 20_000
PROMISED = 1 - np.exp(-18 / 4)  # The chance that Theorem 5's bound holds, with 18 hash rows.


def runs(left, right, count, epsilon=4, **options):
    return [join_size(left, right, "key", epsilon, seed=seed, **options) for seed in range(count)]


def flat(spell=lambda keys: keys, keys=500, rows=ROWS):
    left, right = np.random.default_rng(0).integers(0, keys, (2, rows))
    return Pair("flat", spell(left), spell(right))


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("pair", [flat(), datasets.zipf(1.3, ROWS, 5000)], ids=["flat", "skewed"])
@pytest.mark.slow
def test_no_bias_and_honest_intervals(pair, method):
    assert_sound(runs(*pair.frames(), 400, method=method), pair.exact)


def assert_no_small_bias(method):
    pair = flat(keys=50, rows=200_000)
    assert_sound(runs(*pair.frames(), 300, method=method), pair.exact, within=0.015)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.slow
def test_no_small_bias_on_flat_data(method):
    assert_no_small_bias(method)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.slow
def test_a_self_join_reports_each_row_once(method):
    keys = flat(keys=100).left
    table = frame(key=keys)
    results = runs(table, table, 300, method=method)
    assert results[0].spent == (4, 4)
    assert_sound(results, Pair("", keys, keys).exact)


def test_a_self_join_allows_for_blanks_in_its_interval():
    keys = np.where(np.arange(ROWS) % 2, np.nan, np.arange(ROWS) // 8)
    table = frame(key=keys)
    assert coverage(runs(table, table, 100, epsilon=10), 4 * ROWS // 2) >= 0.92


@pytest.mark.slow
def test_two_columns_of_one_table_split_epsilon_and_stay_unbiased():
    pair = flat(keys=50)
    table = frame(a=pair.left, b=pair.right)
    results = [join_size(table, table, ("a", "b"), 4, seed=seed) for seed in range(600)]
    assert results[0].spent == (2, 2)
    assert_sound(results, pair.exact)


@pytest.mark.slow
def test_nulls_match_nothing():
    pair = flat(keys=50)
    left, right = (np.where(keys < 25, np.nan, keys) for keys in (pair.left, pair.right))
    exact = Pair("", pair.left[pair.left >= 25], pair.right).exact
    assert_sound(runs(frame(key=left), frame(key=right), 200), exact)


def assert_regular_keys_are_as_good(rows, within, **options):
    scrambled = np.random.default_rng(1).integers(-(2**63), 2**63, 500)
    errors = []
    for spell in (scrambled.take, lambda keys: keys, lambda keys: keys << 32):
        pair = flat(spell, rows=rows)
        results = runs(*pair.frames(), 200, epsilon=8, **options)
        assert_unbiased([result.mean_of_rows for result in results], pair.exact, within)
        errors.append(np.std([result.unclipped for result in results]))
    assert max(errors[1:]) < 1.25 * errors[0]


@pytest.mark.parametrize(
    ("rows", "within", "options"), [(ROWS, 0.02, {}), (200_000, 0.05, {"method": "paper", "m": 16})]
)
@pytest.mark.slow
def test_regular_keys_are_as_accurate_as_random_ones(rows, within, options):
    """With a small m, collisions and not noise make up the paper's error."""
    assert_regular_keys_are_as_good(rows, within, **options)


def test_auto_beats_the_paper_on_flat_data():
    pair = flat(keys=100)
    auto, paper = (runs(*pair.frames(), 40, method=method) for method in ("auto", "paper"))
    assert relative_error(auto, pair.exact) < min(0.06, relative_error(paper, pair.exact) / 2)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(("rows", "epsilon"), [(1, 4), (3, 4), (5, 4), (3, 10), (30, 4)])
@pytest.mark.slow
def test_tiny_tables_get_wide_intervals_and_not_false_certainty(method, rows, epsilon):
    results = runs(frame(key=[1] * rows), frame(key=[1] * rows), 100, epsilon, method=method)
    assert coverage(results, rows**2) >= 0.92


def test_theorem_5_holds_and_follows_its_formula():
    pair = flat()
    result = join_size(*pair.frames(), "key", 4, method="paper", bound=True, seed=0)
    c = (np.exp(4) + 1) / (np.exp(4) - 1)
    bound = result.details["bound"]
    assert bound["error"] == pytest.approx(4 / 32 * (ROWS + (18 * c**2 - 1) / 2) ** 2)
    assert abs(result.estimate - pair.exact) < bound["error"]


def share_within_theorem_5(rows):
    pair = flat(keys=5, rows=rows)
    results = runs(*pair.frames(), 200, method="paper", bound=True)
    warned = [any("Theorem 5" in text for text in x.warnings) for x in results]
    held = [abs(x.unclipped - pair.exact) < x.details["bound"]["error"] for x in results]
    return np.mean(held), np.mean(warned)


@pytest.mark.slow
def test_theorem_5_holds_where_it_is_tight():
    held, warned = share_within_theorem_5(6000)
    assert held >= PROMISED and not warned


@pytest.mark.slow
def test_a_warning_says_where_theorem_5_fails():
    held, warned = share_within_theorem_5(2000)
    assert held < 0.9 and warned == 1
