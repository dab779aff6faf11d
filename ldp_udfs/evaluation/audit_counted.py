"""The attack on a lookup whose rows were counted first, and split between a pilot and the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ldp_udfs.api.contribution import Contribution
from ldp_udfs.core.mechanism import Block
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Noise, Slice
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.evaluation.bounds import ENGINES, Row, lower_bound, reported
from ldp_udfs.methods.base import Role
from ldp_udfs.methods.lookup import Lookup, Pilot
from ldp_udfs.methods.lookup_rounds import Guess, Probe, probe_kind

_ROWS: Sequence[Row] = [{"key": 1}, {"key": 2}, {"key": np.nan}]


class _AfterPilot(Contribution):
    """One table's part in a whole run, under a protocol that the attacker chooses."""

    def _report(self, role: Role, part: Slice | None = None, others: int = 0) -> Sketch:
        protocol = self.protocol
        cells = replace(protocol, seed=protocol.table.seed) if protocol.table else protocol
        ((pilot, rest),) = Pilot.of([role], cells).samples
        return Lookup().report(role, protocol, Guess(role.epsilon), rest, pilot)


def _probing(second: Protocol) -> Protocol:
    """Most rows go to the probe, which a pilot shares. Keys 1 and 2 differ in both of its rows."""
    assert second.table is not None
    block, cells = Block((np.array([1, 1, 2, 2]),)), np.array([0, 2, 0, 2], np.uint32)
    for seed in range(100_000):
        kind = Kind(protocol := replace(second, seed=seed, sample_rate=0.9), second.epsilon)
        symbols, _ = Probe(probe_kind(kind), kind.measure, second.table.seed).encode(
            block, cells, Noise()
        )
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
