"""The forecasts that choose a method and a shape, and the floor under an interval."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import ldp_udfs as ldp
from ldp_udfs.core.estimators import multiply
from ldp_udfs.core.planner import Profile, lookup_shape
from ldp_udfs.core.spectrum import spectrum
from ldp_udfs.methods import auto
from tests.checks import assert_sound, duckdb_answer, frame
from tests.methods.test_lookup import TABLES


@pytest.mark.parametrize("epsilon", [0.1, 1, 4, auto.ALWAYS_LOOKUP])
def test_where_auto_always_looks_up_the_folded_sketch_is_never_forecast_to_be_better(epsilon):
    for rows, share, skew in product((1e3, 1e6, 1e9), (1, 0.01), (0, 1e-5, 1e-3, 0.2)):
        tables = [Profile(x, max(x, skew * x * x), epsilon) for x in (rows, share * rows)]
        assert auto.lookup_error(tables) <= auto.standard_error(tables)


@pytest.mark.slow
def test_auto_is_sound_where_it_forecasts_that_the_folded_sketch_is_better(monkeypatch):
    monkeypatch.setattr(auto, "lookup_error", lambda tables: np.inf)
    monkeypatch.setattr(auto, "ALWAYS_LOOKUP", 0)
    results = [
        ldp.join_size(*TABLES.values(), "key", 4, disjoint=True, seed=seed) for seed in range(100)
    ]
    assert not any(result.details for result in results)
    assert_sound(
        results, duckdb_answer("SELECT COUNT(*) FROM spoke JOIN hub USING (key)", TABLES), 0.02
    )


def test_a_hub_that_only_may_be_unique_does_not_get_a_narrow_table():
    spoke, hub = Profile(4e6, 5e10, 1, doubt=2e10), Profile(3.5e6, 3.5e6, 1)
    assert np.prod(lookup_shape(spoke, hub)) < 2**13
    assert np.prod(lookup_shape(spoke, replace(hub, doubt=7e9))) >= 2**15


def test_a_dimension_table_is_not_taken_for_few_rows():
    protocol = ldp.Protocol(8, 16, 1, 2048, 0)
    sides = [np.arange(200_000) % 1000, np.arange(1000)]
    made = [ldp.sketch(frame(key=x), "key", protocol, seed=seed) for seed, x in enumerate(sides)]
    rows = multiply([spectrum(sketch) for sketch in made], 1)
    plain = replace(rows, floor=replace(rows.floor, above=0))
    assert rows.summary(protocol, 0.95) == plain.summary(protocol, 0.95)
