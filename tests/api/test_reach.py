"""Several lists: their union and overlaps, set operations in SQL, and any of some identifiers."""

from itertools import combinations

import duckdb
import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from tests.checks import frame

PEOPLE = 40_000


def lists(count, size=10_000):
    """Some people are on many lists, so that the overlaps are not those of chance."""
    rng = np.random.default_rng(count)
    chances = rng.beta(1, 2, PEOPLE)
    return [rng.choice(PEOPLE, size, False, chances / chances.sum()) for _ in range(count)]


def truths(keys):
    times = np.bincount(np.concatenate(keys))
    pairs = [len(np.intersect1d(a, b)) for a, b in combinations(keys, 2)]
    return np.array([*((times >= t).sum() for t in range(1, len(keys) + 1)), *pairs])


def figures(result):
    rows = result.details["at_least"] + result.details["pairs"]
    return np.array([[x[name] for x in rows] for name in ("mean_of_rows", "low", "high")])


@pytest.mark.parametrize("count", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_every_figure_is_unbiased_and_covered(count):
    keys, runs = lists(count), 40
    left, *right = (frame(k=x) for x in keys)
    found = np.array([figures(ldp.overlap(left, right, "k", 3, seed=x)) for x in range(runs)])
    (centres, lows, highs), truth = found.transpose(1, 0, 2), truths(keys)
    assert (np.abs(centres.mean(0) - truth) < 4 * centres.std(0) / runs**0.5).all()
    assert ((lows <= truth) & (truth <= highs)).mean() > 0.92
    assert (highs - lows).mean(0)[0] < 7 * centres.std(0)[0] < 0.2 * truth[0]


def test_eight_parties_each_publish_once(tmp_path):
    keys = [*lists(7), np.arange(300)]
    plan = ldp.plan(12, purpose="reach", rows=list(map(len, keys)), out=tmp_path / "reach.json")
    paths = [tmp_path / f"{index}.sketch" for index in range(8)]
    for seed, (own, path) in enumerate(zip(keys, paths, strict=True)):
        table = frame(k=own.repeat(2))
        ldp.sketch(table, "k", tmp_path / "reach.json", distinct=True, seed=seed, out=path)
    assert {ldp.inspect(path)["cells"] for path in paths} == {plan.protocol.width}
    result, truth = ldp.estimate(paths), truths(keys)
    assert figures(result)[0] == pytest.approx(truth, abs=plan.margin)
    assert plan.margin < 0.03 * truth[0]
    assert (result.epsilon, result.unclipped) == (12, figures(result)[0, 7])
    assert "Keys in any list" in str(result)


def test_what_reach_refuses():
    protocol, table = ldp.plan(1, purpose="reach", rows=1000), frame(k=range(9), g=1)
    made = [ldp.sketch(table, "k", protocol, distinct=True) for _ in range(9)]
    plain = ldp.plan(1, noise="holder")
    for given, words in [
        (made, "up to 8 lists"),
        ([ldp.sketch(table, "k", plain, distinct=x > 0) for x in range(3)], "no list of distinct"),
        ([*made[:2], made[0]], "each list once"),
        ([*made[:2], ldp.sketch(table, "k", ldp.plan(1, noise="holder"), distinct=True)], "width"),
    ]:
        with pytest.raises(ldp.InputError, match=words):
            ldp.estimate(given)
    for options in ({"by": "left.g", "public": "g"}, {"public_tables": "right1"}):
        with pytest.raises(ldp.InputError, match="no groups and no public table"):
            ldp.overlap(table, [table.copy(), table.copy()], "k", 1, **options)
    with pytest.raises(ldp.InputError, match="two to eight"):
        ldp.overlap(table, [table] * 40, "k", 1)
    with pytest.raises(ldp.InputError, match="has holder noise"):
        ldp.plan(1, purpose="reach", rows=1000, noise="rows")


def test_widths_that_were_not_planned_draw_a_warning():
    protocol, keys = ldp.plan(1, noise="holder"), [*lists(2), np.arange(300)]
    made = [ldp.sketch(frame(k=x), "k", protocol, distinct=True, seed=1) for x in keys]
    assert any("--for reach" in warning for warning in ldp.estimate(made).warnings)


TABLES = {
    x: frame(k=y.repeat(2)).assign(v=lambda t: t.index % 5)
    for x, y in zip("abc", lists(3), strict=True)
}
TABLES["c"] = TABLES["c"].astype({"k": float}).rename(columns={"k": "id"})
A, B, C = "SELECT k FROM a", "SELECT k FROM b WHERE v < 2", "SELECT id FROM c"


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT COUNT(DISTINCT k) FROM ({A} UNION ALL {B} UNION ALL {C})",
        f"WITH u AS ({A} UNION {B}) SELECT COUNT(*) / 2 AS half FROM u",
        f"SELECT COUNT(*) FROM ({A} INTERSECT {B} INTERSECT {C})",
        f"SELECT COUNT(k) FROM ({A} EXCEPT {B} EXCEPT {C}) t",
        f"SELECT COUNT(*) FROM (({A} UNION {B}) INTERSECT {C})",
        f"SELECT COUNT(*) FROM ({B} UNION SELECT k FROM b WHERE v = 4 UNION {A} WHERE 1 = 0)",
        f"SELECT COUNT(*) FROM ({A} INTERSECT {B}) WHERE k < 9000",
        f"SELECT COUNT(*) FROM c WHERE id NOT IN ({A} UNION {B})",
    ],
)
def test_set_operations_equal_sql(query):
    with duckdb.connect() as database:
        for name, table in TABLES.items():
            database.register(name, table)
        ((truth,),) = database.execute(query).fetchall()
    result = ldp.sql(query, TABLES, 16, noise="holder", exact=True, seed=1, disjoint=True)
    assert result.exact == truth == pytest.approx(result.estimate, rel=0.05)


def test_intersect_comes_before_union():
    query, options = f"SELECT COUNT(*) FROM ({A} UNION {{}})", {"noise": "holder", "exact": True}
    meant = ldp.sql(query.format(f"({B} INTERSECT {C})"), TABLES, 1, **options).exact
    try:
        found = ldp.sql(query.format(f"{B} INTERSECT {C}"), TABLES, 1, **options).exact
    except ldp.InputError as error:  # older releases of sqlglot bind from left to right
        found = "parentheses" in str(error) and meant
    assert found == meant


def test_a_union_on_spark(spark):
    tables = {name: spark.createDataFrame(table[:4000]) for name, table in TABLES.items()}
    query = f"SELECT COUNT(*) FROM ({A} UNION {B} EXCEPT {C})"
    result = ldp.sql(query, tables, 16, noise="holder", exact=True, seed=1, disjoint=True)
    truth = spark.sql(
        query.replace("FROM a", "FROM {a}")
        .replace("FROM b", "FROM {b}")
        .replace("FROM c", "FROM {c}"),
        **tables,
    )
    assert result.exact == truth.first()[0] == pytest.approx(result.estimate, rel=0.05)


@pytest.mark.parametrize(
    ("query", "words"),
    [
        (f"SELECT COUNT(*) FROM ({A} UNION ALL {B})", "COUNT.DISTINCT"),
        (f"SELECT SUM(k) FROM ({A} UNION {B})", "COUNT.DISTINCT"),
        (f"SELECT COUNT(*) FROM ({A} UNION {B}) WHERE k > 5", "inside its SELECTs"),
        (f"SELECT COUNT(*) FROM ({A} UNION {B}) u JOIN c ON k = id", "leave out joins"),
        (f"SELECT COUNT(*) FROM ({A} INTERSECT ALL {B})", "Leave out ALL"),
        (f"SELECT COUNT(*) FROM ({A} UNION {B} LIMIT 5)", "Not supported"),
        ("SELECT COUNT(*) FROM (SELECT k, v FROM a UNION SELECT k, v FROM b)", "one column"),
    ],
)
def test_other_set_operations_are_refused(query, words):
    with pytest.raises(ldp.InputError, match=words):
        ldp.sql(query, TABLES, 1, noise="holder")


def test_a_union_needs_a_holder_and_protects_keys():
    query = f"SELECT COUNT(*) FROM ({A} UNION SELECT k FROM a WHERE v = 1)"
    with pytest.raises(ldp.InputError, match="--noise holder"):
        ldp.sql(query, TABLES, 1)
    with pytest.raises(ldp.InputError, match="Leave out --user"):
        ldp.sql(query, TABLES, 1, noise="holder", user="k")
    result = ldp.sql(query, TABLES, 1, noise="holder")
    assert (result.spent, result.unit) == ((0.5, 0.5), "each key")


def with_gaps(ids, seed):
    has = np.random.default_rng(seed).random((2, len(ids))) < 0.7
    emails, phones = pd.Series(ids).map("P{}@x.org".format), pd.Series(ids).map("+1312{:07}".format)
    return frame(id=ids, email=emails.where(has[0]), phone=phones.where(has[1]), g=ids % 2)


@pytest.mark.parametrize("where", [None, "right.g = 1"])
def test_either_identifier_makes_a_match(engine, where):
    ours, theirs = with_gaps(np.arange(8000), 0), with_gaps(np.arange(4000, 12_000), 1)
    kept = theirs[theirs.g == 1] if where else theirs
    truth = (ours.email.isin(kept.email.dropna()) | ours.phone.isin(kept.phone.dropna())).sum()
    options = {"match": {"email": "email", "phone": "phone"}, "where": where, "engine": engine}
    tables = pd.concat([ours, ours]), theirs.assign(email=theirs.email.str.lower())
    result = ldp.overlap(
        *tables, "email", 12, or_on="phone", exact=True, seed=1, disjoint=True, **options
    )
    assert result.exact == truth == pytest.approx(result.estimate, rel=0.05)
    assert (result.spent, result.unit) == ((12, 6, 6), "each row")


def test_lists_are_ranked_by_containment():
    protocol = ldp.plan(8, noise="holder")
    keys = range(4000), range(1000), range(2000, 40_000)
    ours, *others = (ldp.sketch(frame(k=x), "k", protocol, distinct=True, seed=1) for x in keys)
    repeated = ldp.sketch(frame(k=[1] * 9000), "k", protocol, seed=1)
    ranking = ldp.rank(ours, [*others, repeated], by="containment")
    assert [x.containment for x in ranking.matches] == pytest.approx([0.5, 0.25], abs=0.02)
    assert "Left out sketch 3" in ranking.warnings[0]
