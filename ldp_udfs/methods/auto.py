"""Method `auto`: a small pilot measures the skew, and the rest report under the best shape."""

from collections.abc import Sequence
from dataclasses import replace

from ldp_udfs.core.estimators import second_moment
from ldp_udfs.core.kind import CENSUS_SHARE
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
    """Each role's main sketch. `template` gives all but the shape.

    One role is a self-join, whose pilot also counts the blanks.
    """
    seed, alone = roles[0].randomness.word("pilot"), len(roles) == 1
    slices = [role.slice(PILOT_RATE * (1 + CENSUS_SHARE * alone)) for role in roles]
    pilots = []
    for role, part in zip(roles, slices, strict=True):
        pilot_k, pilot_g = pilot_shape(role.epsilon)
        small = replace(template, k=pilot_k, g=pilot_g, seed=seed)
        pilots.append(role.sample("pilot", small, part, census=alone))
    profiles = [profile(pilot) for pilot in pilots]
    k, g = best_shape(profiles * 2 if alone else profiles, k)
    protocol = replace(template, k=k, g=g)
    return [
        replace(role.sketch("reports", protocol, part.rest, pilot.reports), pilot=pilot)
        for role, part, pilot in zip(roles, slices, pilots, strict=True)
    ]
