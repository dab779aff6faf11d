"""Work on all cores. Arrow and most of NumPy run outside the GIL."""

import os
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

from ldp_udfs.methods.roles import Advance

_T = TypeVar("_T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def each_piece(
    sizes: Sequence[int], work: Callable[[int], Iterable[_T]], advance: Advance | None = None
) -> list[_T]:
    """All that `work` yields for each piece, in order.

    The first piece that fails gives the error, and later pieces stop at their next yield. After an
    interrupt all of them do.
    """
    stops = [len(sizes)]

    def run(piece: int) -> list[_T]:
        found = []
        try:
            for item in work(piece) if piece < min(stops) else ():
                if piece > min(stops):
                    break
                found.append(item)
        except BaseException:
            stops.append(piece)
            raise
        return found

    results, done, total = [], 0, max(sum(sizes), 1)
    pool = ThreadPoolExecutor(cores())
    try:
        for size, found in zip(sizes, pool.map(run, range(len(sizes))), strict=True):
            results += found
            done += size
            if advance:
                advance(done / total)
    finally:
        stops.append(-1)
        pool.shutdown(cancel_futures=True)
    return results


def read_ahead(batches: Generator[_T, None, None]) -> Generator[_T, None, None]:
    """The same batches, each read on another thread while the one before it is in use."""
    with closing(batches), ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield batch
