import subprocess
import sys

import numpy as np
import pytest

import ldp_udfs as ldp
from ldp_udfs import Client, InputError, Protocol
from tests import reference
from tests.checks import assert_follows, assert_within_epsilon

PROTOCOL = Protocol(1, 2, 2, 2, 3, "paper")


def test_the_client_passes_the_privacy_test():
    client, samples = Client(PROTOCOL, max_epsilon=1), []
    for value in (5, 6, None):
        counts = ldp.aggregate([client.report(value) for _ in range(6000)], PROTOCOL).counts
        assert_follows(counts, reference.chances(PROTOCOL, value and {"key": value}))
        samples.append(counts)
    assert_within_epsilon(samples, 1)


def test_a_report_is_a_tuple_and_13_bytes():
    reports = [Client(PROTOCOL, max_epsilon=1, keys="id").report("é") for _ in range(50)]
    assert all(len(report) == 3 and len(bytes(report)) == 13 for report in reports)
    forms = [[form(report) for report in reports] for form in (tuple, bytes, lambda x: x.hex())]
    first, *others = (ldp.aggregate(form, PROTOCOL, keys="id").counts for form in forms)
    assert first.sum() == 50
    assert all(np.array_equal(first, other) for other in others)
    with pytest.raises(InputError, match="protocol is probably wrong"):
        ldp.aggregate(forms[1], PROTOCOL, keys="other")


@pytest.mark.parametrize("ceiling", [0.99, float("nan")])
def test_an_epsilon_above_the_ceiling_is_refused(ceiling):
    with pytest.raises(InputError, match="this app allows"):
        Client(PROTOCOL, max_epsilon=ceiling)


def test_a_retry_sends_the_same_report_even_after_a_restart(tmp_path):
    wide = Protocol(1, 2**16, 1, 1024, 0)
    sent = {Client(wide, max_epsilon=1, memory=tmp_path).report(value) for value in ("a", "a", "b")}
    assert len(sent) == 1
    assert len({Client(wide, max_epsilon=1).report("a") for _ in range(3)}) > 1
    (stored,) = tmp_path.iterdir()
    stored.write_text("junk")
    with pytest.raises(InputError, match="damaged"):
        Client(wide, max_epsilon=1, memory=tmp_path).report("a")


def test_several_keys_need_a_value_each():
    with pytest.raises(InputError, match="each of: a, b"):
        Client(PROTOCOL, max_epsilon=1, keys=["b", "a"]).report({"a": 1})


@pytest.mark.parametrize(
    "program",
    [
        "ldp.Client('p.json', max_epsilon=4).report('x')",
        "from ldp_udfs.cli import main; main(['estimate', 's', 's'])",
    ],
)
def test_devices_and_estimate_import_nothing_heavy(tmp_path, program):
    ldp.save(PROTOCOL, tmp_path / "p.json")
    ldp.aggregate([(0, 0, 0)] * 9, PROTOCOL, out=tmp_path / "s")
    check = "assert not {'pandas', 'pyspark', 'pyarrow'} & set(sys.modules)"
    code = f"import sys, ldp_udfs as ldp; {program}; {check}"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0
