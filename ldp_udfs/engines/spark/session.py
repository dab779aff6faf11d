"""Finding or starting a Spark session, what it can do, and the settings and progress of a job."""

import os
import sys
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, WeakSet

import pyspark
from pyspark import inheritable_thread_target
from pyspark.sql import SparkSession

from ldp_udfs.core.errors import JobError
from ldp_udfs.methods.roles import Advance

if TYPE_CHECKING:
    from pyspark import SparkContext

_CLUSTER_SETTINGS = ("PYSPARK_GATEWAY_PORT", "SPARK_CONF_DIR", "SPARK_REMOTE", "MASTER")
_HAS_RDDS: WeakKeyDictionary[SparkSession, bool] = WeakKeyDictionary()
_BARE: WeakSet[SparkSession] = WeakSet()
# For each session and setting: the user's value, then that of each running job.
_VALUES: dict[tuple[int, str], dict[object, str | None]] = {}
_LOCK = threading.Lock()

# Spark has these settings for a whole session, so they reach every UDF in a job.
BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"

FOR_PINNED = {BATCH_ROWS: "16"}
FOR_FINGERPRINTS = {BATCH_ROWS: str(1 << 18)}
# Under any other limit Spark 4 measures the batch after each row: a third of the transfer's time.
UNMEASURED = {BATCH_BYTES: str(2**31 - 1)}

_EVERY = 0.5
_CONNECT_SLOTS = 64


def _configured() -> bool:
    """Whether something outside this process says where Spark runs."""
    home, arguments = os.environ.get("SPARK_HOME"), os.environ.get("PYSPARK_SUBMIT_ARGS", "")
    return (
        any(name in os.environ for name in _CLUSTER_SETTINGS)
        or "master" in arguments
        or bool(home and Path(home, "conf", "spark-defaults.conf").exists())
    )


def _start_quietly(builder: SparkSession.Builder) -> SparkSession:
    """The JVM inherits standard error, and writes banners to it before any log level applies."""
    sys.stderr.flush()
    saved = os.dup(2)
    with tempfile.TemporaryFile() as log:
        try:
            os.dup2(log.fileno(), 2)
            spark = builder.getOrCreate()
        except Exception as error:
            log.seek(0)
            said = f"{error}\n{log.read(2000).decode(errors='replace')}".strip()
            cure = "It needs Java 17. Mend the cause below, or use --engine local."
            raise JobError(f"Spark did not start. {cure}\n{said}") from None
        finally:
            os.dup2(saved, 2)
            os.close(saved)
    if context := rdd_context(spark):
        context.setLogLevel("OFF")
    return spark


def get_session() -> SparkSession:
    """The active session, or a new one. The master is never set: Spark's default is local[*]."""
    with suppress(Exception):
        return SparkSession.active()
    builder = SparkSession.builder
    if "PYSPARK_GATEWAY_PORT" in os.environ or "SPARK_REMOTE" in os.environ:
        return builder.getOrCreate()
    builder = builder.appName("ldpjoin").config("spark.ui.showConsoleProgress", "false")
    if bare := not _configured():
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        builder = builder.config("spark.ui.enabled", "false")
    spark = _start_quietly(builder)
    if bare:
        _BARE.add(spark)
    return spark


def time_zone(spark: SparkSession, in_use: bool) -> str:
    """The session's zone. One that was started here only to read files has none to speak of."""
    chosen = in_use or spark not in _BARE
    return (chosen and spark.conf.get("spark.sql.session.timeZone")) or "UTC"


def rdd_context(spark: SparkSession) -> "SparkContext | None":
    """The SparkContext, if this session may use RDDs. Connect and shared clusters may not."""
    if spark not in _HAS_RDDS:
        try:
            _HAS_RDDS[spark] = spark.sparkContext.emptyRDD().getNumPartitions() == 0
        except Exception:
            _HAS_RDDS[spark] = False
    return spark.sparkContext if _HAS_RDDS[spark] else None


def slots_of(spark: SparkSession) -> int:
    """How many tasks can run at once. Connect does not say."""
    context = rdd_context(spark)
    return context.defaultParallelism if context else _CONNECT_SLOTS


@contextmanager
def _setting(spark: SparkSession, name: str, value: str) -> Iterator[None]:
    """Jobs on several threads may end in any order, and the last puts back the user's value."""
    key, job = (id(spark), name), object()
    with _LOCK:
        values = _VALUES.get(key) or {None: spark.conf.get(name, None)}
        spark.conf.set(name, value)
        values[job] = value
        _VALUES[key] = values
    try:
        yield
    finally:
        with _LOCK:
            del values[job]
            if len(values) == 1:
                del _VALUES[key]
            if (earlier := next(reversed(values.values()))) is None:
                spark.conf.unset(name)
            else:
                spark.conf.set(name, earlier)


@contextmanager
def settings(spark: SparkSession, wanted: Mapping[str, str]) -> Iterator[None]:
    """Settings that last for one job. A session that forbids one runs without it."""
    context: Any = rdd_context(spark)
    with ExitStack() as stack:
        for name, value in wanted.items():
            with suppress(Exception):
                stack.enter_context(_setting(spark, name, value))
                # Of a DataFrame that is run as an RDD, the tasks before a shuffle see only these.
                if context:
                    stack.callback(context.setLocalProperty, name, None)
                    context.setLocalProperty(name, value)
        yield


@contextmanager
def any_pandas() -> Iterator[None]:
    """Only numbers and bytes cross between Spark and pandas here, and pandas 3 left those alone."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
        warnings.filterwarnings("ignore", "The copy keyword is deprecated")
        # This one repeats the error of a failed job, which may quote a key.
        warnings.filterwarnings("ignore", "toPandas attempted Arrow")
        yield


@contextmanager
def arrow_transfer(spark: SparkSession) -> Iterator[None]:
    """For `toPandas` and `createDataFrame`, which would otherwise move one row at a time."""
    with any_pandas(), settings(spark, {"spark.sql.execution.arrow.pyspark.enabled": "true"}):
        yield


def side_by_side(spark: SparkSession, work: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """Several tables' jobs at once, so that one fills the cores that another leaves idle.

    Threads inherit the caller's job group, by which a notebook cancels. Connect's would not, nor
    would unpinned ones. An error or an interrupt cancels the jobs of all.
    """
    context, tag = rdd_context(spark), f"ldpjoin-{uuid.uuid4().hex}"
    pinned = os.environ.get("PYSPARK_PIN_THREAD", "true").lower() == "true"
    if len(items) < 2 or not context or not pinned:
        return list(map(work, items))

    def tagged(item: Any) -> Any:
        context.addJobTag(tag)
        return work(item)

    def inheriting() -> Any:
        """Anew for each thread: its queries put the session's settings among its properties."""
        inherit: Any = inheritable_thread_target
        return (inherit if pyspark.__version__.startswith("3.") else inherit(spark))(tagged)

    # Threads restore the warning filters in any order, so each must find these there.
    with any_pandas(), ThreadPoolExecutor(len(items)) as pool:
        tasks = [pool.submit(inheriting(), item) for item in items]
        try:
            for task in as_completed(tasks):
                task.result()
        finally:
            # Again and again, since a thread that is between two jobs starts the next.
            while wait(tasks, 0.1).not_done:
                context.cancelJobsWithTag(tag)
        return [task.result() for task in tasks]


@contextmanager
def watch(spark: SparkSession, advance: Advance | None) -> Iterator[None]:
    """Report the share of tasks that are done. A session without a status tracker reports none."""
    context, finished = rdd_context(spark), threading.Event()

    def poll() -> None:
        most = 0.0
        with suppress(Exception):
            while context and advance and not finished.wait(_EVERY):
                tracker = context.statusTracker()
                stages = filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))
                for stage in stages:
                    most = max(most, stage.numCompletedTasks / max(stage.numTasks, 1))
                advance(most)

    thread = threading.Thread(target=poll, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
