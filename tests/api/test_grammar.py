"""Random reports mean what they mean in DuckDB, and their intervals hold that."""

import numpy as np
import pytest

import ldp_udfs as ldp
from tests import queries

TABLES = {"holder": queries.tables(1500), "rows": queries.tables(8000)}
LIMITS = "up to 4 tests|include each key|too small to choose"


def covered(seeds, noise, engine):
    """Whether each figure's interval holds the truth, which `exact` must equal."""
    found, refused = [], 0
    for seed in seeds:
        text, groups, labels = queries.Grammar(seed, noise == "holder").query()
        options = {"noise": noise, "groups": groups, "user": "person" if seed % 2 else None}
        options |= {"public_tables": ["items", "offers"], "engine": engine, "seed": seed}
        try:
            result = ldp.sql(text, TABLES[noise], 8, exact=True, **options)
        except ldp.InputError as error:
            assert any(limit in str(error) for limit in LIMITS.split("|")), text
            refused += 1
            continue
        rows = {tuple(row[name] for name in labels): row for row in result.table}
        for group, answers in queries.truth(text, TABLES[noise], labels).items():
            row = rows.pop(group)
            for name, answer in zip(result.figures, answers, strict=True):
                assert row[f"{name}_exact"] == pytest.approx(answer, abs=2e-3), text
                found += (
                    [] if answer is None else [row[f"{name}_low"] <= answer <= row[f"{name}_high"]]
                )
        assert not any(row[f"{x}_exact"] for row in rows.values() for x in result.figures), text
    assert refused <= len(seeds) / 5
    return found


@pytest.mark.parametrize("noise", ["holder", "rows"])
def test_in_process(noise):
    assert np.mean(covered(range(8), noise, "local")) >= 0.92


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["holder", "rows"])
def test_many_in_process(noise):
    assert np.mean(covered(range(135, 160), noise, "local")) >= 0.92


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["holder", "rows"])
def test_on_spark(spark, noise):
    assert np.mean(covered(range(20, 23), noise, "spark")) >= 0.9
