"""The attack on GROUP BY: which group is this row in, and is anyone in this group?"""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ldp_udfs.api.contribution import Contribution
from ldp_udfs.api.joins import join_size
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.evaluation.audit_holder import PERSON, SIDES, binned
from ldp_udfs.evaluation.bounds import ENGINES, Counts, Row, in_runs, lower_bound, reported, stored
from ldp_udfs.methods.lookup.method import Lookup
from ldp_udfs.methods.lookup.publishing import Guess
from ldp_udfs.methods.roles import Role

_GROUPS = 200_000
# Two groups, a value in no group, and a blank. All have one value in the public column.
_ROWS: list[Row] = [
    {"key": key, "g": group, "shown": 1} for key, group in ((2, 0), (2, 1), (1, -1), (np.nan, 0))
]
_SHAPES: dict[str, dict[str, Any]] = {
    "groups": {"by": "g", "groups": {"g": range(2)}},
    "groups, many": {"by": "g", "groups": {"g": range(16)}},
    "groups, part public": {
        "by": ["shown", "g"],
        "groups": {"shown": range(2), "g": range(2)},
        "public": "shown",
    },
}


class _RoundTwo(Contribution):
    """Round 2 alone, so that the attacker chooses the table and sees all the counts."""

    def _report(self, role: Role) -> Sketch:
        return role.report("round 2", [Lookup().answer(role, self.protocol, Guess(role.epsilon))])[
            0
        ]


def _sums(epsilon: float, route: str, side: Row, count: int) -> Counts:
    """Each group is a trial. It has one person, with more rows than may count, or nobody."""
    groups = np.arange(count if side["there"] else 0).repeat(7)
    table: Any = pd.DataFrame({"id": groups, "g": groups, "key": 1})
    options = {"by": "g", "groups": {"g": range(count)}, "public_tables": "right", **PERSON}
    with tempfile.TemporaryDirectory() as folder:
        if route == "direct":
            table = stored(Path(folder), [table[::2], table[1::2]])
        public = pd.DataFrame({"key": [1]})
        found = join_size(
            table, public, "key", epsilon, noise="holder", **ENGINES[route], **options
        )
    return binned(np.array([x["unclipped"] for x in found.groups]) / PERSON["max_rows_per_user"])


def attacks(
    route: str, second: Protocol, reports: Callable[[float, float], int]
) -> dict[str, Callable[..., float]]:
    """From ε and a risk to a lower bound. `second` is round 2's, and `reports` sizes a sample."""

    def on_rows(shape: Mapping[str, Any], epsilon: float, risk: float) -> float:
        sample = partial(
            reported, _RoundTwo, route, protocol=replace(second, epsilon=epsilon), **shape
        )
        return lower_bound(sample, _ROWS, reports(epsilon, risk), risk)

    def on_sums(epsilon: float, risk: float) -> float:
        sample = partial(in_runs, partial(_sums, epsilon, route))
        return lower_bound(sample, SIDES, _GROUPS, risk)

    found = {name: partial(on_rows, shape) for name, shape in _SHAPES.items()}
    return {**found, "holder, groups": on_sums} if route in ENGINES else {}
