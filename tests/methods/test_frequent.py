import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import ldp_udfs as ldp
from ldp_udfs import Protocol
from ldp_udfs.evaluation import datasets
from ldp_udfs.evaluation.datasets import born_in, name_counts
from tests.checks import assert_unbiased, frame

KEYS = datasets.zipf(1.1, 30_000, 500).left
TABLE, TRUTH = frame(key=KEYS), np.bincount(KEYS, minlength=1000)
PAPER = Protocol(4, 18, 1024, 2, 0, "paper")


@pytest.mark.parametrize("protocol", [PAPER, Protocol(4, 256, 1, 64, 0), Protocol(1, 512, 1, 2, 0)])
@pytest.mark.slow
def test_counts_are_unbiased_and_their_standard_errors_are_right(protocol):
    found = {1: [], 20: [], 999: []}
    for seed in range(200):
        sketch = ldp.sketch(TABLE, "key", replace(protocol, seed=seed), seed=seed)
        for item in ldp.frequent(sketch, list(found)).items:
            found[item.key].append((item.count, item.standard_error))
    for key, pairs in found.items():
        counts, errors = np.array(pairs).T
        assert_unbiased(counts, TRUTH[key])
        assert 0.6 < counts.std() / errors.mean() < 1.25


def test_the_top_names_of_2017_are_truly_common():
    people = born_in(2017).to_pandas()
    truth = people["name"].value_counts()
    sketch = ldp.sketch(people, "name", PAPER, seed=2)
    found = ldp.frequent(sketch, name_counts()["name"].unique().to_pylist(), top=10)
    assert len(found.items) == 10
    for item in found.items:
        assert item.key in truth.index[:100]
        assert abs(item.count - truth[item.key]) < 3 * item.standard_error


def test_a_plan_for_frequencies_beats_the_paper_s_shape():
    planned = ldp.plan(4, rows=[30_000], distinct=[500], purpose="frequency")
    protocols = [*(replace(planned.protocol, seed=seed) for seed in range(5)), PAPER]
    sketches = [ldp.sketch(TABLE, "key", p, seed=1) for p in protocols]
    *ours, paper = (ldp.frequent(s, [999]).items[0].standard_error for s in sketches)
    assert max(ours) < paper / 2
    assert np.mean(ours) == pytest.approx(planned.count_error, rel=0.2)


def test_the_command_takes_a_file_or_a_range_and_marks_noise(cli, tmp_path):
    ldp.sketch(TABLE, "key", PAPER, out=tmp_path / "s", seed=1)
    (tmp_path / "keys.txt").write_text("2\n1\n\n1\nabsent\n")
    items = cli("frequent", tmp_path / "s", "--candidates", tmp_path / "keys.txt", "--json").json
    assert [(x["key"], x["significant"]) for x in items["items"]] == [
        ("1", True),
        ("2", True),
        ("absent", False),
    ]
    for threshold in (0.07, 2100):
        above = cli(
            "frequent", tmp_path / "s", "--range", "-5:2", "--threshold", threshold, "--json"
        )
        assert [item["key"] for item in above.json["items"]] == [1, 2]
    assert "may be noise" in cli("frequent", tmp_path / "s", "--range", "1:99999", "--top", 30).out
    for flags in ([], ["--range", "9:1"], ["--range", "a:b"], ["--range", "1:9", "--top", 0]):
        assert cli("frequent", tmp_path / "s", *flags).code == 2


def test_candidates_stream_in_bounded_memory():
    sketch = ldp.sketch(TABLE, "key", PAPER, seed=0)
    tracemalloc.start()
    found = ldp.frequent(sketch, range(6_000_000, -1, -1), top=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [item.key for item in found.items] == [1, 2, 3]
    assert peak < 40 << 20
