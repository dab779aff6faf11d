"""Pages whose commands are cut down to size from inside, and `--help` against the parser."""

import re
from dataclasses import replace
from pathlib import Path

import pytest
from typer.main import get_command

from ldp_udfs.cli.app import app
from ldp_udfs.evaluation import audit, datasets, experiments, study
from tests.checks import CHANCE, frame
from tests.manual.reader import Reader


@pytest.fixture
def reader(cli, capsys, monkeypatch, tmp_path, short_audit):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(audit, "EPSILONS", (4.0,))
    # At the risk that the pages use, the audit would sometimes report a leak by chance.
    run = audit.audit
    monkeypatch.setattr(audit, "audit", lambda routes, _, progress: run(routes, CHANCE, progress))
    return Reader(cli, capsys, monkeypatch)


@pytest.mark.slow
def test_the_example_in_the_audit_s_help(reader):
    reader.follow_help("audit")


@pytest.mark.slow
def test_the_guide_to_experiments(reader):
    reader.follow("guide-research.md")


@pytest.mark.slow
def test_the_commands_behind_the_figures(reader, spark, monkeypatch, tmp_path):
    tiny, tpcds, born = tmp_path / "tiny", datasets.tpcds_tables, datasets.born_in
    tpcds(tiny, ["store_sales", "catalog_sales", "customer", "item", "date_dim", "store"], 0.01)
    monkeypatch.setattr(datasets, "tpcds_tables", lambda _, names, scale=1: tpcds(tiny, names))
    monkeypatch.setattr(datasets, "born_in", lambda year: born(year)[::100])
    monkeypatch.setattr(study, "PAPER_SIZE", replace(experiments.QUICK_SIZE, quick=False))
    monkeypatch.setattr(study.Study, "runs_or", lambda self, usual: 1)
    # These stand in for files that a reader downloads.
    edges = "".join(f"{a} {b}\n" for b in range(40) for a in range(b))
    Path("stats").mkdir()
    for name, text in {
        "Email-Enron.txt": edges,
        "facebook_combined.txt": edges,
        "stats/users.csv": "Id\n1\n2\n",
        "stats/queries.tsv": "query\nSELECT COUNT(*) FROM users a JOIN users b USING (Id)\n",
    }.items():
        Path(name).write_text(text)
    Path("journey").mkdir()
    sales = frame(household_id=range(3000), product_id=1, week=1, sales_value=20.0)
    sales.to_parquet("journey/transactions.parquet")
    frame(product_id=[1], department="GROCERY").to_parquet("journey/products.parquet")
    reader.follow("measurements.md")


COMMANDS = get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_each_command_and_each_flag_once_under_a_heading(cli, name):
    assert re.search(rf"^  {name}  ", cli("--help").out, re.M)
    _, _, *sections = cli(name, "--help").out.split("\n\n")
    assert sections[0].startswith("Example") and f"\n  ldpjoin {name} " in sections[0]
    listed = [re.findall(r"^  (--?[a-z][a-z-]*)", section, re.M) for section in sections[1:]]
    firsts = [flag.opts[0] for flag in COMMANDS[name].params if flag.opts[0][0] == "-"]
    assert sorted(x for flags in listed for x in flags) == sorted(firsts)
    assert max(map(len, listed)) <= 9
