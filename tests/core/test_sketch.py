import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ldp_udfs import InputError, Protocol
from ldp_udfs.core import estimators, planner
from ldp_udfs.core.intervals import Floor, student_margin, summarise
from ldp_udfs.core.mechanism import Encoder, perturb
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.core.spectrum import hadamard, spectrum
from ldp_udfs.core.tally import Tally
from tests import reference

PAPER = Protocol(2, 5, 16, 2, 99, "paper")


def matrix(sketch):
    """The paper's M."""
    return hadamard(spectrum(sketch).values / PAPER.m)


def sketch_of(reports):
    counts = np.zeros((PAPER.k, PAPER.m, 2), np.int64)
    for y, j, column in reports:
        counts[j, column, int(y < 0)] += 1
    return Sketch(Kind(PAPER, 2), counts, len(reports), frozenset())


def test_the_fast_code_equals_algorithms_1_and_2():
    generator = np.random.default_rng(0)
    sides = [
        [reference.algorithm_1(PAPER, int(key), generator) for key in generator.zipf(1.5, 1500)]
        for _ in range(2)
    ]
    slow = [reference.algorithm_2(PAPER, reports) for reports in sides]
    sketches = [sketch_of(reports) for reports in sides]
    np.testing.assert_allclose(matrix(sketches[0]), slow[0], rtol=1e-8, atol=1e-8)
    median = np.median((slow[0] * slow[1]).sum(axis=1))
    assert estimators.join(sketches, 0.95).interval.centre == pytest.approx(median, rel=1e-8)


def test_the_fast_client_feeds_algorithm_2():
    cells = perturb(Encoder(Kind(PAPER, 2)), Rows.of([np.full(50_000, 77)]), Noise(b"1"))
    reports = [(1 - 2 * (cell & 1), cell >> 5, (cell >> 1) & 15) for cell in cells.tolist()]
    slow = reference.algorithm_2(PAPER, reports)
    np.testing.assert_allclose(matrix(sketch_of(reports)), slow, rtol=1e-8, atol=1e-8)
    for j in range(PAPER.k):
        count = slow[j, reference.h(PAPER, j, 77)] * reference.xi(PAPER, j, 77)
        assert count == pytest.approx(50_000, rel=0.05)


@pytest.mark.parametrize("size", [1, 2, 64])
def test_the_transform_equals_the_matrix_product(size):
    values = np.random.default_rng(0).integers(-99, 99, (3, size))
    np.testing.assert_array_equal(hadamard(values), values @ reference.hadamard(size))


@given(st.lists(st.lists(st.integers(0, 39), max_size=400), max_size=6))
def test_partials_add_exactly_whether_listed_or_counted(parts):
    total = Tally(40)
    for part in parts:
        partial = Tally(40)
        partial.add(np.array(part, np.uint32))
        total = Tally(40).add_bytes(total.to_bytes()).add_bytes(partial.to_bytes())
    cells = [cell for part in parts for cell in part]
    assert total.counts().tolist() == [cells.count(cell) for cell in range(40)]
    assert total.reports == len(cells)


def test_a_small_partial_is_small_and_large_counts_survive():
    tally = Tally(2**25)
    tally.add(np.arange(100, dtype=np.uint32))
    assert len(tally.to_bytes()) < 500
    large = Tally(2)
    large.add_counts(np.array([2**40, 1]))
    assert Tally(2).add_bytes(large.to_bytes()).counts().tolist() == [2**40, 1]


@pytest.mark.parametrize("by_sorting", [True, False])
def test_a_count_passes_32_bits_one_report_at_a_time(monkeypatch, by_sorting):
    monkeypatch.setattr("ldp_udfs.core.tally._NUMPY_2", by_sorting)
    tally = Tally(2)
    tally.add_counts(np.array([2**32 - 2, 0]))
    for expected in range(2**32 - 1, 2**32 + 2):
        tally.add(np.zeros(1, np.uint32))
        assert tally.counts().tolist() == [expected, 0]


@pytest.mark.parametrize("size", [100, 2**20, 2**22])
def test_threads_that_share_a_tally_lose_nothing(size):
    draw = np.random.default_rng(0)
    even, skewed = draw.integers(0, size, 3_000_000), draw.zipf(1.2, 3_000_000) % size
    cells = np.concatenate([even, skewed]).astype(np.uint32)
    tally, expected = Tally(size), np.bincount(cells, minlength=size)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(tally.add, np.array_split(cells, 200)))
    np.testing.assert_array_equal(tally.counts(), expected)
    assert tally.reports == len(cells)


def test_too_large_a_sketch_is_refused_before_any_allocation():
    tracemalloc.start()
    with pytest.raises(InputError, match=r"2\^27"):
        Protocol(4, 65, 2**20, 2, 0, "paper")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20
    assert Kind(Protocol(4, 64, 2**20, 2, 0, "paper"), 4).cells == 2**27


@pytest.mark.parametrize("freedom", [1, 2, 3, 15, 16, 1000, 1001, 500_000])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.9999])
def test_student_margin_equals_scipy(confidence, freedom):
    expected = stats.t.ppf((1 + confidence) / 2, freedom)
    assert student_margin(confidence, freedom) == pytest.approx(expected, rel=1e-6)


def test_the_median_of_18_rows_lies_between_the_5th_and_the_14th():
    interval = summarise(np.arange(1.0, 19), Floor(), True, 0.95)
    assert (interval.low, interval.centre, interval.high) == (5, 9.5, 14)


def test_the_planner_gives_skewed_tables_a_larger_sketch():
    flat, skewed = (planner.Profile(1e6, moment, 4) for moment in (1e8, 1e11))
    (flat_k, flat_g), (k, g) = planner.best_shape([flat] * 2), planner.best_shape([skewed] * 2)
    assert 16 * 2 <= flat_k * flat_g < k * g <= 2**20
