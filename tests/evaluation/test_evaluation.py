import json
import math
import re

import numpy as np
import pandas as pd
import pytest

from ldp_udfs.evaluation import competitors, datasets, trials
from ldp_udfs.evaluation.trials import Chain, Domain, Setting
from tests.checks import assert_unbiased

ROWS, KEYS = 40_000, 4000
CODES = np.arange(ROWS) % KEYS


@pytest.mark.parametrize("epsilon", [1, 4])
@pytest.mark.parametrize("oracle", [competitors.KRR, competitors.FLH, competitors.HCMS])
def test_each_competitor_has_its_published_variance(oracle, epsilon):
    e, f2 = math.exp(epsilon), ROWS**2 / KEYS
    published = {
        # Wang, Blocki, Li and Jha (2017): direct encoding, and optimal local hashing.
        competitors.KRR: ROWS * (KEYS - 2 + e) / (e - 1) ** 2 + ROWS / KEYS * (KEYS - 2) / (e - 1),
        competitors.FLH: ROWS * 4 * e / (e - 1) ** 2 + ROWS / KEYS + f2 / (256 * round(e)),
        # Apple's Differential Privacy Team (2017).
        competitors.HCMS: (1024 / 1023) ** 2 * (ROWS * ((e + 1) / (e - 1)) ** 2 + f2 / (18 * 1024)),
    }
    runs = [oracle(CODES, KEYS, epsilon, np.random.default_rng(s)).frequencies() for s in range(20)]
    errors = np.array(runs) - ROWS / KEYS
    assert np.mean(errors**2) == pytest.approx(published[oracle], rel=0.06)
    assert_unbiased(errors[:, :100].mean(axis=1), 0)


@pytest.mark.parametrize("method", [*trials.ORACLES, trials.HCMS_PRODUCT, trials.FAGMS])
def test_each_competitor_estimates_the_join(method):
    data = Domain(datasets.zipf(1.5, ROWS, 50))
    found = [trials.join_trial(method, data, Setting(), seed).estimate for seed in range(30)]
    assert np.mean(found) == pytest.approx(data.exact, rel=0.02)


def test_compass_is_exact_without_collisions():
    chain = Chain(*datasets.linked_tables(4, 1.5, 1000, 3))
    assert trials.chain_trial(trials.COMPASS, chain, Setting(m=256), 0).estimate == chain.exact


@pytest.mark.slow
def test_the_quick_evaluation_resumes_and_writes_one_page(cli, tmp_path, monkeypatch):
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
    page, summary = (out / "report.html").read_text(), pd.read_csv(out / "summary.csv")
    assert page.count('src="data:image/png') == len(list(out.glob("*.png"))) == 14
    assert not re.search(r"<script|<link|<b>|https?:", page)
    assert summary.groupby("experiment")["method"].agg(lambda x: "auto" in set(x)).all()
    assert summary[["re", "mse"]].notna().any(axis=1).all()
    assert "other data" in cli("evaluate", "--out", out).err


@pytest.mark.slow
def test_what_epsilon_do_i_need(cli, tmp_path):
    for name, table in zip("ab", datasets.zipf(0, 20_000, 300).frames(), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    tables = [tmp_path / "a.csv", tmp_path / "b.csv", "--on", "key", "--out", tmp_path / "out"]
    outcome = cli("evaluate", *tables, "--runs", 5, "--error", 0.05)
    assert 2 < float(re.search(r"needs ε = ([\d.]+)\.", outcome.out)[1]) <= 6
    assert "Not private" in outcome.err
    assert "Not private" in (tmp_path / "out" / "report.html").read_text()
    for flags in (
        tables[1:],
        ["--out", tmp_path, "--only", "x"],
        ["--out", tmp_path, "--dataset", "x"],
    ):
        assert cli("evaluate", *flags).code == 2
