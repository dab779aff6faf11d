"""A real standalone cluster on 127.0.0.1, whose executors lack this package."""

import json
import os
import signal
import socket
import subprocess
import sys
import sysconfig
import time
import venv
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

from ldp_udfs.evaluation import datasets

ROOT = Path(__file__).parents[2]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(log, words):
    deadline = time.monotonic() + 120
    while words not in log.read_text():
        assert time.monotonic() < deadline, log.read_text()
        time.sleep(0.2)


def stop(process):
    """End a process that a test started, with the children in its own group."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGTERM)
    process.wait(60)


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    """The working folder, with data and two Pythons for executors: `bare` and `empty`."""
    folder = tmp_path_factory.mktemp("cluster")
    for name in ("bare", "empty"):
        venv.create(folder / name)
    # A plain path entry brings the libraries, and not the editable install that sits among them.
    (packages,) = folder.glob("bare/lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    bare = [folder / "bare/bin/python", "-c"]
    assert subprocess.run([*bare, "import pandas"], cwd=folder).returncode == 0
    assert subprocess.run(
        [*bare, "import ldp_udfs"], cwd=folder, env={}, capture_output=True
    ).returncode
    query, tables = datasets.linked_tables(3, 1.5, 200_000, 1000)
    for name, table in tables.items():
        table.to_parquet(folder / f"{name}.parquet", row_group_size=50_000)
    (folder / "query.sql").write_text(query)
    return folder


@pytest.fixture(scope="session")
def environment(home):
    import pyspark

    inherited = {
        name: x for name, x in os.environ.items() if not name.startswith(("PYSPARK", "PYTHONPATH"))
    }
    return inherited | {
        "SPARK_HOME": str(Path(pyspark.__file__).parent),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_DRIVER_PYTHON": sys.executable,
        "PYSPARK_PYTHON": str(home / "bare/bin/python"),
    }


@dataclass
class Cluster:
    url: str
    home: Path
    environment: dict
    warm_workers: dict

    def submit(self, script, *arguments, python="bare"):
        settings = {
            "spark.executor.cores": 1,
            "spark.executor.memory": "1g",
            "spark.ui.enabled": "false",
            "spark.driver.host": "127.0.0.1",
            "spark.scheduler.minRegisteredResourcesRatio": 1,
            "spark.cores.max": 2,
            "spark.storage.cachedPeersTtl": 0,  # so that a new executor gets copies at once
            "spark.sql.shuffle.partitions": 2,
        }
        if not str(script).startswith("jobs/"):  # those run as a user's would
            settings |= self.warm_workers
        command = [f"{self.environment['SPARK_HOME']}/bin/spark-submit", "--master", self.url]
        command += [
            "--driver-memory",
            "1g",
            *(x for s in settings.items() for x in ("--conf", "{}={}".format(*s))),
        ]
        environment = self.environment | {"PYSPARK_PYTHON": str(self.home / python / "bin/python")}
        command += [ROOT / script, *map(str, arguments)]
        return subprocess.run(
            command, cwd=self.home, env=environment, capture_output=True, text=True, timeout=900
        )

    def answer(self, script, *arguments):
        done = self.submit(script, *arguments)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return json.loads(next(x for x in done.stdout.splitlines() if x.startswith("{"))), done


@pytest.fixture(scope="session")
def cluster(home, environment, warm_workers):
    url = f"spark://127.0.0.1:{(port := free_port())}"
    daemons = {
        "master.Master": (["--port", port], "ALIVE"),
        "worker.Worker": (
            ["-c", 2, "-m", "3g", "-d", home / "work", url],
            "Successfully registered",
        ),
    }
    options = {
        "SPARK_DAEMON_JAVA_OPTS": "-Dspark.master.rest.enabled=false",
        "SPARK_DAEMON_MEMORY": "256m",
    }
    with ExitStack() as running:
        for name, (arguments, ready) in daemons.items():
            log = home / f"{name}.log"
            command = [
                f"{environment['SPARK_HOME']}/bin/spark-class",
                f"org.apache.spark.deploy.{name}",
            ]
            command += map(str, ["--host", "127.0.0.1", "--webui-port", free_port(), *arguments])
            output = running.enter_context(log.open("w"))
            process = subprocess.Popen(
                command,
                cwd=home,
                env=environment | options,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            running.callback(stop, process)
            wait_for(log, ready)
        yield Cluster(url, home, environment, warm_workers)
