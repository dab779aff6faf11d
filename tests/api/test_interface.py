"""What an editor and a notebook show of the public names, and options that do nothing."""

import doctest
import inspect
import re
import subprocess
import sys

import pandas as pd
import pytest

import ldp_udfs as ldp
from tests.checks import frame

PUBLIC = {name: getattr(ldp, name) for name in ldp.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
TABLE = frame(id=range(200), key=[1, 2] * 100)
PROTOCOL = ldp.Protocol(4, 16, 1, 16, 1)


@pytest.mark.parametrize("name", [*FUNCTIONS, "Client", "Protocol", "Sketch"])
def test_the_example_runs(name, tmp_path, monkeypatch):
    """Each example's range is more than five standard errors wide."""
    monkeypatch.chdir(tmp_path)
    names = {"ldp_udfs": ldp, "pandas": pd}
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    said = []
    failed, tried = doctest.DocTestRunner().run(test, out=said.append)
    assert tried and not failed, "".join(said)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_option_is_named_typed_and_described(name):
    text = inspect.getdoc(PUBLIC[name])
    arguments = text.partition("Args:")[2].partition("Returns:")[0]
    described = re.findall(r"\w+", " ".join(re.findall(r"^    (\w[\w, ]*):", arguments, re.M)))
    parameters = inspect.signature(PUBLIC[name]).parameters
    assert sorted(described) == sorted(parameters) and "Returns:" in text
    for parameter in parameters.values():
        assert parameter.kind != parameter.VAR_KEYWORD
        assert parameter.annotation is not parameter.empty


@pytest.mark.parametrize(
    ("call", "option"),
    [
        *(
            (lambda **x: ldp.sketch(TABLE, "key", PROTOCOL, **x), option)
            for option in ({"row_id": "id"}, {"overwrite": True}, {"scratch": "folder"})
        ),
        (lambda **x: ldp.join_size(TABLE, TABLE, "key", 4, **x), {"read": ldp.ReadOptions("csv")}),
    ],
)
def test_an_option_that_does_nothing_draws_a_warning(call, option, caplog):
    call()
    assert "no effect" not in caplog.text
    call(**option)
    assert re.search(rf"\({next(iter(option))}=\) ha(s|ve) no effect", caplog.text)


def test_a_notebook_shows_a_result_with_names_as_text():
    query = "SELECT COUNT(*) FROM `<b>` JOIN c USING (key)"
    page = ldp.sql(query, {"<b>": TABLE, "c": frame(key=[1])}, 4)._repr_html_()
    assert "95% interval" in page and "&lt;b&gt; and c" in page and "<b>" not in page


def test_reading_sketches_loads_no_engine(tmp_path):
    ldp.sketch(TABLE, "key", PROTOCOL, out=tmp_path / "a")
    code = "import sys, ldp_udfs; ldp_udfs.estimate(sys.argv[1], sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, tmp_path / "a"], text=True)
    assert {"numpy"} == {"numpy", "pandas", "pyarrow", "pyspark"} & set(loaded.split())


def test_a_file_uri_may_name_this_host(tmp_path):
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    uri, first = f"file://localhost{tmp_path}", ldp.plan(4, method="plus")
    made = ldp.sketch(f"{uri}/t.csv", "key", first, out=f"{uri}/a", state=f"{uri}/state")
    assert ldp.load(tmp_path / "a") == ldp.load(f"{uri}/a") == made
    assert (tmp_path / "state").exists()
