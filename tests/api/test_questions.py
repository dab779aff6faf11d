"""Filters, sums and persons: against DuckDB, on both engines, and under the privacy test."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from tests import reference
from tests.checks import (
    assert_follows,
    assert_sound,
    assert_unbiased,
    assert_within_epsilon,
    coverage,
    duckdb_answer,
    frame,
)

_RANDOM = np.random.default_rng(0)
_KEYS = _RANDOM.zipf(1.6, (2, 20_000)) % 50
SALES = frame(
    item=_KEYS[0],
    price=np.where(
        _RANDOM.random(20_000) < 0.1, np.nan, _KEYS[0] % 7 + _RANDOM.random(20_000) * 40
    ),
    region=_RANDOM.choice(["north", "south"], 20_000),
    customer=_RANDOM.permutation(np.arange(20_000) ** 2 // 40_000 + np.arange(20_000) // 3),
)
TABLES = {"sales": SALES, "stock": frame(item=_KEYS[1]), "more": frame(item=_KEYS[1][:5000])}
JOIN = "FROM sales JOIN stock USING (item)"
PERSON = {"user": "customer", "max_rows_per_user": int(SALES.customer.value_counts().max())}
CASES = {
    "private filter": (f"SELECT COUNT(*) {JOIN} WHERE price > 20 AND region = 'north'", {}),
    "public filter": (
        f"SELECT COUNT(*) {JOIN} WHERE price > 9 AND region = 'north'",
        {"public": "region"},
    ),
    "sum": (f"SELECT SUM(price) {JOIN}", {"bounds": (0, 50)}),
    "sum from below zero": (f"SELECT SUM(price) {JOIN}", {"bounds": {"price": (-30, 50)}}),
    "persons": (f"SELECT COUNT(*) {JOIN}", PERSON),
    "persons, self-join": ("SELECT COUNT(*) FROM sales a JOIN sales b USING (item)", PERSON),
    "all at once": (
        f"SELECT SUM(price) {JOIN} WHERE region = 'south'",
        PERSON | {"bounds": (-1, 50)},
    ),
    "paper": (f"SELECT SUM(price) {JOIN} WHERE item > 1", {"bounds": (-1, 50), "method": "paper"}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_no_bias_and_honest_intervals(case):
    query, options = CASES[case]
    shape = {"m": 64} if case == "paper" else {"k": 128}
    results = [ldp.sql(query, TABLES, 4, seed=seed, **shape, **options) for seed in range(200)]
    assert_sound(results, duckdb_answer(query, TABLES))


@pytest.mark.slow
def test_an_average_over_three_tables():
    query = f"SELECT AVG(price) {JOIN} JOIN more USING (item)"
    results = [ldp.sql(query, TABLES, 4, seed=s, k=128, bounds=(0, 50)) for s in range(200)]
    # DuckDB would enumerate 10^11 rows, so it gets the other tables as counts.
    counts = {x: TABLES[x].value_counts().reset_index(name=x) for x in ("stock", "more")}
    truth = {
        part: duckdb_answer(
            query.replace("AVG(price)", f"SUM({each} * stock.stock * more.more)"), TABLES | counts
        )
        for part, each in (("sum", "price"), ("count", "(price * 0 + 1)"))
    }
    assert coverage(results, truth["sum"] / truth["count"]) >= 0.92
    for part, exact in truth.items():
        assert_unbiased([result.details[part]["mean_of_rows"] for result in results], exact)


@pytest.mark.parametrize("route", ["direct", "general", "pandas"])
@pytest.mark.slow
def test_spark_answers_the_same_questions(spark, tmp_path, route):
    query = f"SELECT AVG(price) {JOIN} WHERE region = 'south' AND price > 5"
    tables = dict(TABLES)
    if route != "pandas":
        tables["sales"] = tmp_path / "sales.parquet"
        SALES.to_parquet(tables["sales"])
    options = PERSON | {"bounds": (0, 50), "public": "region", "direct": route == "direct"}
    result = ldp.sql(
        query, tables, 8, engine="spark", exact=True, seed=1, confidence=0.9999, **options
    )
    assert result.exact == pytest.approx(duckdb_answer(query, TABLES))
    assert result.rows[0] == SALES[SALES.region == "south"].customer.nunique()
    count = result.details["count"]
    assert count["low"] < duckdb_answer(query.replace("AVG", "COUNT"), TABLES) < count["high"]
    assert count["high"] < 1.6 * count["low"]
    assert result.estimate == pytest.approx(result.exact, rel=0.25)


TINY = Protocol(1, 2, 1, 4, 3)
KEYED, BLANKED = reference.chances(TINY, {"key": 7}), reference.chances(TINY, None)


def reports(table, engine, **options):
    return ldp.sketch(table, "x", TINY, engine=engine, **options).counts


def test_a_row_that_fails_a_filter_is_as_private_as_one_that_passes(engine):
    tables = [frame(x=np.full(200_000, 7), v=value) for value in (1, 0)]
    samples = [reports(table, engine, where="v = 1") for table in tables]
    assert_follows(samples[0], KEYED)
    assert_follows(samples[1], BLANKED)
    assert_within_epsilon(samples, 1)


def test_the_lowest_value_is_as_private_as_the_highest(engine):
    tables = [frame(x=np.full(200_000, 7), v=value) for value in (-np.inf, 1e9, 20, np.nan)]
    samples = [reports(table, engine, avg="v", bounds=(10, 50)) for table in tables]
    for counts, weight in zip(samples, (0, 1, 0.25), strict=False):
        assert_follows(counts, np.stack([weight * KEYED + (1 - weight) * BLANKED, KEYED]) / 2)
    assert_follows(samples[3], np.stack([BLANKED, BLANKED]) / 2)
    assert_within_epsilon(samples, 1)


def test_a_person_with_one_row_is_as_private_as_one_with_a_thousand(engine):
    sizes = ((1, 100_000), (1000, 2000))
    tables = [frame(x=7, who=np.repeat(np.arange(persons), rows)) for rows, persons in sizes]
    samples = [reports(table, engine, user="who", max_rows_per_user=4) for table in tables]
    assert [counts.sum() for counts in samples] == [100_000, 2000]
    assert_follows(samples[0], KEYED / 4 + BLANKED * 3 / 4)
    assert_follows(samples[1], KEYED)
    assert_within_epsilon(samples, 1)


def test_no_row_count_leaves_a_run_that_protects_persons(cli, tmp_path):
    who = np.append(np.arange(54_321) % 1000, [np.nan] * 100)
    frame(x=1, who=who).to_parquet(table := tmp_path / "t.parquet")
    ldp.save(TINY, tmp_path / "p")
    person = ["--user", "who", "--max-rows-per-user", 60]
    joined = cli("join", table, table, "--on", "x", "--epsilon", 4, *person, "--verbose")
    made = cli(
        "sketch", table, "--key=x", "--protocol", tmp_path / "p", "--out", tmp_path / "s", *person
    )
    said = joined.out + joined.err + made.out + cli("inspect", tmp_path / "s").out
    for words in ("for each who", "beyond 60", "left 1,100"):
        assert words in said
    assert not any(count in said.replace(",", "") for count in ("54321", "54421"))
    assert "cannot be joined with itself" in cli("estimate", tmp_path / "s", tmp_path / "s").err


def test_sketch_files_carry_their_measure(tmp_path):
    protocol, question = Protocol(6, 128, 1, 64, 1), {"avg": "price", "bounds": (-5, 50), **PERSON}
    ldp.perturb(SALES, "item", protocol, out=tmp_path / "r", seed=1, **question)
    summed = ldp.aggregate(tmp_path / "r", protocol, out=tmp_path / "s")
    result = ldp.estimate(tmp_path / "s", ldp.sketch(TABLES["stock"], "item", protocol, seed=1))
    assert result.low < duckdb_answer(f"SELECT AVG(price) {JOIN}", TABLES) < result.high < 35
    assert result.unit.startswith("each customer in")
    for change, field in (({"bounds": (0, 50)}, "bounds"), ({"max_rows_per_user": 99}, "max_rows")):
        with pytest.raises(InputError, match=field):
            ldp.merge(summed, ldp.sketch(SALES, "item", protocol, **question | change))
    with pytest.raises(InputError, match="An average meets only counts"):
        ldp.estimate(summed, ldp.sketch(SALES, "item", protocol, **question))


@pytest.mark.parametrize("direct", [True, False])
def test_odd_column_names_stay_names(cli, tmp_path, engine, direct):
    names = ["a.b", "left.c d", "e`f", "g'h\"; DROP TABLE t --"]
    pq.write_table(
        pa.table([[1, 1, 2], [5, 6, 7], [1, 2, 3], ["x", "x", "y"]], names), tmp_path / "t"
    )
    ldp.save(TINY, tmp_path / "p")
    flags = ["--protocol", tmp_path / "p", "--engine", engine, "--exact", "--json"]
    flags += ["--direct" if direct else "--no-direct", "--user", names[2], "--max-rows-per-user", 1]
    flags += ["--bounds", f"{names[1]}=0:9", "--public", names[3]]
    where = f"left.`{names[3]}` = 'x' AND right.`e``f` > 1"
    outcome = cli(
        "join",
        tmp_path / "t",
        tmp_path / "t",
        "--on",
        "a.b",
        "--where",
        where,
        "--sum",
        f"left.{names[1]}",
        *flags,
    )
    assert outcome.json["exact"] == 11


def test_a_row_id_must_be_unique_and_no_secret(engine):
    with pytest.raises(InputError, match="not unique"):
        ldp.join_size(SALES, TABLES["stock"], "item", 4, row_id="region", engine=engine)
    with pytest.raises(InputError, match="keeps secret"):
        ldp.join_size(SALES, TABLES["stock"], "item", 4, row_id="item", engine=engine)


def test_an_error_under_user_privacy_gives_no_line_number(tmp_path):
    (tmp_path / "t.csv").write_text("x,who\n" + "1,2\n" * 77_775 + "1,2,3\n")
    with pytest.raises(InputError, match=r"77,?777"):
        ldp.sketch(tmp_path / "t.csv", "x", TINY)
    with pytest.raises(InputError, match=r"t\.csv") as raised:
        ldp.sketch(tmp_path / "t.csv", "x", TINY, user="who", max_rows_per_user=1)
    assert "777" not in str(raised.value).replace(str(tmp_path), "")


def test_numbers_in_text_files(tmp_path):
    (path := tmp_path / "t.csv").write_text("k;v;w\n1;1,5;9\n1;10,25;10\n2;;3\n")
    join = {"left": path, "right": frame(k=[1, 2]), "on": "k", "epsilon": 4, "exact": True}
    assert ldp.join_size(**join, sum="v", bounds=(0, 20)).exact == 11.75
    assert ldp.join_size(**join, where="v > 2").exact == 1
    with pytest.raises(InputError, match="orders the text columns"):
        ldp.join_size(**join, where="v < w")
    with pytest.raises(InputError, match="Drop the quotes"):
        ldp.join_size(**join, where="w < '10'")
    assert ldp.join_size(**join, where="left.k = 1").exact == 2
    path.write_text("k\n1\n1\n2\n")
    assert ldp.join_size(**join, sum="left.k", bounds=(0, 2)).exact == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_rows_per_user": 3}, "needs --user"),
        ({"user": "customer", "max_rows_per_user": 0}, "at least 1"),
        ({"user": "nobody", "max_rows_per_user": 1}, "None of left, right"),
        ({"avg": "price", "bounds": {"customer": (0, 1)}}, "bound no sum"),
        ({"sum": "price", "bounds": (5, 5)}, "LO below HI"),
        ({"sum": "region", "bounds": (0, 1)}, "cannot be read as a number"),
        ({"sum": "price", "bounds": (0, 1), "method": "plus"}, "--method auto"),
        ({"bounds": (0, 1)}, "Bounds belong"),
        ({"where": "left.item < right.item"}, "only equalities"),
        ({"public": "nothing"}, "None of left, right"),
    ],
)
def test_mistakes_name_their_cause(options, message):
    with pytest.raises(InputError, match=message):
        ldp.join_size(SALES, TABLES["stock"], "item", 4, **options)
