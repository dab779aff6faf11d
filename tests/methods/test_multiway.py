"""Joins of three tables and more, against DuckDB."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from ldp_udfs import InputError, Protocol
from ldp_udfs.evaluation.datasets import linked_tables
from tests import reference
from tests.checks import assert_sound, duckdb_answer

GRID = Protocol(4, 18, 16, 2, 3, "paper")


def random_query(seed):
    """A random connected graph, with cycles, shared columns, repeated tables and NULLs."""
    generator = np.random.default_rng(seed)
    count = 3 + seed % 3
    chances = [0.6, 0.2, 0.1, 0.05, 0.05]
    tables = {
        f"t{i}": pd.DataFrame(
            generator.choice([1, 2, 3, 4, np.nan], (3000, 3), p=chances), columns=[*"abc"]
        )
        for i in range(count)
    }
    names = [*list(tables)[:-1], f"t{0 if seed % 2 else count - 1}"]
    edges = [(int(generator.integers(i)), i) for i in range(1, count)]
    edges += [tuple(generator.choice(count, 2, replace=False)) for _ in range(seed % 4)]
    terms = [" = ".join(f"r{i}.{generator.choice([*'abc'])}" for i in edge) for edge in edges]
    sources = ", ".join(f"{name} r{i}" for i, name in enumerate(names))
    return f"SELECT COUNT(*) FROM {sources} WHERE {' AND '.join(terms)}", tables


def counted(query, tables):
    """DuckDB's answer, on the tables' distinct rows and their counts, which keeps it quick."""
    aliases = [part.split()[-1] for part in query.split(" FROM ")[1].split(" WHERE ")[0].split(",")]
    weighed = query.replace("COUNT(*)", f"SUM({' * '.join(f'{x}.n::HUGEINT' for x in aliases)})")
    counts = {
        name: x.fillna(-1).value_counts().reset_index(name="n").replace(-1, np.nan)
        for name, x in tables.items()
    }
    return duckdb_answer(weighed, counts)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_random_graphs_show_no_bias(seed):
    query, tables = random_query(seed)
    truth = counted(query, tables)
    assert ldp.sql(query, tables, 6, exact=True).exact == pytest.approx(truth, rel=1e-15)
    protocols = (Protocol(6, 64, 1, 32, run) for run in range(150))
    results = [
        ldp.sql(query, tables, protocol=each, disjoint=True, seed=each.seed) for each in protocols
    ]
    assert_sound(results, truth)
    assert np.std([result.unclipped for result in results]) < truth


@pytest.mark.parametrize(
    ("method", "count", "cycle"),
    [("auto", 3, False), ("paper", 3, False), ("paper", 4, False), ("paper", 3, True)],
)
@pytest.mark.slow
def test_chains_and_cycles(method, count, cycle):
    query, tables = linked_tables(count, 1.5, 10_000, 30, cycle)
    shape = {"m": 16} if method == "paper" else {"k": 256}
    results = [
        ldp.sql(query, tables, 4, method=method, disjoint=True, seed=s, **shape) for s in range(150)
    ]
    assert_sound(results, counted(query, tables))


def test_the_grid_equals_the_paper_s_matrices():
    _, tables = linked_tables(3, 1.5, 2000, 30)
    sketches = [ldp.sketch(t, {x: x for x in t}, GRID, seed=1) for t in tables.values()]
    h, scale = reference.hadamard(16), 18 * 2**32 / ldp.inspect(sketches[0])["keep_threshold"]
    first, middle, last = (scale * (s.counts[..., 0] - s.counts[..., 1]) for s in sketches)
    rows = [first[j] @ h @ (h @ middle[j].reshape(16, 16) @ h) @ (last[j] @ h) for j in range(18)]
    assert ldp.estimate(sketches).unclipped == pytest.approx(np.median(rows))


@pytest.mark.parametrize(("method", "count"), [("auto", 8), ("paper", 30)])
def test_long_chains(method, count):
    query, tables = linked_tables(count, 0, 20_000, 1)
    result = ldp.sql(
        query, tables, 8, method=method, m=2 if method == "paper" else None, disjoint=True, seed=1
    )
    assert result.estimate == pytest.approx(20_000.0**count, rel=0.3)


@pytest.mark.slow
def test_on_spark(spark):
    query, tables = linked_tables(3, 1.5, 20_000, 30)
    spark.createDataFrame(tables.pop("t1").astype("int32")).createOrReplaceTempView("T1")
    truth = counted(*linked_tables(3, 1.5, 20_000, 30))
    for options in ({"protocol": replace(GRID, m=256)}, {"epsilon": 4, "exact": True}):
        result = ldp.sql(query, tables, disjoint=True, seed=1, **options)
        assert (result.engine, result.rows) == ("spark", (20_000,) * 3)
        assert result.estimate == pytest.approx(truth, rel=0.2)
    assert result.exact == truth
    spark.catalog.dropTempView("t1")
    with pytest.raises(InputError, match="catalogue has no table or view t1"):
        ldp.sql(query, tables, 4)


@pytest.mark.parametrize("protocol", [GRID, Protocol(4, 256, 1, 32, 1)])
def test_three_parties(cli, tmp_path, monkeypatch, protocol):
    monkeypatch.chdir(tmp_path)
    query, tables = linked_tables(3, 1.5, 20_000, 30)
    ldp.save(protocol, "p")
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
        keys = [f"--key=by {column}={column}" for column in table]
        assert (
            cli("sketch", f"{name}.csv", *keys, "--protocol=p", "--seed=1", "--out", name).code == 0
        )
    result = cli("estimate", "t2", "t0", "t1", "--json").json
    assert result["estimate"] == pytest.approx(counted(query, tables), rel=0.2)
    assert "'by k1' of t1 has no partner" in cli("estimate", "t0", "t1").err
    unnamed = cli("sketch", "t1.csv", "--key=k0", "--key=k1", "--protocol=p", "--out=x")
    assert "must be named" in unnamed.err


def test_estimate_refuses_what_is_not_one_join():
    def sketches(*names):
        table = pd.DataFrame({"x": range(9)})
        return [ldp.sketch(table, {name: "x"}, replace(GRID, k=2)) for name in names]

    for names, cause in (("aaa", "in 3 sketches"), ("aabb", "not joined to")):
        with pytest.raises(InputError, match=cause):
            ldp.estimate(sketches(*names))
