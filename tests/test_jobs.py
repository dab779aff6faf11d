"""The entry scripts, the files in conf/ and the Databricks bundle, run in this process."""

import json
import re
import runpy
import sys
import tomllib
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

import pytest

from ldp_udfs import load
from tests.checks import from_devices

ROOT = Path(__file__).parents[1]
DAILY = ROOT / "conf" / "daily_reports.toml"
JOB_FILES = sorted(set((ROOT / "conf").glob("*.toml")) - {DAILY})
STEPS = ["plan", "sketch", "perturb", "aggregate", "merge", "estimate", "refine", "frequent"]


@pytest.fixture
def script(monkeypatch, capsys, tmp_path):
    """Runs a script of jobs/ in an empty folder, and returns what it prints."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        path = str(ROOT / "jobs" / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [path, *map(str, arguments)])
        capsys.readouterr()
        runpy.run_path(path, run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture
def bundle():
    return pytest.importorskip("yaml").safe_load((ROOT / "databricks.yml").read_text("utf-8"))


def test_no_script_shadows_a_module():
    names = {path.stem for path in (ROOT / "jobs").glob("*.py")}
    assert names == {"join", "overlap", "query", "sample_data", *STEPS}
    assert not names & sys.stdlib_module_names


@pytest.mark.parametrize("name", ["join", "overlap", "query", *STEPS])
def test_each_script_runs_its_command(script, name):
    said = script(name, "--help")
    assert f"ldpjoin-job {'sql' if name == 'query' else name} " in said and "--config" in said


@pytest.mark.parametrize("path", JOB_FILES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_job_files_work_as_their_comments_say(spark, script, cli, path):
    text = path.read_text("utf-8")
    name = re.search(rf"spark-submit jobs/(\w+)\.py --config conf/{path.name}", text)[1]
    script("sample_data")
    before = sorted(spark.sql("SET").collect())
    assert "95% interval" in script(name, "--config", path)
    assert sorted(spark.sql("SET").collect()) == before
    result = json.loads(Path(tomllib.loads(text)["out"]).read_text())
    assert result["engine"] == "spark" and result["private"]
    exact = cli(name.replace("query", "sql"), "--config", path, "--exact", "--json").json["exact"]
    # Over seven standard errors.
    assert result["estimate"] == pytest.approx(exact, rel=0.15)


def test_phase_one_of_plus_exchanges_files_through_the_session(script, remote, tmp_path):
    def at(name):
        return remote(tmp_path / name)

    Path("t.csv").write_text("sku\n" + "1\n" * 20_000)
    Path("plan.toml").write_text(f'epsilon = 8\nmethod = "plus"\nout = "{at("p1")}"')
    script("plan", "--config", at("plan.toml"))
    holding = ["t.csv", "--key", "sku", "--state", at("state")]
    script("sketch", *holding, "--protocol", at("p1"), "--out", at("first"))
    found = json.loads(script("frequent", at("first"), "--range", "1:9", "--json"))
    assert found["items"][0]["key"] == 1
    script("refine", at("first"), "--range", "1:9", "--out", at("p2"))
    assert load("p2").frequent is not None


def test_reports_become_an_estimate_through_the_session(script, remote, tmp_path):
    def at(name):
        return remote(tmp_path / name)

    Path("t.csv").write_text("sku\n" + "1\n" * 20_000)
    script("plan", "--epsilon", 8, "--rows", 20_000, 20_000, "--distinct", 1, 1, "--out", at("p"))
    script("perturb", "t.csv", "--key", "sku", "--protocol", at("p"), "--out", at("reports"))
    script("aggregate", at("reports"), "--protocol", at("p"), "--out", at("day"))
    script("merge", at("day"), "--out", at("all"))
    printed = script("estimate", at("all"), at("all"), "--out", at("result.json"), "--json")
    assert Path("result.json").read_text() == printed
    assert json.loads(printed)["estimate"] == pytest.approx(20_000**2, rel=0.15)


@pytest.mark.parametrize("asked", [["--engine", "local"], ["--config", "local.toml"]])
def test_a_job_refuses_the_local_engine(script, capsys, asked):
    Path("local.toml").write_text('engine = "local"')
    with pytest.raises(SystemExit, match="2"):
        script("join", "a.csv", "b.csv", "--on", "sku", "--epsilon", 4, *asked)
    assert "always uses Spark" in capsys.readouterr().err


def test_a_job_says_why_spark_cannot_start(script, capsys, no_java):
    with pytest.raises(SystemExit, match="2"):
        script("estimate", "a", "b")
    assert "Java was not found" in capsys.readouterr().err


def test_spark_reads_the_properties_and_they_name_no_master(spark):
    java = spark._jvm.org.apache.spark
    read = java.util.Utils.getPropertiesFromFile(str(ROOT / "conf" / "spark.properties"))
    settings = java.SparkConf(False).setAll(read)
    assert settings.get("spark.app.name") == "ldpjoin" and not settings.contains("spark.master")
    for size in ("driver.memory", "executor.memoryOverhead", "sql.files.maxPartitionBytes"):
        assert settings.getSizeAsMb(f"spark.{size}") >= 128


def test_the_bundles_job_fits_the_databricks_schema(bundle):
    schema = pytest.importorskip("databricks.bundles.jobs").Job
    (job,) = bundle["resources"]["jobs"].values()
    assert schema.from_dict(job).as_dict() == job
    with pytest.raises(ValueError, match="python_weel_task"):
        schema.from_dict(job | {"tasks": [{"task_key": "slip", "python_weel_task": {}}]})


def test_the_wheel_task_returns_and_leaves_the_session(spark, bundle, monkeypatch, capsys, request):
    (task,) = bundle["resources"]["jobs"]["join_size"]["tasks"]
    wheel = task["python_wheel_task"]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert wheel["package_name"] == project["name"].replace("-", "_")
    values = {name: each["default"] for name, each in bundle["variables"].items()}
    for side, key, rows in zip(
        ("left", "right"), values["columns"].split("="), (300, 200), strict=True
    ):
        values[side] = view = f"bundle_{side}"
        columns = f"id AS {values[f'{side}_id']}", f"id % 25 AS {key}"
        spark.range(rows).selectExpr(*columns).createTempView(view)
        request.addfinalizer(partial(spark.catalog.dropTempView, view))
    filled = [re.sub(r"\$\{var\.(\w+)}", lambda x: values[x[1]], x) for x in wheel["parameters"]]
    monkeypatch.setattr(sys, "argv", ["ldp_udfs", *filled, "--json"])
    assert resolve_name(project["scripts"][wheel["entry_point"]])() is None
    assert json.loads(capsys.readouterr().out)["rows"] == [300, 200]
    assert spark.range(1).count() == 1


@pytest.mark.slow
def test_the_daily_job(spark, script):
    script("plan", "--for", "discovery", "--epsilon", 4, "--max-length", 2, "--out", "terms.json")
    reports = from_devices("terms.json", ["a"] * 9, renews="day", clock=lambda: 0)
    Path("inbox").mkdir()
    Path("inbox/1.csv").write_text("\n".join(["report", *(x.hex() for x in reports * 2)]))
    for _ in range(2):
        assert re.search("1970-01-01 +9", script("aggregate", "--config", DAILY))
