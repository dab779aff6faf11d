"""How a file of queries is split, and the figures that sum up their runs."""

import numpy as np
import pandas as pd
import pytest

from ldp_udfs.evaluation import summary
from ldp_udfs.evaluation.workload import read_queries

ONE = "SELECT COUNT(*) FROM a JOIN b USING (k) WHERE t <> 'x;||3'"
TWO = "SELECT COUNT(*) FROM a WHERE k IN (\nSELECT k FROM b)"
FLAT = TWO.replace("\n", "")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"-- a; b\n{ONE};\n\n{TWO};\n/* end */", [(2, ONE, None), (4, TWO, None)]),
        (f"{ONE}\n{TWO}", [(1, ONE, None), (2, TWO, None)]),
        (f"12||{ONE};\n0||{FLAT};\n", [(1, ONE, 12), (2, FLAT, 0)]),
        (f"12||{ONE}\n0||{FLAT}\n", [(1, ONE, 12), (2, FLAT, 0)]),
        (f"{ONE};||0\n{FLAT};||1\n", [(1, ONE, None), (2, FLAT, None)]),
        (f"{ONE} UNION ALL\n{FLAT}", [(1, f"{ONE} UNION ALL\n{FLAT}", None)]),
        (f"exact\tquery\n12\t{ONE}\n\n\t{FLAT}\n", [(2, ONE, 12), (4, FLAT, None)]),
        (f'"Query",note,Exact\n"{ONE}",x,12.0\n', [(2, ONE, 12)]),
        (
            f'A "title\n\nexact\tquery\n1.2E+3\t{ONE}\n1,200\t{FLAT}',
            [(4, ONE, 1200), (5, FLAT, 1200)],
        ),
        (f"query\n{ONE} AND k IN (1, 2)\n", [(2, f"{ONE} AND k IN (1, 2)", None)]),
    ],
)
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-8", "\r")]
)
def test_each_form_of_file_gives_its_queries(tmp_path, text, expected, encoding, end):
    (tmp_path / "q").write_bytes(text.replace("\n", end).encode(encoding))
    assert [(x.line, x.text, x.stated) for x in read_queries(tmp_path / "q")] == expected


def test_the_figures_of_known_estimates():
    runs = pd.DataFrame({"run": [0, 0, 0, 1, 1, 1], "estimate": [50, 0, 30, 100, 3, 10]})
    runs = runs.assign(method="auto", epsilon=1, exact=[100, 0, 10] * 2, low=0, high=50)
    runs = runs.assign(q=summary.q_errors)
    assert runs["q"].tolist() == [2, 1, 3, 1, 3, 1]
    (row,) = summary.of_queries(runs).itertuples()
    assert (row.median_q, row.queries, row.runs) == (1.5, 3, 2)
    assert (row.within_2, row.coverage) == pytest.approx((2 / 3, 2 / 3))
    assert row.median_q_margin == pytest.approx(12.706 / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("covered", "text"),
    [(4, "90% (at least 62%)"), (5, "100%"), (1, "60 ± 28%")],
)
def test_no_share_passes_100_percent(covered, text):
    high = [100] * (5 + covered) + [0] * (5 - covered)
    runs = pd.DataFrame({"run": [*range(5)] * 2, "high": high})
    runs = runs.assign(method="auto", epsilon=1, exact=10, estimate=10, low=0, q=1)
    assert summary.query_table(summary.of_queries(runs))["coverage"].tolist() == [text]


def test_the_lower_end_of_a_share_is_rounded_down():
    runs = pd.DataFrame({"run": np.arange(1500) % 5, "high": [0] + [100] * 1499})
    runs = runs.assign(method="auto", epsilon=1, exact=10, estimate=10, low=0, q=1)
    shown = summary.query_table(summary.of_queries(runs))
    assert shown["coverage"].tolist() == ["99.9% (at least 99%)"]
