"""What happens at limits that real data would take too long to reach."""

import os

import numpy as np
import pytest

import ldp_udfs as ldp
from ldp_udfs.core import cells, estimators
from ldp_udfs.core.errors import check_memory
from ldp_udfs.engines.local import grouping
from tests.checks import frame


@pytest.mark.parametrize("method", ["folded", "lookup"])
def test_running_out_of_memory_is_named(monkeypatch, method):
    for module, name in ((estimators, "multiply"), (cells, "transformed")):
        monkeypatch.setattr(module, name, lambda *_: np.empty(2**60, np.uint8))
    left, right = frame(key=[1] * 200, v=1.0), frame(key=[1] * 200)
    with pytest.raises(ldp.JobError, match="out of memory"):
        ldp.join_size(left, right, "key", 4, method=method)


def test_a_size_that_fits_in_memory_is_not_refused(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**16, "SC_PAGE_SIZE": 4096}.get)
    check_memory(2**27 + 1)


@pytest.mark.parametrize("options", [{"distinct": True}, {"user": "who", "max_rows_per_user": 3}])
@pytest.mark.slow
def test_rows_that_are_grouped_on_disk_count_the_same(options, monkeypatch):
    clear = ldp.Protocol(20, 1, 1, 1, 11, noise="holder")  # It nearly always adds no noise at all.
    rows = frame(k=np.arange(600_000) % 250_000, who=np.arange(600_000) % 250_000)
    expected = ldp.sketch(rows, "k", clear, seed=1, **options).counts
    monkeypatch.setattr(grouping, "_HELD_WORDS", 1000)
    found = ldp.sketch(rows, "k", clear, seed=1, **options).counts
    assert np.array_equal(found, expected)
    assert found.sum() == pytest.approx(250_000 if "distinct" in options else 600_000, rel=0.002)
