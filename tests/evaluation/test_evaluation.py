import json
import re

import numpy as np
import pandas as pd
import pytest

from ldp_udfs.evaluation import datasets


def test_keys_and_overlaps_mark_each_trust_model(cli, tmp_path):
    methods = "lookup,row-count,PUBLIC-TABLE,holder-lookup,holder-sketches"
    asked = ["--only", "keys,overlap", "--data", "orders,large-lists", "--method", methods]
    outcome = cli("evaluate", "--quick", "--runs", 1, "--epsilon", 8, *asked, "--out", tmp_path)
    assert "holder-lookup (trusts each table's holder)" in outcome.out
    rows = pd.read_csv(tmp_path / "summary.csv").set_index(["data", "method"])
    assert rows.loc["Large lists", "exact"].tolist() == [10_000] * 2
    assert rows.loc["Orders", "trust"].tolist() == ["local", "local", "public", "holder", "holder"]
    assert rows.loc[("Orders", "row-count"), "re"] == pytest.approx(1, abs=0.02)
    assert rows["re"].drop("row-count", level="method").max() < 0.05


@pytest.mark.parametrize("epsilons", ["4", "1,2,4,6,8"])
def test_every_figure_is_printed_however_many_methods_and_values(cli, tmp_path, epsilons):
    asked = ["--only", "accuracy", "--data", "zipf-1.1", "--epsilon", epsilons]
    asked += ["--method", "paper,k-RR,HCMS,HCMS-product,Fast-AGMS"]
    outcome = cli("evaluate", "--quick", "--runs", 1, *asked, "--out", tmp_path)
    assert len(re.findall(r"~\d", outcome.out)) == 5 * len(epsilons.split(","))


def test_a_run_is_the_same_in_any_study_and_an_older_journal_is_not_believed(cli, tmp_path):
    def errors(folder, *asked):
        cli("evaluate", "--quick", "--data", "zipf-1.1", *asked, "--out", tmp_path / folder)
        rows = pd.read_csv(tmp_path / folder / "summary.csv")
        return rows[rows["method"] == "paper"].set_index("value")["re"]

    (tmp_path / "b").mkdir()
    older = {"run": "join_trial Zipf 1.1 paper 4 18 1024 0.1 0.001 0", "outcome": {"estimate": 1}}
    (tmp_path / "b/journal.jsonl").write_text(f"{{}}\n{json.dumps(older)}\n")
    table = errors("a", "--only", "accuracy", "--method", "paper")
    curve = errors("b", "--only", "epsilon", "--method", "folded,paper", "--epsilon", "1,4")
    assert table[4] == curve[4] != curve[1]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--only x", "no experiment 'x' here. Choose from: accuracy, keys, overlap"),
        ("--only overlap --method FLH", "no method 'FLH'"),
        ("--data mars", "no data set 'mars'"),
        ("--data gaussian --method VoC", "No experiment has such"),
        ("--only m --epsilon 1", "an ε of their own"),
        ("--epsilon 1,x", "takes numbers"),
        ("--epsilon 0", "above 0"),
        ("--runs 0", "at least 1"),
        ("--dataset x", "--dataset takes"),
        ("a.csv --on key", "or LEFT RIGHT"),
        ("a.csv b.csv", "or LEFT RIGHT"),
        ("--queries q.sql", "FOLDER --queries"),
        ("--public-table a", "your own tables alone"),
        ("--ignore-case", "your own tables alone"),
        ("a b --on k --only m", "built-in experiments alone"),
        ("--out s3://bucket/results", "Give a local path"),
    ],
)
def test_mistakes_name_their_cure(cli, tmp_path, flags, said):
    outcome = cli("evaluate", "--quick", "--out", tmp_path, *flags.split())
    assert outcome.code == 2 and said in outcome.err


@pytest.mark.slow
def test_the_quick_evaluation_resumes_and_writes_one_page(cli, tmp_path):
    (tmp_path / "edges.txt").write_text("".join(f"{n % 7} {n % 5}\n" for n in range(2000)))
    out, extra = tmp_path / "out", f"<b>$graph={tmp_path / 'edges.txt'}:_c0:_c1"
    command = ["evaluate", "--quick", "--runs", 1, "--out", out, "--dataset", extra]
    assert cli(*command, "--only", "rate").code == 0
    first = (out / "journal.jsonl").read_text()
    (out / "journal.jsonl").write_text(first[:-20])
    outcome = cli(*command)
    assert "Not private" in outcome.err
    journal = (out / "journal.jsonl").read_text().splitlines()
    assert journal[: first.count("\n") - 1] == first.splitlines()[:-1]
    names = [json.loads(line)["run"] for line in journal[1:]]
    assert len(names) == len(set(names))
    page, figures = (out / "report.html").read_text(), pd.read_csv(out / "summary.csv")
    assert page.count('src="data:image/png') == len(list(out.glob("*.png"))) == 16
    assert not re.search(r"<script|<link|<b>|https?:", page)
    assert figures.groupby("experiment")["method"].agg(lambda x: "auto" in set(x)).all()
    assert figures[["re", "mse"]].notna().any(axis=1).all()
    assert "other data" in cli("evaluate", "--out", out).err


@pytest.mark.slow
def test_what_epsilon_do_i_need(cli, tmp_path):
    for name, table in zip("ab", datasets.zipf(0, 20_000, 300).frames(), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    tables = [tmp_path / "a.csv", tmp_path / "b.csv", "--on", "key", "--out", tmp_path / "out"]
    outcome = cli("evaluate", *tables, "--runs", 5, "--error", 0.05, "--method", "auto,paper")
    assert 2 < float(re.search(r"needs ε = ([\d.]+)\.", outcome.out)[1]) <= 6
    assert "Not private" in outcome.err
    assert "Not private" in (tmp_path / "out" / "report.html").read_text()


def test_own_tables_are_read_matched_and_charged_as_join_does(cli, tmp_path):
    codes = pd.Series(np.arange(20_000) % 50).map("k{}".format)
    for name in "ab":
        pd.DataFrame({"src": codes, "dst": codes.str.upper()}).to_csv(tmp_path / name, index=False)

    def run(right, *flags):
        asked = ["--on", "src=dst", "--epsilon", 2, "--method", "auto", "--runs", 12, *flags]
        outcome = cli("evaluate", tmp_path / "a", tmp_path / right, *asked, "--out", out)
        runs = None if outcome.code else pd.read_csv(out / "runs.csv")
        return outcome.err if outcome.code else (runs["high"] - runs["low"]).mean()

    widths = []
    for index, flags in enumerate((["b", "--public-table", "right"], ["b"], ["a"])):
        out = tmp_path / f"out{index}"
        widths.append(run(*flags, "--ignore-case"))
    # One table on both sides has half of ε for each.
    assert 1.5 * widths[0] < widths[1] < widths[2] / 1.5
    assert "spelled alike" in run("b")
    assert "runs on other data" in run("b", "--ignore-case")


@pytest.mark.parametrize("name", ["runs.csv", "report.html", "epsilon.png"])
def test_no_file_but_its_own_is_replaced(cli, tmp_path, name):
    (tmp_path / name).write_text("mine")
    outcome = cli("evaluate", "--quick", "--only", "epsilon", "--out", tmp_path)
    assert "a folder of its own" in outcome.err and (tmp_path / name).read_text() == "mine"
