"""Tables that report on Spark: a Pandas UDF perturbs each partition, and a tree sums them."""

import copy
import datetime as dt
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import TimestampType

from ldp_udfs.core.errors import InputError, guarded
from ldp_udfs.core.fingerprints import BLANK
from ldp_udfs.core.projection import Projection
from ldp_udfs.core.randomness import Slice
from ldp_udfs.core.scan import ROWS_A_LOT, Scan
from ldp_udfs.core.tally import Tally
from ldp_udfs.engines.spark import columns, dense, feeds, lineage, tasks
from ldp_udfs.engines.spark.pinning import pinner
from ldp_udfs.engines.spark.session import (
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
from ldp_udfs.engines.spark.shipping import PARTIALS, apply, buckets_for, merge
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.methods.groups import Labels
from ldp_udfs.methods.roles import Advance

_CANNOT_PIN = (
    "This session cannot pin rows, so it cannot keep the pilot apart from the rest. Name a "
    "stored, unique column with --row-id (row_id=), give a folder with --scratch (scratch=), "
    "or skip the pilot with a protocol file."
)

Input = tuple[DataFrame, feeds.Feed]  # a UDF's input, and how to read it


def batching_for(rows: DataFrame) -> dict[str, str]:
    """The settings under which to send a DataFrame's fingerprints. A user's byte limit stays."""
    if lineage.runs_python(rows):
        return {}  # the user's UDFs may get wide rows, and were sized for their own settings
    spark = rows.sparkSession
    # Without RDDs, partial sketches travel in batches too, and need the limit.
    is_limited = spark.conf.get(BATCH_BYTES, None) not in (None, UNMEASURED[BATCH_BYTES])
    if is_limited or not rdd_context(spark):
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
        self._slices: tuple[Slice, ...] = ()
        self._pinned: Input | None = None
        self._counted_by: Projection | None = None  # of the pinned rows
        self._joins: tuple[DataFrame, ...] = ()

    @abstractmethod
    def prepared(self) -> DataFrame:
        """The rows in its slice, or all, with the selection's `row_columns`."""

    def _feed(self) -> tuple[DataFrame, feeds.Columns | feeds.Pieces]:
        return self.prepared(), feeds.Columns()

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

    def pinned(self, rows: DataFrame) -> DataFrame | None:
        """Other rows, computed once for this run. None if the session cannot do that."""
        return self._pin and self._pin(rows)

    def joined(self, classes: DataFrame) -> tuple[Self, int]:
        """The table with a further column of fingerprints, and its position among those.

        `classes` has some of the keys k0, k1 and so on, each value of them once, and a `class`.
        """
        table, number = copy.copy(self), len(self.selection.groups) + len(self._joins)
        table._joins = (*self._joins, classes.withColumnRenamed("class", f"g{number}"))
        return table, len(self.selection.fingerprinted) + len(self._joins)

    @property
    def _columns(self) -> list[str]:
        """The names in `Rows.columns` of what a scan gets."""
        own, classes = self.selection.row_columns, [x.columns[-1] for x in self._joins]
        end = len(own) - len(self.selection.values)
        return [*own[:end], *classes, *own[end:]]

    def _with_classes(self) -> DataFrame:
        """A left join keeps the rows that match nothing, which report too."""
        rows = self.prepared()
        for classes in self._joins:
            *keys, added = classes.columns
            rows = rows.join(classes, keys, "left").withColumn(
                added, F.expr(f"nvl({added}, {BLANK})")
            )
        return rows.select(*self._columns)

    @contextmanager
    def job(self) -> Iterator[None]:
        """Around every action: safe errors, and files that stay as listed."""
        with guarded():
            self._verify()
            yield
            self._verify()

    @contextmanager
    def _sending(self, scan: Scan, to_sample: bool) -> Iterator[Input]:
        """The UDF's input. Rows that are in the JVM are counted there if they can be."""
        if self._pinned:
            with settings(self.spark, FOR_PINNED):
                yield self._pinned
            return
        rows, feed = (self._with_classes(), feeds.Columns()) if self._joins else self._feed()
        if scan.by_unit:
            with settings(self.spark, self.batching):
                packs = apply(
                    partial(tasks.pack, feed, buckets_for(self.spark)), rows, tasks.PACKED
                )
                yield packs.repartition("bucket"), feeds.Units(self._columns, self._slices)
            return
        projection = scan.projection
        by_row = scan.reducer.by_row and not to_sample
        if scan.countable and isinstance(feed, feeds.Columns):
            if dense.can_count(self.spark, projection):
                yield dense.vectors(rows, projection, spread=by_row)
                return
            rows = rows.coalesce(dense.most_tasks(self.spark))
        counts = scan.countable and not by_row
        with settings(self.spark, self.batching):
            yield rows, feeds.CountedInTask(feed, projection) if counts else feed

    def reduce(self, scan: Scan, advance: Advance | None) -> Tally:
        if self._counted_by:
            scan = replace(scan, projection=self._counted_by)
        with self.job(), watch(self.spark, advance), self._sending(scan, False) as (rows, feed):
            if not scan.regroups:
                partials = apply(partial(tasks.reduce, feed, scan), rows, PARTIALS)
            else:
                schema = columns.row_schema(f"r{index}" for index in range(scan.record_width))
                rows = apply(partial(tasks.records, feed, scan), rows, schema).repartition("r0")
                partials = apply(partial(tasks.reduce_records, scan), rows, PARTIALS)
            return merge(partials, scan.reducer.size)

    def only(self, part: Slice) -> Self:
        assert not self._pinned, "pinned rows have no identity"
        table = copy.copy(self)
        table._slices = (*self._slices, part)
        return table

    def split(self, first: Scan, part: Slice, advance: Advance) -> tuple[Tally, Self]:
        """One scan, whose rest is pinned. Or else a slice by the rows' identity."""
        if not self.divisible:
            raise InputError(_CANNOT_PIN)
        # Counts are small, but all the rows would take the executors' disks.
        if (not first.countable and (self._identified or self.selection.person)) or not self._pin:
            return self.only(part).reduce(first, advance), self.only(part.rest)
        with self.job(), watch(self.spark, advance), self._sending(first, True) as (rows, feed):
            pinned = self._pin(
                apply(partial(tasks.sample, feed, first, part.rate), rows, tasks.SAMPLED)
            )
            # One task reads it all, so a draw and its reports are of the same attempt.
            drawn = pinned.select("cell", "reports")
            is_one = isinstance(feed, feeds.Vectors)
            summed = (drawn.coalesce(1) if is_one else drawn.repartition(1)).groupBy("cell")
            with arrow_transfer(self.spark):
                sums: Any = summed.sum("reports").sortWithinPartitions("cell").toPandas()
        cells, reports = sums.to_numpy(np.int64).T
        counts, reported = np.zeros(first.reducer.size, np.int64), cells >= 0
        counts[cells[reported]] = reports[reported]
        (tally := Tally(first.reducer.size)).add_counts(counts)
        rest, lots = pinned.where("cell < 0"), math.ceil(tally.reports / part.rate / ROWS_A_LOT)
        if is_one and lots > 1:
            # The order is for seeded runs.
            rest = rest.repartition(min(lots, slots_of(self.spark))).sortWithinPartitions("data")
        names = None if first.countable else self._columns
        table, draws = copy.copy(self), frozenset(cells[~reported].tolist())
        table._pinned = rest, feeds.Pinned(names, draws)
        table._counted_by = first.projection if first.countable else None
        return tally, table

    def repeats(self) -> bool:
        """Whether many rows share a key. An exact answer would take a shuffle."""
        with self.job():
            counts = self.prepared().agg(F.count("*"), F.approx_count_distinct("k0", 0.02))
            rows, distinct = counts.collect()[0]
        return bool(distinct < 0.85 * rows - 1)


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
        rows, selection = self._rows, self.selection
        if selection.person:
            for part in self._slices:
                rows = rows.where(columns.in_slice("person", part) | (F.col("person") == BLANK))
        elif self._slices:
            # Spark reads `_metadata` once it is named, even if unused, so only a slice names it.
            selection = selection if self._by_id else replace(selection, row_id=None)
            rows = columns.prepare(self._frame, selection, by_position=bool(self.positions))
            for part in self._slices:
                rows = rows.where(columns.in_slice("id", part))
        # Each column more slows the transfer to Python.
        return rows.select(*selection.row_columns)

    @cached_property
    def batching(self) -> dict[str, str]:
        return batching_for(self._rows)

    @property
    def _identified(self) -> bool:
        return self._by_id or bool(self.positions)

    def labels(self, most: int) -> Labels:
        keys = [name for name in self._rows.columns if name[0] == "g"]
        shown = [field for field in self._rows.schema if field.name[0] == "l"]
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

    def signature(self) -> str:
        hashes = F.xxhash64(*self.selection.fingerprinted).cast("decimal(38, 0)")
        with self.job():
            return str(self._rows.agg(F.sum(hashes)).collect()[0][0])
