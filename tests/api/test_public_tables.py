"""Public tables, against DuckDB."""

import numpy as np
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError
from tests.checks import assert_sound, duckdb_answer, frame

RANDOM, ROWS = np.random.default_rng(0), 20_000
ITEMS = np.r_[0:200, 0:30]
TABLES = {
    "sales": frame(
        c=RANDOM.zipf(1.3, ROWS) % 300,
        i=np.where(np.arange(ROWS) % 9, RANDOM.integers(0, 220, ROWS), np.nan),
        d=[f"day {x}" for x in RANDOM.integers(0, 10, ROWS)],
        v=RANDOM.integers(-50, 100, ROWS),
        who=np.arange(ROWS) // 3,
    ),
    "visits": frame(c=RANDOM.zipf(1.3, 6000) % 300, i=RANDOM.integers(0, 50, 6000) * 1.0),
    "item": frame(i=ITEMS * 1.0, kind=ITEMS % 5, price=RANDOM.random(230) * 20 - 3),
    "kinds": frame(kind=[0, 1, 1, 2]),
    "days": frame(d=[f"day {x}" for x in range(10)], odd=np.arange(10) % 2),
    "link": frame(i=np.arange(220), c=np.arange(220) % 7, x=np.arange(220) % 3 + 1.0),
}
PUBLIC = ["item", "kinds", "days", "link"]
STAR = "sales JOIN item USING (i) JOIN kinds USING (kind) JOIN days USING (d) WHERE odd = 1"
BOTH = "sales s JOIN visits t ON s.c = t.c JOIN item ON item.i ="
BRIDGE = "sales s JOIN link ON s.i = link.i JOIN visits t ON t.c = link.c"
PERSONS = {"user": "who", "max_rows_per_user": 3}


def ask(select, rest, epsilon=4, tables=TABLES, call=ldp.sql, **options):
    public = [name for name in PUBLIC if name in rest]
    options = {"public_tables": public, "disjoint": True} | options
    return call(f"SELECT {select} FROM {rest}", tables, epsilon, **options)


def truth(select, rest):
    return duckdb_answer(f"SELECT {select} FROM {rest}", TABLES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("select", "rest", "options"),
    [
        ("COUNT(*)", STAR, {}),
        ("SUM(price)", f"{STAR} AND v > 0", {}),
        ("AVG(price)", STAR, {}),
        ("SUM(v)", STAR, {"bounds": (-50, 100), **PERSONS}),
        ("AVG(v)", STAR, {"bounds": (-50, 100)}),
        ("COUNT(*)", f"{BOTH} s.i", {}),
        ("SUM(price)", f"{BOTH} t.i", {}),
        ("COUNT(*)", f"{BOTH} s.i", {"method": "folded"}),
        ("COUNT(*)", "sales s JOIN link ON s.i = link.i AND s.c = link.c", {}),
        ("COUNT(*)", BRIDGE, {}),
        ("AVG(x)", BRIDGE, {}),
        ("SUM(x)", "sales JOIN link USING (i)", {"method": "folded"}),
    ],
)
def test_no_bias_and_honest_intervals(select, rest, options):
    results = [ask(select, rest, 5, seed=seed, **options) for seed in range(100)]
    assert_sound(results, truth(select, rest), within=0.08)


def test_a_star_on_both_engines(engine):
    result = ask("SUM(price)", STAR, 8, seed=0, engine=engine, exact=True)
    assert result.exact == pytest.approx(truth("SUM(price)", STAR))
    assert result.estimate == pytest.approx(result.exact, rel=0.03)
    assert (result.rows, result.spent) == ((ROWS, 230, 4, 5), (8, 0, 0, 0))
    assert "no protection and no ε spent: item, kinds, days." in result.privacy[0]
    assert [x["spoke"] for x in result.details["lookups"]] == PUBLIC[:3]


def test_a_unique_dimension_leaves_the_noise_of_one_bit_a_row():
    result = ask("COUNT(*)", "sales JOIN days USING (d) WHERE odd = 1", seed=0)
    expected = 1.96 * np.sqrt(ROWS * np.exp(4)) / np.expm1(4)
    assert result.high - result.estimate == pytest.approx(expected, rel=0.02)


def test_private_tables_that_meet_in_a_public_one_look_each_other_up():
    rest = "sales s JOIN item ON s.i = item.i JOIN visits t ON t.i = item.i"
    result = ask("COUNT(*)", rest, 8, seed=0)
    assert [x["public"] for x in result.details["lookups"]] == [False, True]
    assert result.estimate == pytest.approx(truth("COUNT(*)", rest), rel=0.05)


def test_given_bounds_clamp_a_public_column():
    rest = "sales JOIN link USING (i)"
    result = ask("SUM(x)", rest, 12, bounds=(0, 2), seed=0)
    assert result.estimate == pytest.approx(truth("SUM(least(x, 2))", rest), rel=0.01)


def test_an_empty_public_table_gives_exactly_zero():
    result = ask("COUNT(*)", "sales JOIN days USING (d) WHERE odd = 7")
    assert (result.estimate, result.high) == (0, 0) and "empty" in result.warnings[-1]
    with pytest.raises(InputError, match="no average"):
        ask("AVG(odd)", "sales JOIN days USING (d) WHERE odd = 7")


@pytest.mark.parametrize(
    ("rest", "options", "cause"),
    [
        (
            "sales JOIN days a USING (d) JOIN days b USING (odd)",
            {"public_tables": "a"},
            "both public",
        ),
        ("sales JOIN days USING (d)", {"public_tables": "day"}, "Use one of: sales, days"),
        ("sales days JOIN days b USING (d)", {}, "names no one table"),
        ("item JOIN kinds USING (kind)", {}, "Every table is public"),
        ("sales JOIN days USING (d)", {"user": "odd", "max_rows_per_user": 1}, "a public table"),
        (BRIDGE, {"method": "lookup"}, "cannot use the public table link"),
        (STAR, {"method": "paper"}, "cannot use the public table item"),
    ],
)
def test_refusals(rest, options, cause):
    with pytest.raises(InputError, match=cause):
        ask("COUNT(*)", rest, **options)


def test_a_table_s_name_covers_its_aliases_and_explain_shows_the_lookups():
    rest = "sales s JOIN visits t USING (c) JOIN item a ON a.i = s.i JOIN item b ON b.i = t.i"
    plan = ask("COUNT(*)", rest, call=ldp.explain)
    assert [table["epsilon"] for table in plan.tables] == [4, 4, 0, 0]
    assert [(x["hub"], x["spoke"]) for x in plan.lookups] == [(None, None), ("s", "a"), ("t", "b")]


def test_the_advice_never_names_a_table_of_persons():
    people = frame(k=np.arange(9000), who=np.arange(9000) % 100)
    person = {"user": "left.who", "max_rows_per_user": 2}
    result = ldp.join_size(people, frame(k=range(3000)), "k", 1, seed=0, **person)
    assert "too small" in str(result.warnings) and "--public-table left" not in str(result.warnings)


def test_the_advice_names_the_flag_and_a_job_file_takes_it(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("sales", "days"):
        TABLES[name].to_parquet(f"{name}.parquet")
    command = ["join", "sales.parquet", "days.parquet", "--on", "d", "--epsilon", 1, "--seed", 0]
    assert "--public-table right" in cli(*command).err
    (tmp_path / "job.toml").write_text('public-table = ["right"]')
    outcome = cli(*command, "--config", "job.toml", "--verbose")
    assert "left looks up right, which is public" in outcome.out and "too small" not in outcome.err
