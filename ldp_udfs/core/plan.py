"""A protocol with its forecast. It may stand wherever a protocol does."""

from dataclasses import dataclass
from typing import Any

from ldp_udfs.core.protocol import Protocol


@dataclass(frozen=True)
class Plan:
    """A protocol, and what to expect if the answer is about `assumed_size`.

    `margin` is half the interval's width, and `relative_error` is that as a share of the answer.
    `epsilon_needed` and `rows_needed` each reach `wanted_error` alone; None means that none does.
    A plan for frequencies has `count_error`, the standard error of a rare key's count.
    """

    protocol: Protocol
    confidence: float
    assumed_size: float | None = None
    margin: float | None = None
    relative_error: float | None = None
    wanted_error: float | None = None
    epsilon_needed: float | None = None
    rows_needed: tuple[int, ...] | None = None
    count_error: float | None = None
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"protocol": self.protocol.summary()}
