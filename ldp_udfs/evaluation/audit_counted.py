"""The attack on a lookup whose rows were counted first, and split between a pilot and the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ldp_udfs.api.contribution import Contribution
from ldp_udfs.core.projection import CellHash, cells_of
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.published import MOST_CELLS
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.evaluation.bounds import ENGINES, Row, lower_bound, reported
from ldp_udfs.methods.lookup.encoders import Probe, probe_kind
from ldp_udfs.methods.lookup.method import Lookup, after_pilot
from ldp_udfs.methods.lookup.publishing import Guess
from ldp_udfs.methods.roles import Role

_ROWS: Sequence[Row] = [{"key": 1}, {"key": 2}, {"key": np.nan}]


class _AfterPilot(Contribution):
    """One table's part in a whole run, under a protocol that the attacker chooses."""

    def _report(self, role: Role) -> Sketch:
        protocol = self.protocol
        cells = replace(protocol, seed=protocol.table.seed) if protocol.table else protocol
        (rest,), _ = after_pilot([role], cells)
        if protocol.table:
            return rest.report("round 2", [Lookup().answer(rest, protocol, Guess(role.epsilon))])[0]
        return Lookup().contribute(rest, "round 1", protocol)[0]


def _probing(second: Protocol) -> Protocol:
    """Most rows go to the probe, which a pilot shares. Keys 1 and 2 differ in both of its rows."""
    assert second.table is not None
    rows = Rows.of([cells_of(np.array([1, 1, 2, 2]), second.table.seed, MOST_CELLS)])
    cells, reads = np.array([0, 2, 0, 2], np.uint32), (CellHash(0, second.table.seed, MOST_CELLS),)
    for seed in range(100_000):
        kind = Kind(protocol := replace(second, seed=seed, sample_rate=0.9), second.epsilon)
        symbols, _ = Probe(probe_kind(kind), kind.measure, reads=reads).encode(rows, cells, Noise())
        if np.all((symbols[:2] ^ symbols[2:]) & 1):
            return protocol
    raise AssertionError("the hash never separates two keys")


def attacks(
    route: str, first: Protocol, second: Protocol, reports: Callable[[float, float], int]
) -> dict[str, Callable[..., float]]:
    """From ε and a risk to a lower bound, for each round. `reports` sizes a sample."""

    def attack(protocol: Protocol, epsilon: float, risk: float) -> float:
        sample = partial(reported, _AfterPilot, route, protocol=replace(protocol, epsilon=epsilon))
        return lower_bound(sample, _ROWS, reports(epsilon, risk), risk)

    if route not in ENGINES:
        return {}
    rounds = {"round 1": first, "round 2": second, "probe": _probing(second)}
    return {f"counted, {name}": partial(attack, each) for name, each in rounds.items()}
