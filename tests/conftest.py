import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from ldp_udfs.api.engines import spark_obstacle
from ldp_udfs.cli import main


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        on_spark = getattr(item, "callspec", None) and item.callspec.params.get("engine") == "spark"
        if "spark" in item.fixturenames or on_spark:
            item.add_marker(pytest.mark.spark)
            # One worker runs them all, so that there is one JVM.
            item.add_marker(pytest.mark.xdist_group("spark"))


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """One session for all tests, in ANSI mode and a time zone with summer time."""
    if obstacle := spark_obstacle():
        pytest.skip(obstacle)
    from pyspark.sql import SparkSession

    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    folder = tmp_path_factory.getbasetemp()
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.ansi.enabled": "true",
        "spark.sql.session.timeZone": "America/New_York",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        # A file system that only the JVM can open, standing in for HDFS or an object store.
        "spark.hadoop.fs.viewfs.mounttable.remote.link./tmp": folder.as_uri(),
    }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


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
