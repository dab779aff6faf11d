"""Small protocols for both rounds of a lookup."""

from dataclasses import replace

import numpy as np

from ldp_udfs import Protocol
from ldp_udfs.core.measure import Measure, Side
from ldp_udfs.core.published import Published, Scale
from tests import reference

KEYS = [5, 6, 9]
FIRST = Protocol(1, 1, 8, 4, 3, "lookup", sample_rate=0.25)


def second(epsilon=1, tables=1):
    """`KEYS` find the top level, a value between two levels, and the bottom one."""
    entries = np.zeros((tables, 32), "<i2")
    cells = [reference.cell(FIRST.seed, 32, key) for key in KEYS]
    assert len(set(cells)) == 3
    entries[:, cells] = [[900, 250, -300], [1, 900, 0]][:tables]
    spoke = Side(50, 1.0, Measure("avg", (0, 9)) if tables == 2 else Measure(), True)
    scales = (Scale(0.5, 2.0, 3.0),) * tables
    table = Published(FIRST.seed, entries.tobytes(), (-300, 100, 900), scales, spoke, 50)
    return replace(FIRST, epsilon=epsilon, k=2, m=2, seed=4, table=table)


def chances(protocol, key):
    return (reference.round_2_chances if protocol.table else reference.round_1_chances)(
        protocol, key
    )
