"""Small protocols for both rounds of a lookup."""

import base64

import numpy as np

from ldp_udfs import Protocol
from tests import reference, stored

KEYS = [5, 6, 9]
FIRST = Protocol(1, 1, 8, 4, 3, "lookup", sample_rate=0.25)


def second(epsilon=1, tables=1, entries=None, levels=(-300, 100, 900), unit=None):
    """By default `KEYS` find the top level, a value between two levels, and the bottom one."""
    if entries is None:
        entries = np.zeros((tables, 32))
        cells = [reference.cell(FIRST.seed, 32, key) for key in KEYS]
        assert len(set(cells)) == 3
        entries[:, cells] = [[900, 250, -300], [1, 900, 0]][:tables]
    spoke = {
        "source": "0" * 64,
        "rows": 50,
        "reports": 50,
        "epsilon": 1.0,
        "private": True,
        "measure": "avg" if tables == 2 else "count",
        "bounds": [0.0, 9.0] if tables == 2 else None,
        "unit": unit,
        "max_rows_per_user": 1,
    }
    table = {
        "key": "key",
        "seed": f"{FIRST.seed:016x}",
        "cells": 32,
        "entries": base64.b64encode(np.array(entries, "<i2").tobytes()).decode(),
        "levels": list(levels),
        "scales": [{"step": 0.5, "error": 2.0, "jump": 3.0}] * tables,
        "spoke": spoke,
    }
    return stored.round_2(FIRST, table, epsilon, k=2, m=2, seed=4)


def chances(protocol, key):
    if protocol.table is None:
        return reference.round_1_chances(protocol, key)
    return reference.round_2_chances(protocol, stored.protocol_fields(protocol)["table"], key)
