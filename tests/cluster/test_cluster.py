"""spark-submit on a standalone cluster, and Spark Connect.

The runs use real noise. Every tolerance is over eight standard errors wide.
"""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyspark
import pytest

import ldp_udfs as ldp

pytestmark = pytest.mark.cluster
SCENARIOS = Path(__file__).with_name("scenarios.py")
MARKER = "zq-marker-key-7351"


@pytest.fixture(scope="module")
def exact(home):
    tables = {name: home / f"{name}.parquet" for name in ("t0", "t1", "t2")}
    pair = ldp.join_size(tables["t0"], tables["t1"], "k0", 4, exact=True).exact
    return {
        "chain": ldp.sql((home / "query.sql").read_text(), tables, 4, exact=True).exact,
        "pair": pair,
    }


def assert_right(result, truth):
    assert (result["engine"], result["private"], set(result["rows"])) == ("spark", True, {200_000})
    assert result["estimate"] == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize("flags", [["--method=auto", "--no-direct"], ["--method=plus"]], ids=str)
def test_spark_submit_joins_two_tables(cluster, exact, flags):
    arguments = ["t0.parquet", "t1.parquet", "--on=k0", "--epsilon=4", "--json", *flags]
    assert_right(cluster.answer("jobs/join.py", *arguments)[0], exact["pair"])
    newest = max((cluster.home / "work").iterdir())
    assert len(list(newest.iterdir())) == 2, "two executor processes"


def test_spark_submit_joins_a_chain(cluster, exact):
    tables = [f"--table=t{index}=t{index}.parquet" for index in range(3)]
    query = (cluster.home / "query.sql").read_text()
    assert_right(
        cluster.answer("jobs/query.py", query, *tables, "--epsilon=4", "--json")[0], exact["chain"]
    )


def test_executors_without_the_libraries_get_advice(cluster):
    arguments = ["t0.parquet", "t1.parquet", "--on=k0", "--epsilon=4"]
    done = cluster.submit("jobs/join.py", *arguments, python="empty")
    assert done.returncode == 1
    assert "Install numpy, pandas and pyarrow there" in done.stdout + done.stderr


@pytest.fixture(scope="module")
def application(cluster):
    """One application with a 1 GB driver runs these scenarios, since each start is slow."""
    keys = pd.DataFrame({"key": [MARKER, "1"] * 500, "other": 1})
    keys.to_parquet(cluster.home / "marker.parquet")
    keys.to_csv(cluster.home / "marker.csv", index=False)
    (cluster.home / "ragged.csv").write_text("key,n\n" + "1,2\n" * 999_999 + f"{MARKER},1,2\n")
    return cluster.answer(SCENARIOS, "marker", "failures")


def test_lost_executors_and_failed_tasks_leave_each_row_counted_once(application):
    found = application[0]["failures"]
    assert found["killed"] == 5
    assert found["report rows"] == 80_000
    assert found["counts"] == pytest.approx([10_000] * 8, abs=20)
    assert found["by id"]["rows"] == [80_000, 1000]
    assert found["held"] == pytest.approx([10_000] * 8, abs=2)
    for name in ("pinned", "counted"):
        assert found[name]["rows"] == [80_000, 80_000]
        assert found[name]["estimate"] == pytest.approx(8 * 10_000**2, rel=0.1)


def test_a_planted_key_is_in_no_log_error_result_or_file(cluster, application):
    found, done = application
    ragged, unsummable = found["marker"]["errors"]
    assert "ragged.csv" in ragged
    assert "line 2 has a value in column 'key' that is not a number" in unsummable
    logs = [*(cluster.home / "work").rglob("std*"), *cluster.home.glob("*.log")]
    assert any(b"ragged.csv" in log.read_bytes() for log in logs), "the failure was logged"
    outputs = [path for path in (cluster.home / "marked").rglob("*") if path.is_file()]
    assert len(outputs) == 2
    for data in (
        done.stdout.encode(),
        done.stderr.encode(),
        *(x.read_bytes() for x in logs + outputs),
    ):
        assert MARKER.encode() not in data
        assert MARKER.encode().hex().encode() not in data


@pytest.mark.large
def test_2000_partitions_and_a_four_way_grid_fit_a_1_gb_driver(cluster):
    found, _ = cluster.answer(SCENARIOS, "partitions", "grid")
    assert found["partitions"] == {"reports": 200_000, "counted": [200_000] * 2}
    assert found["grid"]["protocol"]["m"] == 1024
    assert found["grid"]["estimate"] == pytest.approx(found["grid"]["exact"], rel=0.15)


@pytest.fixture(scope="module")
def connected(home, environment):
    if pyspark.__version__ < "4":
        pytest.skip("pyspark 3.5 ships no Connect server")
    command = [sys.executable, SCENARIOS, "connect_inputs", "connect"]
    done = subprocess.run(
        command, cwd=home, env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr[-5000:]
    return json.loads(done.stdout.splitlines()[-1])


def test_inputs_on_spark_connect(connected):
    found = connected["connect_inputs"]
    assert (found["partitions"], found["reports"], found["drawn"]) == (1, 3, [20_000] * 2)
    assert (found["derived"], found["view"], found["apart"]) == ([2, 2], [2, 2], [4, 4])
    assert "Add the delta package" in found["no package"]
    assert "files of the Delta table" in found["in a table"]
    assert "files of the streaming sink" in found["in a sink"]
    assert "no table or view missing" in found["no table"]


def test_spark_connect(connected, exact):
    found = connected["connect"]
    for name in ("auto", "plus", "one copy", "no pilot", "scratch", "chain"):
        assert_right(found[name], exact.get(name, exact["pair"]))
    assert (found["shared"], found["reports"]) == ([2, 2], 200_000)
    assert "--row-id" in found["refusal"]
    assert found["settings kept"]
    assert not found["left behind"]


def test_holder_noise_on_spark_connect(connected, exact):
    """It runs where nothing can be pinned."""
    chain, lists = (connected["connect"][name] for name in ("holder", "overlap"))
    assert chain["estimate"] == pytest.approx(exact["chain"], rel=0.2)
    assert lists["estimate"] == pytest.approx(lists["exact"], abs=15)


def test_groups_and_a_ledger_on_spark_connect(connected):
    found = connected["connect"]
    assert (found["groups"]["exact"], found["spent"]) == (200_000, [8, 8])
    estimates, exact = ([x[y] for x in found["groups"]["groups"]] for y in ("estimate", "exact"))
    assert len(exact) == 4 and estimates == pytest.approx(exact, abs=200)
