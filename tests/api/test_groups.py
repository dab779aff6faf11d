"""GROUP BY, against DuckDB."""

import datetime as dt
import json
from dataclasses import replace
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError
from tests.checks import frame

RANDOM, ROWS, ITEMS = np.random.default_rng(0), 24_000, np.arange(400)
TABLES = {
    "s": frame(
        c=RANDOM.zipf(1.3, ROWS) % 300,
        i=np.where(np.arange(ROWS) % 9, RANDOM.integers(0, 420, ROWS), np.nan),
        g=RANDOM.choice(["a", "b", "c", "x", None], ROWS, p=[0.5, 0.3, 0.01, 0.09, 0.1]),
        h=RANDOM.zipf(1.2, ROWS) % 300,
        y=RANDOM.integers(0, 3, ROWS),
        v=RANDOM.integers(-50, 100, ROWS),
        who=np.arange(ROWS) // 3,
    ),
    "t": frame(c=RANDOM.zipf(1.3, 9000) % 300, w=np.arange(9000) % 10, z=np.arange(9000) % 4),
    "item": frame(
        i=ITEMS * 1.0,
        kind=np.where(ITEMS % 7, ITEMS % 5, np.nan),
        brand=ITEMS // 2,
        price=RANDOM.random(400) * 20 - 3,
    ),
    "link": frame(i=np.arange(420) * 1.0, c=np.arange(420) % 7, x=np.arange(420) % 3),
}
LISTED = {"groups": {"g": ["a", "b", "c", "never", None]}}
VALUES, PERSONS = {"bounds": (-50, 100)}, {"user": "who", "max_rows_per_user": 3}
DAY = dt.datetime(2020, 1, 1)
STAR, BOTH = "s JOIN item USING (i)", "s JOIN t USING (c)"
BRIDGE = "s JOIN link ON s.i = link.i JOIN t ON t.c = link.c"


def ask(by, select, rest, epsilon=4, tables=TABLES, call=ldp.sql, **options):
    options = {"public_tables": [x for x in ("item", "link") if x in rest]} | options
    return call(f"SELECT {by}, {select} FROM {rest} GROUP BY {by}", tables, epsilon, **options)


def truth(result, by, select, rest):
    with duckdb.connect() as database:
        for name, table in TABLES.items():
            database.register(name, table)
        rows = database.execute(f"SELECT {by}, {select} FROM {rest} GROUP BY {by}").fetchall()
    found, missing = {row[:-1]: row[-1] for row in rows}, np.nan if "AVG" in select else 0
    return np.array([found.get(tuple(x[y] for y in result.by), missing) for x in result.groups])


def figures(result, name):
    return np.array([group[name] for group in result.groups], float)


def sharp(left, right, on="k", **options):
    """With so little noise, each group rounds to its count."""
    options = {"public_tables": "right", "noise": "holder", "seed": 0} | options
    result = ldp.join_size(left, right, on, 20, **options)
    return [(*(x[y] for y in result.by), round(x["estimate"])) for x in result.groups]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("by", "select", "rest", "options"),
    [
        ("kind", "COUNT(*)", STAR, {}),
        ("brand", "SUM(price)", STAR, {"epsilon": 6}),
        ("kind", "AVG(price)", STAR, {}),
        ("y, g", "SUM(v)", STAR, LISTED | VALUES | {"public": "y"}),
        ("g", "COUNT(*)", BOTH, LISTED),
        ("h", "COUNT(*)", BOTH, {"groups": {"h": range(300)}}),
        ("g", "AVG(w)", BOTH, {"groups": {"g": ["a", "b"]}, "bounds": (0, 9)}),
        ("g", "SUM(v)", f"{BOTH} WHERE v > 0", LISTED | VALUES | PERSONS),
        ("x", "COUNT(*)", BRIDGE, {"epsilon": 7}),
        ("g, kind", "SUM(v)", STAR, LISTED | VALUES | {"noise": "holder"}),
        ("kind", "AVG(price)", STAR, {"noise": "holder"}),
    ],
)
def test_no_bias_and_honest_intervals(by, select, rest, options):
    results = [ask(by, select, rest, seed=seed, **{"epsilon": 5} | options) for seed in range(50)]
    exact = truth(results[0], by, select, rest)
    raw, low, high = (
        np.array([figures(x, y) for x in results]) for y in ("unclipped", "low", "high")
    )
    allowed = 5 * raw.std(axis=0, ddof=1) / len(raw) ** 0.5
    assert np.all(np.abs(raw.mean(axis=0) - exact) <= allowed)
    assert allowed[np.argmax(exact)] < 0.15 * exact.max(), "the runs are too noisy to tell"
    assert ((low <= exact) & (exact <= high)).mean() >= 0.92
    assert np.median((high - low).mean(axis=0) / raw.std(axis=0)) < 8, "the intervals are too wide"
    if "AVG" not in select:
        assert np.mean([x.low <= exact.sum() <= x.high for x in results]) >= 0.88


@pytest.mark.slow
@pytest.mark.parametrize("rest", [BOTH, BRIDGE])
def test_holder_noise_with_a_private_partner(rest):
    by, options = ("h", {"groups": {"h": range(300)}}) if rest == BOTH else ("x", {})
    result = ask(by, "COUNT(*)", rest, 1, noise="holder", seed=0, **options)
    exact = truth(result, by, "COUNT(*)", rest)
    assert np.mean((figures(result, "low") <= exact) & (exact <= figures(result, "high"))) >= 0.92
    assert figures(result, "estimate").max() == pytest.approx(exact.max(), rel=0.02)
    assert result.low <= exact.sum() <= result.high < 1.03 * exact.sum()


@pytest.mark.parametrize(
    ("noise", "route"),
    [
        ("rows", "frames"),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in (("holder", "csv"), ("rows", "parquet"), ("holder", "jvm"))
        ),
    ],
)
def test_own_public_and_private_columns_together(engine, noise, route, tmp_path):
    tables, options = dict(TABLES), LISTED | VALUES | {"public": "y", "direct": route != "jvm"}
    for name in ("s", "item") * (route != "frames"):
        tables[name] = tmp_path / f"{name}.{'csv' if route == 'csv' else 'parquet'}"
        TABLES[name].to_csv(tables[name]) if route == "csv" else TABLES[name].to_parquet(
            tables[name]
        )
    question = "g, kind, y", "SUM(v)", f"{STAR} WHERE v > -20 AND price > 0"
    options |= PERSONS if noise == "holder" else {}
    result = ask(*question, 12, tables, engine=engine, noise=noise, seed=0, exact=True, **options)
    exact = truth(ask(*question, **LISTED, **VALUES, public="y"), *question)
    assert len(exact) == 5 * 6 * 3 and result.exact == exact.sum()
    assert figures(result, "exact").tolist() == exact.tolist()
    assert np.abs(figures(result, "estimate") - exact).max() < 0.1 * exact.max()
    assert result.estimate == pytest.approx(result.exact, rel=0.02)


@pytest.mark.slow
def test_spark_dataframes_with_persons_and_pinned_rows(spark):
    tables = {name: spark.createDataFrame(TABLES[name].fillna({"g": "x"})) for name in "st"}
    for options in ({}, PERSONS):
        result = ask("y, g", "COUNT(*)", BOTH, 12, tables, seed=0, public="y", **options, **LISTED)
        exact = truth(result, "y, g", "COUNT(*)", f"{BOTH} WHERE g IS NOT NULL")
        assert np.abs(figures(result, "estimate") - exact).max() < 0.2 * exact.max()


def test_the_result_as_a_table_as_json_and_as_text():
    result = ask("g", "COUNT(*)", STAR, seed=0, **LISTED)
    table = result.to_pandas()
    assert list(table) == ["g", "estimate", "low", "high", "swamped"]
    assert table["g"].tolist() == LISTED["groups"]["g"]
    assert table["swamped"].tolist() == [False, False, False, True, False]
    assert result.unclipped == pytest.approx(figures(result, "unclipped").sum())
    assert json.loads(json.dumps(result.to_dict()))["groups"] == list(result.groups)
    assert "in 1 of 5 groups" in result.warnings[-1] and "swamped by noise" in str(result)
    plain = ldp.sql(f"SELECT COUNT(*) FROM {BOTH}", TABLES, 4)
    assert "groups" not in plain.to_dict() and plain.to_pandas()["low"].tolist() == [plain.low]


def test_the_noise_stops_growing_with_the_number_of_groups():
    """Pairs of a group and a level alone would err by ±800 here."""
    result = ask("h", "COUNT(*)", STAR, seed=1, groups={"h": range(20_000)})
    assert len(result.groups) == 20_000 and figures(result, "unclipped")[300:].std() < 60
    assert result.groups[1]["estimate"] == pytest.approx((TABLES["s"].h == 1).sum() * 0.85, rel=0.1)


def test_a_public_column_s_list_does_not_depend_on_secrets():
    left = frame(k=[1, None, 2, 1, 1], y=[10, 9, 8, 7, 6], secret=[1, 1, 1, 0, 1])
    found = sharp(left, frame(k=[1]), by="y", public="y", where=["secret = 1", "y > 6"])
    assert found == [(7, 0), (8, 0), (9, 0), (10, 1)]


@pytest.mark.parametrize(
    ("column", "listed"),
    [
        ([7, 7, 8], ["007", "8"]),
        (["7.0", "07", "8"], [7, 8]),
        (np.array([0.1, 0.1, 0.2], np.float32), [0.1, 0.2]),
        ([Decimal("1.50"), Decimal("1.5"), Decimal(2)], ["1.5", "2.0"]),
        ([True, True, False], ["TRUE", "false"]),
        (pd.to_datetime(["2020-01-02", "2020-01-02", None]), [dt.date(2020, 1, 2), None]),
        (["NULL", "NULL", None], ["NULL", float("nan")]),
        (["2020-01-01 00:00:00"] * 2 + ["2020-01-01 08:00"], [DAY.date(), DAY.replace(hour=8)]),
        (["1.50", "1.5", str(2**53 + 1)], [1.5, 2**53 + 1]),
        ([2**62 + 1, 2**62 + 1, 2**62], [2**62 + 1, 2**62, 2**62]),
    ],
)
def test_a_listed_value_meets_its_column_as_a_key_would(column, listed):
    found = sharp(frame(k=1, g=column), frame(k=[1]), by="g", groups={"g": listed})
    assert [count for _, count in found] == [2, 1]


def test_one_odd_value_cannot_change_how_the_others_are_read():
    left = frame(k=1, g=pd.Series([True] * 9 + ["x"], dtype=object))
    with pytest.raises(InputError, match="mixes types"):
        sharp(left, frame(k=[1]), by="g", groups={"g": ["True"]})


def test_lists_from_files(tmp_path, caplog):
    left = frame(k=1, g=["New York", "a, b", "a, b", "z"], h=[1, 1, 2, 2])
    files = {
        "bare.txt": "New York\r\na, b\r\n\r\n",
        "headed.txt": "G\nNew York\na, b\nNew York",
        "wide.csv": 'n,g\n1,New York\n2,"a, b"\n',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
        found = sharp(left, frame(k=[1]), by="g", groups={"left.g": tmp_path / name})
        assert found == [("New York", 1), ("a, b", 2)]
    frame(h=[2, 1], g=["z", "z"]).to_parquet(pairs := tmp_path / "pairs.parquet")
    assert sharp(left, frame(k=[1]), by=["g", "h"], groups=pairs) == [("z", 2, 1), ("z", 1, 0)]


def test_numerals_meet_a_text_file_as_numbers_unless_they_are_codes(tmp_path, caplog):
    (path := tmp_path / "a.csv").write_text("k,g\n1,7.0\n1,2.5\n1,007\n1,7\n")
    for listed, counts in ((["7", "2.50"], [3, 1]), (["007", "7"], [1, 2]), (["7"], [2])):
        assert [x for _, x in sharp(path, frame(k=[1]), by="g", groups={"g": listed})] == counts
    sharp(frame(k=1, g=range(9)), frame(k=[1]), by="g", groups={"g": ["Oslo", "Lima"]})
    assert "spelled differently" in caplog.text


def test_a_key_that_is_grouped_by_keeps_its_rule():
    left, right = frame(k=[" Oslo", "OSLO", "Lima"]), frame(k=["oslo", "lima"])
    options = {"by": "left.k", "groups": {"k": ["Oslo"]}, "match": "text"}
    assert sharp(left, right, **options) == [("Oslo", 2)]
    assert sharp(left, right, by="k", match="text") == [("lima", 1), ("oslo", 2)]


@pytest.mark.slow
def test_an_overlap_by_groups_that_its_key_determines(engine):
    ours = frame(k=np.arange(600) % 300, g=np.arange(600) % 3)
    theirs, options = frame(k=range(150), side=np.arange(150) < 50), {"engine": engine, "seed": 0}
    result = ldp.overlap(ours, theirs, "k", 20, by="g", groups={"g": [0, 1]}, **options)
    assert figures(result, "estimate") == pytest.approx([50, 50], abs=1)
    assert "union" not in result.details
    result = ldp.overlap(ours, theirs, "k", 20, by="side", public_tables="right", **options)
    assert figures(result, "estimate") == pytest.approx([100, 50], abs=1)


@pytest.mark.parametrize(
    ("select", "by", "titles"),
    [
        ("COUNT(*), kind AS k, y", "y, k", ("k", "y")),
        ("item.kind, COUNT(*)", "1", ("kind",)),
        ("y AS low, kind, COUNT(*) n", "ALL", ("s.low", "kind")),
        ("COUNT(*)", "kind, item.kind", ("kind",)),
    ],
)
def test_ways_to_write_it(select, by, titles):
    query = f"SELECT {select} FROM {STAR} GROUP BY {by}"
    assert ldp.sql(query, TABLES, 4, public_tables="item", public="y").by == titles


@pytest.mark.parametrize(
    ("by", "rest", "options", "message"),
    [
        ("g", STAR, {}, "presence of a group would reveal a row"),
        ("g", STAR, {"groups": {"g": TABLES["s"]["g"]}}, "comes from s, which is private"),
        ("h", STAR, {"groups": {"h": TABLES["s"]["h"].values}}, "comes from s, which is private"),
        ("g", STAR, {"groups": {"g": []}}, "at least one value"),
        ("kind", STAR, LISTED, "not in GROUP BY"),
        ("h", STAR, {"groups": {"h": range(100_001)}}, "more than 100,000 groups"),
        ("brand, h", STAR, {"groups": {"h": range(501)}}, "more than 100,000 groups"),
        ("g, z", BOTH, {"public": ["g", "z"]}, "No one row knows both s.g and t.z"),
        ("g", BOTH, LISTED | {"method": "paper"}, "needs a lookup"),
        ("g", BOTH, LISTED | {"method": "folded", "noise": "holder"}, "needs a lookup"),
        ("g", BRIDGE, LISTED, "stands between private ones"),
        ("g", f"{BOTH} JOIN t u ON u.w = t.w", LISTED, "up to two private tables"),
        ("g", f"{BOTH} JOIN t u ON u.w = t.w", LISTED | {"noise": "holder"}, "every join key"),
        ("link.i", "s JOIN link ON s.c = link.c", {}, "lies in several groups"),
        ("kind", f"{STAR} WHERE price > 99", {}, "there is no group"),
        ("h + 1", STAR, {}, "--groups ALIAS=a,b,c"),
    ],
)
def test_refusals(by, rest, options, message):
    with pytest.raises(InputError, match=message):
        ask(by, "COUNT(*)", rest, **options)


def test_a_given_protocol_and_the_explanation():
    first = replace(ldp.plan(8, method="lookup").protocol, seed=0)
    result = ask("z", "COUNT(*)", BOTH, 8, protocol=first, public="z", seed=0)
    assert figures(result, "estimate") == pytest.approx(truth(result, "z", "COUNT(*)", BOTH), 0.1)
    plan = ask("z", "COUNT(*)", BOTH, call=ldp.explain, public="z")
    assert (plan.lookups[0]["hub"], plan.tables[1]["grouped_by"]) == ("t", ["z"])


def test_the_command_line_a_job_file_and_the_plot(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    odd = ['a, "b"', "$\\x$ <i>", "NULL", "\x1b[2J"]
    frame(k=1, g=[*odd, None] * 40).to_parquet("a.parquet")
    frame(k=[1]).to_parquet("b.parquet")
    join = ["join", "a.parquet", "b.parquet", "--on=k", "--by=g", "--public-table=right"]
    join += ["--epsilon=20", "--noise=holder", "--seed=0"]
    listed = f'g="a, ""b""", {odd[1]},"NULL",{odd[3]},NULL,z'
    groups = cli(*join, "--groups", listed, "--json").json["groups"]
    assert [x["g"] for x in groups] == [*odd, None, "z"]
    assert [round(x["estimate"]) for x in groups] == [40] * 5 + [0]
    shown = cli(*join, "--groups", listed, "--plot=bars.svg").out
    assert "\x1b" not in shown and "'NULL'" in shown and shown.count("swamped") == 1
    assert odd[1].replace("<i>", "&lt;i&gt;") in (tmp_path / "bars.svg").read_text()
    for flag, message in (("bars.svg", "exists"), ("bars.gif", "ends in .png")):
        refused = cli(*join, "--groups", listed, "--plot", flag)
        assert refused.code == 2 and message in refused.err and not refused.out
    (tmp_path / "job.toml").write_text(f"[groups]\ng = {json.dumps(odd)}")
    assert [x["g"] for x in cli(*join, "--config=job.toml", "--json").json["groups"]] == odd
    assert "cannot read" in cli(*join, "--groups", "g=a,,b").err


def test_a_list_past_the_limit_is_not_read_to_its_end():
    values = iter(range(10**12))
    with pytest.raises(ldp.InputError, match="more than 100,000 groups"):
        ldp.join_size(frame(k=[1], g=[1]), frame(k=[1]), "k", 4, by="g", groups={"g": values})
    assert next(values) == 100_001
