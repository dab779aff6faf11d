"""Counted rows report exactly as the rows themselves would."""

import numpy as np
import pytest
from scipy import stats

import ldp_udfs as ldp
from ldp_udfs.core.grain import ByCell, Counted, Grain
from ldp_udfs.core.hashing import seeded_hash, seeded_key
from ldp_udfs.core.keys import BLANK
from ldp_udfs.core.mechanism import Block, perturb, standing_in
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.tally import Tally
from ldp_udfs.local.counting import Counting
from ldp_udfs.local.table import LocalTable
from tests.checks import assert_follows, frame
from tests.counting import QUESTIONS


@pytest.mark.parametrize("seed", [0, 7, 2**64 - 1])
def test_every_hash_has_its_key(seed):
    hashes = np.random.default_rng(0).integers(0, 2**64, 1000, np.uint64)
    np.testing.assert_array_equal(seeded_hash(seeded_key(hashes, seed), seed), hashes)


def test_blanks_are_counted_apart_from_their_cell():
    grain, keys = Grain((ByCell(0, 3, 2),)), np.array([BLANK, *range(100)])
    places = grain.places((keys,))
    assert places[0] == 2 and set(places[1:]) == {0, 1}
    (back,) = grain.stand_ins(places)
    assert back[0] == BLANK
    np.testing.assert_array_equal(grain.places((back,)), places)


@pytest.mark.parametrize("rows", [100, 300_000])
@pytest.mark.parametrize("others", [[], [-1, 2**22, BLANK]])
def test_small_keys_are_counted_like_any_others(rows, others):
    grain = Grain((ByCell(0, 3, 2**12),))
    blocks, counting = [np.arange(rows) ** 2 % 2**22, np.array(others, np.int64)], Counting(grain)
    for keys in blocks:
        counting.add(Block((keys,)))
    found = counting.counted()
    expected = np.unique(grain.places((np.concatenate(blocks),)), return_counts=True)
    np.testing.assert_array_equal((found.places, found.counts), expected)


def test_a_partial_sketch_does_not_keep_the_order_of_its_reports():
    one, other, cells = Tally(2**20), Tally(2**20), np.array([9, 3, 700], np.uint32)
    one.add(cells)
    other.add(cells[::-1])
    assert one.to_bytes() == other.to_bytes()


@pytest.mark.parametrize("most", [1, 3, 10, 1000])
def test_lots_hold_each_row_once(most):
    counts = np.array([0, 25, 1, 0, 0, 4, 10, 0])
    lots = list(Counted(np.arange(8, dtype=np.uint32), counts).lots(most))
    rows = [np.repeat(lot.places, lot.counts) for lot in lots]
    assert max(map(len, rows)) == min(most, 40)
    np.testing.assert_array_equal(np.concatenate(rows), np.repeat(np.arange(8), counts))
    assert not list(Counted.of(np.zeros(4, np.int64)).lots(most))


@pytest.mark.parametrize("rate", [5 / 256, 0.3])
def test_each_count_gives_a_binomial_share(rate):
    """On the cryptographic sampler. See `checks.CHANCE` for the odds of a false alarm."""
    counted = Counted.of(np.full(200_000, 3))
    first, rest = counted.parted(Noise().chosen(rate, 600_000))
    np.testing.assert_array_equal(3 - rest.counts[first.places], first.counts)
    assert first.counts.sum() + rest.counts.sum() == 600_000
    shares = np.bincount(np.minimum(3 - rest.counts, 2))
    assert_follows(shares, [*stats.binom.pmf([0, 1], 3, rate), stats.binom.sf(1, 3, rate)])


@pytest.mark.parametrize("noise", ["rows", "holder"])
@pytest.mark.parametrize("name", QUESTIONS)
def test_on_the_same_coins_stand_ins_send_what_their_rows_send(monkeypatch, name, noise):
    seen = []

    def spying(real):
        return lambda table, work, *rest: seen.append((table, work)) or real(table, work, *rest)

    for step in ("sample", "scan", "total"):
        monkeypatch.setattr(LocalTable, step, spying(getattr(LocalTable, step)))
    query, tables, options = QUESTIONS[name]
    ldp.sql(query, tables, 6, noise=noise, seed=1, **options)
    fitting = [(table, work) for table, work in seen if table.selection.counted_by(work.grain)]
    assert len(fitting) == len(seen) or noise == "holder"
    assert fitting
    for table, work in fitting:
        rows, counts = table.rows().block, Counting(work.grain)
        rows = rows[np.argsort(work.grain.places(rows.keys))]
        counts.add(rows)
        coins = Noise(b"1"), Noise(b"1")
        if noise == "rows":
            (counted,) = standing_in(counts.counted(), work.grain)
            one, other = perturb(work, rows, coins[0]), perturb(work, counted, coins[1])
        else:
            work.add(one := Tally(work.size), rows, coins[0])
            work.add_counted(other := Tally(work.size), counts.counted(), coins[1])
            one, other = one.counts(), other.counts()
        np.testing.assert_array_equal(one, other)


@pytest.mark.slow
def test_keys_that_share_a_cell_do_not_pass_for_repeats(monkeypatch):
    """Hashing the cells anew would see an F2 of N + N²/cells, which is five times N here."""
    rows, moments = 4_000_000, []
    monkeypatch.setattr("ldp_udfs.methods.lookup._PILOT_RATE", 0.5)

    def stop(self, roles, pilot, *_):
        moments.extend(x.moment for x in pilot.profiles)
        raise StopIteration

    monkeypatch.setattr("ldp_udfs.methods.lookup.Lookup.after_pilot", stop)
    for seed in range(3):
        with pytest.raises(StopIteration):
            ldp.join_size(*(frame(k=np.arange(rows)) for _ in "ab"), "k", 8, seed=seed)
    assert np.mean(moments) < 1.5 * rows
