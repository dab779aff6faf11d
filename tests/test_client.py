import datetime as dt
import subprocess
import sys
from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pytest

import ldp_udfs as ldp
from ldp_udfs import Client, InputError, Protocol
from tests import reference
from tests.checks import assert_follows, assert_within_epsilon, from_devices

PROTOCOL = Protocol(1, 2, 2, 2, 3, "paper")


def test_the_client_passes_the_privacy_test():
    samples = []
    for value in (5, 6, None):
        counts = ldp.aggregate(from_devices(PROTOCOL, [value] * 6000), PROTOCOL).counts
        assert_follows(counts, reference.chances(PROTOCOL, value and {"key": value}))
        samples.append(counts)
    assert_within_epsilon(samples, 1)


def test_a_report_is_a_tuple_and_24_bytes():
    reports = from_devices(PROTOCOL, ["é"] * 50, keys="id")
    assert all(len(report) == 3 and len(bytes(report)) == 24 for report in reports)
    forms = [[form(report) for report in reports] for form in (tuple, bytes, lambda x: x.hex())]
    first, *others = (ldp.aggregate(form, PROTOCOL, keys="id").counts for form in forms)
    assert first.sum() == 50
    assert all(np.array_equal(first, other) for other in others)
    with pytest.raises(InputError, match="protocol is probably wrong"):
        ldp.aggregate(forms[1], PROTOCOL, keys="other")


@pytest.mark.parametrize("ceiling", [0.99, float("nan")])
def test_an_epsilon_above_the_ceiling_is_refused(ceiling):
    with pytest.raises(InputError, match="this app allows"):
        Client(PROTOCOL, max_epsilon=ceiling, memory={})


def test_a_retry_sends_the_same_report_even_after_a_restart(tmp_path):
    wide = Protocol(1, 2**16, 1, 1024, 0)
    sent = {Client(wide, max_epsilon=1, memory=tmp_path).report(value) for value in ("a", "a", "b")}
    assert len(sent) == 1


@pytest.mark.parametrize("memory", [None, "", 7, MappingProxyType({})])
def test_a_memory_is_required(memory):
    with pytest.raises(InputError, match="needs memory=FOLDER"):
        Client(PROTOCOL, max_epsilon=1, memory=memory)


@pytest.mark.parametrize(("limit", "answers"), [({}, 2), ({"lifetime_epsilon": 5}, 5)])
def test_a_device_spends_its_limit_in_all(limit, answers):
    memory, answered = {}, 0
    for seed in range(20):
        client = Client(replace(PROTOCOL, seed=seed), max_epsilon=2, memory=memory, **limit)
        answered += client.takes_part and bool(client.report("x"))
    assert answered == answers
    with pytest.raises(InputError, match="lifetime_epsilon"):
        client.report("x")


def test_the_folder_is_resolved_once(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    clients = [Client(PROTOCOL, max_epsilon=1, memory=name) for name in ("~/kept", "here")]
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    for client in clients:
        client.report("x")
    folders = {path.parent for path in tmp_path.rglob("spent.0")}
    assert folders == {tmp_path / "home" / "kept", tmp_path / "here"}


@pytest.mark.parametrize("name", ["spent.0", "?" * 64])
@pytest.mark.parametrize(
    "damage", [lambda x: x[:-1], lambda x: x[:-2], lambda x: b"", lambda x: x[:-1] + b"1\n"]
)
def test_a_damaged_memory_is_an_error(tmp_path, name, damage):
    Client(PROTOCOL, max_epsilon=1, memory=tmp_path).report("x")
    (stored,) = tmp_path.glob(name)
    stored.write_bytes(damage(stored.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        Client(PROTOCOL, max_epsilon=1, memory=tmp_path).report("x")


def test_an_unusable_memory_is_an_error(tmp_path):
    (tmp_path / "file").touch()
    for memory in (tmp_path / "file", tmp_path / "file" / "below"):
        with pytest.raises(InputError, match="Cannot use"):
            assert Client(PROTOCOL, max_epsilon=1, memory=memory).takes_part


def test_what_cannot_be_a_key_sends_a_blank():
    """Fails by chance less than once in 10^8."""
    protocol = replace(PROTOCOL, epsilon=8, match="text")
    early = dt.datetime(1, 1, 1, tzinfo=dt.timezone(dt.timedelta(hours=1)))
    odd = [b"\x01", object(), [1], {}, {"other": 1}, (), 10**5000, early]
    counts = ldp.aggregate(from_devices(protocol, odd * 200), protocol).counts
    assert_follows(counts, reference.chances(protocol, None))
    assert from_devices(PROTOCOL, [{"a": 1}], keys=["b", "a"])


@pytest.mark.parametrize(
    "program",
    [
        "ldp.Client('p.json', max_epsilon=4, memory='kept').report('x')",
        "from ldp_udfs.cli import main; main(['estimate', 's', 's'])",
    ],
)
def test_devices_and_estimate_import_nothing_heavy(tmp_path, program):
    ldp.save(PROTOCOL, tmp_path / "p.json")
    ldp.aggregate([(0, 0, 0)] * 9, PROTOCOL, out=tmp_path / "s")
    check = "assert not {'pandas', 'pyspark', 'pyarrow'} & set(sys.modules)"
    code = f"import sys, ldp_udfs as ldp; {program}; {check}"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0
