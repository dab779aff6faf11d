"""Both rounds of a lookup against their definitions. See `checks.CHANCE` for a false alarm."""

from dataclasses import replace
from itertools import combinations, pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from ldp_udfs import Protocol, Sketch
from ldp_udfs.core import cells, levels
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.grouped import Channel
from ldp_udfs.core.mechanism import HubEncoder, perturb_keys
from ldp_udfs.core.randomness import Noise, Slice
from ldp_udfs.core.sketch import Kind
from ldp_udfs.methods.registry import METHODS
from tests import reference
from tests.checks import assert_follows, assert_within_epsilon
from tests.lookups import FIRST, KEYS, chances, second

PROTOCOLS = [
    protocol
    for epsilon in (0.5, 4)
    for protocol in (replace(FIRST, epsilon=epsilon), second(epsilon), second(epsilon, 2))
]


def sample(protocol, key, rows=1_000_000):
    kind = Kind(protocol, protocol.epsilon)
    keys = [np.full(rows, BLANK if key is None else key)]
    return np.bincount(
        perturb_keys(METHODS["lookup"].encoder(kind), keys, Noise()), minlength=kind.cells
    )


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_reports_follow_the_stated_probabilities(protocol):
    samples = [sample(protocol, key) for key in [*KEYS, None]]
    for counts, key in zip(samples, [*KEYS, None], strict=True):
        assert_follows(counts, chances(protocol, key))
    assert_within_epsilon(samples, protocol.epsilon)


@pytest.mark.parametrize(
    "protocol", [x for x in PROTOCOLS if not x.table or len(x.table.scales) == 1]
)
def test_the_same_checks_reject_an_epsilon_30_percent_too_large(protocol):
    samples = [sample(replace(protocol, epsilon=1.3 * protocol.epsilon), key) for key in KEYS]
    with pytest.raises(AssertionError, match="stated probability"):
        assert_follows(samples[0], chances(protocol, KEYS[0]))
    with pytest.raises(AssertionError, match="ratio"):
        assert_within_epsilon(samples, protocol.epsilon)


def test_an_answer_out_of_range_is_no_leak(monkeypatch):
    def the_key_itself(question, rows, noise):
        return np.uint32(0), rows.keys[0].astype(np.uint32)

    monkeypatch.setattr("ldp_udfs.methods.lookup.encoders._Entry.ask", the_key_itself)
    assert_within_epsilon([sample(second(), key) for key in (0, 4, 10**6)], 1)


@pytest.mark.parametrize("bits", range(1, 20))
def test_every_polynomial_is_primitive(bits):
    m = 2**bits
    assert np.array_equal(np.sort(cells._field(m).powers[: m - 1]), np.arange(1, m))


@pytest.mark.parametrize(("m", "g"), [(2, 2), (8, 2), (8, 8), (32, 4), (2**15, 32)])
def test_symbols_follow_their_formula(m, g):
    own, columns = np.random.default_rng(0).integers(0, [[m * g], [m]], (2, 3000))
    expected = [
        reference.lookup_symbol(m, g, int(a), int(b)) for a, b in zip(own, columns, strict=True)
    ]
    assert (cells.symbols_of(own, columns, m, g) % g).tolist() == expected


def test_a_cell_is_spark_s_hash(spark):
    keys = np.array([0, 1, -1, 2**63 - 1, 12345])
    hashed = spark.sql("SELECT " + ", ".join(f"xxhash64(-7L, {key}L)" for key in keys)).first()
    expected = [reference.cell(2**64 - 7, 2**20, int(key)) for key in keys]
    assert (
        cells.cells_of(keys, 2**64 - 7, 2**20).tolist() == [x % 2**20 for x in hashed] == expected
    )


@pytest.mark.parametrize(("m", "g"), [(2, 2), (16, 2), (8, 8), (32, 4)])
def test_the_transform_counts_the_reports_that_agree_with_each_cell(m, g):
    counts = np.random.default_rng(0).integers(0, 9, (m, g))
    kind, total = Kind(Protocol(2, 1, m, g, 0, "lookup", sample_rate=0.1), 2), counts.sum()
    agreeing = [
        sum(counts[column, reference.lookup_symbol(m, g, own, column)] for column in range(m))
        for own in range(m * g)
    ]
    table = cells.CellCounts(Sketch(kind, counts, 2 * total, frozenset())).table
    np.testing.assert_allclose(
        table, 2 * kind.c * (g * np.array(agreeing) - total) / (g - 1), atol=1e-9
    )


def variance(points, values, shares, epsilon):
    """Of one unbiased answer, from its definition."""
    points, kept = np.array(points), np.expm1(epsilon) / (np.expm1(epsilon) + len(points))
    decoded, total = (points - (1 - kept) * points.mean()) / kept, 0
    for value, share in zip(values, shares, strict=True):
        rounded = [np.interp(value, points, hat) for hat in np.eye(len(points))]
        answers = reference.responded(rounded, epsilon)
        assert answers @ decoded == pytest.approx(value, abs=1e-6)
        total += share * (answers @ decoded**2 - value**2)
    return total


@pytest.mark.parametrize("epsilon", [1, 3, 6])
def test_the_levels_are_as_good_as_any_choice_of_the_values(epsilon):
    values = np.array([-900.0, -200, -40, 0, 50, 210, 400, 1500, 9000])
    shares = np.array([1, 40, 200, 300, 200, 60, 90, 80, 29]) / 1000
    inner = (x for size in range(8) for x in combinations(values[1:-1], size))
    best = min(variance([-900, *x, 9000], values, shares, epsilon) for x in inner)
    assert variance(levels.choose(values, shares, epsilon), values, shares, epsilon) < 1.05 * best


def test_a_pilot_s_slice_is_the_same_however_the_rows_are_batched():
    part = Slice(7, 5 / 256)
    whole = part.holds_run(3, 0, 200_001)
    ends = [0, 0, 1, 9, 16, 70_003, 200_001]
    rest = [part.rest.holds_run(3, first, last - first) for first, last in pairwise(ends)]
    np.testing.assert_array_equal(np.concatenate(rest), ~whole)
    assert_follows(
        np.bincount(2 * whole[:-1:2] + whole[1::2]), np.outer(*[[251 / 256, 5 / 256]] * 2)
    )
    assert not np.array_equal(whole, part.holds_run(4, 0, 200_001))


@pytest.mark.parametrize("width", [1, 4])
def test_a_grouped_report_follows_its_stated_chances(width):
    """Group 7 is the third of part 1. Its value lies a quarter of the way from 0 to 100."""
    channel, rows = Channel(1, 2, 5, 1, (-100, 0, 100), width), 400_000

    class Fixed(HubEncoder):
        probe, questions = None, property(lambda self: [(question, 1)])

    question = SimpleNamespace(
        answers=channel.answers,
        size=channel.size,
        ask=lambda x, noise: channel.ask(np.full(len(x), 7), np.full(len(x), 25.0), None, noise),
    )
    cells = perturb_keys(Fixed(Kind(Protocol(1, 2, 1, 2, 0), 1)), [np.zeros(rows)], Noise())
    counts = np.bincount(cells, minlength=channel.size).reshape(2, width, -1)
    true = np.zeros((width, channel.answers))
    true[:, -1] = 0.75
    for column in range(width):
        true[column, 2 // width * 2 + (not column & 2)] = 0.25
    chances = (np.e - 1) * true + 1
    columns = np.full(width, 15 / 16 / width) + np.eye(width)[0] / 16
    assert not counts[0].any()
    assert_follows(counts[1], chances / chances.sum(axis=1, keepdims=True) * columns[:, None])
