"""`--match` and `--hashed`: which keys match under each rule, for every party."""

import numpy as np
import pytest

import ldp_udfs as ldp
from tests.checks import frame, from_devices
from tests.keys import digests
from tests.stored import loaded, protocol_fields, saved

PHONES = [
    "+44 20 7946 0958",
    "+44 (0)20 7946 0958",
    "0044 20 7946 0958 ext. 12",
    "+٤٤ ٢٠ ٧٩٤٦ ٠٩٥٨",
]
PHONES += [442079460958, 442079460958.0, "442079460958.0", "4.42079460958E11"]


def exact(left, right, on, **options):
    return ldp.join_size(left, right, on, 4, method="paper", exact=True, **options).exact


@pytest.mark.parametrize(
    ("name", "alike", "apart", "none"),
    [
        ("exact", ["7", 7, 7.0], [" 7", "007", "", "NULL", "a", "A"], [None]),
        ("text", ["ada", " ADA\t", "\xa0Ada", "\u200eA\xadda"], ["a da", "", "null"], [None]),
        ("text", ["éiσ", "ÉİΣ", "E\u0301Iς"], ["eiσ", "éıσ"], [None]),
        ("email", ["a@x.org", " A@X.org\n", *digests(["a@x.org"] * 4)], ["a+b@x.org"], ["", "n/a"]),
        ("email", ["ab@gmail.com"], ["a.b@gmail.com"], digests(["", "NULL", "n/a", "None"])),
        ("gmail", ["ab@gmail.com", "A.b+c@Gmail.com"], ["ab@x.org", "a.b@x.org"], ["", "NULL"]),
        ("phone", [*PHONES, *digests(["442079460958"])], ["020 7946 0958"], ["", "n/a"]),
        ("e164", [*PHONES, *digests(["+442079460958"])], digests(["442079460958"]), ["", "-"]),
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
    tables = frame(k=plain), frame(k=digests(plain))
    for options in ({"match": "text", "hashed": "right"}, {"match": "email"}):
        assert exact(*tables, "k", **options) == 50
    assert not caplog.text
    ldp.join_size(*tables, "k", 1, match="text")
    assert "of right seems to hold SHA-256 digests" in caplog.text


def test_each_column_has_its_own_rule(engine, tmp_path):
    ours = frame(phone=["(312) 555-0101", "312-555-0102 x7", "+44 20 7946 0958"], name="ÖZ ")
    theirs = frame(mobile=["+13125550101", "+13125550102", "+442079460958"], name=["öz", "x", "Öz"])
    ours.to_csv(path := tmp_path / "ours.csv", index=False)
    on, match = [("phone", "mobile"), "name"], {"mobile": "phone", "name": "text"}
    assert exact(path, theirs, on, match=match, region="us", engine=engine, direct=False) == 2
    assert exact(path, theirs, on, match=match) == 1
    with pytest.raises(ldp.InputError, match=r"only the digits of .*'name'"):
        exact(ours, theirs, on, match="phone")
    with pytest.raises(ldp.InputError, match="rule for 'surname', but no joined column"):
        exact(ours, theirs, on, match={"surname": "text"})
    with pytest.raises(ldp.InputError, match="unlike rules"):
        exact(ours, theirs, on, match={"mobile": "phone", "phone": "e164"})


def test_parties_and_devices_find_a_rule_by_its_name_or_its_place():
    protocol = ldp.Protocol(
        20, 4, 1, 4096, 0, match={"phone": "phone", "name": "text"}, region="US"
    )

    def cells(table, key, **options):
        return set(
            np.flatnonzero(ldp.sketch(table.loc[[0] * 64], key, protocol, seed=0, **options).counts)
        )

    expected = cells(frame(phone=["+44 20 7946 0958"], name="öz"), ["phone", "name"])
    assert cells(frame(a=["020 7946 0958"], b="ÖZ"), ["a", "b"], region="GB") == expected
    reports = from_devices(protocol, [("011 44 20 7946 0958", " Öz")] * 64)
    assert np.isin(np.flatnonzero(ldp.aggregate(reports, protocol).counts), [*expected]).sum() == 4
    with pytest.raises(ldp.InputError, match="Give a key of those columns in that order"):
        cells(frame(a=["x"]), "a")


def test_a_rounded_phone_stops_the_run(engine, tmp_path):
    frame(k=["4.47701E+11"]).to_parquet(path := tmp_path / "t.parquet")
    with pytest.raises(ldp.InputError, match="spreadsheet has dropped"):
        exact(path, path, "k", match="phone", engine=engine, direct=False)


def test_an_older_protocol_keeps_its_rules():
    tables = frame(k=["É", "A"]), frame(k=["é", "a"])
    for unicode, matches in ((False, 1), (True, 2)):
        protocol = ldp.Protocol(4, 16, 1, 16, 0, match="text", unicode=unicode)
        assert protocol_fields(protocol)["version"] == 2 + unicode
        assert (
            ldp.join_size(*tables, "k", protocol=loaded(saved(protocol)), exact=True).exact
            == matches
        )


def test_a_rule_does_not_spread_to_another_tables_column_of_that_name():
    tables = {"u": frame(id=["a", "A"]), "o": frame(who=["a"], sku="X"), "p": frame(id=["x"])}
    query = "SELECT COUNT(*) FROM u JOIN o ON u.id = who JOIN p ON sku = p.id"
    assert ldp.sql(query, tables, 4, match={"sku": "text"}, exact=True).exact == 1


def test_a_country_code_is_not_added_twice():
    ours = frame(k=[4915123456789, 4930123456, 4912345])
    theirs = frame(k=["0151 23456789", "030 123456", "+49 491 2345"])
    assert exact(ours, theirs, "k", match="phone", region="DE") == 3
