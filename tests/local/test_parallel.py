import itertools
import threading
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ldp_udfs import InputError, Protocol, sketch
from ldp_udfs.engines.local.threads import each_piece, read_ahead

WAIT = 60  # only a failing test waits this long


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr("ldp_udfs.engines.local.threads.cores", lambda: 3)


def test_every_core_takes_a_piece_and_results_keep_their_order():
    together, shares = threading.Barrier(3, timeout=WAIT), []

    def work(piece):
        together.wait()
        return [piece, piece]

    assert each_piece([1, 1, 2], work, shares.append) == [0, 0, 1, 1, 2, 2]
    assert shares == [0.25, 0.5, 1]


def test_an_error_stops_later_pieces_even_while_an_earlier_one_runs():
    started, stopped, finished = threading.Event(), threading.Event(), []

    def work(piece):
        if piece == 0:
            assert stopped.wait(WAIT)
        if piece == 1:
            assert started.wait(WAIT)
            raise ValueError("bad piece")
        if piece == 2:
            try:
                for _ in range(WAIT * 100):
                    started.set()
                    time.sleep(0.01)
                    yield
            finally:
                stopped.set()
        finished.append(piece)

    with pytest.raises(ValueError, match="bad piece"):
        each_piece([1] * 5, work)
    assert finished == [0]


def test_the_error_of_the_first_bad_piece_wins_over_a_quicker_one():
    failed = threading.Event()

    def work(piece):
        if piece == 0:
            assert failed.wait(WAIT)
            yield
        failed.set()
        raise ValueError(f"piece {piece}")

    with pytest.raises(ValueError, match="piece 0"):
        each_piece([1, 1], work)


def test_a_failed_scan_leaves_no_thread(tmp_path, monkeypatch):
    monkeypatch.setattr("ldp_udfs.engines.local.table.cores", lambda: 3)
    pq.write_table(pa.table({"key": [[1], [2]]}), tmp_path / "lists.parquet")
    before = set(threading.enumerate())
    with pytest.raises(InputError) as held:
        sketch(tmp_path / "lists.parquet", "key", Protocol(4, 16, 1, 16, 1), engine="local")
    assert set(threading.enumerate()) <= before, held


def test_the_next_batch_is_read_while_one_is_in_use_and_no_further():
    read, second, closed = [], threading.Event(), []

    def batches():
        try:
            for number in itertools.count():
                read.append(number)
                if number == 1:
                    second.set()
                yield number
        finally:
            closed.append(True)

    ahead = read_ahead(batches())
    assert next(ahead) == 0
    assert second.wait(WAIT)
    ahead.close()
    assert (read, closed) == ([0, 1], [True])


def test_a_readers_error_comes_after_the_batches_before_it():
    def batches():
        yield from "ab"
        raise ValueError("bad line")

    seen = []
    with pytest.raises(ValueError, match="bad line"):
        seen.extend(read_ahead(batches()))
    assert seen == ["a", "b"]
