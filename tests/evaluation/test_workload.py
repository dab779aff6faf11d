"""`evaluate` on a folder of tables and a file of queries."""

import duckdb
import numpy as np
import pandas as pd
import pytest

from ldp_udfs import InputError
from ldp_udfs.evaluation import summary
from ldp_udfs.evaluation.workload import read_queries

ONE = "SELECT COUNT(*) FROM a JOIN b USING (k) WHERE t <> 'x;||3'"
TWO = "SELECT COUNT(*) FROM a WHERE k IN (\nSELECT k FROM b)"
FLAT = TWO.replace("\n", "")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"-- a; b\n{ONE};\n\n{TWO};\n/* end */", [(2, ONE, None), (4, TWO, None)]),
        (f"{ONE}\n{TWO}", [(1, ONE, None), (2, TWO, None)]),
        (f"12||{ONE};\n0||{FLAT};\n", [(1, ONE, 12), (2, FLAT, 0)]),
        (f"12||{ONE}\n0||{FLAT}\n", [(1, ONE, 12), (2, FLAT, 0)]),
        (f"{ONE};||0\n{FLAT};||1\n", [(1, ONE, None), (2, FLAT, None)]),
        (f"{ONE} UNION ALL\n{FLAT}", [(1, f"{ONE} UNION ALL\n{FLAT}", None)]),
        (f"exact\tquery\n12\t{ONE}\n\n\t{FLAT}\n", [(2, ONE, 12), (4, FLAT, None)]),
        (f'"Query",note,Exact\n"{ONE}",x,12.0\n', [(2, ONE, 12)]),
        (
            f'A "title\n\nexact\tquery\n1.2E+3\t{ONE}\n1,200\t{FLAT}',
            [(4, ONE, 1200), (5, FLAT, 1200)],
        ),
        (f"query\n{ONE} AND k IN (1, 2)\n", [(2, f"{ONE} AND k IN (1, 2)", None)]),
    ],
)
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-8", "\r")]
)
def test_each_form_of_file_gives_its_queries(tmp_path, text, expected, encoding, end):
    (tmp_path / "q").write_bytes(text.replace("\n", end).encode(encoding))
    assert [(x.line, x.text, x.stated) for x in read_queries(tmp_path / "q")] == expected


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (None, "Cannot read"),
        (b"-- nothing\n", "holds no query"),
        (b"SELECT 'a", "never closed"),
        (b"SELECT '\xe9'", "not UTF-8"),
        (b"exact,query\n1,SELECT a, b\n", "line 2 has 3 fields, not 2"),
        (b"exact\tquery\nmany\tSELECT 1\n", "line 2 is not a whole number"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, data, said):
    if data:
        (tmp_path / "q").write_bytes(data)
    with pytest.raises(InputError, match=said):
        read_queries(tmp_path / "q")


def test_the_figures_of_known_estimates():
    runs = pd.DataFrame({"run": [0, 0, 0, 1, 1, 1], "estimate": [50, 0, 30, 100, 3, 10]})
    runs = runs.assign(method="auto", epsilon=1, exact=[100, 0, 10] * 2, low=0, high=50)
    runs = runs.assign(q=summary.q_errors)
    assert runs["q"].tolist() == [2, 1, 3, 1, 3, 1]
    (row,) = summary.of_queries(runs).itertuples()
    assert (row.median_q, row.queries, row.runs) == (1.5, 3, 2)
    assert (row.within_2, row.coverage) == pytest.approx((2 / 3, 2 / 3))
    assert row.median_q_margin == pytest.approx(12.706 / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("covered", "text"),
    [(4, "90% (at least 62%)"), (5, "100%"), (1, "60 ± 28%")],
)
def test_no_share_passes_100_percent(covered, text):
    high = [100] * (5 + covered) + [0] * (5 - covered)
    runs = pd.DataFrame({"run": [*range(5)] * 2, "high": high})
    runs = runs.assign(method="auto", epsilon=1, exact=10, estimate=10, low=0, q=1)
    assert summary.query_table(summary.of_queries(runs))["coverage"].tolist() == [text]


def test_the_lower_end_of_a_share_is_rounded_down():
    runs = pd.DataFrame({"run": np.arange(1500) % 5, "high": [0] + [100] * 1499})
    runs = runs.assign(method="auto", epsilon=1, exact=10, estimate=10, low=0, q=1)
    shown = summary.query_table(summary.of_queries(runs))
    assert shown["coverage"].tolist() == ["99.9% (at least 99%)"]


@pytest.fixture
def evaluate(cli, tmp_path):
    (folder := tmp_path / "tables").mkdir()
    pd.DataFrame({"k": np.arange(30_000) % 10}).to_csv(folder / "A.csv.gz", index=False)
    (folder / "b").mkdir()
    pd.DataFrame({"k": np.arange(20_000) % 20}).to_parquet(folder / "b/part.parquet")
    pd.DataFrame({"k": range(10), "v": range(10)}).to_parquet(folder / "c.parquet")

    def run(text, *flags):
        (folder / "queries.sql").write_text(text)
        asked = ["--queries", folder / "queries.sql", "--epsilon", 8, "--runs", 2]
        return cli("evaluate", folder, *asked, *flags, "--out", tmp_path / "out")

    return run


def test_queries_are_held_to_exact_answers_and_none_is_left_out_unsaid(evaluate, tmp_path):
    good = [
        "SELECT COUNT(*) FROM a JOIN B USING (k) WHERE k < 5",
        "SELECT COUNT(*) FROM a, c WHERE a.k = c.k AND v > 6",
    ]
    bad = [
        "SELECT COUNT(DISTINCT k) FROM a JOIN b USING (k)",
        "SELECT SUM(k) FROM a JOIN b USING (k)",
        "SELECT COUNT(*) FROM a JOIN `<b>` USING (k)",
    ]
    text = "7||" + ";\n".join(good + bad)
    outcome = evaluate(text, "--public-table", "C", "--method", "auto")
    runs = pd.read_csv(tmp_path / "out/runs.csv")
    with duckdb.connect() as database:
        for name, path in {"a": "A.csv.gz", "b": "b/part.parquet", "c": "c.parquet"}.items():
            database.execute(f"CREATE VIEW {name} AS FROM '{tmp_path / 'tables' / path}'")
        exact = [database.execute(query).fetchone()[0] for query in good]
    assert runs["exact"].tolist() == [exact[0], exact[0], exact[1], exact[1]]
    assert runs["q"].max() < 1.03 and runs["estimate"].nunique() == 4
    for said in (
        "auto left out 1 of 5 queries, on line 3",
        "Use --method holder-lookup",
        "on line 4: Only a COUNT",
        "has no table <b>",
        f"Line 1 states 7, and the tables give {exact[0]:,}",
    ):
        assert said in outcome.err
    assert "<b>" not in (tmp_path / "out/report.html").read_text()


def test_a_line_that_is_no_query_is_named_by_its_place_in_the_file(evaluate):
    outcome = evaluate(
        "SELECT COUNT(*) FROM a JOIN b USING (k);\n\nTotal: 1 query", "--method=auto"
    )
    assert "on line 3: The SQL cannot be read near ':' on line 3" in outcome.err


def test_a_record_of_several_lines_is_named_by_the_first_of_its_query(evaluate):
    record = '"two\nlines","SELECT COUNT(*)\nFROM a JOIN b\nUSING (k))","and\nmore"'
    good = "x,SELECT COUNT(*) FROM a JOIN b USING (k),y"
    outcome = evaluate(f"name,query,note\n{good}\n{record}\n", "--method=auto")
    assert "on line 4: The SQL cannot be read near ')' on line 6" in outcome.err


def test_it_resumes_only_on_the_same_tables_and_options(evaluate, tmp_path):
    def runs(*flags):
        assert evaluate(query, "--method", "auto", *flags).code == 0
        return (tmp_path / "out/journal.jsonl").read_text().count("\n") - 1

    query = "SELECT COUNT(*) FROM a JOIN c USING (k)"
    assert [runs(), runs(), runs("--runs", 3), runs("--public-table", "c")] == [2, 2, 3, 5]
    pd.DataFrame({"k": [1]}).to_parquet(tmp_path / "tables/c.parquet")
    assert "runs on other data" in evaluate(query).err
    (tmp_path / "tables/c.csv").write_text("k\n1\n")
    assert "are both the table c" in evaluate(query).err
