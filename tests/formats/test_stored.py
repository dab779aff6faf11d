"""Files that format version 1 wrote. They are never regenerated, and must always open whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ldp_udfs as ldp

FOLDER = Path(__file__).with_name("version_1")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["files"])
def test_every_field_opens(name):
    found, expected = ldp.inspect(FOLDER / name), EXPECTED["files"][name]
    assert {field: found[field] for field in expected} == expected


@pytest.mark.parametrize("name", EXPECTED["counts"])
def test_every_count_opens(name):
    path = FOLDER / name
    sketch = ldp.aggregate(path, FOLDER / "auto.json") if "reports" in name else ldp.load(path)
    assert sketch.counts.ravel().tolist() == EXPECTED["counts"][name]


@pytest.mark.parametrize("names", EXPECTED["estimates"])
def test_the_estimates_are_the_same(names):
    result = ldp.estimate([FOLDER / name for name in names.split()])
    assert result.unclipped == pytest.approx(EXPECTED["estimates"][names])


def test_today_s_hashes_find_the_stored_keys():
    """The table held 1,500 rows of "Zoë" and 500 of 7."""
    for name in ("auto.sketch", "paper.sketch", "phase-2.sketch"):
        items = ldp.frequent(FOLDER / name, ["Zoë", 7]).items
        assert [item.key for item in items] == ["Zoë", 7]
        np.testing.assert_allclose([item.count for item in items], [1500, 500], atol=350)


def test_a_stored_state_file_still_cuts_the_same_slice(tmp_path):
    shutil.copy(FOLDER / "table.state", tmp_path)
    options = {"state": tmp_path / "table.state", "row_id": "id"}
    second = ldp.sketch(FOLDER / "table.csv.gz", "name", FOLDER / "phase-2.json", **options)
    assert second.reports == ldp.load(FOLDER / "phase-2.sketch").reports
