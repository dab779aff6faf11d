"""Reports with ids and periods, their daily sketches, and the central guarantee."""

import datetime as dt
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from ldp_udfs import Client, InputError, Protocol
from tests.checks import frame, from_devices
from tests.javascript import node
from tests.stored import protocol_fields

PROTOCOL = Protocol(1, 64, 1, 64, 3)
MONDAY = (dt.date(2024, 2, 26) - dt.date(1970, 1, 1)).days


def on_day(day, count, protocol=PROTOCOL, value="x"):
    options = {"renews": "day", "clock": lambda: (MONDAY + day) * 86_400}
    return [bytes(x) for x in from_devices(protocol, [value] * count, **options)]


def in_python(steps):
    memory, found = {}, []
    for protocol, options, day in steps:
        named = {x.replace("Epsilon", "_epsilon"): y for x, y in options.items()}
        client = Client(
            protocol, max_epsilon=1, memory=memory, clock=lambda x=day: x * 86_400, **named
        )
        found.append(client.report("x").hex() if client.takes_part else "refused")
    return found


DAILY, OTHER = {"renews": "day"}, replace(PROTOCOL, seed=4)


@pytest.mark.parametrize("run", [in_python, lambda steps: node("days", [{"steps": steps}])[0]])
@pytest.mark.parametrize(
    ("steps", "periods"),
    [
        ([(PROTOCOL, DAILY, x) for x in (0, 0.9, 3, 1, -400)], "02-26 = 02-29 = ="),
        ([(PROTOCOL, {"renews": "week"}, x) for x in (0, 6, 7)], "W09 = W10"),
        ([(PROTOCOL, {"renews": "month"}, x) for x in (0, 3, 4)], "02 = 03"),
        ([(PROTOCOL, DAILY, 0), (OTHER, DAILY, 0), (OTHER, DAILY, 1)], "02-26 no 02-27"),
        ([(PROTOCOL, DAILY, 1), (OTHER, DAILY, 0), (OTHER, {"renews": "week"}, 2)], "02-27 no no"),
        ([(PROTOCOL, DAILY | {"lifetimeEpsilon": 2}, x) for x in range(3)], "02-26 02-27 no"),
        (
            [(PROTOCOL, DAILY | {"periodEpsilon": 2, "table": x}, 0) for x in "abc"],
            "02-26 02-26 no",
        ),
    ],
)
def test_epsilon_renews_as_the_app_says(run, steps, periods):
    sent, found = run([(x, y, MONDAY + day) for x, y, day in steps]), []
    for index, (report, (protocol, _, _)) in enumerate(zip(sent, steps, strict=True)):
        if len(report) != 48:
            found.append("no")
        else:
            (name,) = ldp.aggregate([report], protocol).periods
            found.append("=" if report in sent[:index] else name.removeprefix("2024-"))
    assert " ".join(found) == periods


@pytest.fixture(scope="module")
def week():
    return [on_day(day, 1500) for day in range(3)]


@pytest.mark.parametrize("form", ["csv", "parquet", "frame"])
def test_a_retry_counts_once(week, form, engine, tmp_path, request, caplog):
    old = [b"\1" + x[1:13] for x in on_day(0, 40)]
    once = [x for day in week for x in day]
    odd = [once[0][:-8] + bytes(8), once[0][:13] + b"\4" + once[0][14:], once[0][:-1], None]
    table = frame(report=[*old, *once, *once[::3], *odd])
    if form == "csv":
        table.report.dropna().map(bytes.hex).to_csv(given := tmp_path / "r.csv", index=False)
    elif form == "parquet":
        table.to_parquet(given := tmp_path / "r.parquet")
    elif engine == "spark":
        given = request.getfixturevalue("spark").createDataFrame(
            [(x,) for x in table.report], "report binary"
        )
    else:
        given = table
    days = ldp.aggregate(given, PROTOCOL, by="period", engine=engine)
    assert list(days) == ["2024-02-26", "2024-02-27", "2024-02-28", "no-period"]
    assert list(days.values())[:3] == [ldp.aggregate(day, PROTOCOL) for day in week]
    assert days["no-period"].reports == 40
    assert f"{3 if form == 'csv' else 4} of " in caplog.text


def test_sketches_that_share_reports_refuse_to_meet(week):
    monday, tuesday = (ldp.aggregate(day, PROTOCOL) for day in week[:2])
    both = ldp.merge(monday, tuesday)
    assert both == ldp.aggregate(week[0] + week[1], PROTOCOL) and len(both.streams) == 1024
    late = ldp.aggregate(week[2] + week[0][-100:], PROTOCOL)
    for meet in (ldp.merge, ldp.estimate):
        with pytest.raises(InputError, match="same reports"):
            meet(both, late)
    result = ldp.estimate(both, ldp.aggregate(week[2], PROTOCOL))
    assert result.unit == "each device and day" and "2 periods" in result.privacy[1]
    assert "spent the ε of each" in result.privacy[0]


def test_a_growing_folder_is_aggregated_again(week, tmp_path, cli, caplog):
    (inbox := tmp_path / "inbox").mkdir()
    ldp.save(PROTOCOL, tmp_path / "p.json")

    def run(name, reports):
        frame(report=reports).to_parquet(inbox / name)
        flags = "--protocol", tmp_path / "p.json", "--by", "period", "--out", tmp_path / "days"
        return list(cli("aggregate", inbox, *flags, "--json").json["reports"].values())

    assert run("1.parquet", week[0][:1000]) == [1000]
    assert run("2.parquet", week[0][500:] + week[1]) == [1500, 1500]
    (inbox / "1.parquet").unlink()
    assert run("3.parquet", week[2]) == [1500, 1500, 1500]
    assert ldp.load(tmp_path / "days" / "2024-02-26.sketch") == ldp.aggregate(week[0], PROTOCOL)


def test_the_plan_picks_the_local_epsilon():
    for rows, local in ((10**5, 7.07), (10**6, 9.36)):
        protocol = ldp.plan(central_epsilon=1, delta=1e-6, rows=rows, purpose="discovery").protocol
        assert protocol.epsilon == local and 0.99 * rows < protocol.central.reports <= rows
    with pytest.raises(InputError, match="do not give a central"):
        ldp.plan(8, central_epsilon=1, delta=1e-6, rows=1000, method="lookup")
    with pytest.raises(InputError, match="--rows N"):
        ldp.plan(central_epsilon=1, delta=1e-6)


def test_under_a_central_epsilon_a_period_is_released_once(tmp_path, caplog):
    terms = {"central_epsilon": 1, "delta": 1e-6, "rows": [500, 500], "distinct": [2, 2]}
    protocol, out = ldp.plan(**terms).protocol, tmp_path / "days"
    today = [
        bytes(x) for x in from_devices(protocol, ["x"] * 600, renews="month", clock=lambda: 4e9)
    ]
    reports = on_day(0, 600, protocol) + on_day(1, 300, protocol) + today
    first = dict(ldp.aggregate(reports, protocol, by="period", out=out))
    assert list(first) == ["2024-02-26"]
    assert "has 300 reports" in caplog.text and "not closed yet" in caplog.text
    reports += on_day(0, 9, protocol) + on_day(1, 300, protocol)
    later = ldp.aggregate(reports, protocol, by="period", out=out)
    assert later["2024-02-26"] == first["2024-02-26"] and later["2024-02-27"].reports == 600
    assert "lacks at least 9 reports" in caplog.text
    assert not ldp.aggregate(reports, protocol, by="period", out=tmp_path / "held", wait=10**5)
    assert len(ldp.aggregate(reports, protocol, by="period", out=tmp_path / "held", wait=2)) == 2
    said = " ".join(ldp.estimate(*later.values()).privacy)
    assert f"local ε = {protocol.epsilon:g}" in said and "ε = 1 with δ = 1e-06" in said

    table = frame(k=["x"] * 400)
    for call, words in [
        (lambda: ldp.aggregate(reports, protocol, by="period"), "released once"),
        (lambda: ldp.aggregate(reports, protocol, by="period", out=out, overwrite=True), "once"),
        (lambda: ldp.aggregate(reports, protocol, out=tmp_path / "all"), "Give --by period"),
        (lambda: ldp.aggregate([(0, 0, 0)] * 600, protocol, by="period", out=out), "no id"),
        (lambda: ldp.sketch(table, "k", protocol), "has 400 reports"),
        (lambda: ldp.sketch(table, "k", replace(protocol, epsilon=9)), "does not follow"),
        (lambda: ldp.join_size(table, table, "k", protocol=protocol), "reads the tables"),
    ]:
        with pytest.raises(InputError, match=words):
            call()
    (sent,) = node("devices", [{"protocol": protocol, "values": ["x"] * 500}])
    assert not ldp.aggregate([x[3] for x in sent], protocol, by="period", out=out, wait=1)
    found = ldp.aggregate([x[3] for x in sent], protocol, by="period", out=out)
    assert found["no-period"].reports == 500
    assert json.dumps(protocol_fields(protocol)["central"]["delta"]) == "1e-06"


CATALOGUE = frame(term=[f"t{x}" for x in range(0, 400, 2)] + ["t0", None])
TERMS = frame(k=pd.Series(np.random.default_rng(0).zipf(1.3, 40_000) % 1000).map("t{}".format))


@pytest.mark.parametrize(
    "options",
    [
        {"purpose": "frequency", "rows": 40_000, "distinct": 500},
        {"method": "lookup", "m": 256},
        {"method": "paper"},
        {"noise": "holder"},
        pytest.param({"purpose": "discovery", "max_length": 4}, marks=pytest.mark.slow),
    ],
)
def test_a_sketch_meets_a_public_table(options):
    truth, results = len(TERMS.merge(CATALOGUE, left_on="k", right_on="term")), []
    for seed in range(30):
        protocol = replace(ldp.plan(6, **options).protocol, seed=seed)
        made = ldp.sketch(TERMS, "k", protocol, seed=seed)
        results.append(ldp.estimate(made, public_table=CATALOGUE, key="term"))
    found = np.array([result.mean_of_rows for result in results])
    assert abs(found.mean() - truth) < 4 * found.std() / 30**0.5 + truth / 1000 < 0.2 * truth
    assert sum(result.low <= truth <= result.high for result in results) >= 26
    assert results[0].spent == (6, 0)


def test_a_public_table_from_the_command_line(cli, tmp_path):
    ldp.sketch(TERMS, {"term": "k"}, ldp.plan(8, noise="holder"), seed=1, out=tmp_path / "s")
    CATALOGUE.to_csv(tmp_path / "c.csv", index=False)
    flags = tmp_path / "s", "--public-table", tmp_path / "c.csv"
    truth = len(TERMS.merge(CATALOGUE, left_on="k", right_on="term"))
    assert cli("estimate", *flags, "--key", "term", "--json").json["estimate"] == pytest.approx(
        truth, rel=0.05
    )
    assert "--key term=COL" in cli("estimate", *flags, "--key", "other=term").err
