"""The progress of a running Spark job, in tasks."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyspark.sql import SparkSession

from ldp_udfs.methods.table import Advance
from ldp_udfs.spark.session import rdd_context

_EVERY = 0.5


@contextmanager
def watch(spark: SparkSession, advance: Advance) -> Iterator[None]:
    """Report the share of tasks that are done. A session without a status tracker reports none."""
    context, finished = rdd_context(spark), threading.Event()

    def poll() -> None:
        most = 0.0
        with suppress(Exception):
            while context and not finished.wait(_EVERY):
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
