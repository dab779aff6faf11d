"""A lookup between parties and on devices: its files, and a published table that lies."""

import base64
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ldp_udfs as ldp
from ldp_udfs import Client, InputError
from tests.checks import assert_follows, assert_sound, frame, from_devices
from tests.lookups import FIRST, KEYS, chances, second
from tests.stored import protocol_fields

SPOKE = frame(key=np.arange(20_000) % 40, v=np.arange(20_000) % 10)
HUB = frame(key=np.arange(4000) % 80, v=np.arange(4000) % 4 - 1)
TRUTH, PLAN = 1_000_000, ldp.plan(4, method="lookup", m=256).protocol


def both(seed=0, spoke=None, hub=None):
    agreed = replace(PLAN, seed=seed)
    first = ldp.sketch(SPOKE, "key", agreed, seed=seed, **spoke or {})
    hub = {"key": "key", "protocol": ldp.refine(first), "agreed": agreed} | (hub or {})
    return first, ldp.sketch(HUB, seed=seed, **hub)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoke", "hub", "truth"),
    [
        ({}, {}, TRUTH),
        ({"epsilon": 3, "sum": "v", "bounds": (0, 9)}, {}, 4.5 * TRUTH),
        ({"avg": "v", "bounds": (0, 9)}, {"epsilon": 3}, 4.5),
        ({}, {"sum": "v", "bounds": (-1, 2)}, TRUTH / 2),
    ],
)
def test_separate_steps_are_sound(spoke, hub, truth):
    """`refine` draws its own seed. With 200 runs this fails by chance under once in a million."""
    results = [ldp.estimate(both(seed, spoke, hub)[1], confidence=0.999) for seed in range(200)]
    assert_sound(results, truth, within=0.06)


def test_the_command_line(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SPOKE.to_csv("spoke.csv"), HUB.to_csv("hub.csv")
    sizes = ["--rows", 4000, 20_000, "--distinct", 4000, 40]
    assert (
        cli("plan", "--method", "lookup", "--epsilon", 4, *sizes, "--out", "1", "--json").json[
            "spoke"
        ]
        == 1
    )
    for line in (
        "sketch spoke.csv --key key --protocol 1 --out a",
        "refine a --out 2",
        "sketch hub.csv --key key --protocol 2 --agreed 1 --out b",
        "perturb hub.csv --key key --protocol 2 --agreed 1 --out reports",
        "aggregate reports --protocol 2 --out c",
        "plan --method lookup --epsilon 4 --like a b",
        "inspect 2",
        "inspect b",
    ):
        outcome = cli(*line.split())
        assert outcome.code == 0 and len(outcome.out) < 3000, outcome.err
    alone, with_spoke, other = (cli("estimate", *x, "--json").json for x in ("b", "ab", "ca"))
    assert alone["estimate"] == with_spoke["estimate"]
    assert other["estimate"] == pytest.approx(TRUTH, rel=0.3)
    assert (with_spoke["rows"], other["rows"]) == ([20_000, 4000], [4000, 20_000])
    assert "b looks up a" in cli("estimate", "a", "b", "--verbose").out and alone["private"]


def test_sketches_that_do_not_belong_together_are_refused():
    (first, answered), (other, unlike) = both(), both(1)
    folded = ldp.sketch(HUB, "key", ldp.Protocol(4, 16, 1, 16, 0))
    for attempt, cause in [
        (lambda: ldp.estimate(other, answered), "not published from"),
        (lambda: ldp.estimate(first, first), "one sketch of round 2"),
        (lambda: ldp.estimate(answered, unlike), "one sketch of round 2"),
        (lambda: ldp.estimate(folded, answered), "one sketch of round 2"),
        (lambda: ldp.merge(first, answered), "differ in round"),
        (lambda: ldp.merge(answered, unlike), "differ in the published table"),
        (lambda: ldp.refine(first, other), "one sketch from round 1"),
        (lambda: ldp.refine(answered), "one sketch from round 1"),
        (lambda: both(hub={"key": {"id": "key"}}), "named its key 'key'"),
        (lambda: ldp.frequent(answered, [1]), "round 2"),
        (lambda: ldp.join_size(SPOKE, HUB, "key", protocol=answered.kind.protocol), "round 1"),
        (lambda: both(0, *[{"avg": "v", "bounds": (0, 9)}] * 2), "meets only counts"),
    ]:
        with pytest.raises(InputError, match=cause):
            attempt()


def test_a_seeded_spoke_marks_the_result():
    published = ldp.refine(ldp.sketch(SPOKE, "key", PLAN, seed=1))
    assert not ldp.estimate(ldp.sketch(HUB, "key", published, agreed=PLAN)).private


def test_frequent_reads_round_1_and_marks_candidates_that_share_a_cell():
    sketch = ldp.sketch(frame(key=[7] * 6000 + [8] * 3000), "key", replace(PLAN, seed=0), seed=0)
    few = ldp.frequent(sketch, range(20), top=3).items
    assert [(x.key, x.significant) for x in few[:2]] == [(7, True), (8, True)]
    assert abs(few[0].count - 6000) < 4 * few[0].standard_error < 600 and not few[2].significant
    many = ldp.frequent(sketch, range(100_000), threshold=0.5)
    assert len(many.items) > 1 and not any(x.significant for x in many.items)
    assert "share theirs" in many.warnings[0]


STORED = protocol_fields(second())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"levels": [-299, 100, 900]}, "span"),
        ({"levels": [-300, 900, 900]}, "rise"),
        ({"levels": [-300, 0.5, 900]}, "whole numbers"),
        ({"levels": list(range(-300, 901))}, "2 to 64"),
        ({"levels": [-300, 2**15]}, "16 bits"),
        ({"scales": [{"step": float("nan"), "error": 1, "jump": 1}]}, "not a number"),
        ({"scales": [{"step": 1e300, "error": 1, "jump": 1}]}, "too large"),
        ({"scales": []}, "one scale"),
        ({"entries": base64.b64encode(bytes(6)).decode()}, "power of two"),
        ({"entries": "A" * 2**23}, "too large"),
        ({"entries": base64.b64encode(bytes(64)).decode()}, "does not fit"),
        ({"spoke": None}, "damaged"),
        ({"spoke": STORED["table"]["spoke"] | {"epsilon": 1e-300}}, "too small"),
        ({"spoke": STORED["table"]["spoke"] | {"rows": 0}}, "a row for each report"),
    ],
)
def test_a_malformed_table_is_refused_before_any_row_is_read(change, cause, tmp_path):
    (path := tmp_path / "p").write_text(json.dumps(STORED | {"table": STORED["table"] | change}))
    with pytest.raises(InputError, match=cause):
        ldp.sketch(tmp_path / "no table", "key", path)


@settings(deadline=None)
@given(
    st.lists(st.integers(-(2**15), 2**15 - 1), min_size=32, max_size=32),
    st.sets(st.integers(-(2**15), 2**15 - 1), max_size=60),
)
def test_no_accepted_table_fails_on_any_key(entries, points):
    points = tuple(sorted({*points, min(0, *entries), max(1, *entries)}))
    with np.errstate(all="raise"):
        protocol = second(entries=entries, levels=points)
        assert ldp.sketch(HUB[:160], "key", protocol, agreed=FIRST).reports == 160


@pytest.mark.parametrize("protocol", [FIRST, second()])
def test_a_client_follows_each_round_s_distribution(protocol):
    """Fails by chance less than once in 10^8."""
    counts = ldp.aggregate(from_devices(protocol, [KEYS[1]] * 4000), protocol).counts
    assert_follows(counts, chances(protocol, KEYS[1]))


def test_new_protocols_cannot_drain_a_device(tmp_path):
    def report(seed, **limit):
        protocol = replace(second(0.1), seed=seed)
        return Client(protocol, max_epsilon=0.1, memory=tmp_path, **limit).report(5)

    first = report(0)
    with pytest.raises(InputError, match="lifetime_epsilon"):
        report(1)
    for seed in range(1, 10):
        report(seed, lifetime_epsilon=1)
    with pytest.raises(InputError, match="has spent ε = 1,"):
        report(10, lifetime_epsilon=1)
    assert not Client(ldp.Protocol(0.1, 2, 1, 2, 0), max_epsilon=1, memory=tmp_path).takes_part
    for stored in tmp_path.glob("?" * 64):
        stored.unlink()
    assert report(0) == first
    (tmp_path / "spent.3").write_text("junk")
    with pytest.raises(InputError, match="damaged"):
        report(10, lifetime_epsilon=9)


def test_a_survey_under_plus_has_one_phase_2(tmp_path):
    first = ldp.plan(4, method="plus", m=2, sample_rate=1e-12).protocol
    sample = ldp.aggregate([(0, 0, 0)], first)
    one, other = (ldp.refine(sample, candidates=[1]) for _ in range(2))
    assert Client(one, max_epsilon=4, memory=tmp_path).report(1)
    with pytest.raises(InputError, match="has spent ε = 4"):
        Client(other, max_epsilon=4, memory=tmp_path).report(1)
    assert Client(other, max_epsilon=4, memory=tmp_path, lifetime_epsilon=8).report(1)


def test_a_spoke_s_words_cannot_forge_a_line_of_the_result():
    protocol = second(unit="u\x1b[2J\nPrivacy \ud800")
    result = ldp.estimate(ldp.sketch(HUB, "key", protocol, agreed=FIRST))
    assert all(text.isprintable() for text in (result.unit, *result.privacy))


def test_stored_reports_with_no_entry_are_sent_again_and_count_at_the_ceiling(tmp_path):
    clients = [
        Client(ldp.Protocol(1, 2**16, 1, 256, seed), max_epsilon=2, memory=tmp_path)
        for seed in range(2)
    ]
    sent = [client.report(5) for client in clients]
    for entry in tmp_path.glob("spent.*"):
        entry.unlink()
    assert [client.report(6) for client in clients] == sent
    with pytest.raises(InputError, match="has spent ε = 4"):
        Client(FIRST, max_epsilon=2, memory=tmp_path, lifetime_epsilon=4.5).report(5)


def test_racing_reports_keep_to_the_limit(tmp_path):
    def report(seed):
        client = Client(
            replace(FIRST, seed=seed), max_epsilon=1, memory=tmp_path, lifetime_epsilon=3
        )
        with suppress(InputError):
            return client.report(5)

    with ThreadPoolExecutor(12) as pool:
        assert sum(map(bool, pool.map(report, range(12)))) == 3


@pytest.mark.parametrize("step", [ldp.sketch, ldp.perturb])
@pytest.mark.parametrize(
    "theirs",
    [
        replace(PLAN, epsilon=10),
        replace(PLAN, seed=1),
        ldp.Protocol(4, 1, 1, 1, PLAN.seed, noise="holder"),
        replace(ldp.plan(4, method="lookup", m=256, ignore_case=True).protocol, seed=PLAN.seed),
    ],
    ids=["epsilon", "seed", "noise", "matching"],
)
def test_a_hub_keeps_to_the_terms_that_it_agreed_on(step, theirs, tmp_path):
    sent, out = ldp.refine(ldp.sketch(SPOKE, "key", theirs)), tmp_path / "out"
    for agreed, cause in ((None, "--agreed"), (PLAN, "does not descend"), (sent, "first round")):
        with pytest.raises(InputError, match=cause):
            step(HUB, "key", sent, agreed=agreed, out=out)
    assert not out.exists()


def test_a_spoke_that_spends_less_leaves_the_hub_its_agreed_epsilon():
    assert both(spoke={"epsilon": 1})[1].kind.epsilon == 4
