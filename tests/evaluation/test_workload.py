"""`evaluate` on a folder of tables and a file of queries."""

import duckdb
import numpy as np
import pandas as pd
import pytest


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
def test_a_bad_file_is_refused(cli, tmp_path, data, said):
    if data:
        (tmp_path / "q").write_bytes(data)
    outcome = cli("evaluate", tmp_path, "--queries", tmp_path / "q", "--out", tmp_path / "out")
    assert outcome.code == 2 and said in outcome.err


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
