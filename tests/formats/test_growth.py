"""What lets a format, or the code, grow without breaking stored files."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ldp_udfs as ldp
from tests.checks import frame

HERE = Path(__file__).parent
KIND = ldp.aggregate([(0, 0, 0)], ldp.Protocol(4, 2, 1, 2, 1)).kind


def signed(counts, stream="a"):
    return ldp.Sketch(KIND, np.array(counts), 9, frozenset(stream), stated_reports=7)


@pytest.mark.parametrize("least", [-1, -128, -129, -(2**15) - 1, -(2**40)])
@pytest.mark.parametrize("most", [0, 127, 128, 2**31])
def test_signed_counts_keep_their_values(least, most, tmp_path):
    sketch = signed([least, most, 0, 1])
    ldp.save(sketch, tmp_path / "a")
    assert ldp.load(tmp_path / "a") == sketch


def test_stated_reports_add_up():
    total = ldp.merge(signed([-5, 0, 0, 1]), signed([2, 0, 0, 1], "b"))
    assert (total.reports, total.counts.ravel().tolist()) == (14, [-3, 0, 0, 2])
    with pytest.raises(ldp.InputError, match="must state"):
        replace(total, stated_reports=None)


def test_a_stored_signed_sketch_opens():
    path = HERE / "version_2" / "signed.sketch"
    assert ldp.load(path) == signed([-300, 5, 0, 2]) and ldp.inspect(path)["version"] == 2


def test_a_file_is_written_in_the_oldest_version_that_holds_it(tmp_path):
    for name in ("auto.json", "phase-2.json", "person-average.sketch"):
        ldp.save(ldp.load(HERE / "version_1" / name), tmp_path / name)
        assert ldp.inspect(tmp_path / name) == ldp.inspect(HERE / "version_1" / name)
        assert ldp.inspect(tmp_path / name)["version"] == 1


def test_stored_lookups_open_and_give_the_same_answers(tmp_path):
    folder = HERE / "version_2"
    expected = json.loads((folder / "expected.json").read_text())
    for name, fields in expected["files"].items():
        found = ldp.inspect(folder / name)
        assert {field: found[field] for field in fields} == fields
    for names, value in expected["estimates"].items():
        assert ldp.estimate([folder / x for x in names.split()]).unclipped == pytest.approx(value)
    items = ldp.frequent(folder / "spoke.sketch", ["Zoë", 7]).items
    np.testing.assert_allclose([item.count for item in items], [1500, 500], atol=200)

    shutil.copytree(folder / "memory", tmp_path, dirs_exist_ok=True)
    device = {"max_epsilon": 4, "memory": tmp_path}
    assert ldp.Client(folder / "round-2.json", **device).report(7).hex() == expected["report"]
    with pytest.raises(ldp.InputError, match="has spent ε = 4"):
        ldp.Client(folder / "round-1.json", **device).report(7)


def test_stored_sources_and_key_columns_are_still_known(tmp_path):
    """The reports and the sketch were made from one file, of 150 rows of "Zoë" and 50 of 7."""
    folder = HERE / "version_3"
    summed = ldp.aggregate(folder / "reports", folder / "protocol.json")
    expected = json.loads((folder / "expected.json").read_text())
    assert summed.counts.ravel().tolist() == expected["counts"]
    assert ldp.estimate(summed, folder / "table.sketch").unclipped == pytest.approx(
        expected["estimate"]
    )
    with pytest.raises(ldp.InputError, match="same unchanged files"):
        ldp.merge(summed, folder / "table.sketch")
    ledger = ldp.Ledger(shutil.copy(folder / "ledger.db", tmp_path))
    runs = [run | {"query": None, "purpose": None} for run in expected["ledger"]["runs"]]
    assert ledger.to_dict() == expected["ledger"] | {"runs": runs}


def test_a_ledger_of_version_1_keeps_its_runs_and_then_records_queries(tmp_path):
    path = shutil.copy(HERE / "version_2" / "ledger.db", tmp_path)
    before, stored = ldp.Ledger(path).runs(), Path(path).read_bytes()
    assert stored == (HERE / "version_2" / "ledger.db").read_bytes()
    query = "SELECT COUNT(*) FROM orders"
    ldp.sql(query, {"orders": frame(k=[1])}, 0.1, ledger=path, purpose="Zoë's report")
    # That run is also stored as an example of version 2.
    for each in (path, shutil.copy(HERE / "version_3" / "ledger-2.db", tmp_path)):
        *old, new = ldp.Ledger(each).runs()
        assert old == before and ldp.Ledger(each).spent("orders") == 2.2
        assert new["query"].startswith(query) and new["purpose"] == "Zoë's report"


def test_a_stored_cap_still_widens_the_interval():
    """1,000 persons with three rows of 2.5 each, and a hub that holds three fifths of the keys."""
    folder = HERE / "version_3"
    expected = json.loads((folder / "capped.json").read_text())
    spoke = ldp.load(folder / "capped.sketch")
    assert spoke.digest == expected["digest"]
    assert ldp.refine(spoke) == ldp.load(folder / "capped-round-2.json")
    found = ldp.estimate(folder / "capped-hub.sketch")
    assert [found.low, found.unclipped, found.high] == pytest.approx(expected["ends"])
    assert found.details["caps"][0].items() >= expected["caps"][0].items()


def test_stored_rules_and_widths_still_hold():
    """Three lists of 300 addresses, each 100 further on, and a table as in version 1."""
    folder = HERE / "version_3"
    lists = [folder / f"list-{index}.sketch" for index in range(3)]
    assert ldp.estimate(lists).details["union"]["estimate"] == pytest.approx(499.416397)
    ours = frame(email=[f"ZOË{x}+a@gmail.com" for x in range(250, 900)])
    new = ldp.sketch(ours, "email", folder / "reach.json", distinct=True, seed=1)
    assert ldp.estimate(new, lists[2]).estimate == pytest.approx(250, abs=10)
    items = ldp.frequent(folder / "unicode.sketch", ["zoe\u0308", 7]).items
    np.testing.assert_allclose([item.count for item in items], [1500, 500], atol=350)
