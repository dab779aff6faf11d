"""Frequent keys with no list."""

from dataclasses import replace

import numpy as np
import pytest

import ldp_udfs as ldp
from tests.checks import frame, from_devices
from tests.javascript import node

PROTOCOL = replace(ldp.plan(5, purpose="discovery", max_length=7).protocol, seed=1)
TEXTS = ["", "a", "ab", "42", "名前", "\x1b[2J\0", "exactly", "exactly so", "日本語です", "🙂🙂"]
LISTED = {(x, False) for x in TEXTS[:7]} | {("exactly", True), ("日本", True), ("🙂", True)}


def listed(found):
    return {(item.key, item.is_prefix) for item in found.items}


def test_any_text_is_found_with_its_count(engine, tmp_path):
    rare = [f"rare {x}" for x in range(5000)]
    frame(k=[*TEXTS * 3000, *[None] * 3000, *(x[::-1] for x in rare)]).to_parquet(tmp_path / "t")
    made = ldp.sketch(tmp_path / "t", "k", PROTOCOL, seed=1, engine=engine, direct=False)
    found = ldp.frequent(made)
    assert listed(found) == LISTED
    assert all(abs(x.count - 3000) < 4 * x.standard_error < 1200 for x in found.items)
    (some, none) = ldp.frequent(made, [42, "absent"]).items
    assert (some.key, some.significant, none.significant) == (42, True, False)


@pytest.mark.slow
@pytest.mark.parametrize("client", ["python", "javascript"])
def test_devices_report_as_tables_do(client):
    """Each count is over twice what it takes to be listed."""
    protocol = replace(
        ldp.plan(8, purpose="discovery", max_length=7, match="text").protocol, seed=1
    )
    values = [*(f" {x.upper()}".replace("[2J", "[2j") for x in TEXTS), None] * 700
    if client == "python":
        reports = from_devices(protocol, values)
    else:
        reports = [x[3] for x in node("devices", [{"protocol": protocol, "values": values}])[0]]
    found = ldp.frequent(ldp.aggregate(reports, protocol), threshold=200)
    assert listed(found) == {(key.lower(), is_prefix) for key, is_prefix in LISTED}


@pytest.mark.parametrize("rows", [0, 30, 50_000])
def test_nothing_is_invented(rows):
    assert not ldp.frequent(ldp.sketch(frame(k=[None] * rows), "k", PROTOCOL, seed=rows)).items


def test_keys_by_period_are_printed_safely(cli, tmp_path):
    pytest.importorskip("matplotlib")
    days = [["steady"] * 4000 + ["$x$\x1b[2J too long"] * count for count in (0, 0, 2000)]
    for day, texts in enumerate(days):
        made = ldp.sketch(frame(k=texts), "k", PROTOCOL, seed=day)
        ldp.save(replace(made, periods=(f"2024-01-0{day + 1}",)), tmp_path / "days" / f"{day}")
    table = ldp.frequent(tmp_path / "days").to_pandas()
    assert list(table.period[:3]) == ["2024-01-01", "2024-01-02", "2024-01-03"]
    assert (
        np.abs(table["count"] - [4000, 4000, 4000, 0, 0, 2000]) < 4 * table.standard_error
    ).all()
    printed = cli("frequent", tmp_path / "days", "--plot", tmp_path / "trend.svg").out
    assert r"'$x$\x1b[2J'… (and longer)" in printed and "\x1b" not in printed
    assert (tmp_path / "trend.svg").stat().st_size


def test_a_person_reports_once():
    table = frame(
        k=["often"] * 9000 + ["once"] * 3000, id=[*range(3000)] * 3 + [*range(3000, 6000)]
    )
    made = ldp.sketch(table, "k", PROTOCOL, user="id", max_rows_per_user=1, seed=1)
    assert made.reports == 6000
    assert [x.count for x in ldp.frequent(made).items] == pytest.approx([3000, 3000], rel=0.2)


def test_what_discovery_refuses():
    table = frame(k=["a"], long="far too long")
    made = ldp.sketch(table, "k", PROTOCOL)
    for call, words in [
        (lambda: ldp.estimate(made, made), "join with no other"),
        (lambda: ldp.join_size(table, table, "k", protocol=PROTOCOL), "join with no other"),
        (lambda: ldp.estimate(made, public_table=table, key="long"), "longer than"),
        (lambda: ldp.sketch(table, ["k", "long"], PROTOCOL), "one column"),
        (lambda: ldp.plan(4, purpose="discovery", match="email"), "as it is"),
        (lambda: ldp.plan(4, purpose="discovery", max_length=65), "1 to 64"),
        (lambda: ldp.plan(4, purpose="discovery", noise="holder"), "row noise"),
        (lambda: ldp.frequent(ldp.sketch(table, "k", ldp.plan(4, method="paper"))), "no list"),
    ]:
        with pytest.raises(ldp.InputError, match=words):
            call()
