"""The attack on a holder's histogram of loads: is this person in the table?"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ldp_udfs.api.contribution import Contribution
from ldp_udfs.api.protocols import plan
from ldp_udfs.api.public import BoundTables
from ldp_udfs.api.run import run
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.loads import bins_of
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.evaluation.audit_holder import SIDES, binned
from ldp_udfs.evaluation.bounds import Counts, Row, lower_bound
from ldp_udfs.methods.caps import holder_histograms
from ldp_udfs.methods.roles import Role
from ldp_udfs.query.calls import one_table
from ldp_udfs.query.options import Options

_TRIALS, _ROWS = 40_000, 4
_LOADS: Floats = np.exp2(np.arange(-200.0, 200.0))


class _Released(Exception):
    """Ends a run with its noisy bins, of which a sketch shows only a summary."""


class _Histogram(Contribution):
    """The histogram gets the whole of ε here, so that a fault stands out."""

    def collect(self, roles: Sequence[Role], bound: BoundTables) -> list[list[Sketch]]:
        raise _Released(holder_histograms(roles[0], roles, self.protocol, lambda _: 10)[0][0])


def _noisy_bins(epsilon: float, loads: Floats) -> Floats:
    persons = np.repeat(np.arange(len(loads)), _ROWS)
    table = pd.DataFrame({"id": persons, "key": 1, "v": loads[persons] / _ROWS})
    protocol = plan(epsilon, noise="holder").protocol
    options = Options(protocol=protocol, engine="local", user="id", sum="v")
    try:
        run(partial(one_table, table, "key"), _Histogram, options)
    except _Released as released:
        return np.asarray(released.args[0])
    raise AssertionError("no histogram was released")


def _bins(epsilon: float, side: Row, count: int) -> Counts:
    """Each person has a bin to themselves, so each bin is a trial."""
    loads, own = _LOADS if side["there"] else _LOADS[:0], bins_of(_LOADS, _LOADS < 0)
    runs = [_noisy_bins(epsilon, loads) for _ in range(count // len(own))]
    return binned(np.concatenate([each[own] for each in runs]))


def attacks(route: str) -> dict[str, Callable[..., float]]:
    """From ε and a risk to a lower bound. It needs many runs, so it is made in process alone."""

    def attack(epsilon: float, risk: float) -> float:
        return lower_bound(partial(_bins, epsilon), SIDES, _TRIALS, risk)

    return {"holder, loads": attack} if route == "local" else {}
