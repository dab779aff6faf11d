"""Tables of files that the Pandas UDF reads itself, with this package's own reader."""

import heapq
import pickle
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial, reduce
from itertools import groupby

from pyspark.sql import DataFrame, SparkSession

from ldp_udfs.core.errors import guarded
from ldp_udfs.engines.local.table import READER_POSITIONS
from ldp_udfs.engines.spark import feeds, lines, tasks
from ldp_udfs.engines.spark.columns import row_schema
from ldp_udfs.engines.spark.session import (
    FOR_FINGERPRINTS,
    rdd_context,
    slots_of,
)
from ldp_udfs.engines.spark.shipping import apply
from ldp_udfs.engines.spark.table import SparkTable
from ldp_udfs.inputs.files import signature_of
from ldp_udfs.inputs.reading import Piece
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.methods.groups import Labels
from ldp_udfs.storage.paths import within
from ldp_udfs.storage.spark import file_contents

_BYTES_PER_TASK = 256 << 20


def _balanced(pieces: Sequence[Piece], count: int) -> list[list[Piece]]:
    """The pieces in `count` tasks of about equal size."""
    groups: list[list[Piece]] = [[] for _ in range(count)]
    loads = [(0, index) for index in range(count)]
    for piece in sorted(pieces, key=lambda piece: -piece.size):
        load, index = heapq.heappop(loads)
        groups[index].append(piece)
        heapq.heappush(loads, (load + max(piece.size, 1), index))
    return groups


class PieceTable(SparkTable):
    """The direct path: each task gets pieces of files, and reads the key columns itself.

    With `fetch`, Python cannot open the files, so the JVM hands it their bytes. It `splits` large
    text files, but not always at the same places, so their rows have no identity.
    """

    def __init__(
        self,
        spark: SparkSession,
        pieces: Sequence[Piece],
        selection: Selection,
        verify: Callable[[], None],
        cleanup: ExitStack,
        scratch: str | None = None,
        fetch: bool = False,
        splits: bool = False,
    ) -> None:
        super().__init__(spark, selection, verify, cleanup, scratch)
        self.route = "general path" if fetch else "direct path"
        self._pieces, self._fetch = pieces, fetch
        self._large = {within(x.file.path): x for x in pieces if splits and lines.is_split(x)}
        self.positions = None if self._large else READER_POSITIONS

    def _fetched(self) -> DataFrame:
        """The files as `lines.CHUNKS`."""
        spark, large, found = self.spark, self._large, []
        if whole := [x.file for x in self._pieces if within(x.file.path) not in large]:
            contents = file_contents(spark, list(dict.fromkeys(whole)))
            found.append(
                contents.selectExpr("task", "true ends", "-1L split", "0L turn", "content")
            )
        if large:
            rows = lines.lines_of(spark, large.values())
            found.append(
                lines.gathered(apply(partial(lines.recut, large), rows, lines.CHUNKS, arrow=True))
            )
        return reduce(lambda one, other: one.union(other), found)

    def _feed(self) -> tuple[DataFrame, feeds.Pieces]:
        pieces = self._pieces
        if self._fetch and pieces:
            files = groupby(pieces, lambda piece: piece.file.path)
            by_path: dict[int | str, list[Piece]] = {path: list(own) for path, own in files}
            return self._fetched(), feeds.Pieces(
                by_path, self.selection, self._slices, fetched=True
            )
        slots = slots_of(self.spark)
        waves = -(-sum(piece.size for piece in pieces) // (_BYTES_PER_TASK * slots))
        count = max(min(len(pieces), slots * waves), 1)
        rows = self.spark.range(0, count, 1, count).toDF("task")
        return rows, feeds.Pieces(
            dict(enumerate(_balanced(pieces, count))), self.selection, self._slices
        )

    @property
    def _identified(self) -> bool:
        return bool(self.positions or self.selection.row_id)

    @cached_property
    def batching(self) -> dict[str, str]:
        # Packs of fingerprints pass through the JVM only to be grouped.
        grouped = self.selection.person or self.selection.measure.distinct
        return FOR_FINGERPRINTS if grouped and not self._large else {}

    def prepared(self) -> DataFrame:
        rows, feed = self._feed()
        return apply(partial(tasks.fingerprint, feed), rows, row_schema(self.selection.row_columns))

    def labels(self, most: int) -> Labels:
        found: Labels = {}
        with self.job():
            rows, feed = self._feed()
            for row in apply(partial(tasks.label, feed, most), rows, "labels binary").collect():
                found |= pickle.loads(row.labels)
        return found

    def signature(self) -> str:
        return signature_of([piece.file for piece in self._pieces])


def executors_see(spark: SparkSession, piece: Piece) -> bool:
    """Whether executors find the driver's file under the same path."""
    context = rdd_context(spark)
    if context and (context.master or "").startswith("local"):
        return True
    count = min(context.defaultParallelism, 32) if context else 2
    with guarded():
        seen = apply(
            partial(tasks.reachable, piece), spark.range(0, count, 1, count), "seen boolean"
        )
        return all(row.seen for row in seen.collect())
