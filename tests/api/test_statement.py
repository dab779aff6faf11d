"""What a result tells its reader, on a terminal and as a page, and what the ledger keeps of it."""

import re
from html.parser import HTMLParser
from pathlib import Path

import pytest

import ldp_udfs as ldp
from tests.checks import frame

HOSTILE = "<script>alert(1)</script><img src=x onerror='1'>&amp;"
SALES = frame(buyer=range(3000), shop=["a", "a", HOSTILE] * 1000, price=[10, 20, -30] * 1000)
QUERY = "SELECT shop, SUM(price) AS sales FROM s GROUP BY shop"
TERMS = {"noise": "holder", "user": "buyer", "groups": {"shop": ["a", HOSTILE, "empty"]}}
JOIN = ["join", "a.csv", "b.csv", "--on=k", "--epsilon=4"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.csv", "b.csv"):
        frame(k=[1, 2] * 2000).to_csv(name, index=False)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    def shares(self, tag, *names):
        return [[float(x[n].rstrip("%")) for n in names] for name, x in self.tags if name == tag]


def statement(text):
    return dict(re.findall(r"^(Protected|Hidden|From|Spent) +(.*)", text, re.M))


def test_an_analyst_is_told_who_is_hidden_and_from_whom():
    said = statement(str(ldp.sql(QUERY, {"s": SALES}, 1, **TERMS)))
    assert said["Protected"] == "Each buyer, at ε = 1." and said["Spent"] == "ε = 1 on s."
    assert said["Hidden"].startswith("Whether it is there, and all its rows, keys and amounts")
    assert said["From"].endswith("Whoever ran the query can read the tables.")


def test_row_noise_does_not_claim_to_hide_that_a_row_is_there(cli):
    out = cli(*JOIN).out
    assert statement(out)["Hidden"].startswith("All its keys, amounts and other values")
    assert "The number of rows is public" in out


def test_parties_are_hidden_from_each_other():
    protocol = ldp.plan(1, noise="holder")
    sketches = [ldp.sketch(x, "k", protocol, distinct=True) for x in ("a.csv", "b.csv")]
    said = str(ldp.estimate(*sketches))
    assert statement(said)["From"] == "Everyone but the organisation that holds the table."
    assert "in several of these tables has spent the ε of each" in said


def test_a_person_in_a_partners_sketch_and_our_table_has_spent_both():
    terms = {"max_rows_per_user": 1, "noise": "holder"}
    protocol = ldp.plan(1, noise="holder")
    theirs = ldp.sketch(SALES, "buyer", protocol, user="buyer", max_rows_per_user=1)
    query, tables = "SELECT COUNT(*) FROM s JOIN p USING (buyer)", {"s": SALES, "p": theirs}
    assert ldp.sql(query, tables, 2, user="s.buyer", **terms).epsilon == 3


@pytest.mark.parametrize("flag", ["--seed=1", "--exact"])
def test_a_test_run_protects_nobody(cli, flag):
    said = statement(cli(*JOIN, flag, "--out=page.html").out)
    assert said["Protected"].startswith("Nobody") and "Hidden" not in said
    page = Path("page.html").read_text("utf-8")
    assert "Nobody" in page and "What ε means" not in page
    cli(*JOIN, flag, "--out=table.csv")
    assert Path("table.csv").read_text().split()[0].endswith(",ldp_private")


@pytest.mark.parametrize(
    "uri",
    ["s3://bucket/Sales 2024/x.csv?session_token=hunter2", "s3://KEY:a@hunter2@bucket/x.csv"],
)
def test_an_error_names_no_credential(uri):
    said = str(ldp.InputError(f"Cannot read {uri}."))
    assert "hunter2" not in said and said.startswith("Cannot read s3://bucket/")


def test_the_workings_need_verbose(cli):
    workings = re.compile(r"^(Method|Lookups|Rows)  ", re.M)
    assert not workings.search(cli(*JOIN).out)
    assert len(workings.findall(cli(*JOIN, "--verbose").out)) == 3


def test_the_page_holds_users_text_as_text_and_loads_nothing():
    query = QUERY.replace("sales", f"`{HOSTILE}`") + f" -- {HOSTILE}"
    result = ldp.sql(query, {"s": SALES}, 1, purpose=f"</title>{HOSTILE}", **TERMS)
    for text in (result.to_html(), result._repr_html_()):
        page = Page(text)
        assert not {tag for tag, _ in page.tags} & {"script", "img", "link", "a"}
        assert not {name for _, each in page.tags for name in each} & {"src", "href", "onerror"}
        assert page.texts.count(HOSTILE) >= 2 and f"</title>{HOSTILE}" in page.texts
    assert any(text.startswith(query) for text in Page(result.to_html()).texts)


def test_bars_start_at_zero_and_their_lines_are_the_intervals():
    result = ldp.sql(QUERY, {"s": SALES}, 1, **TERMS)
    page, rows = Page(result.to_html()), result.table
    least = min(row["sales_low"] for row in rows)
    width = max(row["sales_high"] for row in rows) - least
    bars, lines = page.shares("rect", "x", "width"), page.shares("line", "x1", "x2")
    for row, (start, length), line in zip(rows, bars, lines, strict=True):
        ends = [least + share * width / 100 for share in (start, start + length, *line)]
        wanted = [*sorted([0, row["sales"]]), row["sales_low"], row["sales_high"]]
        assert ends == pytest.approx(wanted, abs=width / 5000)


def test_the_page_draws_a_figure_with_no_finite_interval():
    query = "SELECT COUNT(*) / count_if(k = 9) AS ratio FROM a"
    page = ldp.sql(query, {"a": "a.csv"}, 1, noise="holder", seed=1).to_html()
    assert "ratio" in page and not re.search(r'"(nan|-?inf)%', page)


def test_the_ledger_records_each_query_and_purpose(cli):
    ldp.Ledger("ledger").allow({"a.csv": 20, "b.csv": 20})
    purpose = "Q3'); DROP TABLE runs; \x1b[2J"
    cli(*JOIN, "--ledger=ledger", "--where=left.k = 1", f"--purpose={purpose}")
    ldp.sql("SELECT COUNT(k) FROM a", {"a": "a.csv"}, 1, ledger="ledger")
    ldp.sketch("b.csv", "k", ldp.plan(1, method="paper"), ledger="ledger", purpose="For a partner")
    join, count, sketch = ldp.Ledger("ledger").runs()
    assert [x["purpose"] for x in (join, count, sketch)] == [purpose, None, "For a partner"]
    assert all(word in join["query"] for word in ("a.csv", "b.csv", "k = 1"))
    assert count["query"].startswith("SELECT COUNT(k) FROM a") and "b.csv" in sketch["query"]
    shown = cli("budget", "ledger").out
    assert "DROP TABLE runs" in shown and "\x1b" not in shown
