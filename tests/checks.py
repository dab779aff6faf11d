"""Statistical checks that many tests share."""

import math
from contextlib import contextmanager
from itertools import permutations

import duckdb
import numpy as np
import pandas as pd
from scipy import stats

from ldp_udfs import Client, Protocol, join_size

# Each check on real noise fails by chance less often than this.
CHANCE = 1e-9


def assert_follows(counts, chances):
    """Every cell's count fits its stated probability, and so do all of them together."""
    counts, chances = np.ravel(counts), np.ravel(chances)
    total = counts.sum()
    low, high = stats.binom.interval(1 - CHANCE / len(counts), total, chances)
    assert np.all((low <= counts) & (counts <= high)), "a cell is off its stated probability"
    assert stats.chisquare(counts, total * chances).pvalue > CHANCE


def assert_within_epsilon(samples, epsilon):
    """No report is provably more than e^ε times likelier under one input than under another."""
    for one, other in permutations([np.ravel(counts) for counts in samples], 2):
        level = CHANCE / len(one) / len(samples) ** 2
        least = np.nan_to_num(stats.beta.ppf(level, one, one.sum() - one + 1))
        most = stats.beta.isf(level, other + 1, other.sum() - other)
        assert np.all(least <= math.exp(epsilon) * most), "a ratio is above e^ε"


def assert_unbiased(values, truth, within=math.inf):
    """`within` is the least bias, as a share of the truth, that the runs must be able to show."""
    values = np.asarray(values)
    allowed = 5 * values.std(ddof=1) / math.sqrt(len(values))
    assert abs(values.mean() - truth) <= allowed, "the mean is off the truth"
    assert within == math.inf or allowed <= within * abs(truth), "the runs are too noisy to tell"


def coverage(results, truth):
    return np.mean([result.low <= truth <= result.high for result in results])


def assert_sound(results, truth, within=math.inf):
    """No bias, and intervals that hold the truth in at least 92% of the runs."""
    assert_unbiased([result.mean_of_rows for result in results], truth, within)
    assert coverage(results, truth) >= 0.92


def relative_error(results, truth):
    return np.mean([abs(result.estimate / truth - 1) for result in results])


def frame(**columns):
    return pd.DataFrame(columns)


def from_devices(protocol, values, **options):
    """One report for each value, each from a device that has sent none before."""
    client, reports = Client(protocol, max_epsilon=20, memory=(memory := {}), **options), []
    for value in values:
        memory.clear()
        reports.append(client.report(value))
    return reports


def exact(left, right, on, **options):
    """The product's own exact answer."""
    return join_size(
        left, right, on, protocol=Protocol(4, 16, 1, 16, 1), exact=True, **options
    ).exact


def duckdb_answer(query, tables):
    with duckdb.connect() as database:
        for name, table in tables.items():
            database.register(name, table)
        return float(database.execute(query).fetchone()[0] or 0)


@contextmanager
def spark_setting(spark, name, value):
    """Gives the session a setting, and puts back what was there before."""
    before = spark.conf.get(name, None)
    spark.conf.set(name, value)
    try:
        yield
    finally:
        if before is None:
            spark.conf.unset(name)
        else:
            spark.conf.set(name, before)
