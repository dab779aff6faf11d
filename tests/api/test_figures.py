"""Queries of several aggregates: their figures, their budget, and where the results go."""

import csv
import math
from itertools import product

import duckdb
import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from tests import queries
from tests.checks import assert_sound, assert_unbiased, duckdb_answer, frame

TABLES = queries.tables(3000)
REPORT = """SELECT aisle, SUM(paid) AS sales, COUNT(paid) AS lines, ROUND(AVG(paid), 2) AS mean
    FROM sales JOIN items USING (item) GROUP BY aisle"""
RNG = np.random.default_rng(0)
X = RNG.normal(1, 1, 4000)
PAIR = {
    "a": frame(k=np.arange(60_000) % 40, x=RNG.uniform(0, 4, 60_000)),
    "b": frame(k=np.arange(60_000) % 50, y=RNG.uniform(-1, 3, 60_000)),
    "c": frame(k=np.arange(40_000) % 20),
}


def ask(query, epsilon=4, tables=TABLES, **options):
    public = [name for name in ("items", "offers") if name in tables]
    options = {"noise": "holder", "public_tables": public, "seed": 0} | options
    return ldp.sql(query, tables, epsilon, **options)


def assert_figures_sound(query, tables, runs=40, **options):
    results = [ask(query, tables=tables, seed=seed, **options) for seed in range(runs)]
    (exact,) = ask(query, tables=tables, exact=True, **options).table
    for name, answer in ((name, exact[f"{name}_exact"]) for name in results[0].figures):
        rows = [result.table[0] for result in results]
        assert np.mean([x[f"{name}_low"] <= answer <= x[f"{name}_high"] for x in rows]) >= 0.9
        assert_unbiased([row[name] for row in rows], answer, within=0.15)


def test_a_report_has_a_column_for_each_item_and_the_ends_of_each_noisy_one():
    found = ask(REPORT, user="person").to_pandas()
    noisy = [name + end for name in ("sales", "lines", "mean") for end in ("", "_low", "_high")]
    assert list(found.columns) == ["aisle", *noisy]
    assert (found["mean"] == (found.sales / found.lines).round(2)).all()
    assert "sales" in str(ask(REPORT)).splitlines()[1]


def test_one_aggregate_keeps_its_columns():
    query = "SELECT aisle, COUNT(*){} FROM sales JOIN items USING (item) GROUP BY 1"
    before = ["aisle", "estimate", "low", "high", "swamped"]
    assert list(ask(query.format("")).to_pandas()) == before
    found = ask(query.format(" AS n")).to_pandas()
    assert list(found) == [*before, "n", "n_low", "n_high"] and found.n.equals(found.estimate)


@pytest.mark.parametrize(
    "tail",
    [
        "ORDER BY sales DESC",
        "ORDER BY aisle DESC NULLS FIRST LIMIT 2",
        "ORDER BY 1 NULLS LAST LIMIT 2 OFFSET 1",
        "HAVING COUNT(*) > 2000 AND aisle <> 'tea' ORDER BY upper(aisle)",
        "HAVING sales < 0",
    ],
)
def test_having_order_and_limit(tail):
    query = "SELECT aisle, SUM(paid * price) AS sales FROM sales JOIN items USING (item)"
    query += f" GROUP BY 1 {tail}"
    result = ask(query, 20)
    expected = [aisle for (aisle,) in queries.truth(query, TABLES, ["aisle"])]
    assert [row["aisle"] for row in result.table] == expected
    assert [row["aisle"] for row in result.groups] == expected and len(result.to_pandas()) == len(
        expected
    )


def test_having_may_be_a_group_that_is_itself_a_test():
    result = ask("SELECT units > 1 AS several, COUNT(*) n FROM sales GROUP BY 1 HAVING several")
    assert [row["several"] for row in result.table] == [True]


def test_a_note_that_holds_for_some_measures_names_them():
    query = "SELECT COUNT(*), SUM(paid), SUM(units) FROM sales"
    notes = ask(query, bounds={"paid": (0, 9), "units": (0, 9)}).privacy
    assert notes[0].endswith("0 and 9. That holds for figures made from SUM(paid) and SUM(units).")
    assert notes[-1].endswith("Every run spends ε again.")


def test_a_cast_of_an_aggregate_rounds_and_never_overflows():
    query = """SELECT SUM(paid) s, CAST(SUM(paid) AS DECIMAL(3, 1)) d, CAST(SUM(paid) AS TINYINT) i
        FROM sales HAVING CAST(COUNT(*) AS TINYINT) > 1"""
    (row,) = ask(query).table
    assert row["s"] > 1000 and (row["d"], row["i"]) == (round(row["s"], 1), int(row["s"]))


def test_a_cast_keeps_the_ends_that_only_two_measures_together_reach():
    query = "SELECT SUM(paid) + COUNT(*) a, CAST((SUM(paid) + COUNT(*)) / 20 AS INT) b FROM sales"
    for seed in range(10):
        (row,) = ask(query, bounds=(0, 9), seed=seed).table
        assert (row["b_low"], row["b_high"]) == (row["a_low"] // 20, row["a_high"] // 20)


def test_a_divisor_that_may_be_zero_leaves_no_interval():
    result = ask("SELECT SUM(paid) / count_if(units > 99) AS r FROM sales", bounds=(0, 5))
    assert (result.low, result.high) == (-math.inf, math.inf) and result.table[0]["r_swamped"]
    assert result.to_dict()["high"] == "Infinity"


def test_a_measure_with_no_cap_costs_the_others_nothing():
    result = ask("SELECT SUM(paid) a, SUM(CASE WHEN units > 99 THEN paid END) b FROM sales")
    (row,) = result.table
    assert row["a"] == pytest.approx(TABLES["sales"].paid.sum(), rel=0.01)
    assert (row["b"], row["b_high"]) == (None, math.inf) and "Too few units" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "joined", "runs"),
    [("rows", "", 10), ("rows", "JOIN c USING (k)", 100), ("holder", "JOIN c USING (k)", 10)],
)
def test_measures_of_several_private_tables(noise, joined, runs):
    query = f"SELECT COUNT(*), SUM(x * y), SUM(x) / COUNT(*) FROM a JOIN b USING (k) {joined}"
    bounds = {"x": (0, 4), "y": (-1, 3)}
    assert_figures_sound(query, PAIR, runs, epsilon=8, noise=noise, bounds=bounds)


@pytest.mark.parametrize("by", ["", "GROUP BY kind"])
def test_a_table_that_is_alike_in_all_measures_can_look_each_of_them_up(by, engine):
    """Its pilot must keep the rows, and not just their counts: each row draws its own coin."""
    tables = {
        "a": frame(k=np.arange(200_000) % 40, x=np.arange(200_000) // 40 % 4),
        "b": frame(k=np.arange(20_000) % 1000, item=np.arange(20_000) // 1000 % 2),
        "items": frame(item=[0, 1], kind=["tea", "jam"]),
    }
    query = f"""SELECT COUNT(*) n, count_if(x > 0) some, count_if(x > 2) few
        FROM a JOIN b USING (k) JOIN items USING (item) {by}"""
    result = ask(query, 10, tables, noise="rows", engine=engine, exact=True, confidence=0.999)
    assert result.details["lookups"][0]["hub"] == "b"
    for row, name in product(result.table, result.figures):
        assert row[f"{name}_low"] < row[f"{name}_exact"] < row[f"{name}_high"] < 2 * row[name]


def test_a_coin_gives_each_row_one_measure():
    query = "SELECT count_if(x > 1), count_if(x > 2), AVG(x) FROM a"
    assert_figures_sound(query, PAIR, noise="rows")
    assert ask(query, tables=PAIR, noise="rows").rows == (60_000,)


def test_an_interval_takes_in_a_square_that_may_be_zero():
    """The greatest value lies inside the sum's interval, and at the end of the count's."""
    query, table = "SELECT 3 * COUNT(*) - SUM(x) * SUM(x) FROM t", frame(x=[1, -1] * 5000)
    for seed in range(5):
        result = ask(query, 1, {"t": table}, bounds=(-1, 1), seed=seed)
        count, total = result.details["measures"]
        step = (total["high"] - total["low"]) / 8
        assert 3 * count["high"] - step**2 / 2 < result.high <= 3 * count["high"]


@pytest.mark.parametrize("hint", ["BROADCAST(r)", "MERGE(c, a)", "REPARTITION(3, k)"])
def test_a_hint_changes_nothing(hint):
    query = "SELECT {} COUNT(*) FROM a JOIN c AS r USING (k)"
    hinted, plain = (ask(query.format(x), tables=PAIR) for x in (f"/*+ {hint} */", ""))
    assert (hinted.estimate, hinted.tables) == (plain.estimate, plain.tables)


def test_correlation():
    y = -0.6 * X + 0.8 * RNG.normal(size=len(X))
    keys = np.arange(len(X))
    tables = {"a": frame(k=keys, x=X - 1), "b": frame(k=keys, y=y + 0.6)}
    tables = {
        name: pd.concat([x.assign(k=x.k + i * len(X)) for i in range(25)])
        for name, x in tables.items()
    }
    result = ask("SELECT CORR(x, y) FROM a JOIN b USING (k)", 8, tables, disjoint=True, exact=True)
    assert result.exact == pytest.approx(np.corrcoef(X, y)[0, 1])
    assert -0.8 < result.low < result.exact < result.high < -0.4


@pytest.mark.parametrize("noise", ["rows", "holder"])
def test_two_sketches_of_sums_give_the_sum_of_products(noise):
    def product(seed):
        protocol = (
            ldp.Protocol(6, 512, 1, 64, seed) if noise == "rows" else ldp.plan(6, noise=noise)
        )
        left = ldp.sketch(PAIR["a"], "k", protocol, sum="x", bounds=(0, 4), seed=seed)
        return ldp.estimate(
            left, ldp.sketch(PAIR["b"], "k", protocol, sum="y", bounds=(-1, 3), seed=seed)
        )

    result = product(0)
    truth = duckdb_answer("SELECT SUM(x * y) FROM a JOIN b USING (k)", PAIR)
    assert result.measure == "sum" and result.estimate == pytest.approx(truth, rel=0.3)
    if noise == "rows":
        assert_sound([product(seed) for seed in range(40)], truth, within=0.05)


@pytest.mark.parametrize("noise", ["rows", "holder"])
def test_an_average_needs_no_bounds(noise, engine):
    result = ldp.join_size(
        PAIR["a"],
        frame(k=range(30)),
        "k",
        6,
        avg="x",
        public_tables="right",
        noise=noise,
        engine=engine,
        seed=1,
        exact=True,
    )
    assert result.measure == "avg" and result.low < result.exact < result.high < result.low * 1.5
    assert result.estimate == pytest.approx(
        result.details["sum"]["estimate"] / result.details["count"]["estimate"]
    )


def test_a_holder_s_sketch_finds_the_bounds_of_an_average(tmp_path):
    protocol = ldp.plan(2, noise="holder")
    ldp.sketch(PAIR["b"], "k", protocol, avg="y", out=tmp_path / "b", seed=0)
    made = ldp.load(tmp_path / "b")
    assert made.kind.measure.tenths == 2
    low, high = made.kind.measure.bounds
    assert -2 <= low <= -1 and 3 <= high <= 8
    result = ldp.estimate(made, ldp.sketch(PAIR["c"], "k", protocol, seed=1))
    assert result.estimate == pytest.approx(1, abs=0.1)
    with pytest.raises(ldp.InputError, match="--bounds y=LO:HI"):
        ldp.sketch(PAIR["b"], "k", ldp.plan(2, method="paper"), avg="y")


def test_values_that_many_persons_share_count_once_and_each_person_adds_up_to_the_cap(engine):
    shared = frame(person=np.repeat(np.arange(500), 2), page=np.tile([1, 2], 500))
    heavy = frame(person=-1, page=np.arange(1000))
    options = {"user": "person", "max_rows_per_user": 3, "engine": engine}
    for table, least, most in ((shared, 2, 2), (pd.concat([shared, heavy]), 3, 5)):
        found = ask("SELECT COUNT(DISTINCT page) FROM t", 20, {"t": table}, **options)
        assert least <= round(found.estimate) <= most


def test_one_test_that_is_written_twice_is_one_list():
    among = "person IN (SELECT person FROM members)"
    query = f"SELECT {among}, count_if({among} OR units > 2) FROM sales GROUP BY {among}"
    plan = ldp.explain(query, TABLES, 4, noise="holder")
    assert [table["name"] for table in plan.tables] == ["sales", "members"]


def test_null_is_neither_in_a_list_nor_outside_it():
    tables = {"a": frame(k=[1, 2, None, 3]), "b": frame(k=[1, None])}
    for test, count in (
        ("k NOT IN (SELECT k FROM b)", 2),
        ("NOT EXISTS (SELECT 1 FROM b WHERE b.k = a.k)", 3),
    ):
        assert ask(f"SELECT COUNT(*) FROM a WHERE {test}", 4, tables, exact=True).exact == count


def test_a_column_of_using_is_public_only_on_its_public_side():
    query = "SELECT {0}, COUNT(*) FROM sales s JOIN items USING (item) GROUP BY {0}"
    assert [row["item"] for row in ask(query.format("item")).groups] == list(range(2, 16))
    with pytest.raises(ldp.InputError, match="item is private"):
        ask(query.format("s.item"))


def test_groups_of_an_expression(engine):
    days = pd.Timestamp("2024-01-20") + pd.to_timedelta(np.arange(4000) % 20, "D")
    query, tables = (
        "SELECT date_trunc('month', day) AS m, COUNT(*) FROM t GROUP BY m",
        {"t": frame(day=days)},
    )
    for options in ({"public": "day"}, {"groups": {"m": ["2024-01-01", "2024-02-01"]}}):
        found = ask(query, 20, tables, engine=engine, **options).groups
        assert [(str(x["m"])[:7], round(x["estimate"])) for x in found] == [
            ("2024-01", 2400),
            ("2024-02", 1600),
        ]


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.jsonl", "t.orc"])
def test_a_count_of_one_table_reads_no_column(name, tmp_path, engine):
    table, path = frame(a=range(700), b=1), tmp_path / name
    writers = {".csv": table.to_csv, ".parquet": table.to_parquet, ".orc": table.to_orc}
    writers.get(path.suffix, lambda x, index: table.to_json(x, orient="records", lines=True))(
        path, index=False
    )
    assert round(ask("SELECT COUNT(*) FROM t", 20, {"t": path}, engine=engine).estimate) == 700


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["rows", "holder"])
def test_the_jvm_joins_a_large_public_table(spark, monkeypatch, tmp_path, noise):
    monkeypatch.setattr("ldp_udfs.api.reduction.JOINED_FROM", 3)
    TABLES["sales"].to_parquet(tmp_path / "sales.parquet")
    query = """SELECT aisle, SUM(paid * price) a, COUNT(*) b
        FROM sales s LEFT JOIN items USING (item)
        WHERE NOT EXISTS (SELECT 1 FROM offers o WHERE o.item = s.item) GROUP BY 1"""
    tables, answers = (
        TABLES | {"sales": tmp_path / "sales.parquet"},
        queries.truth(query, TABLES, ["aisle"]),
    )
    options = {"user": "person"} if noise == "holder" else {"bounds": {"paid": (0, 5)}}
    rows = ask(query, 20, tables, engine="spark", noise=noise, **options).table
    found = {(row["aisle"],): [row["a"], row["b"]] for row in rows}
    for group, answer in answers.items():
        assert found[group] == pytest.approx(answer, rel=0.02 if noise == "holder" else 0.2, abs=9)
    with pytest.raises(ldp.InputError, match="several groups"):
        ask("SELECT week, COUNT(*) FROM sales JOIN offers USING (item) GROUP BY 1", engine="spark")


def test_explain_lists_the_measures_and_a_refusal_lists_every_fault():
    plan = ldp.explain(REPORT, TABLES, 3, noise="holder", public_tables="items")
    assert [(x["measure"], x["shares"]) for x in plan.measures] == [
        (name, {"sales": 0.5}) for name in ("SUM(paid)", "COUNT(paid)")
    ]
    with pytest.raises(ldp.InputError) as raised:
        ask(
            "SELECT shop, MAX(paid), COUNT(DISTINCT basket), nope FROM sales GROUP BY 1",
            noise="rows",
        )
    for words in ("MAX(paid)", "--noise holder", "'nope'", "--groups shop="):
        assert words in str(raised.value)


def test_results_are_written_by_their_extension(cli, tmp_path):
    flags = ["--epsilon", 4, "--public-table", "items", "--noise", "holder", "--seed", 0]
    for name in ("sales", "items"):
        TABLES[name].to_parquet(tmp_path / name)
        flags += ["--table", f"{name}={tmp_path / name}"]
    for name in ("r.csv", "r.parquet"):
        assert cli("sql", REPORT, *flags, "--out", tmp_path / name).code == 0
    stored, text = pd.read_parquet(tmp_path / "r.parquet"), (tmp_path / "r.csv").read_text()
    assert [row[0] for row in csv.reader(text.splitlines())] == [
        "aisle",
        "'=jam",
        "milk",
        "tea",
        "",
    ]
    assert stored.aisle[0] == "=jam"
    assert duckdb.read_csv(tmp_path / "r.csv").df().sales.tolist() == stored.sales.tolist()


def test_evaluate_names_the_least_epsilon_for_a_query(cli, tmp_path):
    TABLES["sales"].to_parquet(tmp_path / "sales")
    outcome = cli(
        *("evaluate", "SELECT shop, SUM(paid), COUNT(*) FROM sales GROUP BY 1", "--user", "person"),
        *("--table", f"sales={tmp_path / 'sales'}", "--groups", "shop=east,west", "--runs", 3),
        *("--noise", "holder", "--epsilon", "0.01,4,8", "--out", tmp_path / "study"),
    )
    assert "needs ε = 4." in outcome.out


def test_one_row_moves_a_count_of_distinct_values_by_one_whatever_their_keys():
    pairs = frame(x=np.repeat(np.arange(2000), 2), k=["5", "05"] * 2000)
    query = "SELECT COUNT(DISTINCT a.x) FROM a JOIN b ON a.k = b.k WHERE a.k = 5"
    tables = [{"a": pairs.drop(row), "b": frame(k=["5", "7"])} for row in (0, 1, 2, 3999)]
    found = [ask(query, 20, each).estimate for each in tables]
    assert np.ptp(found) < 3


def test_an_anti_join_on_the_right_of_a_left_join():
    tables = {"a": frame(k=np.arange(3000) % 6), "items": frame(k=range(4), aisle=[0, 1, 2, 3])}
    tables["offers"] = frame(aisle=[0, 1, 2])
    query = """SELECT COUNT(*) FROM a LEFT JOIN items ON a.k = items.k
        WHERE NOT EXISTS (SELECT 1 FROM offers WHERE offers.aisle = items.aisle)"""
    found = ask(query, 20, tables, exact=True)
    assert found.exact == 1500 and abs(found.estimate - 1500) < 5


@pytest.mark.parametrize("value", ["CAST(x AS INT)", "ROUND(x)", "ROUND(x * 10, -1)"])
def test_a_rounded_value_may_leave_its_column_s_bounds(value):
    tables = {"a": frame(x=np.linspace(0.5, 2.6, 20_000))}
    found = ask(f"SELECT SUM({value}) FROM a", 20, tables, bounds=(0.5, 2.6), exact=True)
    assert found.estimate == pytest.approx(found.exact, rel=0.002)


def test_text_is_ordered_as_text_unless_its_file_has_no_types(tmp_path):
    table = frame(g=["9", "10"] * 50)
    table.to_csv(tmp_path / "a.csv", index=False)
    for given, first in ((table, "10"), (tmp_path / "a.csv", "9")):
        query = "SELECT g, COUNT(*) FROM a GROUP BY g ORDER BY g LIMIT 1"
        assert ask(query, 4, {"a": given}, public="g").groups[0]["g"] == first


@pytest.mark.parametrize(
    ("query", "words"),
    [
        (
            "WITH v AS (SELECT b.k FROM b JOIN c ON b.k = c.k) "
            "SELECT COUNT(*) FROM a JOIN (SELECT DISTINCT k FROM v) d ON a.k = d.k",
            "of one table",
        ),
        ("SELECT COUNT(*) FROM (SELECT DISTINCT 1 AS k FROM b) d", "of one table"),
        ("SELECT COUNT(*) FROM a WHERE k NOT IN (SELECT k FROM b WHERE y = x)", "Use EXISTS"),
        ("SELECT k, COUNT(*) AS k FROM a GROUP BY 1", "have one name"),
    ],
)
def test_what_would_differ_from_sql_is_refused(query, words):
    with pytest.raises(ldp.InputError, match=words):
        ask(query, tables=PAIR, public="k")
