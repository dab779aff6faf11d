"""Every command and example in the manual and in `--help` runs, and prints what the page shows.

Benchmarks run here on small data.
"""

import re
from pathlib import Path

import pytest

from tests.manual.pages import PAGES, ROOT, examples
from tests.manual.reader import Reader, command_names

ON_SPARK = ["README.md", "guide-analyst.md"]
SLOW_ON_SPARK = ["guide-spark.md"]
# tests/internals/test_manual.py follows these, since their commands measure for minutes or hours.
MEASURING = ["measurements.md", "guide-research.md"]


@pytest.fixture
def reader(cli, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return Reader(cli, capsys, monkeypatch)


def test_the_pages_work_one_after_another_in_one_folder(reader):
    rest = [page.name for page in PAGES if page.name not in ON_SPARK + SLOW_ON_SPARK + MEASURING]
    assert sum(len(examples(page)) for page in PAGES if page.name in rest) > 15
    reader.follow(*rest)
    forecast = re.search(r"±([\d,]+) with", (ROOT / "docs/guide-partners.md").read_text())[1]
    got = reader.cli("estimate", "postcodes/airline", "postcodes/hotel", "--json").json
    # The width comes from 1,106 hash rows, and so is steady to about 3%.
    assert (got["high"] - got["low"]) / 2 == pytest.approx(int(forecast.replace(",", "")), rel=0.2)


@pytest.mark.parametrize(
    "page", [*ON_SPARK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW_ON_SPARK)]
)
def test_a_page_that_uses_spark(page, reader, spark):
    for folder in ("conf", "jobs"):
        Path(folder).symlink_to(ROOT / folder)
    reader.follow(page)


@pytest.mark.slow
def test_the_examples_in_help(reader):
    """The audit takes minutes, so tests/internals/test_manual.py runs its example cut down."""
    for name in command_names():
        if name != "audit":
            reader.follow_help(name)
