"""Tables that report on Spark: a Pandas UDF perturbs each partition, and a tree sums them."""

import datetime as dt
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import TimestampType

from ldp_udfs.core.counting import Counter
from ldp_udfs.core.errors import InputError, guarded
from ldp_udfs.core.grain import Grain
from ldp_udfs.core.keys import BLANK
from ldp_udfs.core.mechanism import Encoder
from ldp_udfs.core.randomness import Slice, Stream
from ldp_udfs.core.tally import Tally
from ldp_udfs.local.counting import ROWS_A_LOT
from ldp_udfs.methods.base import Advance
from ldp_udfs.methods.groups import Labels
from ldp_udfs.methods.selection import Selection
from ldp_udfs.spark import columns, dense, lineage, tasks
from ldp_udfs.spark.pinning import pinner
from ldp_udfs.spark.session import (
    BATCH_BYTES,
    FOR_FINGERPRINTS,
    FOR_PINNED,
    UNMEASURED,
    arrow_transfer,
    rdd_context,
    settings,
    slots_of,
    watch,
)
from ldp_udfs.spark.shipping import PARTIALS, apply, merge

_CANNOT_PIN = (
    "This session cannot pin rows, so it cannot keep the pilot apart from the rest. Name a "
    "stored, unique column with --row-id (row_id=), give a folder with --scratch (scratch=), "
    "or skip the pilot with a protocol file."
)

Input = tuple[DataFrame, tasks.Feed]  # a UDF's input, and how to read it


def batching_for(rows: DataFrame) -> dict[str, str]:
    """The settings under which to send a DataFrame's fingerprints. A user's byte limit stays."""
    if lineage.runs_python(rows):
        return {}  # the user's UDFs may get wide rows, and were sized for their own settings
    spark = rows.sparkSession
    # Without RDDs, partial sketches travel in batches too, and need the limit.
    if not rdd_context(spark) or spark.conf.get(BATCH_BYTES, None) is not None:
        return FOR_FINGERPRINTS
    return FOR_FINGERPRINTS | UNMEASURED


class SparkTable(ABC):
    """What the routes share. `verify` raises if an input file has changed."""

    route: str
    positions: str | None

    def __init__(
        self,
        spark: SparkSession,
        selection: Selection,
        verify: Callable[[], None],
        cleanup: ExitStack,
        scratch: str | None,
    ) -> None:
        self.spark, self.selection, self._verify = spark, selection, verify
        self._cleanup, self._scratch = cleanup, scratch

    @abstractmethod
    def prepared(self) -> DataFrame:
        """The rows as `columns.prepare` gives them."""

    @abstractmethod
    def _feed(self, part: Slice | None) -> Input:
        """The rows in `part`, which needs their identity."""

    @property
    @abstractmethod
    def batching(self) -> dict[str, str]:
        """The session's settings while rows go to Python."""

    @property
    @abstractmethod
    def _identified(self) -> bool:
        """Whether a row is the same row in every scan."""

    @abstractmethod
    def signature(self) -> str: ...

    @abstractmethod
    def labels(self, most: int) -> Labels:
        """What occurs in the public columns of GROUP BY: all, or more than `most`."""

    @cached_property
    def _pin(self) -> Callable[[DataFrame], DataFrame] | None:
        return pinner(self.spark, self._scratch, self._cleanup)

    @property
    def divisible(self) -> bool:
        return bool(self.selection.person or self._identified or self._pin)

    def _columns(self, rows: DataFrame) -> Input:
        return columns.for_udf(rows, self.selection), tasks.Columns(self.selection)

    def _inputs(self, part: Slice | None, seed: int) -> Input:
        if not self.selection.person:
            return self._feed(part)
        rows = columns.where(self.prepared(), f"person != {BLANK}")
        rows = columns.sliced(rows, "person", part) if part else rows
        return self._columns(columns.one_for_each_person(rows, self.selection, seed))

    @contextmanager
    def job(self) -> Iterator[None]:
        """Around every action: safe errors, and files that stay as listed."""
        with guarded():
            self._verify()
            yield
            self._verify()

    @contextmanager
    def _sending(self, given: Input, grain: Grain | None, spread: bool) -> Iterator[Input]:
        """Rows that are in the JVM are counted there if they can be, and else sent in bulk."""
        (rows, feed), grain = given, self.selection.counted_by(grain)
        if isinstance(feed, tasks.Columns) and grain and dense.can_count(self.spark, grain):
            yield dense.vectors(rows, grain, spread), tasks.Vectors(grain)
            return
        if isinstance(feed, tasks.Columns) and grain:
            given = rows.coalesce(dense.most_tasks(self.spark)), feed
        with settings(self.spark, FOR_PINNED if isinstance(feed, tasks.Kept) else self.batching):
            yield given

    def scan(self, encoder: Encoder, stream: Stream, part: Slice | None, advance: Advance) -> Tally:
        with self.job(), watch(self.spark, advance):
            given = part.kept if part and part.kept else self._inputs(part, stream.noise().token())
            with self._sending(given, encoder.grain, spread=True) as (rows, feed):
                partials = apply(partial(tasks.report, feed, encoder, stream), rows, PARTIALS)
                return merge(partials, encoder.cells)

    def sample(
        self, encoder: Encoder, stream: Stream, part: Slice, advance: Advance
    ) -> tuple[Tally, Slice]:
        """One scan, whose rest is pinned. Or else a slice by the rows' identity."""
        if not self.divisible:
            raise InputError(_CANNOT_PIN)
        grain = self.selection.counted_by(encoder.grain)
        # Counts are small, but all the rows would take the executors' disks.
        if (not grain and (self._identified or self.selection.person)) or not self._pin:
            return self.scan(encoder, stream, part, advance), part.rest
        with self.job(), watch(self.spark, advance):
            given = self._inputs(None, stream.noise().token())
            with self._sending(given, grain, spread=False) as (rows, feed):
                udf = partial(tasks.sample, feed, replace(encoder, grain=grain), stream, part.rate)
                pinned = self._pin(apply(udf, rows, tasks.SAMPLED))
                # One task reads it all, so a draw and its reports are of the same attempt.
                summed = pinned.select("cell", "reports").repartition(1).groupBy("cell")
                with arrow_transfer(self.spark):
                    sums: Any = summed.sum("reports").sortWithinPartitions("cell").toPandas()
        cells, reports = sums.to_numpy(np.int64).T
        counts, first = np.zeros(encoder.cells, np.int64), cells >= 0
        counts[cells[first]] = reports[first]
        (tally := Tally(encoder.cells)).add_counts(counts)
        kept = tasks.Kept(self.selection, grain, frozenset(cells[~first].tolist()))
        rest, lots = pinned.where("cell < 0"), math.ceil(tally.reports / part.rate / ROWS_A_LOT)
        if isinstance(feed, tasks.Vectors) and lots > 1:
            # The order is for seeded runs.
            rest = rest.repartition(min(lots, slots_of(self.spark))).sortWithinPartitions("data")
        return tally, replace(part.rest, kept=(rest, kept))

    def total(self, counter: Counter, stream: Stream) -> Tally:
        selection = self.selection
        with self.job():
            if selection.person or selection.measure.distinct:
                given = self._columns(
                    columns.units(self.prepared(), selection, stream.noise().token())
                )
            else:
                given = self._feed(None)
            counter = replace(counter, grain=selection.counted_by(counter.grain))
            with self._sending(given, counter.grain, spread=counter.by_row) as (rows, feed):
                partials = apply(partial(tasks.total, feed, counter, stream), rows, PARTIALS)
                return merge(partials, counter.size)

    def repeats(self) -> bool:
        """Whether many rows share a key. An exact answer would take a shuffle."""
        with self.job():
            counts = self.prepared().agg(F.count("*"), F.approx_count_distinct("k0", 0.02))
            rows, distinct = counts.collect()[0]
        return bool(distinct < 0.85 * rows - 1)

    def count(self) -> int:
        with self.job():
            rows, feed = self._inputs(None, 0)
            if isinstance(feed, tasks.Columns):
                return rows.count()
            counts = apply(partial(tasks.count, feed), rows, "n long")
            return int(counts.agg(F.sum("n")).collect()[0][0] or 0)


class FrameTable(SparkTable):
    """The general path: the JVM reads, fingerprints and counts. It sends vectors or int64 columns.

    A row's identity is its `row_id`, or else its place in a Parquet file, `by_position`.
    """

    route = "general path"

    def __init__(
        self,
        frame: DataFrame,
        selection: Selection,
        verify: Callable[[], None],
        cleanup: ExitStack,
        scratch: str | None = None,
        by_position: bool = False,
        trusts_ids: bool = True,
    ) -> None:
        super().__init__(frame.sparkSession, selection, verify, cleanup, scratch)
        self._frame, self._rows = frame, columns.prepare(frame, selection)
        self.positions = "Spark's row index" if by_position else None
        self._by_id = trusts_ids and bool(selection.row_id)

    def prepared(self) -> DataFrame:
        return self._rows

    @cached_property
    def batching(self) -> dict[str, str]:
        return batching_for(self._rows)

    @property
    def _identified(self) -> bool:
        return self._by_id or bool(self.positions)

    def _feed(self, part: Slice | None) -> Input:
        if part is None:
            return self._columns(self._rows)
        # Spark reads `_metadata` once it is named, even if unused, so only a slice names it.
        selection = self.selection if self._by_id else replace(self.selection, row_id=None)
        rows = columns.prepare(self._frame, selection, by_position=bool(self.positions))
        return self._columns(columns.sliced(rows, "id", part))

    def labels(self, most: int) -> Labels:
        keys = tasks.key_columns(self.selection)
        shown = [field for field in self._rows.schema if field.name not in keys]
        with self.job():
            rows = self._rows.groupBy(*keys).agg(*(F.min(field.name) for field in shown))
            found = rows.limit(most + 1).collect()
        # Spark gives an instant as the driver's local time.
        zoned = [isinstance(field.dataType, TimestampType) for field in shown]
        return {
            tuple(row[: len(keys)]): tuple(
                x.astimezone(dt.UTC) if x and instant else x
                for x, instant in zip(row[len(keys) :], zoned, strict=True)
            )
            for row in found
        }

    @cached_property
    def _content(self) -> str:
        hashes = F.xxhash64(*tasks.key_columns(self.selection)).cast("decimal(38, 0)")
        with self.job():
            return str(self._rows.agg(F.sum(hashes)).collect()[0][0])

    def signature(self) -> str:
        return self._content
