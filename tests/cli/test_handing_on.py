"""Results as files for other people: several of one run, reach, and frequent keys."""

import csv

import pytest

import ldp_udfs as ldp
from tests.checks import frame


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame(g=[0] * 3000 + [1] * 2000, x=1).to_parquet("t.parquet")
    return "--table", "t=t.parquet", "--noise", "holder", "--epsilon", "1"


def test_one_run_writes_each_file(table, cli, tmp_path):
    query = "sql", "SELECT COUNT(*) FROM t", *table
    assert cli(*query, "--out", "a.html", "--out", "a.csv").code == 0
    (row,) = rows_of("a.csv")
    assert f"{float(row['estimate']):,.0f}" in (tmp_path / "a.html").read_text()
    assert cli(*query, "--out", "b.csv", "--out", "./b.csv").code == 2
    assert not (tmp_path / "b.csv").exists()
    assert cli(*query, "--out", "y.csv", "--out", "r", "--out", "r/a.csv", "--out", "z.csv").code
    assert rows_of("y.csv") == rows_of("z.csv")


def test_groups_that_are_no_numbers_are_refused_before_the_charge(table, cli):
    (ledger := ldp.Ledger("ledger.db")).allow("t.parquet", 1)
    query = "sql", "SELECT g, COUNT(*) FROM t GROUP BY g", *table, "--ledger", "ledger.db"
    assert "List each value" in cli(*query, "--groups", "g=0..1").err
    assert ledger.left("t.parquet") == 1


def test_a_swamped_row_that_noise_chose_is_warned_of(table):
    def warnings(end):
        query = f"SELECT g, COUNT(*) AS n FROM t GROUP BY g ORDER BY {end}"
        options = {"noise": "holder", "groups": {"g": range(9)}, "seed": 1}
        return " ".join(ldp.sql(query, {"t": "t.parquet"}, 1, **options).warnings)

    assert "chosen by their noisy" in warnings("n DESC LIMIT 5")
    assert "chosen by their noisy" not in warnings("n DESC LIMIT 2") + warnings("g LIMIT 5")


def test_the_reach_leads_the_page_and_is_in_the_table(table, cli, tmp_path):
    protocol = ldp.plan(8, purpose="reach", rows=[3000] * 3)
    for index, name in enumerate("abc"):
        keys = frame(k=range(1000 * index, 1000 * index + 3000))
        ldp.sketch(keys, "k", protocol, distinct=True, seed=index, out=name)
    outs = "--out", "r.html", "--out", "r.csv"
    assert cli("estimate", *"abc", *outs, "--purpose", "Spring").code == 0
    (row,), page = rows_of("r.csv"), (tmp_path / "r.html").read_text()
    found = [float(row[x]) for x in ("union", "at_least_2", "at_least_3")]
    assert found == pytest.approx([5000, 3000, 1000], abs=150)
    assert "<h1>Spring</h1>" in page and page.index("the reach") < page.index("Keys in all")
    with pytest.raises(ldp.InputError, match="Add --distinct"):
        ldp.sketch(keys, "k", protocol)


def test_frequent_keys_stay_text_in_a_spreadsheet_and_a_plot(table, cli, tmp_path):
    terms = frame(k=["=1;=\x1b"] * 6000 + ["天気"] * 3000)
    ldp.sketch(terms, "k", ldp.plan(8, purpose="discovery", max_length=6), seed=1, out="s")
    done = cli("frequent", "s", "--top", "2", "--out", "top.csv", "--plot", "top.png")
    assert [row["key"] for row in rows_of("top.csv")] == ["'=1;'=\\x1b", "天気"]
    assert "Draw it as .svg" in done.err
    assert "Draw it" not in cli("frequent", "s", "--top", "2", "--plot", "top.svg").err
    assert "天気</text>" in (tmp_path / "top.svg").read_text()
    assert cli("frequent", "s", "--out", "top.html").code == 2


@pytest.mark.parametrize(
    ("item", "end"),
    [("COUNT(*)", "HAVING COUNT(*) > 1e9"), ("COUNT(*) / IF(g = 'a', 0, 1)", "")],
)
def test_a_plot_takes_no_rows_and_a_null(item, end, cli, tmp_path):
    frame(g=["a", "b"] * 500).to_parquet(path := tmp_path / "g.parquet")
    query, plot = f"SELECT g, {item} AS n FROM t GROUP BY g {end}", tmp_path / "p.svg"
    done = cli(
        "sql", query, "--table", f"t={path}", "--groups=g=a,b", "--epsilon=4", "--plot", plot
    )
    assert done.code == 0 and (">b</text>" in plot.read_text()) == (not end)
