"""The attack on a query of three measures, which together may spend no more than ε."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ldp_udfs.api.engines import Engines
from ldp_udfs.api.joins import sql
from ldp_udfs.api.public import BoundTables
from ldp_udfs.api.run import run
from ldp_udfs.api.whole import WholeJoin
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.evaluation.audit_holder import PERSON, SIDES
from ldp_udfs.evaluation.bounds import ENGINES, Counts, Row, in_runs, lower_bound
from ldp_udfs.query.options import Options
from ldp_udfs.query.sql import queried

_PERSONS, _ROWS = 200_000, 7
_BY_HOLDER = "SELECT g, COUNT(*) a, SUM(v) b, COUNT(DISTINCT basket) c FROM t GROUP BY g"
_BY_ROWS = "SELECT count_if(v > 0), count_if(v > 1), count_if(v > 2) FROM t"


def _by_holder(epsilon: float, route: str, side: Row, count: int) -> Counts:
    """Each group has one person or none, who has more rows than may count in any measure."""
    persons = np.repeat(np.arange(count), _ROWS)
    table = pd.DataFrame({"id": persons, "g": persons, "v": 5, "basket": np.arange(len(persons))})
    options: dict[str, Any] = {"groups": {"g": range(count)}, **PERSON, **ENGINES[route]}
    tables = {"t": table if side["there"] else table[:0]}
    found = sql(_BY_HOLDER, tables, epsilon, noise="holder", bounds=(0, 1), **options).to_columns()
    # How many of the three are as high as the person would make them.
    highs = np.array([found[name] for name in "abc"]) >= PERSON["max_rows_per_user"] - 1e-6
    return np.bincount(highs.sum(axis=0), minlength=4)


class _Reports(Exception):
    """Ends a run with the counts of all its reports."""


class _UpToReports(WholeJoin):
    def conclude(
        self, sketches: Sequence[Sequence[Sketch]], bound: BoundTables, engines: Engines
    ) -> Any:
        raise _Reports(np.concatenate([sketch.counts.ravel() for sketch in sketches[0]]))


def _by_rows(epsilon: float, route: str, sent: list[float], row: Row, count: int) -> Counts:
    query = partial(queried, _BY_ROWS, {"t": pd.DataFrame(row, index=range(count))})
    try:
        run(query, _UpToReports, Options(epsilon, **ENGINES[route]))
    except _Reports as reports:
        sent.append(reports.args[0].sum() / count)
        return np.asarray(reports.args[0])
    raise AssertionError("no row reported")


def attacks(route: str, reports: Callable[[float, float], int]) -> dict[str, Callable[..., float]]:
    """From ε and a risk to a lower bound."""

    def on_rows(epsilon: float, risk: float) -> float:
        """A row spends what one report does, for each that it sends."""
        sent: list[float] = []
        sample = partial(_by_rows, epsilon, route, sent)
        return lower_bound(sample, [{"v": 0}, {"v": 3}], reports(epsilon, risk), risk) * max(sent)

    def on_holder(epsilon: float, risk: float) -> float:
        sample = partial(in_runs, partial(_by_holder, epsilon, route))
        return lower_bound(sample, SIDES, _PERSONS, risk)

    found = {"three measures": on_rows, "holder, three measures": on_holder}
    return {**found} if route in ("local", "spark") else {}
