"""The notebooks, cell by cell, with stand-ins for what Databricks supplies."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from ldp_udfs import InputError

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


class Widgets:
    def __init__(self, chosen):
        self._chosen, self.values = chosen, {}

    def text(self, name, default, label):
        assert isinstance(default, str)
        self.values[name] = self._chosen.get(name, default)

    def multiselect(self, name, default, choices, label):
        assert default in choices
        self.text(name, default, label)

    def get(self, name):
        return self.values[name]


@pytest.fixture
def notebook(spark, tmp_path, monkeypatch):
    """Runs a notebook with these widget values, and returns its variables."""
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    def refuse(*arguments, **options):
        raise AssertionError("Serverless compute cannot pin rows.")

    for method in ("persist", "cache", "checkpoint", "localCheckpoint"):
        monkeypatch.setattr(type(spark.range(0)), method, refuse)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def run(name, **chosen):
        tables, plots, widgets = [], [], Widgets(chosen)

        def show():
            plots.append(tmp_path / f"{name}-{len(plots)}.png")
            pyplot.savefig(plots[-1])
            pyplot.close()

        monkeypatch.setattr(pyplot, "show", show)
        names = {"spark": spark, "display": tables.append}
        names["dbutils"] = SimpleNamespace(widgets=widgets)
        cells = (NOTEBOOKS / f"{name}.py").read_text("utf-8").split("# COMMAND ----------")
        for number, cell in enumerate(cells, 1):
            exec(compile(cell, f"{name}, cell {number}", "exec"), names)
        assert tables and plots and set(chosen) <= set(widgets.values)
        return SimpleNamespace(**names)

    return run


def test_notebooks_are_databricks_source_and_use_no_rdd():
    paths = sorted(NOTEBOOKS.glob("*.py"))
    assert [path.stem for path in paths] == [
        "customer_overlap",
        "daily_reports",
        "multi_way_join",
        "quick_start",
        "two_organisations",
    ]
    for path in paths:
        text = path.read_text("utf-8")
        assert text.startswith("# Databricks notebook source\n")
        assert not re.search(r"sparkContext|\.rdd|_jvm|\bsc\.|SparkSession", text)


# The tolerances below are over seven standard errors.
def test_quick_start(notebook):
    ran = notebook("quick_start")
    (result,) = ran.results
    assert (result.engine, result.private, result.spent) == ("spark", True, (4, 4))
    assert result.estimate == pytest.approx(ran.exact, rel=0.1)


@pytest.mark.slow
def test_two_organisations(notebook, tmp_path):
    folder = str(tmp_path / "shared")
    ran = notebook("two_organisations", folder=folder)
    # Key x has the share 1/√x − 1/√(x + 1).
    matching = sum((x**-0.5 - (x + 1) ** -0.5) ** 2 for x in range(1, 10_000))
    assert ran.result.estimate == pytest.approx(300_000 * 200_000 * matching, rel=0.1)
    with pytest.raises(InputError, match="exists"):
        notebook("two_organisations", folder=folder)


@pytest.mark.slow
def test_customer_overlap(notebook):
    result = notebook("customer_overlap").result
    assert (result.noise, result.estimate) == ("holder", pytest.approx(50_000, rel=0.2))


@pytest.mark.slow
def test_multi_way_join(notebook):
    result = notebook("multi_way_join").result
    assert result.spent == (4, 4, 4)
    assert result.estimate == pytest.approx(result.exact, rel=0.25)


@pytest.mark.slow
def test_a_users_own_tables_are_never_joined_exactly(notebook, spark):
    views = {"own_left": 300, "own_right": 200}
    for name, rows in views.items():
        spark.range(rows).selectExpr("id AS row", "id % 3 AS sku").createTempView(name)
    try:
        widgets = {"key": "sku", "row_id": "row", "methods": "paper"}
        assert notebook("quick_start", left="own_left", right="own_right", **widgets).exact is None
        query = "SELECT COUNT(*) FROM own_left JOIN own_right USING (sku)"
        result = notebook("multi_way_join", query=query, row_id="row").result
        assert result.private and result.rows == (300, 200)
    finally:
        for name in views:
            spark.catalog.dropTempView(name)


@pytest.mark.slow
def test_daily_reports(notebook):
    found = notebook("daily_reports").found
    assert [item.key for item in found.items] == ["weather", "eclipse"]
    assert [x for x, _ in found.items[1].by_period] == pytest.approx([0, 750, 1500], abs=500)
