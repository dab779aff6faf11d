"""The attack on a device whose ε renews: ask again, and set its clock back."""

from functools import partial

import numpy as np

from ldp_udfs.client import Client
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Kind
from ldp_udfs.evaluation.bounds import Counts, Row, lower_bound

_DAY = 86_400


def _pairs(protocol: Protocol, row: Row, count: int) -> Counts:
    """Each device's report today, beside its report once its clock says that it is yesterday."""
    memory, now, kind = dict[str, str](), [0], Kind(protocol, protocol.epsilon)
    client = Client(
        protocol, max_epsilon=protocol.epsilon, memory=memory, renews="day", clock=lambda: now[0]
    )
    counts = np.zeros((*kind.shape, *kind.shape), np.int64)
    for _ in range(count):
        memory.clear()
        now[0] = 2 * _DAY
        today = client.report(row["key"])
        now[0] = _DAY
        counts[(*today, *client.report(row["key"]))] += 1
    return counts


def attack(protocol: Protocol, count: int, risk: float) -> float:
    return lower_bound(partial(_pairs, protocol), [{"key": 1}, {"key": 2}], count, risk)
