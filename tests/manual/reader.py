"""Follows the pages of the manual as a reader would."""

import glob
import importlib
import io
import os
import re
import subprocess
import sys
import tomllib
from contextlib import redirect_stdout
from pathlib import Path

import pytest

from ldp_udfs.cli import main
from tests.manual.pages import PAGES, ROOT, commands, follow

SMALL = {
    "caps": "--runs 5 --persons 200000 --enron=",
    "correlation": "--runs 2 --rows 100000",
    "devices": "--runs 1 --devices 1000 --engines local",
    "grocer": "--runs 5",
    "reach": "--runs 2 --rows 20000",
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

    def follow_help(self, name):
        shown = re.search(r"Example.*?:\n(.*?)\n\n", self.ldpjoin(name, "--help"), re.S)[1]
        assert self.shell(shown)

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


def help_of(*command):
    with redirect_stdout(io.StringIO()) as shown:
        main([*command, "--help"])
    return shown.getvalue()


def command_names():
    return re.findall(r"^  ([a-z]+)  ", help_of(), re.M)
