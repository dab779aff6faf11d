"""Jobs of several tables at once, and what a failed one may say."""

import logging
import threading
import time
import warnings

import pytest

import ldp_udfs as ldp
from ldp_udfs.core.errors import JobError
from ldp_udfs.engines.spark.session import side_by_side


def test_threads_inherit_the_caller_s_properties_and_share_none(spark):
    context, both = spark.sparkContext, threading.Barrier(2)

    def work(own):
        context.setLocalProperty("own", own)
        both.wait(60)
        return context.getLocalProperty("own"), context.getLocalProperty("caller")

    context.setLocalProperty("caller", "c")
    assert side_by_side(spark, work, ["a", "b"]) == [("a", "c"), ("b", "c")]
    context.setLocalProperty("caller", None)


def test_an_error_cancels_the_other_table_s_job(spark):
    finished = []

    def work(fails):
        if fails:
            raise KeyError("first")
        time.sleep(0.3)  # its job starts after the first cancellation
        finished.append(spark.range(0, 10**11, 1, 1).where("xxhash64(id) = 0").count())

    with pytest.raises(KeyError, match="first"):
        side_by_side(spark, work, [False, True])
    assert not finished


@pytest.mark.parametrize("options", [{}, {"sum": "v", "bounds": (0, 1)}], ids=["count", "sum"])
def test_a_failed_query_s_key_is_in_no_warning_or_python_log(spark, monkeypatch, options):
    logged = []
    monkeypatch.setattr(logging.Logger, "callHandlers", lambda _, x: logged.append(x.getMessage()))
    rows = spark.range(0, 100, 1, 1)
    bad = rows.selectExpr("bigint(IF(id = 7, concat('SECRET', id), '1')) AS key", "0.5D AS v")
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        with pytest.raises(JobError, match="withheld") as failure:
            ldp.join_size(bad, rows.toDF("key"), "key", 4, **options)
    assert "SECRET7" not in repr([failure.value, logged, [x.message for x in warned]])
