"""Persons and sums with no cap given, and intervals that allow for what a cap cuts."""

import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from tests.checks import assert_unbiased, coverage, frame

ITEMS = frame(item=range(10), kind=["book"] + ["toy"] * 9)
PUBLIC = {"public_tables": "right", "user": "person"}
NOISES = pytest.mark.parametrize("noise", ["rows", "holder"])


def orders(persons, seed=0):
    random = np.random.default_rng(seed)
    person = np.repeat(np.arange(persons), random.geometric(0.3, persons))
    item, price = random.integers(0, 10, len(person)), random.exponential(20, len(person))
    return frame(person=person, item=item, price=price)


ORDERS = orders(30_000)


def runs(table, count, epsilon=4, **options):
    options = PUBLIC | options
    return [ldp.join_size(table, ITEMS, "item", epsilon, seed=x, **options) for x in range(count)]


@NOISES
@pytest.mark.parametrize("summed", [None, "price"])
def test_nothing_need_be_guessed(noise, summed):
    truth = ORDERS.price.sum() if summed else len(ORDERS)
    found = runs(ORDERS, 12, noise=noise, sum=summed)
    assert coverage(found, truth) > 0.9
    error = np.median([abs(each.estimate / truth - 1) for each in found])
    assert error < (0.002 if noise == "holder" else 0.08)
    assert all(each.spent == (4, 0) and each.details["caps"][0]["chosen"] for each in found)


@NOISES
def test_on_both_engines(engine, noise):
    (found,) = runs(ORDERS, 1, noise=noise, sum="price", engine=engine)
    assert found.estimate == pytest.approx(ORDERS.price.sum(), rel=0.15)
    assert found.rows[0] == (30_000 if noise == "rows" else None)


@NOISES
def test_a_sum_of_rows_needs_no_bounds_whatever_its_signs(noise):
    table = ORDERS.assign(price=ORDERS.price * np.where(ORDERS.item < 2, -1, 1))
    found = runs(table, 10, noise=noise, sum="price", user=None)
    assert coverage(found, table.price.sum()) >= 0.9
    assert np.median([x.estimate for x in found]) == pytest.approx(table.price.sum(), rel=0.1)


@NOISES
def test_the_capped_answer_has_no_bias_and_the_interval_holds_the_uncapped_one(noise):
    capped = ORDERS.groupby("person").size().clip(upper=2).sum()
    found = runs(ORDERS, 20, noise=noise, max_rows_per_user=2)
    assert_unbiased([each.unclipped for each in found], capped, within=0.01)
    assert coverage(found, len(ORDERS)) >= 0.85
    assert found[0].details["capped"]["high"] < 1.02 * capped
    assert found[0].details["caps"][0]["cut"] == pytest.approx(1 - capped / len(ORDERS), abs=0.15)
    assert "each person counts up to 2, with a visible cut of" in str(found[0])


@NOISES
@pytest.mark.parametrize("measure", ["sum", "avg"])
def test_the_interval_allows_for_what_bounds_cut(noise, measure):
    found = runs(ORDERS, 10, noise=noise, user=None, bounds=(0, 20), **{measure: "price"})
    truth = ORDERS.price.sum() if measure == "sum" else ORDERS.price.mean()
    assert max(each.estimate for each in found) < 0.7 * truth
    assert coverage(found, truth) >= 0.9


@NOISES
@pytest.mark.parametrize(
    "options", [{"where": "kind = 'book'"}, {"by": "left.item", "groups": {"left.item": [0]}}]
)
def test_rows_that_weigh_nothing_use_none_of_the_cap(noise, options):
    table = frame(person=np.arange(50_000) // 10, item=np.arange(50_000) % 10)
    (found,) = runs(table, 1, noise=noise, max_rows_per_user=1, **options)
    assert found.estimate == pytest.approx(5000, rel=0.05)


@NOISES
def test_a_row_with_no_person_is_a_unit_of_its_own(engine, noise):
    persons = pd.array([None if row % 2 else row for row in range(10_000)], "Int64")
    options = {"noise": noise, "max_rows_per_user": 1, "engine": engine}
    (found,) = runs(frame(person=persons, item=1), 1, **options)
    assert found.estimate == pytest.approx(10_000, rel=0.03)
    assert found.rows[0] == (10_000 if noise == "rows" else None)


def test_a_person_is_read_as_the_key_is():
    names = [f"{name}{number}" for number in range(1000) for name in ("ann", "Ann", "ANN")]
    options = {"user": "left.name", "max_rows_per_user": 1, "ignore_case": True, "seed": 1}
    found = ldp.join_size(frame(name=names), frame(to=names[::3]), ("name", "to"), 4, **options)
    assert found.rows[0] == 1000


def test_a_distinct_key_may_be_in_several_groups():
    left = frame(key=np.arange(6000) % 3000, channel=["web"] * 3000 + ["shop"] * 3000)
    options = {"by": "channel", "groups": {"channel": ["web", "shop"]}, "seed": 1}
    found = ldp.overlap(left, frame(key=range(1000)), "key", 8, **options)
    assert [group["estimate"] for group in found.groups] == pytest.approx([1000] * 2, rel=0.1)


def test_a_holder_s_sketch_chooses_its_cap(tmp_path):
    protocol = ldp.plan(4, noise="holder")
    ldp.sketch(ORDERS, "item", protocol, user="person", sum="price", seed=1, out=tmp_path / "a")
    found = ldp.estimate(tmp_path / "a", ldp.sketch(ITEMS, "item", protocol, seed=2))
    assert found.low <= ORDERS.price.sum() <= found.high
    assert found.details["caps"][0]["chosen"]


def test_a_single_round_under_row_noise_needs_a_cap():
    with pytest.raises(ldp.InputError, match="--max-rows-per-user"):
        ldp.sketch(ORDERS, "item", ldp.plan(4, method="lookup"), user="person")


@NOISES
def test_a_table_that_is_too_small_names_the_flags(noise):
    with pytest.raises(ldp.InputError, match=r"too small.*--max-rows-per-user.*--bounds"):
        runs(orders(5), 1, epsilon=1, noise=noise, sum="price")


def test_refunds_under_uneven_bounds_show_in_the_interval():
    prices = np.tile([100, -1, -1, -1, -1, -1], 30_000)
    table = frame(person=np.arange(len(prices)) // 6, item=1, price=prices)
    (found,) = runs(table, 1, epsilon=8, sum="price", bounds=(-1, 100), max_rows_per_user=2)
    assert found.low <= prices.sum() <= found.high


def test_distinct_keys_are_grouped_only_where_the_key_is_the_unit():
    query = "SELECT t.g, COUNT(DISTINCT t.a) FROM x t JOIN x u ON t.a = u.b GROUP BY t.g"
    with pytest.raises(ldp.InputError, match="cannot be grouped"):
        ldp.sql(query, {"x": frame(a=[1], b=[1], g=[1])}, 4, noise="holder", groups={"g": [1]})


def test_a_row_with_no_person_cannot_move_between_the_phases_of_plus(tmp_path):
    ORDERS.to_parquet(path := tmp_path / "orders.parquet")
    options = {"user": "person", "max_rows_per_user": 1, "state": tmp_path / "state"}
    first = ldp.plan(4, method="plus")
    with pytest.raises(ldp.InputError, match="Save the table first"):
        ldp.sketch(ORDERS, "item", first, **options)
    one = ldp.sketch(path, "item", first, **options)
    other = ldp.sketch(path, "item", first, state=tmp_path / "other")
    second = ldp.refine([one, other], candidates=range(10))
    with pytest.raises(ldp.InputError, match="has changed"):
        ldp.sketch(path, "item", second, where="price > 1", **options)
    assert ldp.sketch(path, "item", second, **options).rows == 30_000
