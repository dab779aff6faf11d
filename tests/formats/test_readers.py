"""Damaged, foreign and hostile files."""

import json
import subprocess
import sys
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol, Sketch
from tests.checks import frame
from tests.stored import header_of, loaded, protocol_fields, saved, sketch_file

PROTOCOL = Protocol(4, 4, 1, 8, 2**64 - 1)
SKETCH = ldp.sketch(frame(x=range(500)), "x", PROTOCOL, seed=1)
SPENT_LESS = ldp.sketch(frame(x=[1]), "x", PROTOCOL, epsilon=1.5)
DEVICE = {"max_epsilon": 20, "memory": {}}
FILES = {"sketch": saved(SKETCH), "protocol": saved(PROTOCOL)}
ORIGINALS = {"sketch": SKETCH, "protocol": PROTOCOL}
# Each of these reads a path as one sort of file, whatever its first bytes are.
READERS = {"sketch": ldp.merge, "protocol": lambda path: ldp.Client(path, **DEVICE).protocol}
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=4,
)


def sealed(header, version=1):
    return sketch_file(header, SKETCH.counts, version)


@settings(deadline=None)
@given(
    st.lists(st.integers(0, 2**45), min_size=32, max_size=32), st.text(min_size=1), st.booleans()
)
def test_a_sketch_survives_the_round_trip(counts, stream, private):
    kind = SPENT_LESS.kind
    sketch = Sketch(kind, np.array(counts), sum(counts) + 1, frozenset([stream]), private)
    assert loaded(saved(sketch)) == sketch


@pytest.mark.parametrize("what", FILES)
def test_no_truncation_or_flipped_bit_changes_what_is_read(what, tmp_path):
    def read(content):
        path.unlink(missing_ok=True)
        path.write_bytes(content)
        return READERS[what](path)

    path, data, original = tmp_path / "file", FILES[what], ORIGINALS[what]
    assert read(data) == original
    for size in range(len(data.rstrip())):
        with pytest.raises(InputError):
            read(data[:size])
    refused = 0
    for bit in range(8 * len(data)):
        flipped = bytearray(data)
        flipped[bit // 8] ^= 1 << bit % 8
        try:
            assert read(flipped) == original
        except InputError:
            refused += 1
    assert refused >= 8 * len(data) - (20 if what == "protocol" else 0)


@settings(deadline=None)
@given(st.binary(), st.sampled_from([b"", b"LDPJSKCH", b"{", b"PAR1"]))
def test_foreign_bytes_are_refused(data, start):
    for read in (*READERS.values(), ldp.load, ldp.inspect):
        with pytest.raises(InputError):
            loaded(start + data, read)
    # Only a file that starts and ends as Parquet does is searched for the stamp of a batch.
    with pytest.raises(InputError):
        loaded(b"PAR1" + start + data + b"PAR1", ldp.inspect)


@settings(deadline=None)
@given(st.data(), JSON)
def test_any_field_with_any_value_is_refused_or_reads_soundly(data, value):
    header = header_of(SKETCH)
    part = data.draw(st.sampled_from([header, header["kind"], header["protocol"]]))
    part[data.draw(st.sampled_from([*part, "new"]))] = value
    with suppress(InputError):
        sketch = loaded(sealed(header))
        assert sketch.kind.protocol == PROTOCOL
        assert ldp.inspect(sketch)["keep_threshold"] == ldp.inspect(SKETCH)["keep_threshold"]
        assert sketch.rows >= sketch.reports == 500


@pytest.mark.parametrize("k", [2**24, 2**40])
def test_a_huge_claimed_size_allocates_nothing(k):
    header = header_of(SKETCH)
    header["protocol"]["k"] = k
    if k == 2**24:
        header["protocol"] = protocol_fields(Protocol(4, k, 1, 8, 0))
    data = sealed(header)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"2\^27|do not fit the shape"):
        loaded(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20


def test_a_protocol_cannot_keep_more_than_its_epsilon_allows():
    stored = protocol_fields(PROTOCOL) | {"keep_threshold": 2**32 - 1}
    with pytest.raises(InputError, match="keep_threshold"):
        ldp.Client(json.dumps(stored).encode(), max_epsilon=4, memory={})


def unknown_measure():
    header = header_of(SKETCH)
    header["kind"]["measure"] = "median"
    return sealed(header)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (FILES["sketch"][:-9], "truncated"),
        (FILES["sketch"][:5], "truncated"),
        (FILES["sketch"][:50] + b"?" + FILES["sketch"][51:], "checksum"),
        (b"name,age\n", "is not a"),
        (sealed({}, version=99), "version 99"),
        (unknown_measure(), "Unknown measure"),
    ],
)
def test_commands_exit_2_with_the_cause(cli, tmp_path, data, cause):
    (path := tmp_path / "f").write_bytes(data)
    for command in (
        ["inspect", path],
        ["estimate", path, path],
        ["merge", path, "--out", tmp_path / "o"],
    ):
        outcome = cli(*command)
        assert outcome.code == 2
        assert cause in outcome.err


def test_a_newer_protocol_asks_for_an_upgrade():
    with pytest.raises(InputError, match="Upgrade"):
        loaded(FILES["protocol"].replace(b'"version": 1', b'"version": 99'))


KILLED = """
import os, signal, sys
import pandas as pd
import ldp_udfs as ldp
out, protocol = sys.argv[2], ldp.Protocol(4, 4, 1, 8, 0)
real = os.fsync
def die(descriptor):
    if os.fstat(descriptor).st_size:
        os.ftruncate(descriptor, 40)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = die
getattr(ldp, sys.argv[1])(pd.DataFrame({"x": range(99)}), "x", protocol, out=out, overwrite=True)
"""


@pytest.mark.parametrize("step", ["sketch", "perturb"])
@pytest.mark.slow
def test_a_process_killed_while_writing_leaves_the_old_file_or_none(tmp_path, step):
    old, new = tmp_path / "old", tmp_path / "new"
    getattr(ldp, step)(frame(x=range(7)), "x", PROTOCOL, out=old)
    before = ldp.inspect(old)
    for path in (old, new):
        assert subprocess.run([sys.executable, "-c", KILLED, step, path]).returncode == -9
    assert ldp.inspect(old) == before
    assert not new.exists()
