"""Method `paper`: LDPJoinSketch as it is printed (Algorithms 1 and 2)."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.planner import profile, standard_error
from ldp_udfs.core.protocol import PAPER_K, PAPER_M, Protocol
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.methods.base import Estimates, Method, MethodOptions


def paper_shape(options: MethodOptions) -> tuple[int, int, int]:
    """k, m and g, with the paper's defaults."""
    return (
        PAPER_K if options.k is None else options.k,
        PAPER_M if options.m is None else options.m,
        2,
    )


class Paper(Method):
    name = "paper"

    def protocol(self, epsilon: float, seed: int, options: MethodOptions) -> Protocol:
        shape = paper_shape(options)
        return Protocol(epsilon, *shape, seed, self.name, sample_rate=options.sample_rate)

    def check(self, kinds: Sequence[Kind], options: MethodOptions) -> None:
        bounded = [kind.measure for kind in kinds] == [Measure()] * 2
        super().check(kinds, replace(options, bound=options.bound and not bounded))

    def read(
        self, sketches: Sequence[Sketch], labels: Sequence[str], options: MethodOptions
    ) -> Estimates:
        """On request with Theorem 5's bound on the median's error, and the chance that it holds."""
        found, protocol = super().read(sketches, labels, options), sketches[0].kind.protocol
        if not options.bound:
            return found
        left, right = (side.rows + (protocol.k * side.kind.c**2 - 1) / 2 for side in sketches)
        error, chance = 4 / math.sqrt(protocol.m) * left * right, 1 - math.exp(-protocol.k / 4)
        noise = standard_error(list(map(profile, sketches)), protocol)
        fails = error < normal_margin(min(chance, 1 - 1e-12)) * noise
        details = {"bound": {"error": error, "probability": chance}}
        return replace(found, details=details, bound_fails=fails)
