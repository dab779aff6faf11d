"""Holder noise against exact answers, over many seeded runs."""

import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from tests.checks import assert_sound, assert_unbiased, coverage, duckdb_answer, frame

RNG = np.random.default_rng(0)


def table(rows, **ranges):
    columns = {name: RNG.integers(0, size, rows) for name, size in ranges.items()}
    return frame(**columns, v=RNG.uniform(-20, 100, rows), who=np.arange(rows) // 3)


TABLES = {
    "a": table(3000, k=300, x=40),
    "b": table(1500, k=400),
    "c": table(1200, x=40, y=30),
    "d": table(600, y=30, k=350),
    "item": frame(x=np.arange(45) % 36, price=np.arange(45) * 1.5, kind=np.arange(45) % 3),
    "skew": frame(k=np.r_[np.full(150, 7), np.arange(50)]),
}
AB, BOUNDS = "FROM a JOIN b USING (k)", {"bounds": (-20, 100)}
ITEM = {"public_tables": "item"}
QUESTIONS = [
    (f"COUNT(*) {AB}", {}),
    (f"COUNT(*) {AB} WHERE a.v > 30 AND b.v < 80", {}),
    (f"SUM(a.v) {AB}", BOUNDS),
    (f"SUM(b.v) {AB}", BOUNDS),
    (f"AVG(a.v) {AB}", BOUNDS),
    (f"AVG(b.v) {AB}", BOUNDS),
    (f"SUM(a.v) {AB}", BOUNDS | {"user": "who", "max_rows_per_user": 3}),
    ("COUNT(*) FROM skew JOIN b USING (k)", {}),
    ("COUNT(*) FROM a p JOIN a q USING (k)", {}),
    ("COUNT(*) FROM skew p JOIN skew q USING (k)", {}),
    ("COUNT(*) FROM a p JOIN a q ON p.k = q.x", {}),
    (f"COUNT(*) {AB} JOIN c USING (x)", {}),
    (f"AVG(c.v) {AB} JOIN c USING (x)", BOUNDS),
    ("COUNT(*) FROM a, b, d, b e WHERE a.k = b.k AND b.k = d.k AND d.k = e.k", {}),
    ("COUNT(*) FROM a, c, d WHERE a.x = c.x AND c.y = d.y AND d.k = a.k", {}),
    ("COUNT(*) FROM a JOIN item USING (x) WHERE kind = 1", ITEM),
    ("AVG(price) FROM a JOIN item USING (x)", ITEM),
    (f"SUM(price) {AB} JOIN item USING (x)", ITEM),
    ("SUM(c.v) FROM a JOIN c USING (x) JOIN d USING (y)", {"public_tables": "c"}),
    (f"COUNT(DISTINCT k) {AB} WHERE a.v > 60", {}),
    ("SUM(v) FROM a WHERE k IN (SELECT k FROM b WHERE v > 70)", BOUNDS),
]


# No table can look the others up in these, so both methods make the very same runs.
WITHOUT_A_HUB = [
    "COUNT(*) FROM a p JOIN a q USING (k)",
    "COUNT(*) FROM skew p JOIN skew q USING (k)",
    "COUNT(*) FROM a, c, d WHERE a.x = c.x AND c.y = d.y AND d.k = a.k",
]


def runs(asked, count, first=0, **options):
    return [
        ldp.sql(f"SELECT {asked}", TABLES, 1, noise="holder", disjoint=True, seed=seed, **options)
        for seed in range(first, first + count)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asked", "options", "method"),
    [
        (asked, options, method)
        for asked, options in QUESTIONS
        for method in ("auto", "folded")
        if method == "auto" or asked not in WITHOUT_A_HUB
    ],
)
def test_no_bias_and_honest_intervals(asked, options, method):
    truth = duckdb_answer(f"SELECT {asked}", TABLES)
    results = runs(asked, 120, method=method, **options)
    # A sound interval falls under 92% in one such sample of 14, so more runs settle a close case.
    if coverage(results, truth) < 0.92:
        results += runs(asked, 240, first=120, method=method, **options)
    assert_sound(results, truth)


@pytest.mark.parametrize("asked", WITHOUT_A_HUB)
def test_without_a_hub_folded_gives_what_auto_gives(asked):
    def figures(method):
        results = runs(asked, 2, method=method)
        return [(x.unclipped, x.mean_of_rows, x.low, x.high) for x in results]

    assert figures("folded") == figures("auto")


@pytest.mark.parametrize(("asked", "options"), [x for x in QUESTIONS if "skew JOIN" not in x[0]])
@pytest.mark.slow
def test_little_noise_gives_the_answer(asked, options):
    """The runs above are too noisy to show a small fault, and this one is not.

    A hub's noise follows the spoke's largest count, and so stays large beside `skew`.
    """
    query = f"SELECT {asked}"
    result = ldp.sql(
        query, TABLES, 20, noise="holder", disjoint=True, seed=1, exact=True, **options
    )
    assert result.exact == pytest.approx(duckdb_answer(query, TABLES))
    assert result.estimate == pytest.approx(result.exact, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [2.5, 4])
@pytest.mark.parametrize("method", ["auto", "folded"])
def test_noise_that_is_seldom_there_is_covered(method, epsilon):
    """A few frequent keys meet a few cells' noise, which is far from normal."""
    sides = [frame(k=np.arange(rows) % 3) for rows in (30, 24)]
    options = {"noise": "holder", "method": method}
    assert_sound([ldp.join_size(*sides, "k", epsilon, seed=x, **options) for x in range(200)], 240)


@pytest.mark.slow
def test_an_overlap_s_every_figure():
    sides = frame(k=np.arange(9000) % 3000), frame(k=np.arange(2000, 4000))
    results = [ldp.overlap(*sides, "k", 1, seed=seed) for seed in range(300)]
    assert_sound(results, 1000, within=0.03)
    for pick, truth in [
        (lambda x: x["sizes"][0], 3000),
        (lambda x: x["sizes"][1], 2000),
        (lambda x: x["union"], 4000),
        (lambda x: x["match_rates"][0], 1 / 3),
        (lambda x: x["match_rates"][1], 1 / 2),
    ]:
        assert_sound([pd.Series(pick(result.details)) for result in results], truth, within=0.03)


@pytest.mark.slow
def test_merged_shards_of_unlike_widths_join_themselves_and_others():
    keys = np.arange(6000) % 1500
    truth = {"self": 24_000, "other": 6000, "hub": 6000}
    found = {name: [] for name in truth}
    for seed in range(250):
        protocol = ldp.Protocol(1, 1, 1, 1, seed, noise="holder")

        def merged(shards, protocol=protocol, agreed=protocol, seed=seed):
            options = {"agreed": agreed, "seed": seed}
            return ldp.merge([ldp.sketch(frame(k=x), "k", protocol, **options) for x in shards])

        whole, others = merged([keys[:5000], keys[5000:]]), [range(300), range(300, 1500)]
        found["self"].append(ldp.estimate(whole, whole))
        found["other"].append(ldp.estimate(whole, merged(others)))
        found["hub"].append(ldp.estimate(merged(others, ldp.refine(whole))))
    for name, results in found.items():
        assert_sound(results, truth[name], within=0.06)


def test_a_person_s_rows_are_chosen_evenly(engine):
    """Each has nine rows of one key and one of another, and may count three."""
    rows = frame(who=np.arange(50_000) // 10, k=np.arange(50_000) % 10 // 9)
    options = {"user": "who", "max_rows_per_user": 3, "engine": engine, "seed": 1}
    made = ldp.sketch(rows, "k", ldp.Protocol(20, 1, 1, 1, 5, noise="holder"), **options)
    common, rare = (item.count for item in ldp.frequent(made, [0, 1]).items)
    assert common + rare == pytest.approx(15_000, abs=3)
    assert rare == pytest.approx(1500, abs=5 * 33)


@pytest.mark.slow
def test_values_far_below_their_bound_still_add_up():
    rows, other = frame(k=np.zeros(400_000, int), v=1.0), frame(k=[0])
    options = {"sum": "v", "bounds": (0, 200_000), "noise": "holder", "method": "folded"}
    found = [ldp.join_size(rows, other, "k", 20, seed=x, **options).unclipped for x in range(6)]
    assert_unbiased(found, 400_000, within=0.15)


@pytest.mark.slow
def test_intervals_cover_where_a_dominant_key_can_collide_in_a_lookup():
    """Each store's one account shares its cell with another in one case of eight."""
    store = np.arange(2000).repeat(200)
    sales, contacts = frame(store=store, k=store * 7), frame(k=np.arange(560_000).repeat(5))
    groups = {"by": "store", "groups": {"store": range(2000)}}
    found = ldp.join_size(sales, contacts, "k", 4, noise="holder", seed=1, **groups)
    assert np.mean([x["low"] <= 1000 <= x["high"] for x in found.groups]) > 0.94


@pytest.mark.slow
def test_intervals_cover_where_a_dominant_key_can_collide_between_two_sketches():
    """The first sketch has 256 cells, so its key meets one of 20 others in a run of 13."""
    tables, covered = (frame(k=[0] * 28), frame(k=np.arange(20).repeat(200))), []
    for seed in range(400):
        protocol = ldp.Protocol(1, 1, 1, 1, seed, noise="holder")
        found = ldp.estimate([ldp.sketch(x, "k", protocol, seed=seed) for x in tables])
        covered.append(found.low <= 28 * 200 <= found.high)
    assert np.mean(covered) > 0.92
