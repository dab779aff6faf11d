"""clients/client.mjs fits docs/vectors.json, and its reports work with the package."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
import xxhash

import ldp_udfs as ldp
from ldp_udfs import Protocol
from tests import lookups, reference
from tests.checks import assert_follows, assert_within_epsilon, frame
from tests.javascript import SECTIONS, VECTORS, node, vectors
from tests.stored import device_digest, keep_threshold, phase_2, protocol_fields, protocol_from

PAPER = Protocol(1, 3, 4, 2, 5, "paper")
PHASE_1 = Protocol(1, 3, 4, 2, 6, "plus", sample_rate=0.25)
PHASE_2 = phase_2(PHASE_1, seed=7, keys=[5], thresholds=[0.1, 0.1])


def test_the_package_writes_the_protocols_of_the_vectors():
    assert {entry["protocol"] for entry in VECTORS["reports"]} == set(VECTORS["protocols"])
    for stored in VECTORS["protocols"].values():
        assert protocol_fields(protocol_from(stored)) == stored


@pytest.mark.parametrize("section", SECTIONS)
def test_javascript_fits_the_vectors(section):
    entries = vectors(section)
    for entry, answer in zip(entries, node(section, entries), strict=True):
        assert answer and entry | answer == entry


@pytest.mark.parametrize("columns", ["j,l,y", "report"])
def test_javascript_reports_join_with_a_python_sketch(tmp_path, columns):
    """The margin is about 20 standard deviations: it fails by chance less than once in 10^9."""
    protocol = Protocol(6, 256, 1, 256, 11, fold_case=True)
    names = ["Ada", "Émile", "名前", "007", "42"]
    left, right = np.array([5000, 2500, 1500, 700, 300]), np.array([9000, 2000, 4000, 1000, 4000])
    values = [*np.repeat(names, left).tolist(), *[None] * 500]
    (reports,) = node("devices", [{"protocol": protocol, "values": values}])
    path = tmp_path / "reports.csv"
    rows = (row[3:] if columns == "report" else row[:3] for row in reports)
    path.write_text("\n".join([columns, *(",".join(map(str, row)) for row in rows)]) + "\n")
    devices = ldp.aggregate(path, protocol, engine="local")
    table = frame(name=np.repeat(["aDA", *names[1:]], right))
    result = ldp.estimate(devices, ldp.sketch(table, "name", protocol, engine="local"))
    assert devices.reports == len(values)
    assert result.estimate == pytest.approx(left @ right, rel=0.25)


def test_javascript_follows_a_rule_for_each_column():
    protocol = Protocol(20, 4, 1, 4096, 0, match={"mail": "gmail", "name": "text"})
    (reports,) = node(
        "devices", [{"protocol": protocol, "values": [["A.b@gmail.com", "ÖZ "]] * 99}]
    )
    table = frame(a=["ab@gmail.com"] * 99, b="öz")
    sketches = (
        ldp.aggregate([x[3] for x in reports], protocol),
        ldp.sketch(table, ["a", "b"], protocol),
    )
    assert ldp.estimate(sketches).estimate == pytest.approx(99 * 99, rel=0.6)
    phones = Protocol(1, 4, 1, 16, 0, match="phone")
    assert "needs parsePhone" in node("devices", [{"protocol": phones, "values": []}])[0]["error"]


def sampled(protocol, values, keys=("key",), devices=12_000):
    """The counts of each value's reports."""
    entries = [{"protocol": protocol, "keys": keys, "values": [x] * devices} for x in values]
    return [
        ldp.aggregate([report[3] for report in reports], protocol, keys=keys).counts
        for reports in node("devices", entries)
    ]


@pytest.mark.parametrize("protocol", [PAPER, Protocol(2, 5, 1, 8, 9)])
@pytest.mark.slow
def test_reports_and_blanks_follow_their_distribution(protocol):
    """Fails by chance less than once in 10^8."""
    samples = sampled(protocol, [5, "x", None])
    for counts, keys in zip(
        samples, [{"key": 5}, {"key": xxhash.xxh64(b"x", seed=42).intdigest()}, None], strict=True
    ):
        assert_follows(counts, reference.chances(protocol, keys))
    assert_within_epsilon(samples, protocol.epsilon)


def test_two_keys_follow_their_distribution():
    """Fails by chance less than once in 10^8. UTF-16 would sort these names the other way."""
    keys = {"🙂": 5, "ｚ": 6}
    both, blank = sampled(PAPER, [keys, keys | {"ｚ": None}], list(keys))
    assert_follows(both, reference.chances(PAPER, keys))
    assert_follows(blank, np.full(blank.size, 1 / blank.size))


def test_phase_2_follows_algorithm_4():
    """Fails by chance less than once in 10^8."""
    blank = reference.chances(PHASE_2, None)
    # A non-target encodes H[r, l] for a uniform r, and then flips it as any client does.
    lean = reference.hadamard(PHASE_2.m).mean(axis=0) * math.tanh(PHASE_2.epsilon / 2)
    other = blank * (1 + np.outer(lean, [1, -1]))
    frequent, rare = (reference.chances(PHASE_2, {"key": key}) for key in (5, 6))
    samples = sampled(PHASE_2, [5, 6, None])
    expected = [(other, frequent), (rare, other), (blank, blank)]
    for counts, groups in zip(samples, expected, strict=True):
        assert_follows(counts, np.concatenate(groups) / 2)
    assert_within_epsilon(samples, PHASE_2.epsilon)


@pytest.mark.parametrize("protocol", [lookups.FIRST, lookups.second(), lookups.second(2, tables=2)])
@pytest.mark.slow
def test_both_rounds_of_a_lookup_follow_their_distribution(protocol):
    """Fails by chance less than once in 10^8."""
    keys = [*lookups.KEYS[:2], None]
    samples = sampled(protocol, keys, devices=5000)
    for counts, key in zip(samples, keys, strict=True):
        assert_follows(counts, lookups.chances(protocol, key))
    assert_within_epsilon(samples, protocol.epsilon)


def test_new_protocols_cannot_drain_a_device():
    steps = [[replace(lookups.second(0.1), seed=seed), 5] for seed in range(11)]
    old = {f"ldpjoin:{'0' * 64}": "1"}
    cases = [
        (steps[:1] * 2, {}, {"maxEpsilon": 0.1}),
        (steps[:10], {}, {"lifetimeEpsilon": 1}),
        (steps[:2], {}, {"maxEpsilon": 0.1}),
        (steps, {}, {"lifetimeEpsilon": 1}),
        (steps[:1], old, {"maxEpsilon": 1, "lifetimeEpsilon": 1}),
        ([[replace(PAPER, seed=0), 5], [PAPER, 5]], {}, {"maxEpsilon": 1}),
        (
            [[PHASE_2, 5], [replace(PHASE_2, seed=8), 5]],
            {f"ldpjoin:{PHASE_1.digest}": "0"},
            {"maxEpsilon": 1},
        ),
        (steps[:1], {"ldpjoin:spent": '{"a": -1}'}, {}),
    ]
    answers = node(
        "device", [dict(zip(("steps", "stored", "options"), x, strict=True)) for x in cases]
    )
    assert [len(x["reports"]) for x in answers[:2]] == [2, 10]
    assert all("lifetimeEpsilon" in x["error"] for x in answers[2:7])
    assert "damaged" in answers[7]["error"]


def test_a_device_takes_part_in_one_phase_whichever_it_meets_first():
    """Fails by chance less than once in 10^8."""
    steps = [[PHASE_1, 5], [PHASE_2, 5]]
    for order in (1, -1):
        devices = node("device", [{"steps": steps[::order] * 2, "stored": {}}] * 300)
        assert all(device["reports"][:2] == device["reports"][2:] for device in devices)
        sent = np.array([[bool(x) for x in device["reports"][:2][::order]] for device in devices])
        assert np.all(sent.sum(axis=1) == 1)
        assert_follows(sent.sum(axis=0), [0.25, 0.75])


def test_a_retry_sends_the_same_report():
    wide = Protocol(1, 2**16, 1, 1024, 0)
    steps, name = [[wide, value] for value in "aab"], f"ldpjoin:{device_digest(wide)}"
    account = {"ldpjoin:spent": json.dumps({name[8:]: [1, 35189]})}
    memories = [{}, {name: "35189"}, {name: "junk"}, {name: str(2**26)}, account | {name: "3518"}]
    kept, bare, *damaged = node("device", [{"steps": steps, "stored": x} for x in memories])
    j, _, y = kept["reports"][0]
    assert kept["reports"] == [[j, 0, y]] * 3 and kept["stored"][name] == str(j * 1024 + y)
    assert bare["reports"] == [[34, 0, 373]] * 3
    assert all("damaged" in answer["error"] for answer in damaged)


def test_a_javascript_device_sends_a_blank_for_what_cannot_be_a_key():
    """Fails by chance less than once in 10^8."""
    protocol = replace(PAPER, epsilon=8, match="text")
    (reports,) = node("odd", [{"protocol": protocol, "times": 200}])
    assert_follows(ldp.aggregate(reports, protocol).counts, reference.chances(protocol, None))


def test_draws_are_exact_at_their_edges():
    top, threshold = 2**32 - 1, keep_threshold(1, 2)
    y = reference.symbol(PAPER, 2, 7)
    tenth, edge = replace(PHASE_1, sample_rate=0.1), int(0.1 * 2**32)
    cases = [
        # 2^32 is 1 modulo k = 3, so the top draw alone is thrown away.
        (PAPER, [top, top - 1, 0, 1 - y, threshold - 1], [2, 0, y]),
        (PAPER, [top - 1, 0, 1 - y, threshold], [2, 0, 1 - y]),
        # A draw that ties with the sample rate's first 32 bits is settled by the next.
        (tenth, [edge, top], None),
        (tenth, [edge, 0, 1, 2, 1, top], [1, 2, 1]),
    ]
    entries = [{"protocol": protocol, "draws": draws} for protocol, draws, _ in cases]
    assert node("scripted", entries) == [[report, []] for *_, report in cases]


def test_javascript_refuses_what_it_cannot_trust():
    paper, plus = protocol_fields(PAPER), protocol_fields(PHASE_2)
    second = protocol_fields(lookups.second())

    def lying(**change):
        return second | {"table": second["table"] | change}

    cases = [
        (lying(levels=[-299, 900]), {}, "do not span"),
        (lying(levels=[-300, 900, 900]), {}, "levels are malformed"),
        (lying(cells=2**21), {}, "wrong size"),
        (lying(levels=[-300, 900]), {}, "table does not fit its digest"),
        (paper, {"maxEpsilon": math.nextafter(1, 0)}, "above the ceiling"),
        (paper, {"maxEpsilon": None}, "must set maxEpsilon"),
        (paper | {"keep_threshold": paper["keep_threshold"] + 1}, {}, "above what epsilon allows"),
        (paper | {"keep_threshold": paper["keep_threshold"] - 1}, {}, "too low"),
        (paper | {"version": 2}, {}, "version 2"),
        (paper | {"format": "ldpjoin-sketch"}, {}, "not a protocol"),
        (paper | {"extra": 1}, {}, "expected the fields"),
        (paper | {"m": 3}, {}, "not a valid shape"),
        (paper | {"k": 4}, {}, "protocol does not fit its digest"),
        (plus | {"frequent": plus["frequent"] | {"items": ""}}, {}, "set does not fit its digest"),
        (paper, {"memory": None}, "needs a memory"),
        (plus, {"keys": "id"}, "phase 1 named its key"),
        (paper, {"keys": ["a", "a"]}, "a name of its own"),
        (paper, {"keys": ["a", "b", "c"]}, "cannot take 3 keys"),
        (replace(PAPER, m=2**14), {"keys": ["a", "b"]}, "2^27 cells"),
    ]
    entries = [{"steps": [[file, 7]], "stored": {}, "options": given} for file, given, _ in cases]
    for answer, (*_, message) in zip(node("device", entries), cases, strict=True):
        assert message in answer["error"]


def test_a_device_follows_the_rule_of_its_protocol():
    protocol = Protocol(20, 16, 1, 1024, 3, match="email", hashed=True)
    (sent,) = node("devices", [{"protocol": protocol, "values": [" Ada@Example.com"] * 50}])
    made = ldp.aggregate([bytes.fromhex(report[3]) for report in sent], protocol)
    assert ldp.frequent(made, ["ada@example.com"]).items[0].count == pytest.approx(50, abs=2)
    (refusal,) = node("devices", [{"protocol": ldp.plan(1, noise="holder").protocol, "values": []}])
    assert "holder noise" in refusal["error"]
