"""`--match` and `--hashed`: every engine cleans a key as the reference does."""

import base64
import hashlib

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ldp_udfs as ldp
from ldp_udfs.core.keys import BLANK
from ldp_udfs.core.rules import RULES, Rule
from ldp_udfs.local.frames import key_array
from ldp_udfs.local.rules import matched
from ldp_udfs.methods.selection import Selection
from tests.checks import frame, from_devices
from tests.keys import COLUMNS, UNCLEAN

EVERY = [Rule(False, name, sha) for name in RULES for sha in (False, True)]
EVERY += [Rule(True, "exact", True), Rule(True, "number")]
TYPED = {name: x for name, x in COLUMNS.items() if name != "bytes"}
TYPED["text"] = pa.array([*UNCLEAN, None])


def sha(text):
    return hashlib.sha256(text.encode()).digest()


def digests(texts):
    """Each text's digest, in one of the forms in which lists arrive."""
    forms = [
        bytes.hex,
        lambda x: f" {x.hex().upper()}",
        lambda x: base64.b64encode(x).decode(),
        lambda x: base64.urlsafe_b64encode(x).decode().rstrip("="),
    ]
    return [forms[index % 4](sha(text)) for index, text in enumerate(texts)]


@pytest.mark.parametrize(
    ("name", "alike", "apart", "none"),
    [
        ("exact", ["7", 7, 7.0], [" 7", "007", "", "NULL", "a", "A"], [None]),
        ("text", ["ada", " ADA\t", "\xa0Ada"], ["a da", "", "null", "É", "é"], [None]),
        ("email", ["a@x.org", " A@X.org\n"], ["a@x.com", "a+b@x.org"], ["", " ", "NULL", "n/a"]),
        ("phone", ["+1 (555) 01", "155501", 155501, 155501.0], ["0155501"], ["", "n/a"]),
        ("number", ["1.50", " +15e-1", 1.5], ["15", "1,5", "-1.5"], [None]),
        ("timestamp", ["2020-03-01", "2020-02-29T19:00-05:00"], ["2020-02-29", "x"], [None]),
    ],
)
@pytest.mark.parametrize("hashed", [False, True])
def test_what_each_rule_matches(name, alike, apart, none, hashed):
    of = Rule(name=name, sha=hashed).fingerprint
    assert len(set(map(of, alike))) == 1
    assert len({*map(of, alike + apart), BLANK}) == len(apart) + 2
    assert set(map(of, none)) == {BLANK}


@pytest.mark.parametrize("rule", EVERY, ids=str)
def test_columns_equal_the_reference(rule):
    for name, column in TYPED.items():
        expected = list(map(rule.fingerprint, column.to_pylist()))
        assert matched(column, rule).tolist() == expected, name
    mixed = [*UNCLEAN, 7, -1.5, 1 / 3, None, float("nan"), pd.Timestamp("2020-02-29"), "a\ud800"]
    found = matched(key_array(pd.Series(mixed, dtype=object), rule), rule)
    assert found.tolist() == list(map(rule.fingerprint, mixed))


def on_spark(spark, path, column, rules):
    from ldp_udfs.spark.columns import prepare

    pq.write_table(pa.table({"x": column}), path)
    rows = spark.read.parquet(str(path))
    for rule in rules:
        yield [x.k0 for x in prepare(rows, Selection((("key", ("x",)),), rule)).collect()]


@pytest.mark.parametrize(
    "name", ["text", *(pytest.param(x, marks=pytest.mark.slow) for x in TYPED if x != "text")]
)
def test_the_jvm_equals_the_reference(spark, tmp_path, name):
    found = on_spark(spark, tmp_path / "x.parquet", TYPED[name], EVERY)
    for rule, keys in zip(EVERY, found, strict=True):
        assert keys == list(map(rule.fingerprint, TYPED[name].to_pylist())), rule


def test_digests_in_every_form_equal_the_plain_keys(spark, tmp_path):
    plain = [*(f"{index}@x.org" for index in range(200)), "", "null"]
    rule, theirs = Rule(name="email", sha=True), Rule(name="email", sha=True, digests=True)
    expected = [*map(rule.fingerprint, plain), BLANK, BLANK, BLANK]
    columns = [*digests(plain), None, "", "NULL"], [*map(sha, plain), None, None, None]
    for index, column in enumerate(map(pa.array, columns)):
        assert matched(column, theirs).tolist() == expected
        assert list(on_spark(spark, tmp_path / f"{index}.parquet", column, [theirs])) == [expected]


@pytest.mark.parametrize("bad", [["secret@x.org"], ["ab" * 31], [b"secret"], [7]])
def test_a_hashed_side_that_is_not_stops_the_run(engine, tmp_path, bad):
    frame(k=bad).to_parquet(path := tmp_path / "t.parquet")
    with pytest.raises(ldp.InputError, match="no SHA-256 digest") as caught:
        ldp.sketch(
            path,
            "k",
            ldp.plan(1, method="paper", hashed=True),
            hashed=True,
            engine=engine,
            direct=False,
        )
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize("method", ["auto", "lookup", "folded", "paper", "plus"])
def test_every_method_follows_the_rule(method, tmp_path):
    frame(k=[" Ada@x.org", "BO@x.org", "NULL"] * 4000).to_csv(tmp_path / "a.csv", index=False)
    hashed = frame(k=digests(["ada@x.org", "bo@x.org", "null"]) * 3000)
    options = {"match": "email", "hashed": "right", "exact": True, "seed": 1, "method": method}
    result = ldp.join_size(tmp_path / "a.csv", hashed, "k", 8, **options)
    assert result.exact == 24_000_000 == pytest.approx(result.estimate, rel=0.1)
    assert (result.protocol.match, result.protocol.hashed) == ("email", True)


def test_the_protocol_holds_the_rule_for_all_parties(tmp_path):
    first = ldp.plan(10, method="lookup", match="phone", out=tmp_path / "first.json")
    spoke = ldp.sketch(frame(k=digests(["155501"] * 2000)), "k", first, hashed=True, seed=1)
    ldp.refine(spoke, out=tmp_path / "second.json")
    reports = from_devices(tmp_path / "second.json", ["+1 555-01"] * 300)
    hub = ldp.aggregate(reports, tmp_path / "second.json")
    assert ldp.estimate(hub).estimate == pytest.approx(600_000, rel=0.1)
    assert ldp.frequent(spoke, range(155500, 155503), top=1).items[0].key == 155501

    table, plain = frame(k=["a"]), ldp.Protocol(1, 2, 1, 2, 0)
    ruled = ldp.Protocol(1, 2, 1, 2, 0, match="text")
    with pytest.raises(ldp.InputError, match="differ in the protocol's match"):
        ldp.estimate(ldp.sketch(table, "k", plain), ldp.sketch(table, "k", ruled))
    with pytest.raises(ldp.InputError, match="has match = text, not email"):
        ldp.join_size(table, table, "k", protocol=ruled, match="email")
    with pytest.raises(ldp.InputError, match="Plan one with --hashed"):
        ldp.sketch(table, "k", plain, hashed=True)
    with pytest.raises(ldp.InputError, match="Unknown --match"):
        ldp.join_size(table, table, "k", 1, match="fuzzy")
    with pytest.raises(ldp.InputError, match="key of bytes"):
        ldp.sketch(frame(k=[b"a"]), "k", ruled)


def test_a_side_that_looks_hashed_draws_a_warning(caplog):
    plain = [f"{index}@x.org" for index in range(50)]
    ldp.join_size(frame(k=plain), frame(k=digests(plain)), "k", 1, match="email", hashed="right")
    assert not caplog.text
    ldp.join_size(frame(k=plain), frame(k=digests(plain)), "k", 1, match="email")
    assert "of right seems to hold SHA-256 digests" in caplog.text
