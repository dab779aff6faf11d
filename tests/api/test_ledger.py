"""The ledger of ε, and what a sketch's reader learns."""

import math
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ldp_udfs as ldp
from ldp_udfs import InputError
from tests.checks import frame

TABLE = frame(id=range(200), k=[1, 2] * 100, year=[1, 1, 2, 2] * 50)
FIXED = ldp.Protocol(4, 16, 1, 16, 1)
JOIN = ["join", "a.csv", "b.csv", "--on=k", "--ledger=ledger"]


@pytest.fixture(autouse=True)
def ledger(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.csv", "b.csv", "c.csv"):
        TABLE.to_csv(name, index=False)
    (made := ldp.Ledger("ledger")).allow({"a.csv": 8, "b.csv": 8})
    return made


def spent(ledger):
    return {Path(each["account"]).name: each["spent"] for each in ledger.accounts()}


def sketch(table, epsilon=1, **options):
    return ldp.sketch(table, "k", FIXED, epsilon=epsilon, ledger="ledger", **options)


def test_ten_tenths_fit_in_one(ledger):
    ledger.allow("a.csv", 1)
    for _ in range(10):
        sketch("a.csv", 0.1)
    assert (ledger.spent("a.csv"), ledger.left("a.csv")) == (1, 0)
    with pytest.raises(InputError, match="has ε = 0 left of 1, and this run needs 1e-06"):
        sketch("a.csv", 1e-6)


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("c.csv", {}, "no account for c.csv"),
        ("[bc].csv", {}, "no account for all of"),
        ("b.csv", {"epsilon": 6}, "needs 6"),
        ("b.csv", {"where": "nothing = 1"}, "column 'nothing'"),
        ("b.csv", {"row_id": "year"}, "not unique"),
        ("b.csv", {"accounts": {"middle": "x"}}, "names 'middle'"),
        (TABLE, {}, 'accounts={"right": "NAME"}'),
        (TABLE, {"accounts": {"right": "x"}}, "no account for x"),
    ],
)
def test_a_refused_run_spends_nothing(ledger, right, options, message):
    ledger.allow("b.csv", 5)
    with pytest.raises(InputError, match=message):
        ldp.join_size("a.csv", right, "k", **{"epsilon": 1, "ledger": ledger} | options)
    assert set(spent(ledger).values()) == {0} and not ledger.runs()


def test_a_run_that_fails_after_noise_stays_charged(ledger):
    Path("b.csv").write_text("k,n\n" + "1,2\n" * 999_999 + "1,2,3\n")
    with pytest.raises(InputError, match="line"):
        ldp.join_size("a.csv", "b.csv", "k", 2, ledger=ledger)
    assert spent(ledger) == {"a.csv": 2, "b.csv": 2}


def test_every_name_of_a_file_is_one_account(ledger, tmp_path):
    os.mkdir("folder")
    os.symlink(tmp_path / "a.csv", "folder/soft.csv")
    os.link("a.csv", "hard.csv")
    for name in (
        "./a.csv",
        "folder/../a.csv",
        "folder",
        "hard.csv",
        "a*",
        f"file://{tmp_path}/a.csv",
    ):
        sketch(name)
    ledger.allow({"folder/*": 20, "folder": 20})
    sketch("a.csv")
    sketch("[ab].csv")
    assert spent(ledger) == {"a.csv": 8, "b.csv": 1, "folder": 2} and ledger.left("a.csv") == 12


def test_a_folder_is_charged_for_what_is_reached_through_its_links(ledger, tmp_path):
    os.mkdir("folder")
    os.symlink(tmp_path, "folder/up")
    ledger.allow("folder", 0)
    with pytest.raises(InputError, match="folder has ε = 0 left"):
        sketch("folder/up/a.csv")


def test_mistakes_around_the_ledger(ledger):
    with pytest.raises(InputError, match="is a ledger"):
        sketch("a.csv", out="ledger", overwrite=True)
    query, tables = "SELECT COUNT(*) FROM t u JOIN u t USING (k)", {"t": TABLE, "u": frame(k=[1])}
    with pytest.raises(InputError, match="not one table"):
        ldp.sql(query, tables, 1, ledger=ledger, accounts={"t": "a.csv"})
    assert spent(ledger) == {"a.csv": 0, "b.csv": 0}


def test_a_table_with_an_account_is_never_public(ledger):
    with pytest.raises(InputError, match="csv would be public"):
        ldp.join_size("a.csv", "b.csv", "k", 1, ledger=ledger, public_tables="right")
    with pytest.raises(InputError, match="year would be public"):
        ldp.join_size(
            "a.csv", "a.csv", "k", 1, ledger=ledger, by="left.year", groups={"left.year": "b.csv"}
        )
    ldp.join_size("a.csv", "c.csv", "k", 1, ledger=ledger, public_tables="right")
    assert spent(ledger) == {"a.csv": 1, "b.csv": 0}


HOLDER = ldp.Protocol(4, 1, 1, 1, 1, noise="holder")
PERSON = {"user": "id", "max_rows_per_user": 2}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((FIXED, {}), (HOLDER, {})),
        ((HOLDER, {}), (FIXED, {})),
        ((FIXED, PERSON), (FIXED, {})),
        ((FIXED, PERSON), (FIXED, PERSON | {"user": "year"})),
        ((HOLDER, {"distinct": True}), (HOLDER, {})),
        ((HOLDER, {"distinct": True}), (HOLDER, PERSON)),
    ],
)
def test_an_account_refuses_a_run_that_protects_less(ledger, first, second):
    for protocol, options in (first, first):
        ldp.sketch("a.csv", "k", protocol, epsilon=1, ledger=ledger, **options)
    with pytest.raises(InputError, match="keeps to"):
        ldp.sketch("a.csv", "k", second[0], epsilon=1, ledger=ledger, **second[1])
    assert ledger.spent("a.csv") == 2


@pytest.mark.parametrize("first", [1 / 3, 0.1 + 0.2, math.pi, 1e-3 / 7])
def test_what_is_left_can_be_spent(ledger, first):
    ledger.allow("a.csv", 4)
    sketch("a.csv", first)
    sketch("a.csv", ledger.left("a.csv"))
    assert ledger.left("a.csv") < 1e-14


def test_a_dataframe_finds_its_table_s_account_however_it_is_passed(ledger, spark):
    spark.createDataFrame(TABLE).write.saveAsTable("accounted")
    spark.sql("CREATE OR REPLACE TEMP VIEW recent AS SELECT * FROM accounted WHERE year = 2")
    ledger.allow("table:accounted", 8)
    for table in ("table:accounted", "table:recent", spark.table("recent").select("k")):
        sketch(table)
    query = "SELECT COUNT(*) FROM t JOIN a USING (k)"
    ldp.sql(query, {"t": spark.table("accounted"), "a": "a.csv"}, 1, ledger=ledger)
    assert spent(ledger) == {"a.csv": 1, "accounted": 4, "b.csv": 0}


def test_a_table_pays_once_for_roles_that_split_and_a_public_one_nothing(ledger):
    tables, options = {"a": "a.csv", "c": "c.csv"}, {"ledger": ledger, "public_tables": "c"}
    thrice = "a JOIN a b ON a.k = b.id JOIN a d ON d.id = b.k JOIN c ON c.id = a.id"
    ldp.sql(f"SELECT COUNT(*) FROM {thrice}", tables, 1, **options)
    apart = "SELECT COUNT(*) FROM a JOIN a b USING (k) WHERE a.year = 1 AND b.year = 2"
    ldp.sql(apart, tables, 1, ledger=ledger, public="year")
    ldp.join_size("a.csv", "a.csv", "k", 1, ledger=ledger)
    assert spent(ledger) == {"a.csv": 3, "b.csv": 0}


def test_dataframes_by_name_and_copies_pay_twice(ledger, monkeypatch):
    ledger.allow("Orders", 9)
    monkeypatch.setenv("LDPJOIN_LEDGER", "ledger")
    ldp.sql("SELECT COUNT(*) FROM orders o JOIN b USING (k)", {"orders": TABLE, "b": "b.csv"}, 1)
    accounts = {"left": "orders", "right": "orders"}
    ldp.join_size(TABLE, frame(k=[1]), "k", 2, accounts=accounts)
    ldp.perturb(TABLE, "k", FIXED, out="reports", account="a.csv", user="id", max_rows_per_user=1)
    assert spent(ledger) == {"a.csv": 4, "b.csv": 0.5, "orders": 4.5}
    facts = [(x["noise"], x["charges"][0]["unit"]) for x in ledger.runs()]
    assert facts == [("rows", "each row"), ("rows", "each row"), ("rows", "each id")]


@pytest.mark.slow
def test_the_catalogue_views_and_uris(spark, remote, ledger, tmp_path):
    spark.createDataFrame(TABLE).write.saveAsTable("billed")
    spark.table("billed").createTempView("seen")
    TABLE.to_parquet("p.parquet")
    ledger.allow({"table:default.billed": 9, "seen": 9, "p.parquet": 9, remote(tmp_path): 9})
    for name in ("table:BILLED", "table:spark_catalog.default.billed", "table:seen"):
        sketch(name)
    sketch(spark.read.parquet(str(tmp_path / "p.parquet")), account="seen")
    sketch(remote(tmp_path / "c.csv"))
    assert list(spent(ledger).values()) == [0, 0, 3, 2, 1, 1]
    spark.sql("DROP TABLE billed")


def test_the_two_phases_of_plus_pay_once(ledger):
    first, options = ldp.plan(2, method="plus"), {"ledger": ledger, "row_id": "id"}
    made = [ldp.sketch(f"{x}.csv", "k", first, state=x, **options) for x in "ab"]
    second = ldp.refine(*made)
    for total in (2, 4):
        ldp.sketch("a.csv", "k", second, state="a", **options)
        assert ledger.spent("a.csv") == total


def test_the_commands(cli, ledger, monkeypatch):
    assert cli(*JOIN, "--epsilon=3", "--seed=1").code == 0
    Path("job.toml").write_text('ledger = "ledger"\nepsilon = 6\n[table]\na = "a.csv"\nb = "b.csv"')
    query = ["sql", "SELECT COUNT(*) FROM a JOIN b USING (k)", "--config=job.toml"]
    shown = cli("budget", "ledger", "--allow", "b.csv=10").out
    assert "b.csv     10      3     7  had a run that was not private" in shown
    explained = cli(*query, "--explain", "--json").json["accounts"]
    assert [(x["would_leave"], x["allowed"]) for x in explained] == [(-1, False), (1, True)]
    assert "would be refused" in " ".join(cli(*query, "--explain").out.split())
    assert cli(*query).code == 2
    monkeypatch.setenv("LDPJOIN_LEDGER", "ledger")
    assert cli("budget", "--json").json == ledger.to_dict() and len(ledger.runs()) == 1
    for bad in ("a.csv=nan", "a.csv=-1", "a.csv", "missing.csv=1", "=1"):
        assert cli("budget", "--allow", bad).code == 2
    assert "There is no ledger" in cli(*JOIN[:-1], "--ledger=other", "--epsilon=1").err


@pytest.mark.slow
def test_of_six_runs_at_once_two_fit(ledger):
    command = [sys.executable, "-m", "ldp_udfs", *JOIN, "--epsilon=4"]
    runs = [subprocess.Popen(command, stderr=subprocess.PIPE, text=True) for _ in range(6)]
    refused = ["has ε = 0 left" in run.communicate()[1] for run in runs]
    assert sorted(run.returncode for run in runs) == [0, 0, 2, 2, 2, 2] and sum(refused) == 4
    assert spent(ledger) == {"a.csv": 8, "b.csv": 8}


@pytest.mark.slow
def test_a_killed_run_stays_charged(ledger):
    die = "lambda step, _: 'round 2' in step and os.kill(os.getpid(), 9)"
    call = f"join_size('a.csv', 'b.csv', 'k', 3, method='lookup', ledger='ledger', progress={die})"
    done = subprocess.run([sys.executable, "-c", f"import os, ldp_udfs; ldp_udfs.{call}"])
    assert done.returncode == -signal.SIGKILL and spent(ledger) == {"a.csv": 3, "b.csv": 3}


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:5000],
        lambda data: b"no ledger" * 500,
        lambda data: data.replace(b"a.csv7/2", b"a.csv1/2"),
        lambda data: data[:8192] + bytes(4096) + data[12288:],
    ],
)
def test_a_damaged_ledger_is_refused_and_left(cli, damage):
    sketch("a.csv", 3.5)
    Path("ledger").write_bytes(broken := damage(Path("ledger").read_bytes()))
    for command in ([*JOIN, "--epsilon=1"], ["budget", "ledger", "--allow=a.csv=9"]):
        outcome = cli(*command)
        assert (outcome.code, outcome.out) == (2, "") and "is damaged" in outcome.err
        assert Path("ledger").read_bytes() == broken


def test_a_stored_ledger_opens_and_can_be_charged():
    shutil.copy(Path(__file__).parents[1] / "formats/version_2/ledger.db", "ledger")
    sketch(TABLE, 0.1, account="orders")
    kept = ldp.Ledger("ledger")
    assert [(x["account"], x["total"], x["spent"]) for x in kept.accounts()] == [
        ("orders", 10, 2.2),
        ("s3://bucket/zoë", 0.5, 0),
    ]
    assert [x["private"] for x in kept.runs()] == [True, False, True]


def test_the_central_guarantee_of_a_sketch(cli):
    made = ldp.sketch(frame(k=np.arange(10**6)), "k", FIXED, out="many")
    found = cli("inspect", "many", "--delta=1e-6", "--json").json["central"]
    assert found["epsilon"] == 0.0494 and "only this" in found["assumes"]
    assert "central" not in ldp.inspect(made)
    for protocol, options, reason in (
        (FIXED, {"seed": 1}, "from a seed"),
        (ldp.plan(1, noise="holder"), {}, "holder noise"),
    ):
        found = ldp.inspect(ldp.sketch(TABLE, "k", protocol, **options), delta=1e-6)["central"]
        assert found["epsilon"] is None and reason in found["reason"]
    for what, delta in ((FIXED, 1e-6), (made, 0), (made, 1), (made, float("nan"))):
        with pytest.raises(InputError):
            ldp.inspect(what, delta=delta)


def clones_delta(local, reports, epsilon):
    """The exact δ of the pair of distributions to which the paper reduces any randomiser."""
    chance, own = math.exp(-local), 1 / (1 + math.exp(-local))
    least, most = stats.binom.interval(1 - 1e-14, reports - 1, chance)
    clones = np.arange(least, most + 1)[:, None]
    counts = np.arange(most + 2)
    same, moved = (stats.binom.pmf(counts - x, clones, 0.5) for x in (0, 1))
    excess = own * moved + (1 - own) * same - math.exp(epsilon) * (own * same + (1 - own) * moved)
    return stats.binom.pmf(clones.ravel(), reports - 1, chance) @ excess.clip(0).sum(axis=1)


@pytest.mark.parametrize(
    ("local", "reports"), [(0.1, 500), (1, 3), (1, 2000), (4, 50_000), (8, 10**5)]
)
@pytest.mark.parametrize("delta", [1e-3, 1e-9])
def test_the_central_epsilon_is_that_of_the_exact_bound(local, reports, delta):
    made = ldp.sketch(frame(k=np.zeros(reports, int)), "k", ldp.Protocol(local, 2, 1, 2, 0))
    epsilon = ldp.inspect(made, delta=delta)["central"]["epsilon"]
    assert clones_delta(local, reports, epsilon) <= delta
    assert not epsilon or clones_delta(local, reports, 0.995 * epsilon - 1e-4) > delta


def test_a_cached_part_of_a_dataframe_is_charged_too(ledger, spark):
    one, other = (spark.read.csv(os.path.abspath(x), header=True) for x in ("a.csv", "b.csv"))
    sketch(one.cache().union(other))
    one.unpersist()
    assert spent(ledger) == {"a.csv": 1, "b.csv": 1}


def test_candidates_come_from_no_private_table(ledger):
    options = {"method": "plus", "column": "k"}
    with pytest.raises(InputError, match="candidates come from"):
        ldp.join_size("a.csv", "c.csv", "k", 1, candidates="a.csv", **options)
    with pytest.raises(InputError, match="candidates would be public"):
        ldp.join_size("a.csv", "a.csv", "k", 1, candidates="b.csv", ledger=ledger, **options)
