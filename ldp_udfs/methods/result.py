"""What a run tells its user."""

import json
import math
from dataclasses import dataclass, field, fields
from typing import Any

from ldp_udfs.core.protocol import Protocol


@dataclass(frozen=True)
class Result:
    """An estimate, its interval, and what it spent.

    `estimate`, `low` and `high` are clipped to the values that are possible; `unclipped` is
    not. `mean_of_rows` is the unbiased form, which differs from it under the median. `rows`,
    `tables`, `spent` and `routes` have one entry for each table in the join.
    """

    estimate: float
    low: float
    high: float
    confidence: float
    unclipped: float
    mean_of_rows: float
    method: str
    epsilon: float
    private: bool
    rows: tuple[int, ...]
    protocol: Protocol
    tables: tuple[str, ...]
    spent: tuple[float, ...]
    measure: str
    unit: str
    privacy: tuple[str, ...]
    warnings: tuple[str, ...]
    details: dict[str, Any] = field(default_factory=dict)
    engine: str = "none"
    routes: tuple[str, ...] = ()
    exact: int | float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        values = {name: list(x) if isinstance(x, tuple) else x for name, x in values.items()}
        if self.exact is None:
            del values["exact"]
        elif isinstance(self.exact, float) and not math.isfinite(self.exact):
            # JSON has no such numbers. Python's float() and JavaScript's Number() read this text.
            values["exact"] = json.dumps(self.exact)
        return values | {"protocol": self.protocol.summary()}

    def __str__(self) -> str:
        estimate, low, high = (number(x) for x in (self.estimate, self.low, self.high))
        summary = (
            f"{estimate} ({self.confidence * 100:g}% interval {low} to {high}), "
            f"ε = {self.epsilon:g} for {self.unit}"
        )
        return "\n".join([summary, *(f"Warning: {warning}" for warning in self.warnings)])


def rounded(value: float) -> float:
    """To two digits, for a figure that is only a guide."""
    return float(f"{value:.2g}")


def number(value: float) -> str:
    """A figure for people: whole with separators, or four digits if it is small."""
    return f"{value:,.0f}" if abs(value) >= 1000 or value == 0 else f"{value:.4g}"
