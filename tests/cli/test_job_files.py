"""`--config` and `--out`."""

import json
from pathlib import Path

import pytest

JOIN = 'left = "a.csv"\nright = "b.csv"\non = "sku"\nepsilon = 4\n'
QUERY = 'query = "SELECT COUNT(*) FROM a JOIN b USING (sku)"\nepsilon = 4\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, rows in {"a": 300, "b": 200, "c": 100}.items():
        Path(f"{name}.csv").write_text("sku,size\n" + "1,2\n" * rows)


@pytest.fixture
def job(cli):
    def run(command, settings, *arguments):
        Path("job.toml").write_text(settings, "utf-8")
        return cli(command, *arguments, "--config", "job.toml")

    return run


def test_a_job_file_equals_its_flags(cli, job):
    settings = 'json = true\nseed = 1\nmethod = "plus"\nk = 9\nrange = "1:5"\nheader = true\n'
    flags = "a.csv b.csv --on sku --epsilon 4 --json --seed 1 --method plus -k 9 --range 1:5"
    expected = cli("join", *flags.split(), "--header", "--sample-rate", 0.2).json
    for spelling in ("sample-rate", "sample_rate"):
        assert job("join", f"{JOIN}{settings}{spelling} = 0.2").json == expected


def test_the_command_line_overrides_the_file(job):
    settings = JOIN + "exact = true\njson = true\nconfidence = 0.5"
    assert job("join", settings).json["exact"] == 60_000
    result = job("join", settings, "c.csv", "--epsilon", 2, "--no-exact", "--confidence", 0.95).json
    assert (result["rows"], result["epsilon"], result["confidence"]) == ([100, 200], 2, 0.95)
    assert result["private"]
    assert job("join", settings, "--on", "sku=size").json["exact"] == 0


@pytest.mark.parametrize(
    "tables", ['table = ["a=a.csv", "b=b.csv"]', '[table]\na = "a.csv"\nb = "b.csv"']
)
def test_tables_are_overridden_by_name(job, tables):
    assert job("sql", QUERY + tables, "--json").json["rows"] == [300, 200]
    assert job("sql", QUERY + tables, "--json", "--table", "B=c.csv").json["rows"] == [300, 100]


def test_every_step_takes_a_job_file(job):
    holding = 'table = "a.csv"\nprotocol = "p"\n'
    for command, settings in [
        ("plan", 'epsilon = 8\nrows = [300, 300]\ndistinct = [1, 1]\nfor = "join"\nout = "p"'),
        ("sketch", holding + 'out = "one"\n[key]\nkey = ["sku"]'),
        ("perturb", 'table = "b.csv"\nprotocol = "p"\nout = "reports"\nkey = "sku"'),
        ("aggregate", 'reports = "reports"\nprotocol = "p"\nout = "two"'),
        ("merge", 'sketches = ["one", "two"]\nout = "both"'),
        ("frequent", 'sketch = "both"\nrange = "1:3"'),
        ("estimate", 'sketches = ["one", "two"]\nout = "result.json"'),
        ("plan", 'epsilon = 8\nmethod = "plus"\nout = "p1"'),
        ("sketch", 'table = "a.csv"\nkey = "sku"\nprotocol = "p1"\nstate = "s"\nout = "first"'),
        ("refine", 'sketches = "first"\nout = "p2"'),
    ]:
        assert job(command, settings, "--json").json
    assert json.loads(Path("result.json").read_text())["rows"] == [300, 200]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("epsilom = 4", "Unknown setting 'epsilom'"),
        ('config = "other.toml"', "Unknown setting 'config'"),
        ('query = "SELECT 1"', "Unknown setting 'query'"),
        ('confidence = "0.9"', "'confidence' in job.toml takes a number"),
        ("k = 1.5", "'k' in job.toml takes a whole number"),
        ("seed = true", "'seed' in job.toml takes a whole number"),
        ('exact = "no"', "'exact' in job.toml takes true or false"),
        ('method = ["plus"]', "'method' in job.toml takes text"),
        ("where = [1]", "'where' in job.toml takes text in quotes, or a list"),
    ],
)
def test_a_wrong_setting_is_named_beside_the_known_ones(job, line, said):
    outcome = job("join", JOIN + line)
    assert (outcome.code, outcome.out) == (2, "")
    assert said in outcome.err and "left, m, match, max-rows-per-user" in outcome.err


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (None, "Cannot read job.toml"),
        (b"epsilon: 4", "line 1"),
        (b"\xff\xfe", "not UTF-8"),
        (b"#" * (2 << 20), "too large"),
        (b'row-id = "a"\nrow_id = "b"', "twice"),
        (b'[table]\na = "a.csv"\nepsilon = 4', "go above [table]"),
        (b"epsilon = 4", "Missing argument"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_job_file(cli, content, said):
    if content is not None:
        Path("job.toml").write_bytes(content)
    outcome = cli("sql", "--config", "job.toml")
    assert outcome.code == 2 and said in outcome.err


@pytest.mark.parametrize(
    ("command", "settings"), [("join", JOIN), ("sql", QUERY + 'table = ["a=a.csv", "b=b.csv"]')]
)
def test_out_is_checked_before_any_row_reports(job, command, settings):
    out = ["--out", "new/result.json"]
    assert "Join size" in job(command, settings, *out).out
    printed = job(command, settings, *out, "--overwrite", "--json").out
    # A run that opened either table would now fail with another message.
    for name in ("a.csv", "b.csv"):
        Path(name).unlink()
    assert "a.csv does not exist" in job(command, settings, "--out", "other.json").err
    for path, said in [(out[1], "--overwrite"), ("c.csv/result.json", "Cannot write")]:
        outcome = job(command, settings, "--out", path)
        assert outcome.code == 2 and said in outcome.err
    assert [path.read_text() for path in Path("new").iterdir()] == [printed]


def test_explain_leaves_the_result_file_alone(job):
    settings = QUERY + 'out = "result.json"\ntable = ["a=a.csv", "b=b.csv"]'
    assert job("sql", settings, "--explain").code == 0
    assert not Path("result.json").exists()


def test_job_file_and_result_may_be_uris(cli, remote, tmp_path):
    Path("job.toml").write_text(JOIN)
    paths = ["--config", remote(tmp_path / "job.toml"), "--out", remote(tmp_path / "result.json")]
    assert cli("join", *paths, "--json").json == json.loads(Path("result.json").read_text())
