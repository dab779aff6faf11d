"""Holder noise as users meet it: overlaps, parties, files, both engines, and what it hides."""

import base64
import json
import re
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from tests.checks import duckdb_answer, frame
from tests.stored import protocol_fields, protocol_from

PROTOCOL = ldp.Protocol(1, 1, 1, 1, 11, noise="holder")
CLEAR = replace(PROTOCOL, epsilon=20)  # nearly always no noise at all
OURS = frame(k=np.arange(7919) % 3001, v=np.arange(7919) % 10, who=np.arange(7919) % 1777)
THEIRS = frame(k=np.arange(2000, 6111))
STORED = Path(__file__).parents[1] / "formats" / "version_2" / "holder"


def test_two_parties_get_the_report_of_one_call(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OURS.to_csv("ours.csv", index=False)
    THEIRS.to_parquet("theirs.parquet")
    one = cli(
        "overlap", "ours.csv", "theirs.parquet", "--on=k", "--epsilon=4", "--seed=1", "--json"
    ).json
    assert cli("plan", "--noise=holder", "--epsilon=4", "--out=p.json").code == 0
    for name in ("ours.csv", "theirs.parquet"):
        said = cli("sketch", "--distinct", name, "--key=k", "--protocol=p.json", "--out", name[:4])
        assert "each key, with all its rows" in said.out and "holder" in said.out
    two = cli("estimate", "ours", "thei", "--json").json
    for result in (one, two):
        details = result["details"]
        # Over ten standard errors.
        assert result["estimate"] == pytest.approx(1001, abs=350)
        assert [x["estimate"] for x in details["sizes"]] == pytest.approx([3001, 4111], abs=100)
        assert details["union"]["estimate"] == pytest.approx(6111, abs=400)
        assert [x["estimate"] for x in details["match_rates"]] == pytest.approx(
            [0.33, 0.24], abs=0.12
        )
        assert (result["noise"], result["unit"], result["rows"]) == (
            "holder",
            "each key",
            [None] * 2,
        )
        assert "holder" in result["trusted"]
    said = cli("estimate", "ours", "thei").out
    assert all(
        x in said for x in ("Keys in both", "Keys in either", "Match rate of ours", "Everyone but")
    )


def test_nothing_shown_holds_an_exact_count(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OURS.to_csv("ours.csv", index=False)
    THEIRS.to_csv("theirs.csv", index=False)
    ldp.save(PROTOCOL, "p")
    shown, join = [], ["join", "ours.csv", "theirs.csv", "--on=k", "--protocol=p", "--seed=1"]
    for options in ([], ["--where=v > 2"], ["--user=who", "--max-rows-per-user=2"]):
        sketch = [
            "sketch",
            "ours.csv",
            "--key=k",
            "--protocol=p",
            "--out=s",
            "--overwrite",
            "--seed=1",
        ]
        for command in (
            [*join, *options],
            [*sketch, *options],
            ["inspect", "s"],
            ["estimate", "s", "s"],
        ):
            shown += [cli(*command), cli(*command, "--json")]
    assert all(x.code == 0 for x in shown)
    text = " ".join(x.out + x.err for x in shown).replace(",", "")
    assert not {"7919", "4111", "1777", str((OURS.v > 2).sum())} & set(
        text.replace("]", " ").split()
    )
    assert (shown[1].json["engine"], shown[1].json["routes"]) == ("auto", [])

    shares = set()
    ldp.sketch(frame(k=range(10**6)), "k", PROTOCOL, progress=lambda _, done: shares.add(done))
    assert shares == {0, 1}
    Path("ragged.csv").write_text("k,n\n" + "1,2\n" * 70_000 + "1,2,3\n")
    assert (
        "line (withheld)" in cli("sketch", "ragged.csv", "--key=k", "--protocol=p", "--out=r").err
    )


@pytest.mark.parametrize(
    "options", [{}, {"distinct": True}, {"user": "who", "max_rows_per_user": 2}]
)
def test_an_empty_table_publishes_like_any_other(engine, options, tmp_path, caplog):
    OURS[:0].to_csv(path := tmp_path / "empty.csv", index=False)
    made = ldp.sketch(path, "k", PROTOCOL, engine=engine, **options)
    assert made.counts.any() and (made.rows, made.reports) == (None, None)
    assert (
        ldp.inspect(made).keys() == ldp.inspect(ldp.sketch(OURS, "k", PROTOCOL, **options)).keys()
    )
    assert not caplog.text


QUERIES = [
    ("SELECT COUNT(*) FROM a JOIN b USING (k) WHERE v > 2", {}),
    ("SELECT COUNT(DISTINCT a.k) FROM a JOIN b ON a.k = b.k", {}),
    ("SELECT AVG(v) FROM a JOIN b USING (k) JOIN c USING (who)", {"bounds": (0, 9)}),
    ("SELECT SUM(v) FROM a JOIN c USING (who)", {"bounds": (0, 9), "public_tables": "c"}),
    (
        "SELECT COUNT(*) FROM a WHERE k IN (SELECT k FROM b)",
        {"user": "who", "max_rows_per_user": 5},
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("route", ["pandas", "direct", "general", "csv"])
def test_every_route_on_spark(spark, route, tmp_path):
    tables = {"a": OURS, "b": THEIRS, "c": frame(who=np.arange(3000) % 1500)}
    given = dict(tables)
    for name, table in tables.items() if route != "pandas" else ():
        given[name] = tmp_path / name
        (table.to_csv if route == "csv" else table.to_parquet)(given[name], index=False)
        if route == "general":
            given[name] = spark.read.parquet(str(given[name])).repartition(3)
    for query, options in QUERIES:
        result = ldp.sql(
            query, given, 20, noise="holder", engine="spark", seed=1, exact=True, **options
        )
        assert result.exact == pytest.approx(duckdb_answer(query, tables))
        assert (result.engine, result.estimate) == ("spark", pytest.approx(result.exact, rel=0.01))


@pytest.mark.slow
def test_both_engines_count_the_same_cells(spark):
    for options in ({"where": "v > 2"}, {"distinct": True}):
        made = [
            ldp.sketch(OURS, "k", CLEAR, engine=x, seed=1, **options) for x in ("local", "spark")
        ]
        assert np.abs(made[0].counts - made[1].counts).sum() <= 2


@pytest.mark.parametrize(
    "query",
    [
        "SELECT COUNT(DISTINCT k) FROM a JOIN b USING (k) JOIN c USING (k) WHERE v < 5",
        "SELECT COUNT(*) FROM a WHERE k IN (SELECT k FROM c)",
        "SELECT COUNT(*) FROM a WHERE v = 1 AND k IN (SELECT DISTINCT a.k FROM a WHERE a.v = 2)",
        "SELECT COUNT(DISTINCT k) FROM a WHERE k IN (SELECT k FROM b) "
        "AND (k IN (SELECT z.k FROM c z))",
        "SELECT COUNT(*) FROM a JOIN b USING (k) WHERE who IN (SELECT k FROM c WHERE k > 1000)",
        "SELECT COUNT(*) FROM a p WHERE (k, v) IN (SELECT k, v FROM a WHERE who < 900)",
    ],
)
@pytest.mark.slow
def test_distinct_keys_in_sql(query):
    tables = {"a": OURS, "b": THEIRS, "c": frame(k=np.arange(9000) % 2500)}
    result = ldp.sql(query, tables, 20, noise="holder", seed=1, exact=True)
    assert result.exact == duckdb_answer(query, tables) == pytest.approx(result.estimate, rel=0.03)


def test_a_public_list_needs_no_holder_noise():
    tables = {"a": OURS, "c": frame(k=np.arange(9000) % 2500)}
    query = "SELECT COUNT(*) FROM a WHERE k IN (SELECT k FROM c)"
    result = ldp.sql(query, tables, 8, public_tables="c", seed=1)
    assert result.noise == "rows"
    assert result.estimate == pytest.approx(duckdb_answer(query, tables), rel=0.01)
    result = ldp.overlap(OURS, tables["c"], "k", 8, public_tables="right", seed=1)
    assert result.details["sizes"][1]["low"] == 2500 == pytest.approx(result.estimate, abs=2)
    assert result.details["union"]["estimate"] == pytest.approx(3001, abs=20)


@pytest.mark.parametrize("asked", ["COUNT(*)", "SUM(v)"])
def test_two_lists_beside_a_public_table_are_no_overlap(asked):
    tables = {"p": OURS, "a": frame(k=range(600)), "b": frame(k=range(300, 900))}
    query = f"SELECT {asked} FROM p WHERE k IN (SELECT k FROM a) AND k IN (SELECT k FROM b)"
    result = ldp.sql(query, tables, 20, noise="holder", public_tables="p", seed=1)
    assert result.estimate == pytest.approx(duckdb_answer(query, tables), rel=0.03)
    assert "union" not in result.details


def test_no_figure_of_an_overlap_is_negative():
    for seed in range(4):
        result = ldp.overlap(frame(k=[1]), frame(k=[2])[:0], "k", 1, seed=seed).to_dict()
        details = result["details"]
        for part in (result, *details["sizes"], details["union"], *details["match_rates"]):
            assert 0 <= part["low"] <= part["estimate"] <= part["high"]


@pytest.mark.parametrize("options", [{"match": "email"}, {"ignore_case": True}])
@pytest.mark.slow
def test_a_person_who_is_the_key_is_cleaned_as_the_key(engine, options):
    people = frame(email=["ann@x.org", "Ann@x.org", "ANN@X.ORG", "bob@x.org"] * 2)
    protocol = ldp.plan(20, noise="holder", **options)
    made = ldp.sketch(people, "email", protocol, user="email", max_rows_per_user=1, engine=engine)
    # Noise moves one of these cells by 2 less than once in 10^10 runs.
    assert made.counts.max() == 1


def test_a_person_is_cleaned_in_every_role_of_the_table():
    people = frame(email=["ann@x.org", "Ann@x.org", "ANN@X.ORG"], friend="ann@x.org")
    query = "SELECT COUNT(*) FROM t a JOIN t b ON a.email = b.friend"
    options = {"user": "email", "max_rows_per_user": 1, "match": "email", "method": "folded"}
    result = ldp.sql(query, {"t": people}, 20, noise="holder", seed=1, **options)
    assert result.estimate == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_distinct_keys_of_unlike_types_need_a_rule():
    spelled = frame(k=[f"{x:0{width}}" for x in range(300) for width in (3, 4)])
    tables = {"i": frame(k=range(300)), "t": spelled, "s": spelled.copy(deep=True).sample(frac=1)}
    query = "SELECT COUNT(DISTINCT i.k) FROM i JOIN t ON t.k = i.k JOIN s ON s.k = t.k"
    with pytest.raises(ldp.InputError, match="unlike types"):
        ldp.sql(query, tables, 20, noise="holder")
    result = ldp.sql(query, tables, 20, noise="holder", match="number", seed=1)
    assert result.estimate == pytest.approx(300, rel=0.03)


def test_who_is_trusted_and_what_a_merge_protects():
    shards = [ldp.sketch(x, "k", PROTOCOL, distinct=True) for x in (OURS, THEIRS)]
    assert "one shard alone" in ldp.inspect(ldp.merge(shards, disjoint=True))["protects"]
    assert "each table's holder" in ldp.estimate(shards).trusted
    assert "holder of every table" in ldp.overlap(OURS, THEIRS, "k", 1).trusted


def test_a_file_of_no_bytes_publishes_too(engine, tmp_path, caplog):
    (path := tmp_path / "none.jsonl").touch()
    options = {"where": "v > 2", "user": "table.who", "max_rows_per_user": 2, "engine": engine}
    assert ldp.inspect(ldp.sketch(path, "k", PROTOCOL, **options))["unit"] == "who"
    assert not caplog.text


def test_aliases_of_a_list_split_epsilon_and_protect_what_they_can():
    def explained(on, where=""):
        query = f"SELECT COUNT(DISTINCT p.k) FROM a p JOIN a q ON {on} {where}"
        tables = ldp.explain(query, {"a": OURS}, 2, noise="holder", public="v").tables
        return {(x["epsilon"], x["unit"]) for x in tables}

    assert explained("p.k = q.k", "WHERE p.v = 1 AND q.v = 2") == {(1, "each key")}
    assert explained("p.k = q.who") == {(1, "each row")}
    assert ldp.overlap(OURS, OURS, ("k", "who"), 2).unit == "each row"


@pytest.mark.parametrize(
    ("query", "options", "cause"),
    [
        ("COUNT(DISTINCT k) FROM a JOIN b USING (k)", {"noise": "rows"}, "Add --noise holder"),
        ("COUNT(*) FROM a WHERE k IN (SELECT k FROM b)", {"noise": "rows"}, "Add --noise holder"),
        ("COUNT(DISTINCT v) FROM a JOIN b USING (k)", {}, "include each key"),
        (
            "COUNT(DISTINCT b.k) FROM a JOIN b USING (k) JOIN b c ON c.k = v",
            {},
            "include each key",
        ),
        ("COUNT(*) FROM a WHERE k NOT IN (SELECT k FROM b)", {"noise": "rows"}, "--noise holder"),
        ("COUNT(*) FROM a WHERE k NOT IN (SELECT k FROM b)", {"public_tables": "a"}, "Leave a out"),
        ("COUNT(*) FROM a WHERE k IN (SELECT k FROM b LIMIT 3)", {}, "only select and filter"),
        ("COUNT(*) FROM a WHERE k IN ((SELECT k FROM b) LIMIT 3)", {}, "only select and filter"),
        ("COUNT(*) FROM a WHERE k IN (((SELECT k FROM b) OFFSET 3))", {}, "only select and filter"),
        ("COUNT(*) FROM a WHERE k IN (SELECT k FROM b) AND b.k < 9", {}, "no table 'b'"),
        (
            "COUNT(*) FROM a p WHERE k IN (SELECT k FROM a q)",
            {"user": "p.who", "max_rows_per_user": 1},
            "Leave out --user",
        ),
        ("COUNT(*) FROM a WHERE k IN (SELECT k FROM b GROUP BY k)", {}, "only select and filter"),
        ("COUNT(*) FROM a WHERE k IN (SELECT k + 1 FROM b)", {}, "by equalities"),
        (
            "COUNT(*) FROM a WHERE k IN (SELECT k FROM b UNION SELECT 1)",
            {},
            "only select and filter",
        ),
        ("COUNT(*) FROM a WHERE k IN (SELECT k FROM b WHERE b.k > a.v)", {}, "same for every row"),
        ("COUNT(*) FROM a WHERE k IN (SELECT who FROM b)", {}, "who"),
        ("COUNT(*) FROM a JOIN b USING (k)", {"method": "paper"}, "takes no holder noise"),
        ("COUNT(*) FROM a JOIN b USING (k)", {"method": "plus"}, "takes no holder noise"),
        ("COUNT(*) FROM a JOIN b USING (k)", {"k": 18}, "picks its own width"),
        ("COUNT(*) FROM a JOIN b USING (k)", {"noise": "central"}, "Unknown noise"),
        (
            "COUNT(*) FROM a JOIN b USING (k)",
            {"noise": "rows", "protocol": PROTOCOL},
            "has noise = holder",
        ),
        (
            "COUNT(*) FROM a, a p, a q WHERE a.k = p.v AND p.k = q.v AND q.k = a.v",
            {"method": "lookup"},
            "needs a hub",
        ),
    ],
)
def test_refusals(query, options, cause):
    with pytest.raises(ldp.InputError, match=cause):
        ldp.sql(f"SELECT {query}", {"a": OURS, "b": THEIRS}, 1, **{"noise": "holder"} | options)


def test_what_needs_reports_refuses_and_the_two_noises_never_meet(tmp_path):
    for call in (
        lambda: ldp.perturb(OURS, "k", PROTOCOL, out=tmp_path / "reports"),
        lambda: ldp.aggregate([], PROTOCOL),
        lambda: ldp.Client(PROTOCOL, max_epsilon=1, memory={}),
    ):
        with pytest.raises(ldp.InputError, match="has holder noise"):
            call()
    with pytest.raises(ldp.InputError, match="no sum or average"):
        ldp.sketch(OURS, "k", PROTOCOL, distinct=True, sum="v", bounds=(0, 9))
    with pytest.raises(ldp.InputError, match="one join key"):
        ldp.sketch(OURS, {"a": "k", "b": "v"}, PROTOCOL, distinct=True)
    held = ldp.sketch(OURS, "k", PROTOCOL)
    for method in ("paper", "lookup"):
        local = ldp.sketch(OURS, "k", ldp.plan(1, method=method))
        for verb in (ldp.estimate, ldp.merge, ldp.refine):
            for pair in ((held, local), (local, held)):
                with pytest.raises(ldp.InputError, match="differ in noise"):
                    verb(*pair)
    with pytest.raises(ldp.InputError, match="differ in distinct"):
        ldp.merge(held, ldp.sketch(OURS, "k", PROTOCOL, distinct=True))
    with pytest.raises(ldp.InputError, match="same reports"):
        ldp.merge(held, held)


@pytest.mark.slow
def test_a_star_between_parties(tmp_path):
    people, cards = frame(who=range(1000)), frame(k=np.arange(4000) % 2000, fee=2.5)
    spokes = [
        ldp.sketch(people, {"p": "who"}, CLEAR, seed=1),
        ldp.sketch(cards, {"c": "k"}, CLEAR, seed=1, sum="fee", bounds=(0, 5)),
    ]
    ldp.refine(spokes, out=(second := tmp_path / "second.json"))
    hub = ldp.sketch(
        OURS, {"p": "who", "c": "k"}, second, agreed=CLEAR, seed=1, out=tmp_path / "hub"
    )
    truth = 5 * ((OURS.who < 1000) & (OURS.k < 2000)).sum()
    assert ldp.estimate(tmp_path / "hub").estimate == pytest.approx(truth, rel=0.01)
    assert ldp.estimate(*spokes, hub).estimate == ldp.estimate(tmp_path / "hub").estimate
    for call, cause in [
        (lambda: ldp.sketch(OURS, "k", second, agreed=CLEAR), "--key c=COL --key p=COL"),
        (lambda: ldp.refine(spokes[0], ldp.sketch(OURS, {"p": "k"}, CLEAR)), "same cells"),
        (lambda: ldp.estimate(hub, ldp.sketch(people, {"p": "who"}, CLEAR)), "other tables"),
        (lambda: ldp.refine(hub), "hub's answer"),
        (lambda: ldp.frequent(hub, [1]), "holds no keys"),
    ]:
        with pytest.raises(ldp.InputError, match=cause):
            call()


def test_ranking_frequent_keys_and_plans():
    own = ldp.sketch(frame(k=np.arange(4000) % 20), "k", PROTOCOL, seed=1)
    others = [
        ldp.sketch(frame(k=np.arange(x, x + 20).repeat(50)), "k", PROTOCOL, seed=1) for x in (10, 0)
    ]
    ranking = ldp.rank(own, others, by="cosine")
    assert [x.cosine for x in ranking.matches] == pytest.approx([1, 0.5], abs=0.02)
    assert ranking.noise == "holder"
    found = ldp.frequent(own, range(3000), threshold=0.01)
    assert {x.key for x in found.items} >= set(range(20))
    assert all(x.key < 20 for x in found.items if x.significant) and found.rows is None
    assert [x.count for x in found.items] == pytest.approx([200] * len(found.items), abs=15)
    result, planned = (
        ldp.estimate(own, others[1]),
        ldp.plan(1, noise="holder", like=[own, others[1]]),
    )
    assert planned.margin == pytest.approx((result.high - result.low) / 2, rel=0.4)


@pytest.mark.slow
def test_noise_alone_makes_no_key_frequent():
    made = [ldp.sketch(frame(k=[-1] * 3000), "k", PROTOCOL, seed=seed) for seed in range(3)]
    assert sum(x.significant for each in made for x in ldp.frequent(each, range(50_000)).items) <= 1


@pytest.mark.parametrize("epsilon", [1, 4])
def test_the_advice_under_row_noise_forecasts_holder_noise(epsilon):
    sides = frame(k=range(20_000)), frame(k=range(10_000, 30_000))
    (warning,) = (x for x in ldp.join_size(*sides, "k", epsilon, seed=1).warnings if "small" in x)
    assert "trusts each holder" in warning
    least = min(float(x.replace(",", "")) for x in re.findall(r"±([\d,]+)", warning))
    result = ldp.join_size(*sides, "k", epsilon, noise="holder", seed=1)
    assert 1 <= least / (result.high - result.low) * 2 < 2


def promised(result):
    return float(re.search(r"give about ±([\d,.]*\d)", str(result.warnings))[1].replace(",", ""))


def forecast(left, right, epsilon):
    result = ldp.join_size(left, right, "k", epsilon, seed=1)
    assert "at this ε if the keys are unique, and more if" in str(result.warnings)
    return promised(result)


def asking(query, epsilon=1, **options):
    keys = np.arange(3000)
    tables = {"a": frame(k=keys, who=keys // 3, v=100), "b": frame(k=keys + 1500)}
    tables |= {"c": frame(k=keys + 9), "few": frame(k=keys[:20] // 4), "one": frame(k=keys[:30])}
    return partial(
        ldp.sql, query, {x: tables[x] for x in tables if f" {x} " in query}, epsilon, **options
    )


@pytest.mark.parametrize(
    ("query", "options"),
    [
        ("SUM(v) FROM a JOIN b USING (k)", {"bounds": (10, 100)}),
        ("SUM(v) FROM a JOIN b USING (k)", {"bounds": (-50, 100)}),
        ("COUNT(*) FROM a JOIN b USING (k)", {"user": "who", "max_rows_per_user": 3}),
        ("COUNT(*) FROM a JOIN few USING (k)", {"public_tables": ["few"]}),
        ("COUNT(*) FROM one x JOIN one y USING (k)", {"epsilon": 8}),
        ("SUM(v) FROM a JOIN few USING (k)", {"bounds": (10, 100), "public_tables": ["few"]}),
        ("COUNT(*) FROM a JOIN b USING (k)", {"user": "who", "max_rows_per_user": 3, "epsilon": 4}),
    ],
)
def test_that_forecast_suits_sums_persons_and_public_tables_whatever_the_method(query, options):
    ask = asking(f"SELECT {query}", **options)
    usual = np.median(
        [x.high - x.unclipped for x in (ask(noise="holder", seed=s) for s in range(3))]
    )
    (margin,) = {promised(ask(seed=1, method=method)) for method in ("auto", "folded")}
    assert 0.8 < margin / usual < 2


@pytest.mark.parametrize(
    ("rows", "distinct", "spoke"),
    [((1000, 100_000), (1000, 100_000), 1), ((100_000, 100), (10, 10), 0)],
    ids=["unique", "repeated"],
)
def test_a_plan_forecasts_a_lookup_and_recommends_it_to_lopsided_tables(rows, distinct, spoke):
    plan = partial(ldp.plan, 1, noise="holder", rows=rows, distinct=distinct)
    waiting, tables = (
        plan(method="lookup"),
        [frame(k=np.arange(n) % d) for n, d in zip(rows, distinct, strict=True)],
    )
    assert waiting.spoke == spoke and not waiting.warnings
    assert promised(plan()) == pytest.approx(waiting.margin, rel=0.05)
    assert waiting.margin == pytest.approx(looked_up(tables, waiting), rel=0.35)


def test_the_advice_names_the_table_that_should_publish_and_none_in_a_self_join():
    assert "a lookup in which b publishes" in str(
        asking("SELECT COUNT(*) FROM few JOIN b USING (k)")(seed=1).warnings
    )
    said = str(asking("SELECT COUNT(*) FROM b x JOIN b y USING (k)")(seed=1).warnings)
    assert "--noise holder" in said and "Two parties" not in said


def test_a_lookup_is_forecast_from_the_most_frequent_key_of_earlier_sketches():
    tables = frame(k=np.r_[np.zeros(10_000, int), 1:200_000]), frame(k=range(1, 100))
    like = [ldp.sketch(x, "k", PROTOCOL, seed=seed) for seed, x in enumerate(tables)]
    planned = ldp.plan(1, noise="holder", method="lookup", like=like)
    assert planned.margin == pytest.approx(looked_up(tables, planned), rel=0.35)
    assert not planned.warnings


def looked_up(tables, planned):
    """Half the interval of the lookup that a plan describes."""
    protocol = replace(PROTOCOL, epsilon=planned.protocol.epsilon)
    published = ldp.refine(ldp.sketch(tables[planned.spoke], "k", protocol, seed=1))
    hub = partial(ldp.sketch, tables[1 - planned.spoke], "k", published, agreed=protocol)
    results = (ldp.estimate(hub(seed=seed), confidence=planned.confidence) for seed in range(2, 23))
    return np.median([result.high - result.unclipped for result in results])


def test_sketches_under_row_noise_hide_that_key_and_the_forecast_allows_for_it():
    tables = frame(k=np.r_[np.zeros(10_000, int), 1:50_000]), frame(k=range(1, 100))
    rows = ldp.Protocol(4, 64, 1, 64, 11)
    like = [ldp.sketch(x, "k", rows, seed=seed) for seed, x in enumerate(tables)]
    planned = ldp.plan(1, noise="holder", method="lookup", like=like)
    assert planned.margin == pytest.approx(looked_up(tables, planned), rel=0.35)
    assert "allows for the worst" in str(planned.warnings)
    assert not ldp.plan(1, noise="holder", like=like).warnings


@pytest.mark.parametrize(
    ("epsilon", "confidence"), [(0.25, 0.95), (4, 0.95), (8, 0.95), (6, 0.999)]
)
def test_a_lookup_s_forecast_holds_at_any_epsilon_and_confidence(epsilon, confidence):
    sizes = {"rows": (3000, 1000), "distinct": (3000, 1000), "confidence": confidence}
    planned = ldp.plan(epsilon, noise="holder", method="lookup", **sizes)
    tables = [frame(k=range(rows)) for rows in sizes["rows"]]
    assert planned.margin == pytest.approx(looked_up(tables, planned), rel=0.25)


def test_a_plan_for_like_or_more_tables_recommends_no_lookup(cli):
    sizes = ["--noise=holder", "--epsilon=1", "--rows", 9000, 9000, "--distinct", 9000, 9000]
    assert (
        not cli("plan", *sizes).err
        and "table 1 reports first" in cli("plan", *sizes, "--method=lookup").out
    )
    with pytest.raises(ldp.InputError, match="two tables only"):
        ldp.plan(1, noise="holder", method="lookup", rows=[9] * 3, distinct=[9] * 3)


def test_of_more_tables_the_advice_gives_no_figure():
    ask = asking("SELECT COUNT(*) FROM a JOIN b ON a.k = b.k JOIN c ON a.who = c.k")
    rows, held = ask(seed=1), ask(noise="holder", seed=1)
    assert "--noise holder --method auto should err far less." in str(rows.warnings)
    assert held.high - held.unclipped < (rows.high - rows.unclipped) / 100


@pytest.mark.parametrize("epsilon", [1, 4])
def test_that_forecast_is_the_interval_that_tiny_tables_get(epsilon):
    sides = frame(k=range(30)), frame(k=range(20))
    runs = [ldp.join_size(*sides, "k", epsilon, noise="holder", seed=seed) for seed in range(15)]
    usual = np.median([result.high - result.unclipped for result in runs])
    assert 0.8 < forecast(*sides, epsilon) / usual < 2


def test_that_forecast_promises_nothing_of_keys_that_repeat():
    repeated, unique = frame(k=[-1] * 3000), frame(k=range(3000))
    assert forecast(repeated, frame(k=range(100)), 1) == forecast(unique, frame(k=range(100)), 1)


def packed(values, dtype):
    return base64.b64encode(zlib.compress(np.asarray(values, dtype).tobytes())).decode()


@pytest.mark.parametrize(
    "change",
    [
        {"cells": 2**23},
        {"cells": 300},
        {"cells": 0, "counts": packed([], "u1")},
        {"cells": 256, "draws": 256, "width": 8, "counts": packed([2**62] * 256, "<i8")},
        {"counts": packed(np.zeros(2**24), "u1")},
        {"counts": "?"},
        {"draws": 1},
        {"shards": 0},
        {"noisy_distinct_keys": 5},
        {"answer": {"totals": [1], "errors": [1], "scale": 1}},
        {"rows": 3},
        {"private": False},
    ],
    ids=lambda change: "-".join(change),
)
def test_a_damaged_spoke_is_refused(change):
    stored = protocol_fields(ldp.refine(ldp.sketch(THEIRS, "k", PROTOCOL)))
    stored["spokes"][0] |= change
    with pytest.raises(ldp.InputError):
        protocol_from(stored)


def test_stored_files_open_and_find_their_keys():
    """Written from 1,500 rows of "Zoë" and 500 of 7, and lists of 0 to 599 and 300 to 899."""
    expected = json.loads((STORED / "expected.json").read_text())
    for name, fields in expected["files"].items():
        found = ldp.inspect(STORED / name)
        assert {field: found[field] for field in fields} == fields
    for names, value in expected["estimates"].items():
        assert ldp.estimate([STORED / x for x in names.split()]).unclipped == pytest.approx(value)
    items = ldp.frequent(STORED / "spoke.sketch", [" ZOë", 7]).items
    assert [item.count for item in items] == pytest.approx([1500, 500], abs=100)
    again = ldp.sketch(
        pd.DataFrame({"k": range(600)}), "k", STORED / "holder.json", distinct=True, seed=2
    )
    assert ldp.estimate(again, STORED / "second-list.sketch").estimate == pytest.approx(
        300, abs=150
    )
