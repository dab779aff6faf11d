"""A partner's published sketch as a table of one's own query."""

from dataclasses import replace

import duckdb
import numpy as np
import pytest

import ldp_udfs as ldp
from tests.checks import frame

IDS = np.arange(20_000)
OURS = frame(
    id=IDS, email=[f"U{x}@x.org" for x in IDS], phone=IDS + 10**6, segment=IDS % 3, spend=IDS % 50
)
THEIRS = frame(email=[f"u{x}@x.org" for x in range(12_000, 30_000)])
PHONES = frame(phone=IDS[::4] + 10**6)
PROTOCOL = replace(
    ldp.plan(6, noise="holder", match={"email": "email", "phone": "text"}).protocol, seed=1
)
EXPOSED = "email IN (SELECT email FROM partner)"


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    path = tmp_path_factory.mktemp("partner") / "partner.sketch"
    ldp.sketch(THEIRS, "email", PROTOCOL, distinct=True, seed=1, out=path)
    phones = ldp.sketch(PHONES, {"phone": "phone"}, PROTOCOL, distinct=True, seed=1)
    return {
        "ours": OURS,
        "partner": path,
        "phones": phones,
        "names": frame(segment=[0, 1], name=["A", "a"]),
    }


def asked(query, tables, **options):
    options = {"noise": "holder", "seed": 1, "public_tables": "names"} | options
    return ldp.sql(query, tables, 8, **options)


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT COUNT(*) FROM ours WHERE {EXPOSED}",
        f"SELECT COUNT(*) FROM ours WHERE NOT {EXPOSED} AND spend > 9",
        "SELECT SUM(spend) FROM partner JOIN ours USING (email)",
        "SELECT COUNT(*) FROM ours LEFT JOIN partner p USING (email) WHERE p.email IS NULL",
        f"SELECT COUNT(DISTINCT email) FROM ours WHERE {EXPOSED}",
        f"SELECT COUNT(*) FROM ours WHERE {EXPOSED} OR phone IN (SELECT phone FROM phones)",
        f"SELECT COUNT(*), name FROM ours JOIN names USING (segment) WHERE {EXPOSED} "
        "GROUP BY 2 ORDER BY 2",
        f"SELECT AVG(spend), IF({EXPOSED}, 'yes', 'no') FROM ours GROUP BY 2 ORDER BY 2",
    ],
)
def test_answers_equal_those_of_the_partners_table(tables, query):
    with duckdb.connect() as database:
        real = {
            "ours": OURS.assign(email=OURS.email.str.lower()),
            "partner": THEIRS,
            "phones": PHONES,
        }
        for name, table in (tables | real).items():
            database.register(name, table)
        truth = [row[0] for row in database.execute(query).fetchall()]
    result = asked(query, tables, protocol=PROTOCOL)
    found = [group["estimate"] for group in result.groups] or [result.estimate]
    assert found == pytest.approx(truth, rel=0.04)


def test_only_ones_own_table_spends(tables, tmp_path, engine):
    OURS.to_parquet(path := tmp_path / "ours.parquet")
    (ledger := ldp.Ledger(tmp_path / "ledger.db")).allow({path: 10})
    query, tables = f"SELECT COUNT(*) FROM ours WHERE {EXPOSED}", tables | {"ours": path}
    result = ldp.sql(query, tables, 9, noise="holder", ledger=ledger, engine=engine)
    assert (result.tables, result.spent) == (("ours", "partner"), (9, 6))
    assert result.estimate == pytest.approx(8000, rel=0.1)
    assert "unlike ε: ours 9, partner 6" in str(result).splitlines()[0]
    with pytest.raises(ldp.InputError, match="Nothing was spent"):
        ldp.sql(query, tables, 2, noise="holder", ledger=ledger)
    assert "spends no more" in ldp.explain(query, tables, 1, noise="holder").privacy[-2]


def test_each_party_s_epsilon_is_stated_as_an_upper_limit(tables):
    result = asked(f"SELECT COUNT(*) FROM ours WHERE {EXPOSED}", tables, seed=None)
    assert "at ε = 8 or less" in dict(result.guarantee.lines())["Protected"]


@pytest.mark.parametrize(("column", "warns"), [("email", False), ("phone", True), ("text", True)])
def test_a_column_without_addresses_is_warned_of(column, warns, caplog):
    ldp.sketch(OURS.assign(text="Ann")[:50], {"email": column}, PROTOCOL, distinct=True)
    assert ("no e-mail addresses" in caplog.text) == warns


def test_an_interval_under_a_membership_is_not_far_too_wide():
    """Noise on the hub's norm would swamp it, if that had too little of ε."""
    protocol, found = replace(PROTOCOL, epsilon=1), []
    query = f"SELECT COUNT(*) FROM ours WHERE {EXPOSED}"
    for seed in range(20):
        theirs = ldp.sketch(THEIRS, "email", protocol, distinct=True, seed=seed)
        result = ldp.sql(query, {"ours": OURS, "partner": theirs}, 0.2, noise="holder", seed=seed)
        found.append((abs(result.estimate - 8000), (result.high - result.low) / 2))
    errors, margins = np.transpose(found)
    assert (errors < margins).mean() >= 0.9 and margins.mean() < 4.5 * np.sqrt((errors**2).mean())


def test_a_sub_query_s_error_shows_no_first_line_that_may_be_data(tmp_path):
    (path := tmp_path / "list.csv").write_text("secret\nother\nthird\n")
    with pytest.raises(ldp.InputError) as error:
        query = "SELECT COUNT(*) FROM ours WHERE email IN (SELECT email FROM list)"
        ldp.sql(query, {"ours": OURS, "list": path}, 1, noise="holder")
    assert "secret" not in str(error.value)


def test_an_overlap_with_a_sketch(tables):
    result = ldp.overlap(OURS, tables["partner"], "email", 4, protocol=PROTOCOL, seed=1)
    assert result.details["union"]["estimate"] == pytest.approx(30_000, rel=0.02)


@pytest.mark.parametrize(
    ("where", "options", "words"),
    [
        (EXPOSED, {"noise": None}, "--noise holder --epsilon"),
        (EXPOSED, {"exact": True}, "has no rows"),
        (EXPOSED, {"user": "email"}, "whom your ε protects"),
        (EXPOSED, {"match": "text"}, "The protocol has match"),
        (EXPOSED, {"protocol": replace(PROTOCOL, seed=2)}, "differ in"),
        (EXPOSED, {"public_tables": "partner"}, "is not public"),
        ("email IN (SELECT email FROM partner WHERE spend > 1)", {}, "no column but its key"),
        ("email IN (SELECT email FROM phones)", {}, "no column 'email'. Its columns are: 'phone'"),
        (f"{EXPOSED} OR id IN (SELECT email FROM partner)", {}, "the same cells"),
        (f"{EXPOSED} AND id IN (SELECT id FROM ours)", {}, "one private table"),
    ],
)
def test_what_a_sketch_cannot_answer(tables, where, options, words):
    with pytest.raises(ldp.InputError, match=words):
        asked(f"SELECT COUNT(*) FROM ours WHERE {where}", tables, **options)


def test_a_sketch_with_repeats_can_be_joined_but_is_no_list():
    made = ldp.sketch(frame(email=["u1@x.org"] * 500), "email", PROTOCOL, seed=1)
    tables = {"ours": OURS[:5], "partner": made}
    query = "SELECT COUNT(*) FROM ours JOIN partner USING (email)"
    assert asked(query, tables, public_tables=None).estimate == pytest.approx(500, rel=0.5)
    with pytest.raises(ldp.InputError, match="made with --distinct"):
        asked(f"SELECT COUNT(*) FROM ours WHERE {EXPOSED}", tables, public_tables=None)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"match": "phone", "ignore_case": True}, {"ignore_case": True}),
        ({"ignore_case": True}, {"match": "exact"}),
        ({"match": "number"}, {}),
        ({"match": "phone", "region": "DE"}, {"match": "phone"}),
    ],
)
def test_no_part_of_a_partners_rule_chooses_ones_unit(theirs, ours):
    made = ldp.sketch(PHONES[:9], "phone", ldp.plan(1, noise="holder", **theirs), distinct=True)
    with pytest.raises(ldp.InputError, match="whom your ε protects"):
        ldp.overlap(PHONES[:9], made, "phone", 1, **ours)
    assert ldp.overlap(PHONES[:9], made, "phone", 1, **theirs).unit == "each key"
