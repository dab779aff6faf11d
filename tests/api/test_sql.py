"""What SQL is understood, what is refused, and how ε is divided."""

import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from tests.checks import duckdb_answer, frame

TABLES = {
    "a": frame(k=[1, 1, 2, 3], x=[1, 2, 2, 3], year=[1990, 2017, 2017, 2000]),
    "b": frame(k=[1, 2, 2, 9], y=[1, 2, 3, 3]),
    "c": frame(k=[1, 2, 2], y=[1, 3, 3], z=[5, 6, 7], note=["x", None, "y"]),
}
SMALL = Protocol(6, 16, 1, 16, 1)
PAIR = "SELECT COUNT(*) FROM a JOIN b ON a.k = b.k"


@pytest.mark.parametrize(
    "query",
    [
        PAIR + ";",
        "select count(1) as n from A x inner join B on (X.K = b.k) -- remark",
        "SELECT COUNT(*) FROM a JOIN b USING (k) JOIN c USING (k) WHERE k > 1",
        "SELECT COUNT(*) FROM a JOIN b USING (k) JOIN c USING (k, y)",
        "SELECT COUNT(*) FROM a, b, c WHERE a.k = b.k AND b.k = c.k AND c.k = a.k",
        "SELECT COUNT(*) FROM a CROSS JOIN b WHERE a.k = b.k AND x = b.k",
        "SELECT COUNT(*) FROM a JOIN b ON a.k = b.k AND a.k = a.x AND 1 = 1 JOIN `c` ON c.y = b.y",
        "SELECT COUNT(*) FROM a p JOIN a q ON p.k = q.x JOIN a r ON r.k = q.k",
        "SELECT SUM(z) FROM b JOIN c ON b.y = c.y WHERE z <> 6 OR c.k = 1",
        "SELECT AVG(c.z) FROM b JOIN c USING (k)",
        "SELECT /*+ BROADCAST(b) */ COUNT(a.k) FROM a JOIN b ON (a.k = b.k) IS TRUE",
        "(SELECT COUNT(note) FROM a JOIN c ON NOT a.k <> c.k)",
        "SELECT COUNT(*) FILTER (WHERE x = 1) FROM a JOIN b USING (k)",
        "SELECT count_if(z > 5) FROM (a JOIN b USING (k)) JOIN c USING (y)",
        "SELECT COUNT(*) FROM a JOIN (b JOIN c USING (k)) USING (k)",
        "SELECT SUM((z)) FROM a JOIN b JOIN c ON b.y = c.y ON a.k = b.k",
    ],
)
def test_the_query_means_what_it_means_in_duckdb(query):
    bounds = None if "COUNT" in query.upper() else (0, 9)
    result = ldp.sql(query, TABLES, protocol=SMALL, exact=True, bounds=bounds)
    assert result.exact == pytest.approx(duckdb_answer(query.replace("`", '"'), TABLES))


@pytest.mark.parametrize(
    ("query", "quoted"),
    [
        *((PAIR.replace("JOIN", f"{kind} JOIN"), kind) for kind in ("LEFT", "RIGHT", "FULL OUTER")),
        ("SELECT COUNT(*) FROM a NATURAL JOIN b", "NATURAL JOIN b"),
        (PAIR + " AND a.x < b.y", "a.x < b.y"),
        (PAIR + " WHERE a.x = 1 OR b.y = 1", "a.x = 1 OR b.y = 1"),
        (PAIR + " + 1", "a.k = b.k + 1"),
        (PAIR.replace("=", "<=>"), "a.k IS NOT DISTINCT FROM b.k"),
        (PAIR + " WHERE x = (SELECT z FROM c)", "SELECT z FROM c"),
        (PAIR + " WHERE EXISTS (SELECT 1)", "SELECT 1"),
        (PAIR + " WHERE reflect('java.lang.System', 'exit', 1) = 1", "REFLECT"),
        (PAIR + " WHERE x LIKE 'a' ESCAPE 'b'", "ESCAPE"),
        ("SELECT COUNT(*) FROM (SELECT k FROM a GROUP BY k) s JOIN b USING (k)", "GROUP BY k"),
        *(
            (f"{PAIR} {tail}", tail.removeprefix("ORDER BY "))
            for tail in ("GROUP BY x WITH ROLLUP", "HAVING x > 1", "LIMIT 1 + 1", "ORDER BY x")
        ),
        (f"{PAIR} UNION {PAIR}", "UNION"),
        (f"WITH RECURSIVE w AS (SELECT 1) {PAIR}", "recursive"),
        (PAIR.replace("a JOIN", "a TABLESAMPLE (5 PERCENT) JOIN"), "TABLESAMPLE"),
        (PAIR.replace("a JOIN", "a VERSION AS OF 1 JOIN"), "VERSION AS OF"),
        (PAIR.replace("a JOIN", "a AS a (x, k) JOIN"), "a(x, k)"),
        (PAIR + " LATERAL VIEW explode(x) t AS v", "LATERAL VIEW"),
        (PAIR.replace("SELECT", "SELECT DISTINCT"), "DISTINCT"),
        *(
            (PAIR.replace("COUNT(*)", call), call)
            for call in (
                "COUNT(DISTINCT x)",
                "COUNT(a.*)",
                "MAX(x)",
                "SUM(x % y)",
                "COUNT(*) > 1",
            )
        ),
        (PAIR.replace("a JOIN", "(a LEFT JOIN c USING (k)) JOIN"), "LEFT"),
        (PAIR.replace("a JOIN", "(a) TABLESAMPLE (5 PERCENT) JOIN"), "TABLESAMPLE"),
        (f"({PAIR}) LIMIT 0", "LIMIT 0"),
        (PAIR + " WHERE a.b.k = 1", "no table 'a.b'"),
        (PAIR + " WHERE x = CAST(1.5 AS BINARY)", "CAST takes"),
        (PAIR + " WHERE x = CAST(1.25 AS DECIMAL(39, 1))", "CAST takes"),
        (PAIR.replace("(*)", "(*) OVER ()"), "OVER"),
        (PAIR.replace("(*)", "(*), x"), "x must be in GROUP BY"),
        ("SELECT COUNT(*) FROM a GROUP BY k HAVING k IN (SELECT k FROM b)", "Move it to WHERE"),
        ("SELECT COUNT(*) FROM a GROUP BY k ORDER BY k IN (SELECT k FROM b)", "Move it to WHERE"),
        ("SELECT COUNT(*) FROM a, b, c WHERE a.k = b.k", "Not supported: c"),
        ("SELECT COUNT(NULL) FROM a", "needs a count or a sum"),
        ("SELECT COUNT(*) FROM range(5) JOIN b USING (k)", "FROM takes tables by name"),
        ("DROP TABLE a", "DROP TABLE a"),
        (f"{PAIR}; DROP TABLE a", "one statement"),
        ("SELECT COUNT(*) FROM a JOIN b ON 'open", "cannot be read"),
        ("", "one statement"),
        (PAIR + " WHERE k = 1", "a.k or b.k"),
        (PAIR + " WHERE d.k = 1", "no table 'd'"),
        (PAIR + " WHERE a.nope = 1", "'k', 'x', 'year'"),
        (PAIR.replace(" b ", " a "), "alias"),
        (PAIR.replace(" b ", " d "), "--table d=PATH"),
        (PAIR + " WHERE x = 'abc'", "Use a number"),
        (PAIR.replace("COUNT(*)", "SUM(x)"), "--bounds x=LO:HI"),
        (PAIR + " " * 65_536, "64 KB"),
        (PAIR + " WHERE " + "(" * 9000 + "x = 1" + ")" * 9000, "too deeply"),
        (PAIR + " WHERE x = 1" + " + 1" * 9000, "too deeply"),
        (PAIR + " WHERE " + "NOT " * 9000 + "x = 1", "too deeply"),
    ],
    ids=lambda text: text[-40:],
)
def test_anything_else_is_refused_and_quoted(query, quoted):
    with pytest.raises(InputError) as raised:
        ldp.sql(query, TABLES, 4, engine="local")
    assert quoted in str(raised.value)


def test_columns_may_be_named_with_their_schema():
    tables = {"shop.a": TABLES["a"], "shop.t": TABLES["b"], "old.t": TABLES["c"]}
    query = (
        "SELECT SUM(old.t.z) FROM shop.a JOIN shop.t ON main.shop.a.k = shop.t.k "
        "JOIN old.t ON old.t.y = SHOP.t.y WHERE a.x = 2"
    )
    options = {"protocol": SMALL, "exact": True, "bounds": {"old.t.z": (0, 9)}}
    assert ldp.sql(query, tables, **options).exact == 5 + 6 + 7
    with pytest.raises(InputError, match=r"no table 'old\.a'"):
        ldp.sql(query.replace("main.shop", "old"), tables, **options)


def test_count_of_a_key_is_no_filter():
    query = "SELECT COUNT(p.k) FROM a p JOIN a q USING (k)"
    assert [table["epsilon"] for table in ldp.explain(query, TABLES, 4).tables] == [4, 4]


def test_a_long_flat_condition_is_fine():
    query = PAIR + " WHERE " + " OR ".join(f"x = {n}" for n in range(2, 3000))
    assert ldp.sql(query, TABLES, protocol=SMALL, exact=True).exact == 3


def test_a_graph_that_the_grid_cannot_serve_points_to_auto():
    star = "SELECT COUNT(*) FROM a, b, c, b d WHERE a.k = b.k AND x = c.k AND year = d.k"
    for method in ("paper", "plus"):
        with pytest.raises(InputError, match=r"(?i)method auto"):
            ldp.sql(star, TABLES, 4, method=method)


def spent(where, **options):
    query = f"SELECT COUNT(*) FROM a p JOIN a q USING (k) JOIN b USING (k) WHERE {where}"
    return [table["epsilon"] for table in ldp.explain(query, TABLES, 4, **options).tables]


@pytest.mark.parametrize(
    "where",
    [
        "p.year = 1990 AND q.year = 2017",
        "p.year < 2000 AND 2000 <= q.year",
        "p.year IN (1, 3) AND q.year BETWEEN 4 AND 9",
        "p.year = 'north' AND q.year = 'south'",
        "p.year < DATE '2020-01-01' AND q.year >= DATE '2020-01-01'",
        "p.year = '2019-12-31' AND q.year BETWEEN '2020-01-01' AND '2020-12-31'",
        "p.year = '1' AND q.year = '0'",
        "p.year = TRUE AND q.year = FALSE",
    ],
)
def test_plainly_disjoint_public_filters_need_no_split(where):
    assert spent(where, public="year") == [4, 4, 4]
    assert spent(where) == [2, 2, 4]
    assert spent(where, public="year", user="x", max_rows_per_user=2) == [2, 2, 4]


@pytest.mark.parametrize(
    "where",
    [
        "p.year <= 2000 AND q.year >= 2000",
        "p.year = 1990 AND q.year = 1990.0",
        "p.year = 1990 AND q.year = '1990'",
        "p.year = '1' AND q.year = '01'",
        "p.year < '9' AND q.year > '91'",
        "p.year = 'true' AND q.year = 'TRUE'",
        "p.year = 'yes' AND q.year = '1'",
        "p.year = 1990 AND q.x = 2017",
        "(p.year = 1990 OR p.x = 1) AND q.year = 2017",
        "NOT p.year = 1990 AND q.year = 2017",
        "p.year + 27 = 2017 AND q.year = 1990",
    ],
)
def test_filters_that_may_overlap_split_epsilon(where):
    assert spent(where, public=["year", "x"]) == [2, 2, 4]


def test_a_row_never_spends_more_than_epsilon_over_three_roles():
    query = "SELECT COUNT(*) FROM a p JOIN a q USING (k) JOIN a r USING (k)"
    assert ldp.sql(query, TABLES, 6).spent == (2, 2, 2)
    where = " WHERE p.year = 1990 AND q.year = 2017"
    assert ldp.sql(query + where, TABLES, 6, public="year").spent == (3, 3, 3)
    with pytest.raises(InputError, match="one table"):
        ldp.sql(query, TABLES, 6, user="p.x", max_rows_per_user=1)


def test_explain_reads_no_row(cli, tmp_path):
    # Only the footer of this file is left, so reading any row of it fails.
    data = TABLES["a"].to_parquet()
    footer = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    (tmp_path / "a.parquet").write_bytes(b"PAR1" + bytes(footer - 4) + data[footer:])
    query = "SELECT COUNT(*) FROM a p JOIN a q ON p.k = q.x WHERE p.year > 5"
    flags = ["--table", f"a={tmp_path / 'a.parquet'}", "--epsilon", 4]
    outcome = cli("sql", query, *flags, "--explain")
    for words in ("p.k = q.x", "q (", "spends ε = 2 for each row", "private filter on year"):
        assert words in " ".join(outcome.out.split())
    assert outcome.code == 0 and cli("sql", query, *flags).code == 2
    refused = cli("sql", query + " LIMIT 1 + 1", *flags)
    assert (refused.code, refused.err.splitlines()[0]) == (2, "Error: Not supported: LIMIT 1 + 1")
