"""Method `auto`: a lookup where the join allows one, and else the folded sketch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ldp_udfs.core.planner import best_shape, lookup_error, standard_error
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.base import Finding, Role, Wishes
from ldp_udfs.methods.folded import Folded
from ldp_udfs.methods.lookup import Lookup, Pilot
from ldp_udfs.methods.public import grouped_role

_LOOKUP = Lookup()
# Up to this ε the planner never prefers the folded sketch, so the pilot need not keep the keys.
ALWAYS_LOOKUP = 10


class Auto(Folded):
    name = "auto"

    def looks_up(self, wishes: Wishes) -> bool:
        return True

    def collect(self, roles: Sequence[Role], protocol: Protocol, wishes: Wishes) -> list[Sketch]:
        if not roles[0].table.selection.keys or grouped_role(roles) is not None:
            return _LOOKUP.collect(roles, protocol, wishes)
        if len(roles) != 2 or wishes.exact:
            return super().collect(roles, protocol, wishes)
        if all(x.epsilon <= ALWAYS_LOOKUP for x in roles) or not all(
            x.table.divisible for x in roles
        ):
            return _LOOKUP.collect(roles, protocol, wishes)
        pilot = Pilot.of(roles, protocol, by_cell=False)
        loads = (role.table.selection.measure.load for role in roles)
        folded = [replace(x, load=load) for x, load in zip(pilot.profiles, loads, strict=True)]
        if lookup_error(pilot.profiles) <= standard_error(folded):
            return _LOOKUP.after_pilot(roles, pilot, protocol, wishes)
        k, g = best_shape(folded)
        return self.after_pilot(roles, pilot.samples, replace(protocol, k=k, g=g))

    def read(self, sketches: Sequence[Sketch], wishes: Wishes, confidence: float) -> Finding:
        if sketches[0].kind.protocol.round:
            return _LOOKUP.read(sketches, wishes, confidence)
        return super().read(sketches, wishes, confidence)

    def details(
        self, sketches: Sequence[Sketch], labels: Sequence[str], wishes: Wishes
    ) -> dict[str, Any]:
        return _LOOKUP.details(sketches, labels, wishes) if sketches[0].kind.protocol.round else {}
