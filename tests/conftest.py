import importlib.util
import itertools
import json
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from ldp_udfs.cli import main
from ldp_udfs.core.randomness import Randomness

# Before any JVM starts, so that its Python workers too look for no real AWS credentials.
for _name in [name for name in os.environ if name.startswith(("AWS_", "LDPJOIN_LEDGER"))]:
    del os.environ[_name]
os.environ.update(
    LDPJOIN_SECRET="so that the tests write nothing in the home folder",
    AWS_ACCESS_KEY_ID="dummy",
    AWS_SECRET_ACCESS_KEY="dummy",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    # The tests' jobs are too short to repay the JVM's optimising compiler, which would take a core.
    JAVA_TOOL_OPTIONS="-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        on_spark = getattr(item, "callspec", None) and item.callspec.params.get("engine") == "spark"
        if "spark" in item.fixturenames or on_spark:
            item.add_marker(pytest.mark.spark)
            # One worker runs them all, so that there is one JVM.
            item.add_marker(pytest.mark.xdist_group("spark"))


@pytest.fixture(autouse=True)
def repeatable_plans(monkeypatch):
    """`plan` and `refine` draw a protocol's hashes, which a test's own seed does not cover."""
    seeds = itertools.count()
    monkeypatch.setattr("ldp_udfs.api.protocols.Randomness", lambda: Randomness(next(seeds)))


@pytest.fixture
def tmp_path(tmp_path):
    """A seeded run's noise depends on the name of a file's folder, which pytest numbers."""
    (folder := tmp_path / "test").mkdir()
    return folder


@pytest.fixture
def short_audit(monkeypatch):
    """One mechanism stands for the audit's many, which have tests of their own."""
    from ldp_udfs.evaluation import audit, audit_holder, audit_loads

    one = {"auto": audit.mechanisms()["auto"]}
    monkeypatch.setattr(audit, "mechanisms", lambda: one)
    for module in (audit_holder, audit_loads):
        monkeypatch.setattr(module, "attacks", lambda route: {})
    for name in ("group_attacks", "counted_attacks", "measure_attacks", "period_attacks"):
        monkeypatch.setattr(audit, name, lambda route: {})


def iceberg_jar():
    """Iceberg's package for Spark 3.5, which `make test-oldest` installs."""
    found = importlib.util.find_spec("snowpark_connect_deps_iceberg")
    folders = found.submodule_search_locations if found else []
    return next((x for y in folders for x in Path(y).glob("jars/*runtime-3.5_2.12*")), None)


@pytest.fixture(scope="session")
def warm_workers():
    return {
        "spark.python.daemon.module": "warm_daemon",
        "spark.executorEnv.PYTHONPATH": str(Path(__file__).with_name("executors")),
    }


@pytest.fixture(scope="session")
def spark(tmp_path_factory, warm_workers):
    """One session for all tests, in ANSI mode and a time zone with summer time."""
    pytest.importorskip("pyspark")
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        pytest.skip("Java was not found")
    from pyspark.sql import SparkSession

    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    folder = tmp_path_factory.getbasetemp()
    settings = warm_workers | {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.ansi.enabled": "true",
        "spark.sql.session.timeZone": "America/New_York",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        # A file system that only the JVM can open, standing in for HDFS or an object store.
        "spark.hadoop.fs.viewfs.mounttable.remote.link./tmp": folder.as_uri(),
    }
    if (jar := iceberg_jar()) is not None:
        settings |= {
            "spark.jars": str(jar),
            "spark.sql.catalog.lake": "org.apache.iceberg.spark.SparkCatalog",
            "spark.sql.catalog.lake.type": "hadoop",
            "spark.sql.catalog.lake.warehouse": str(folder / "lake"),
        }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


@pytest.fixture
def no_session(monkeypatch):
    """Hides the session that other tests share, and fails the test if another is started."""
    for name in ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE"):
        monkeypatch.delenv(name, raising=False)
    if importlib.util.find_spec("pyspark") is None:
        return
    from pyspark.sql import SparkSession

    def none_is_active():
        raise RuntimeError("There is no active session.")

    def start(builder):
        pytest.fail("Spark was started.")

    monkeypatch.setattr(SparkSession, "active", none_is_active)
    monkeypatch.setattr(SparkSession, "getActiveSession", lambda: None)
    monkeypatch.setattr(SparkSession.Builder, "getOrCreate", start)


@pytest.fixture
def no_java(no_session, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)


@pytest.fixture
def remote(spark, tmp_path_factory):
    """Turns a temporary path into a URI that Python cannot open."""
    return lambda path: (
        f"viewfs://remote/tmp/{Path(path).relative_to(tmp_path_factory.getbasetemp())}"
    )


@pytest.fixture(params=["local", "spark"])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Runs `ldpjoin` in this process."""

    def run(*arguments):
        capsys.readouterr()
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capsys.readouterr())

    return run
