"""What a run writes and prints: nothing is lost, and nothing harmful is shown."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import ldp_udfs as ldp

JOIN = ["join", "a.csv", "b.csv", "--on", "k", "--epsilon", "4"]
SKETCH = ["a.csv", "--key", "k", "--protocol", "p"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        Path(f"{name}.csv").write_text("k,g\n" + "1,x\n2,y\n" * 100)
    ldp.plan(4, rows=[200, 200], distinct=[2, 2], out="p")
    Path("job.toml").write_text("epsilon = 4\n")


def run(*arguments, stdout=subprocess.PIPE, **variables):
    command = [sys.executable, "-m", "ldp_udfs", *arguments]
    return subprocess.run(
        command, stdout=stdout, stderr=subprocess.PIPE, env=os.environ | variables, check=False
    )


def test_a_closed_pipe_loses_nothing():
    reader, writer = os.pipe()
    os.close(reader)
    ended = run(*JOIN, "--out", "result.json", stdout=writer)
    os.close(writer)
    assert (ended.returncode, b"Traceback" in ended.stderr) == (0, False)
    assert json.loads(Path("result.json").read_text())["rows"] == [200, 200]


def test_a_narrow_encoding_shows_the_result():
    ended = run(*JOIN, PYTHONIOENCODING="ascii")
    assert (ended.returncode, b"Join size" in ended.stdout) == (0, True)


@pytest.mark.parametrize(
    "arguments",
    [
        [*JOIN, "--out", "a.csv"],
        [*JOIN, "--out", "./b.csv"],
        [*JOIN, "--config", "job.toml", "--out", "job.toml"],
        [*JOIN, "--by", "left.g", "--groups", "left.g=list.csv", "--out", "list.csv"],
        ["sketch", *SKETCH, "--out", "a.csv"],
        ["sketch", *SKETCH, "--out", "p"],
        ["merge", "one", "two", "--out", "one"],
        ["estimate", "one", "two", "--out", "two"],
        ["aggregate", "reports", "--protocol", "p", "--out", "p"],
    ],
    ids=" ".join,
)
def test_no_output_replaces_an_input(cli, arguments):
    Path("list.csv").write_text("g\nx\ny\n")
    ldp.sketch("a.csv", "k", "p", out="one"), ldp.sketch("b.csv", "k", "p", out="two")
    ldp.perturb("a.csv", "k", "p", out="reports")
    before = Path(arguments[-1]).read_bytes()
    outcome = cli(*arguments, "--overwrite")
    assert (outcome.code, "would replace" in outcome.err) == (2, True), outcome.err
    assert Path(arguments[-1]).read_bytes() == before


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(("step", "theirs"), [(ldp.sketch, "out"), (ldp.perturb, "out/notes")])
def test_what_appears_during_a_run_is_kept_and_so_is_the_output(step, theirs, overwrite):
    def appear(*_):
        Path(theirs).parent.mkdir(exist_ok=True)
        Path(theirs).write_text("another run's")

    with pytest.raises(ldp.InputError, match="beside it"):
        step("a.csv", "k", "p", out="out", overwrite=overwrite, progress=appear)
    assert Path(theirs).read_text() == "another run's"
    (spare,) = Path().glob("out.*")
    assert (ldp.aggregate(spare, "p") if spare.is_dir() else ldp.merge([spare])).rows == 200


def test_no_terminal_escape_is_shown_and_a_long_label_pads_no_other(cli):
    Path("list.csv").write_text(f"g\nx\n\x1b[2Jy\n{'z' * 5000}\n")
    shown = cli(*JOIN, "--by", "left.g", "--groups", "left.g=list.csv")
    assert (shown.code, "\x1b" in shown.out) == (0, False)
    assert sum(len(line) > 500 for line in shown.out.splitlines()) <= 1
    assert "\x1b" not in cli("join", "a\x1b[2J.csv", *JOIN[2:]).err


@pytest.mark.parametrize("uri", ["ftp://key:hush@127.0.0.1/a.csv", "ftp://127.0.0.1/a?sig=hush"])
def test_no_message_shows_a_uri_s_secret(uri):
    with pytest.raises(ldp.InputError) as error:
        ldp.join_size(uri, "b.csv", "k", 4, engine="local")
    assert "127.0.0.1" in str(error.value) and "hush" not in str(error.value)
