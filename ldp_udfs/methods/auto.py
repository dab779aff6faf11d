"""Method `auto`: a lookup where the join allows one, and else the folded sketch."""

from collections.abc import Sequence
from dataclasses import replace

from ldp_udfs.core.planner import best_shape, lookup_error, standard_error
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.base import MethodOptions
from ldp_udfs.methods.folded import Folded
from ldp_udfs.methods.lookup.method import Lookup, after_pilot
from ldp_udfs.methods.roles import Role, hub_among

_LOOKUP = Lookup()
# Up to this ε the planner never prefers the folded sketch, so the pilot need not keep the keys.
ALWAYS_LOOKUP = 10


class Auto(Folded):
    name = "auto"
    looks_up = True

    def collect(
        self, roles: Sequence[Role], protocol: Protocol, options: MethodOptions
    ) -> list[list[Sketch]]:
        if not roles[0].selection.keys or hub_among(roles) is not None:
            return _LOOKUP.collect(roles, protocol, options)
        if len(roles) != 2 or options.public:
            return super().collect(roles, protocol, options)
        if all(x.epsilon <= ALWAYS_LOOKUP for x in roles) or not all(
            x.table.divisible for x in roles
        ):
            return _LOOKUP.collect(roles, protocol, options)
        rest, profiles = after_pilot(roles, protocol, by_cell=False)
        loads = (role.selection.measure.load for role in roles)
        folded = [replace(x, load=load) for x, load in zip(profiles, loads, strict=True)]
        if lookup_error(profiles) <= standard_error(folded):
            return _LOOKUP.planned_rounds(rest, profiles, protocol, options)
        k, g = best_shape(folded)
        return [self.contribute(role, "reports", replace(protocol, k=k, g=g)) for role in rest]
