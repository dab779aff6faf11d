"""Every command and example in the manual and in `--help` runs, and prints what the page shows.

Commands that measure for minutes or hours run here on small data.
"""

import glob
import importlib
import os
import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from ldp_udfs.cli.helping import EXAMPLES
from ldp_udfs.evaluation import audit, audit_holder, datasets, experiments, study
from tests.manual.pages import PAGES, ROOT, commands, examples, follow

ON_SPARK = ["README.md", "guide-analyst.md"]
SLOW_ON_SPARK = ["jobs.md", "performance.md", "privacy-checks.md"]
SLOW = ["accuracy.md", "guide-research.md"]
SMALL = {
    "groups": "--runs 2 --only stores",
    "lookup": "--runs 2",
    "overlap": "--rows 100000 --repeats 1 --engines local",
    "plus": "--runs 2 --rows 100000",
    "queries": "--runs 2 --rows 10000",
    "speed": "--rows 40000 --repeats 1 --only zipf kernel",
}


class Reader:
    """Types each command, in this process where it can."""

    def __init__(self, cli, capsys, monkeypatch):
        self.cli, self.capsys, self.monkeypatch = cli, capsys, monkeypatch

    def follow(self, *names):
        for page in PAGES:
            if page.name in names:
                follow(page, self.shell, self.code)

    def code(self, code):
        self.capsys.readouterr()
        # The shared JVM has another working folder.
        exec(code.replace('spark.read.parquet("', f'spark.read.parquet("{Path.cwd()}/'), {})
        return self.capsys.readouterr().out

    def shell(self, script):
        return "".join(
            getattr(self, Path(program).name.replace("-", "_"))(*words)
            for program, *words in commands(script)
        )

    def ldpjoin(self, *words):
        words = (x for word in words for x in ("*" in word and glob.glob(word)) or [word])
        outcome = self.cli(*words)
        assert outcome.code == 0, outcome.err
        return outcome.out

    def python(self, flag, module, *words):
        small = SMALL[module.removeprefix("benchmarks.")].split()
        assert flag == "-m"
        self.monkeypatch.setattr(sys, "argv", [module, *words, *small])
        self.capsys.readouterr()
        importlib.import_module(module).main()
        printed = self.capsys.readouterr().out
        assert printed
        return printed

    def spark_submit(self, *words):
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        return subprocess.check_output(
            ["spark-submit", *words], env=os.environ | {"PATH": path}, text=True
        )

    def cat(self, path):
        return Path(path).read_text()

    def make(self, target):
        """These are what runs this test, but for the benchmark."""
        if target != "benchmark":
            assert re.search(rf"^make .*\b{target}( |$)", (ROOT / ".ci/run").read_text(), re.M)
            return ""
        recipe = subprocess.check_output(["make", "-nsC", ROOT, target, "ARGS="], text=True)
        return self.shell(recipe.splitlines()[-1])

    def pip(self, verb, wanted):
        """The Makefile installs each of these."""
        extra = re.fullmatch(r"\.\[(\w+)]", wanted)[1]
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        assert verb == "install" and extra in project["optional-dependencies"]
        assert re.search(rf"pip install .*[\[,]{extra}[\],]", (ROOT / "Makefile").read_text())
        return ""

    def databricks(self, group, verb, *words):
        """With no workspace, only the names can be checked."""
        bundle = pytest.importorskip("yaml").safe_load((ROOT / "databricks.yml").read_text("utf-8"))
        assert group == "bundle"
        if verb == "run":
            assert set(words) <= set(bundle["resources"]["jobs"])
        else:
            assert verb == "deploy" and set(words[::2]) == {"--var"}
            assert set(re.findall(r"(\w+)=", " ".join(words))) <= set(bundle["variables"])
        return ""


@pytest.fixture
def reader(cli, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    # One mechanism stands for the audit's many, which have tests of their own.
    one = {"auto": audit.mechanisms()["auto"]}
    monkeypatch.setattr(audit, "mechanisms", lambda: one)
    for module, name in (
        (audit_holder, "attacks"),
        (audit, "group_attacks"),
        (audit, "counted_attacks"),
    ):
        monkeypatch.setattr(module, name, lambda route: {})
    monkeypatch.setattr(audit, "EPSILONS", (4.0,))
    return Reader(cli, capsys, monkeypatch)


def test_the_pages_work_one_after_another_in_one_folder(reader):
    rest = [page.name for page in PAGES if page.name not in ON_SPARK + SLOW_ON_SPARK + SLOW]
    assert sum(len(examples(page)) for page in PAGES if page.name in rest) > 30
    reader.follow(*rest)
    forecast = re.search(r"±([\d,]+) with", (ROOT / "docs/guide-organisations.md").read_text())[1]
    got = reader.cli("estimate", "postcodes/airline", "postcodes/hotel", "--json").json
    # The width comes from 1,106 hash rows, and so is steady to about 3%.
    assert (got["high"] - got["low"]) / 2 == pytest.approx(int(forecast.replace(",", "")), rel=0.2)


@pytest.mark.parametrize(
    "page", [*ON_SPARK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW_ON_SPARK)]
)
def test_a_page_that_uses_spark(page, reader, spark):
    for folder in ("conf", "jobs"):
        Path(folder).symlink_to(ROOT / folder)
    reader.follow(page)


@pytest.mark.slow
def test_the_guide_to_experiments(reader):
    reader.follow("guide-research.md")


@pytest.mark.slow
def test_the_commands_behind_the_figures(reader, monkeypatch, tmp_path):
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
    reader.follow("accuracy.md")


@pytest.mark.slow
def test_the_examples_in_help(reader):
    for name in EXAMPLES:
        shown = re.search(r"Example.*?:\n(.*?)\n\n", reader.ldpjoin(name, "--help"), re.S)[1]
        assert reader.shell(shown)
