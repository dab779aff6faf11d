"""Method `paper`: LDPJoinSketch as it is printed (Algorithms 1 and 2)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.planner import profile, standard_error
from ldp_udfs.core.protocol import PAPER_K, PAPER_M, Protocol
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.methods.base import Method, Wishes


def paper_shape(wishes: Wishes) -> tuple[int, int, int]:
    """k, m and g, with the paper's defaults."""
    return PAPER_K if wishes.k is None else wishes.k, PAPER_M if wishes.m is None else wishes.m, 2


class Paper(Method):
    name = "paper"

    def protocol(self, epsilon: float, seed: int, wishes: Wishes) -> Protocol:
        shape = paper_shape(wishes)
        return Protocol(epsilon, *shape, seed, self.name, sample_rate=wishes.sample_rate)

    def check(self, kinds: Sequence[Kind], wishes: Wishes) -> None:
        bounded = [kind.measure for kind in kinds] == [Measure()] * 2
        super().check(kinds, replace(wishes, bound=wishes.bound and not bounded))

    def details(
        self, sketches: Sequence[Sketch], labels: Sequence[str], wishes: Wishes
    ) -> dict[str, Any]:
        """Theorem 5: a bound on the median's error, and the chance that it holds."""
        if not wishes.bound:
            return {}
        protocol = sketches[0].kind.protocol
        left, right = (side.rows + (protocol.k * side.kind.c**2 - 1) / 2 for side in sketches)
        error = 4 / math.sqrt(protocol.m) * left * right
        return {"bound": {"error": error, "probability": 1 - math.exp(-protocol.k / 4)}}

    def cautions(self, sketches: Sequence[Sketch], wishes: Wishes) -> list[str]:
        if not (bound := self.details(sketches, (), wishes).get("bound")):
            return []
        error = standard_error(list(map(profile, sketches)), sketches[0].kind.protocol)
        if bound["error"] >= normal_margin(min(bound["probability"], 1 - 1e-12)) * error:
            return []
        return [
            "Theorem 5's bound does not hold here: it understates the noise, which matters below "
            "about k·m·c²/4 rows a table. Go by the interval."
        ]
