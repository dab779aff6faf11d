"""Large text files that only the JVM can open, in stretches of whole records.

Spark splits a file at any line end, which may lie inside a record. So each split is cut again
where a record surely starts. Its middle goes to any task, and the ends of all the splits of a file
go to one, in order, where they make whole records again.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from ldp_udfs.core.errors import JobError
from ldp_udfs.inputs.reading import Piece
from ldp_udfs.inputs.text.decoding import BLOCK, MAX_LINE
from ldp_udfs.inputs.text.records import Dialect
from ldp_udfs.inputs.text.splitting import WINDOWS, Stretch, quote_of, record_start
from ldp_udfs.storage.paths import escaped_uri, within

CHUNKS = "task string, ends boolean, split long, turn long, content binary"

_LARGE = 256 << 20  # a smaller file is quicker to fetch whole than line by line
_HEAD = MAX_LINE  # the header and all above it lie within this
_HELD = 4 << 20
_CHUNK = 8 << 10  # so that a batch of the usual 10,000 rows is small
_CODECS = (".gz", ".gzip", ".bz2", ".deflate", ".lz4", ".snappy", ".zst", ".zstd")


def is_split(piece: Piece) -> bool:
    """Hadoop would unpack a file that only has a codec's name."""
    named = piece.file.path.lower().endswith(_CODECS)
    return bool(piece.dialect and piece.dialect.splits) and piece.size > _LARGE and not named


def lines_of(spark: SparkSession, pieces: Iterable[Piece]) -> DataFrame:
    """Each line's bytes with its line feed. Spark decodes nothing on the way."""
    lines = spark.read.text([escaped_uri(piece.file.path) for piece in pieces], lineSep="\n")
    line = F.concat(F.col("value").cast("binary"), F.lit(b"\n"))
    return lines.select("_metadata.file_path", "_metadata.file_block_start", line)


def gathered(chunks: DataFrame) -> DataFrame:
    spread = chunks.repartition("task", F.when(~F.col("ends"), F.col("split")))
    return spread.sortWithinPartitions("task", "ends", "split", "turn")


def _runs(batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[tuple[str, int], bytes]]:
    """The bytes of consecutive lines of one split, with its file and its offset."""
    for batch in filter(len, batches):
        paths, starts, lines = batch.columns
        new = pc.or_(pc.not_equal(paths[1:], paths[:-1]), pc.not_equal(starts[1:], starts[:-1]))
        firsts = [0, *(np.flatnonzero(new.to_numpy(zero_copy_only=False)) + 1).tolist()]
        _, offsets, data = (lines := lines.cast(pa.large_binary())).buffers()
        bounds = np.frombuffer(offsets, np.int64)[lines.offset :]
        for first, last in zip(firsts, [*firsts[1:], len(batch)], strict=True):
            split = paths[first].as_py(), starts[first].as_py()
            yield split, data[int(bounds[first]) : int(bounds[last])].to_pybytes()


def _late_start(held: bytearray, dialect: Dialect, aligned: bool) -> int | None:
    """Near the end of some whole lines, where a record starts. They start one, if `aligned`."""
    if aligned and not (quote_of(dialect) and quote_of(dialect) in held):
        return len(held)
    for size in WINDOWS:
        if (found := record_start(bytes(held[-size:]), dialect)) is not None:
            return max(len(held) - size, 0) + found
    return None


def _parts(runs: Iterable[bytes], start: int, dialect: Dialect) -> Iterator[tuple[bool, bytes]]:
    """One split, as bytes that are at one of its ends, or else are whole records."""
    held, aligned, wanted = bytearray(), False, max(WINDOWS[-1], _HEAD + WINDOWS[-1] - start)
    for run in runs:
        held += run
        if len(held) >= wanted:
            if (cut := _late_start(held, dialect, aligned)) is not None:
                yield not aligned, bytes(held[:cut])
                held, aligned = held[cut:], True
            wanted = len(held) + _HELD
    cut = (aligned and _late_start(held, dialect, aligned)) or 0
    yield False, bytes(held[:cut])
    yield True, bytes(held[cut:])


def recut(pieces: Mapping[str, Piece], batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    """The UDF from `lines_of` to `CHUNKS`. `pieces` go by their paths within the file system."""
    for (path, start), runs in groupby(_runs(batches), lambda run: run[0]):
        piece, turn = pieces[within(unquote(path))], 0
        assert piece.dialect is not None
        for ends, data in _parts((data for _, data in runs), start, piece.dialect):
            chunks = [data[at : at + _CHUNK] for at in range(0, len(data), _CHUNK)]
            same = (pa.repeat(x, len(chunks)) for x in (piece.file.path, ends, start))
            turns, turn = pa.array(np.arange(turn, turn + len(chunks))), turn + len(chunks)
            names = [field.split()[0] for field in CHUNKS.split(",")]
            yield pa.record_batch([*same, turns, pa.array(chunks, pa.binary())], names=names)


def _blocks(rows: Iterable[Any]) -> Iterator[bytes]:
    held, last = [], (-1, -1)
    for row in rows:
        if (row.split, row.turn) <= last:
            raise JobError("Spark gave the parts of a text file out of order. Report this.")
        last = row.split, row.turn
        held.append(row.content)
        if len(held) == BLOCK // _CHUNK:
            yield b"".join(held)
            held.clear()
    yield b"".join(held)


def contents(frames: Iterator[pd.DataFrame]) -> Iterator[tuple[str, bytes | Stretch]]:
    """From `CHUNKS`, each file's path with some of its records. Split −1 is the whole file."""
    rows = (row for frame in frames for row in frame.itertuples())
    for (path, ends, whole), own in groupby(rows, lambda x: (x.task, x.ends, x.split < 0)):
        blocks = _blocks(own)
        yield path, b"".join(blocks) if whole else Stretch(blocks, first=ends)
