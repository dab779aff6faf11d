"""Numbers, labels and tables as text."""

import json
import math
from collections.abc import Sequence

from ldp_udfs.keys.scalar import spelled

# What follows an item's name in a row of a result's table, and the figure that stands there.
ENDINGS = {"": "estimate", **{f"_{x}": x for x in ("low", "high", "swamped", "exact")}}
_WIDEST = 60  # a longer cell pushes its own row aside, and pads no other


def for_json(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        # JSON has no such numbers. Python's float() and JavaScript's Number() read this text.
        return json.dumps(value)
    if value is None or isinstance(value, str | int | float):
        return value
    text = spelled(value)
    return text.hex() if isinstance(text, bytes) else text


def label_words(value: object) -> str:
    """A group's value for people. Quotes tell odd text from NULL, and keep it off the terminal."""
    if value is None:
        return "NULL"
    text = str(for_json(value))
    plain = text.isprintable() and text == text.strip() and text not in ("", "NULL")
    return text if plain else repr(text)


def aligned(rows: Sequence[Sequence[str]], texts: int) -> list[str]:
    """The first `texts` columns and the last to the left, and the rest to the right."""
    columns = zip(*rows, strict=True)
    widths = [max((len(x) for x in each if len(x) <= _WIDEST), default=0) for each in columns]
    pads = [str.rjust if texts <= i < len(widths) - 1 else str.ljust for i in range(len(widths))]
    return [
        "  ".join(pad(x, width) for x, pad, width in zip(row, pads, widths, strict=True)).rstrip()
        for row in rows
    ]


def rounded(value: float) -> float:
    """To two digits, for a figure that is only a guide."""
    return float(f"{value:.2g}")


def number(value: float | None) -> str:
    """A figure for people: whole with separators, or four digits if it is small."""
    if value is None:
        return "NULL"
    return f"{value:,.0f}" if abs(value) >= 1000 or value == 0 else f"{value:.4g}"


def in_full(value: float) -> str:
    """For an amount that may be typed in again."""
    return repr(value).removesuffix(".0")


def span(low: float, high: float) -> str:
    return f"{number(low)} to {number(high)}"


def error_of(estimate: float, exact: float) -> str:
    return f"{estimate / exact - 1:+.2%}" if exact and math.isfinite(exact) else ""


def listing(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
