import subprocess
import sys

import pytest

from ldp_udfs.evaluation import datasets

FIELDS = (
    "estimate low high confidence unclipped method engine epsilon private rows protocol warnings"
)


@pytest.fixture
def join(cli, tmp_path):
    for name, table in zip("ab", datasets.zipf(1.5, 20_000, 100).frames(), strict=True):
        table.assign(**{"[bold]x=y": 1}).to_parquet(tmp_path / f"{name}.parquet")
    return lambda *flags: cli("join", tmp_path / "a.parquet", tmp_path / "b.parquet", *flags)


def test_json_is_one_object_with_the_promised_fields(join):
    result = join("--on", "key", "--epsilon", 4, "--json").json
    assert set(FIELDS.split()) <= set(result)
    assert "exact" not in result
    assert (result["private"], result["rows"], result["engine"]) == (True, [20_000] * 2, "auto")


def test_a_person_sees_the_estimate_and_what_is_protected(join):
    outcome = join("--on", "key", "--on", r"[bold]x\=y", "--epsilon", 4)
    for words in ("Join size", "95% interval", "Each row, at ε = 4", "spends ε again"):
        assert words in outcome.out


@pytest.mark.parametrize("flags", [["--seed", 1], ["--exact"]])
def test_runs_that_are_not_private_say_so(join, flags):
    outcome = join("--on", "key", "--epsilon", 4, "--json", *flags)
    assert outcome.json["private"] is False
    assert "Not private" in outcome.err


def test_a_large_epsilon_draws_a_warning(join):
    assert "little protection" in join("--on", "key", "--epsilon", 10.5).err
    assert join("--on", "key", "--epsilon", 10).err == ""


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        *((["--epsilon", bad], "ε must be above 0") for bad in (0, -1, "nan", "inf", 20.5)),
        (["--epsilon", "1e-12"], "too small"),
        ([], "--epsilon"),
        (["--epsilon", 4, "--method", "paper", "-m", 1000], "power of two"),
        (["--epsilon", 4, "-m", 1000], "power of two"),
        (["--epsilon", 4, "-m", 1024], "--method paper"),
        (["--epsilon", 4, "--method", "paper", "-m", 2**30], "2^27"),
        (["--epsilon", 4, "-k", 0], "k must be"),
        (["--epsilon", 4, "--confidence", 95], "between 0 and 1"),
        (["--epsilon", 4, "--method", "best"], "Unknown method"),
        (["--epsilon", 4, "--on", "name"], "'key', '[bold]x=y'"),
        (["--epsilon", 4, "--on", "key="], "LEFT_COL=RIGHT_COL"),
    ],
)
def test_mistakes_exit_2_before_spark_starts(join, no_session, flags, message):
    outcome = join("--on", "key", "--engine", "spark", *flags)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


def test_without_a_mistake_spark_starts(spark, join, no_session):
    with pytest.raises(pytest.fail.Exception, match="Spark was started"):
        join("--on", "key", "--engine", "spark", "--epsilon", 4)


def test_a_missing_file(tmp_path):
    command = [
        sys.executable,
        "-m",
        "ldp_udfs",
        "join",
        "no.csv",
        "no.csv",
        "--on=a",
        "--epsilon=4",
    ]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr == "Error: no.csv does not exist or matches no file. Check the path.\n"


def test_the_demo_without_java(cli, no_java):
    outcome = cli("demo")
    assert "12,172,266,110" in outcome.out and "exact    12,211" in outcome.out
    assert "in process, because Java was not found" in outcome.out
