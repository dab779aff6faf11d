"""`--match` and `--hashed`: which keys match under each rule, for every party."""

import numpy as np
import pytest

import ldp_udfs as ldp
from tests.checks import frame, from_devices
from tests.keys import digests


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
    protocol = ldp.Protocol(20, 4, 1, 4096, 0, match=name, hashed=hashed)

    def cells(key):
        """Under one seed, two keys give the same sketch only if they match."""
        made = ldp.sketch(frame(k=[key] * 32), "k", protocol, seed=0)
        return tuple(np.flatnonzero(made.counts))

    # A key fills one cell in each hash row, and blanks fall anywhere.
    blank = cells(None)
    assert len(cells(alike[0])) == 4 < len(blank)
    assert len(set(map(cells, alike))) == 1
    assert len({*map(cells, alike + apart), blank}) == len(apart) + 2
    assert set(map(cells, none)) == {blank}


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
    frame(k=[" Ada@x.org", "BO@x.org", "NULL"] * 80_000).to_csv(tmp_path / "a.csv", index=False)
    hashed = frame(k=digests(["ada@x.org", "bo@x.org", "null"]) * 60_000)
    options = {"match": "email", "hashed": "right", "exact": True, "seed": 1, "method": method}
    result = ldp.join_size(tmp_path / "a.csv", hashed, "k", 8, **options)
    assert result.exact == 9_600_000_000 == pytest.approx(result.estimate, rel=0.1)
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
