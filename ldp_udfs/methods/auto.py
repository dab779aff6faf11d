"""Method `auto`: a small pilot measures the skew, and the rest report under the best shape."""

from collections.abc import Sequence
from dataclasses import replace

from ldp_udfs.core.estimators import second_moment
from ldp_udfs.core.planner import PILOT_RATE, Profile, best_shape, pilot_shape
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.table import Role


def profile(sketch: Sketch) -> Profile:
    """What a sketch tells the planner of its table, if all rows were to report."""
    kind = sketch.kind
    return Profile(
        sketch.rows, second_moment(sketch), kind.epsilon, len(kind.keys), kind.measure.load
    )


def collect(roles: Sequence[Role], template: Protocol, k: int | None = None) -> list[Sketch]:
    """Each role's main sketch. `template` gives all but the shape; one role is a self-join."""
    slices = [role.slice(PILOT_RATE) for role in roles]
    seed = roles[0].randomness.word("pilot")
    pilots, profiles = [], []
    for role, part in zip(roles, slices, strict=True):
        pilot_k, pilot_g = pilot_shape(role.epsilon)
        pilot = role.sample("pilot", replace(template, k=pilot_k, g=pilot_g, seed=seed), part)
        pilots.append(pilot.reports)
        profiles.append(profile(pilot))
    k, g = best_shape(profiles * 2 if len(roles) == 1 else profiles, k)
    protocol = replace(template, k=k, g=g)
    return [
        role.sketch("reports", protocol, part.rest, others)
        for role, part, others in zip(roles, slices, pilots, strict=True)
    ]
