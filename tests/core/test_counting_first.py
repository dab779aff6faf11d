"""Counted rows report exactly as the rows themselves would."""

import numpy as np
import pytest
from scipy import stats

import ldp_udfs as ldp
from ldp_udfs.core.binomial import binomial, spread
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.projection import CellHash, Projection
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.scan import RowCount
from ldp_udfs.core.tally import Histogram, Tally
from ldp_udfs.engines.local.counting import Counting
from ldp_udfs.engines.local.table import LocalTable
from tests.checks import CHANCE, assert_follows, frame
from tests.counting import QUESTIONS


def test_blanks_are_counted_apart_from_their_cell():
    projection, rows = Projection((0,), cells=(CellHash(0, 3, 2),)), Rows.of([np.r_[BLANK, :100]])
    places = projection.places(rows)
    assert places[0] == 2 and set(places[1:]) == {0, 1}
    back = projection.rows_at(Histogram(places, np.ones(101, np.int64)))
    np.testing.assert_array_equal(back.live, rows.live)
    np.testing.assert_array_equal(back.keys[0][1:], projection(rows).keys[0][1:])


@pytest.mark.parametrize("rows", [100, 300_000])
@pytest.mark.parametrize("others", [[], [-1, 2**22, BLANK]])
def test_small_keys_are_counted_like_any_others(rows, others):
    projection = Projection((0,), cells=(CellHash(0, 3, 2**12),))
    blocks, counting = (
        [np.arange(rows) ** 2 % 2**22, np.array(others, np.int64)],
        Counting(projection),
    )
    for keys in blocks:
        counting.add(Rows.of([keys]))
    found = counting.histogram()
    expected = np.unique(projection.places(Rows.of([np.concatenate(blocks)])), return_counts=True)
    np.testing.assert_array_equal((found.places, found.counts), expected)


def test_a_partial_sketch_does_not_keep_the_order_of_its_reports():
    one, other, cells = Tally(2**20), Tally(2**20), np.array([9, 3, 700], np.uint32)
    one.add(cells)
    other.add(cells[::-1])
    assert one.to_bytes() == other.to_bytes()


@pytest.mark.parametrize("most", [1, 3, 10, 1000])
def test_lots_hold_each_row_once(most):
    counts = np.array([0, 25, 1, 0, 0, 4, 10, 0])
    lots = list(Histogram(np.arange(8, dtype=np.uint32), counts).lots(most))
    rows = [np.repeat(lot.places, lot.counts) for lot in lots]
    assert max(map(len, rows)) == min(most, 40)
    np.testing.assert_array_equal(np.concatenate(rows), np.repeat(np.arange(8), counts))
    assert not list(Histogram.of(np.zeros(4, np.int64)).lots(most))


@pytest.mark.parametrize("rate", [5 / 256, 0.3])
def test_each_count_gives_a_binomial_share(rate):
    """On the cryptographic sampler. See `checks.CHANCE` for the odds of a false alarm."""
    counted = Histogram.of(np.full(200_000, 3))
    first, rest = counted.parted(binomial(counted.counts, int(rate * 2**32), Noise()))
    np.testing.assert_array_equal(3 - rest.counts[first.places], first.counts)
    assert first.counts.sum() + rest.counts.sum() == 600_000
    shares = np.bincount(np.minimum(3 - rest.counts, 2))
    assert_follows(shares, [*stats.binom.pmf([0, 1], 3, rate), stats.binom.sf(1, 3, rate)])


@pytest.mark.parametrize("count", [1, 63, 64, 65, 200])
@pytest.mark.parametrize("cut", [2**31, 2**31 + 2**30, 0x5555_5555, 2**32 - 2**28 - 1])
def test_a_binomial_has_its_exact_distribution(count, cut):
    counts, cuts = np.tile([count, 0, 7], 50_000), np.tile([cut, cut, 0], 50_000)
    drawn = binomial(counts, cuts, Noise()).reshape(-1, 3)
    assert not drawn[:, 1:].any()
    law = stats.binom(count, cut / 2**32)
    edges = np.unique(law.ppf([0.01, 0.2, 0.5, 0.8, 0.99]).clip(max=count - 1))
    found = np.bincount(np.searchsorted(edges, drawn[:, 0]), minlength=len(edges) + 1)
    assert_follows(found, np.diff(law.cdf(edges), prepend=0, append=1))


@pytest.mark.parametrize("size", [2, 3, 37, 64])
def test_a_spread_is_uniform(size):
    assert_follows(spread(10**7, size, Noise()), np.full(size, 1 / size))
    firsts = np.bincount([spread(2, size, Noise())[0] > 0 for _ in range(1000)])
    assert_follows(firsts, [(1 - 1 / size) ** 2, 1 - (1 - 1 / size) ** 2])


def assert_alike(one, other):
    """Two samples of reports. Rare reports are pooled."""
    assert one.sum() == other.sum()
    pools = np.where(one + other >= 40, np.arange(len(one)) + 64, np.arange(len(one)) % 64)
    table = np.array([np.bincount(pools, x) for x in (one, other)])
    assert stats.chi2_contingency(table[:, table.sum(axis=0) > 0]).pvalue > CHANCE


@pytest.mark.parametrize("noise", ["rows", "holder"])
@pytest.mark.parametrize("name", QUESTIONS)
def test_counted_rows_send_what_the_rows_send(monkeypatch, name, noise):
    seen = []

    def spying(real):
        return lambda table, scan, *rest: seen.append((table, scan)) or real(table, scan, *rest)

    for step in ("split", "reduce"):
        monkeypatch.setattr(LocalTable, step, spying(getattr(LocalTable, step)))
    query, tables, options = QUESTIONS[name]
    ldp.sql(query, tables, 6, noise=noise, seed=1, **options)
    seen = [(table, scan) for table, scan in seen if not isinstance(scan.reducer, RowCount)]
    countable = [(table, scan) for table, scan in seen if scan.countable]
    assert len(countable) == len(seen) or noise == "holder"
    assert countable
    for table, scan in countable:
        rows, counting = Rows.from_columns(table.columns()), Counting(scan.projection)
        rows = rows[np.argsort(scan.projection.places(rows))]
        if noise == "rows":
            rows = rows[np.arange(400_000) % len(rows)]
        counting.add(rows)
        scan.add(rows, Noise(b"1"), one := Tally(scan.reducer.size))
        scan.add(
            counting.histogram(),
            Noise(b"2" if noise == "rows" else b"1"),
            other := Tally(scan.reducer.size),
        )
        same = assert_alike if noise == "rows" else np.testing.assert_array_equal
        same(one.counts(), other.counts())


@pytest.mark.slow
def test_keys_that_share_a_cell_do_not_pass_for_repeats(monkeypatch):
    """Hashing the cells anew would see an F2 of N + N²/cells, which is five times N here."""
    rows, moments = 4_000_000, []
    monkeypatch.setattr("ldp_udfs.methods.lookup.method._PILOT_RATE", 0.5)

    def stop(self, roles, profiles, *_):
        moments.extend(x.moment for x in profiles)
        raise StopIteration

    monkeypatch.setattr("ldp_udfs.methods.lookup.method.Lookup.planned_rounds", stop)
    for seed in range(3):
        with pytest.raises(StopIteration):
            ldp.join_size(*(frame(k=np.arange(rows)) for _ in "ab"), "k", 8, seed=seed)
    assert np.mean(moments) < 1.5 * rows
