"""Method lookup, and auto's choice of it, against exact answers over many seeded runs."""

import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from tests.checks import assert_sound, coverage, duckdb_answer, frame, relative_error

RANDOM = np.random.default_rng(0)


def table(rows):
    values = {"up": (0, 100), "mixed": (-50, 100), "down": (-9, -1)}
    columns = {name: RANDOM.integers(*ends, rows) for name, ends in values.items()}
    keys = np.where(RANDOM.random(rows) < 0.1, np.nan, RANDOM.zipf(1.3, rows) % 300)
    return frame(key=keys, who=np.arange(rows) // 3, **columns)


TABLES = {"spoke": table(30_000), "hub": table(6000)}
ORDERS, CUSTOMERS = frame(key=np.arange(200_000) % 2000), frame(key=np.arange(3000))
BOUNDS = {"up": (0, 100), "mixed": (-50, 100), "down": (-9, -1)}


def assert_answers(select, rest="", within=0.03, runs=150, **options):
    query = f"SELECT {select} FROM spoke JOIN hub USING (key) {rest}"
    options |= {"method": "lookup", "m": 1024}
    results = [
        ldp.sql(query, TABLES, 4, disjoint=True, seed=seed, **options) for seed in range(runs)
    ]
    assert_sound(results, duckdb_answer(query, TABLES), within)


@pytest.mark.slow
def test_counts_and_filters():
    assert_answers("COUNT(*)", within=0.01)
    assert_answers("COUNT(*)", "WHERE spoke.up < 50 AND hub.up < 30")
    assert_answers("COUNT(*)", "WHERE spoke.up < 50 AND hub.up < 30", public="up")


@pytest.mark.slow
@pytest.mark.parametrize("side", TABLES)
@pytest.mark.parametrize("asked", ["SUM up", "SUM mixed", "SUM down", "AVG mixed"])
def test_sums_and_averages_on_either_side(side, asked):
    measure, column = asked.split()
    runs = 400 if (measure, side) == ("AVG", "spoke") else 150
    assert_answers(f"{measure}({side}.{column})", within=0.07, runs=runs, bounds=BOUNDS[column])


@pytest.mark.slow
@pytest.mark.parametrize("user", ["spoke.who", "hub.who", "who"])
def test_persons(user):
    assert_answers("SUM(hub.up)", bounds=(0, 100), user=user, max_rows_per_user=4)


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [1, 4, 12])
@pytest.mark.parametrize(
    ("left", "right", "keys"),
    [(1, 1, 1), (30, 30, 3), (2000, 3, 3), (300, 300, 300), (3000, 900, 150)],
)
def test_few_rows_are_covered(left, right, keys, epsilon):
    tables = frame(key=np.arange(left) % keys), frame(key=np.arange(right) % keys)
    options = {"method": "lookup", "m": 128}
    results = [ldp.join_size(*tables, "key", epsilon, seed=seed, **options) for seed in range(60)]
    assert coverage(results, len(tables[0].merge(tables[1]))) >= 0.92


def test_auto_lets_the_unique_side_look_up_and_halves_the_error():
    results, folded = (
        [ldp.join_size(CUSTOMERS, ORDERS, "key", 4, seed=seed, method=x) for seed in range(30)]
        for x in (None, "folded")
    )
    assert {x.details["lookups"][0]["hub"] for x in results} == {"left"}
    assert relative_error(results, 200_000) < min(0.07, relative_error(folded, 200_000) / 2)
    assert coverage(results, 200_000) >= 0.92
    assert {(x.method, x.rows, x.spent) for x in results} == {("auto", (3000, 200_000), (4, 4))}
    assert (folded[0].method, folded[0].details) == ("folded", {})


def test_the_smaller_table_publishes_if_its_keys_repeat_more():
    result = ldp.join_size(
        frame(key=range(90_000)), frame(key=np.arange(30_000) % 5), "key", 4, seed=0
    )
    assert result.details["lookups"][0]["spoke"] == "right"


def test_a_given_k_or_protocol_keeps_the_folded_sketch():
    def run(**options):
        result = ldp.join_size(*TABLES.values(), "key", 4, seed=1, **options)
        return result.unclipped, result.details, result.method

    assert run(k=32) == run(k=32, method="folded")
    assert ldp.join_size(*TABLES.values(), "key", 4).protocol.method == "lookup"
    protocol = ldp.join_size(*TABLES.values(), "key", 4, method="folded").protocol
    assert run(protocol=protocol) == run(protocol=protocol, method="folded")
    assert (
        ldp.estimate([ldp.sketch(x, "key", protocol) for x in TABLES.values()]).method == "folded"
    )


def test_a_table_that_looks_itself_up_splits_epsilon():
    result = ldp.join_size(ORDERS, ORDERS, "key", 8, method="lookup", seed=0)
    assert result.spent == (4, 4) and result.low < 2e7 < result.high


@pytest.mark.parametrize("direct", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_on_spark(spark, tmp_path, direct):
    """Spark picks the pilot's rows by their files' paths, which the seed does not fix. So the
    tables are large enough for 8% to be over seven standard errors."""
    tables = {name: pd.concat([rows] * 30, ignore_index=True) for name, rows in TABLES.items()}
    for name, rows in tables.items():
        rows.to_parquet(tmp_path / name, row_group_size=150_000)
    query = "SELECT SUM(hub.up) FROM spoke JOIN hub USING (key) WHERE spoke.up < 80"
    options = {"engine": "spark", "direct": direct, "bounds": (0, 100), "seed": 0}
    result = ldp.sql(query, {name: tmp_path / name for name in TABLES}, 4, **options)
    assert result.details["lookups"] and result.rows == (900_000, 180_000)
    assert result.estimate == pytest.approx(duckdb_answer(query, TABLES) * 30**2, rel=0.08)
