"""A result's groups as bars with their intervals, and frequent keys by period."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ldp_udfs.core.errors import InputError, log
from ldp_udfs.evaluation.extras import require
from ldp_udfs.methods.display import title_of
from ldp_udfs.methods.formatting import label_words, number
from ldp_udfs.methods.frequent import FrequentItems, key_words
from ldp_udfs.methods.result import Result
from ldp_udfs.storage.paths import split_query

_FORMATS = ("png", "svg", "pdf")
_MOST_BARS, _MOST_LINES, _MOST_LETTERS = 50, 10, 40


def format_of(path: str) -> str:
    """It refuses what could not be drawn, so ask before any ε is spent."""
    if (found := os.path.splitext(split_query(path)[0])[1][1:].lower()) not in _FORMATS:
        raise InputError(f"--plot takes a file that ends in .png, .svg or .pdf, not {path}.")
    require("Plots")
    return found


@contextmanager
def _axes(height: float, format: str, data: io.BytesIO) -> Iterator[Any]:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    # A dollar sign in a label is not mathematics, and SVG leaves the fonts to its viewer.
    style: Any = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none"}
    with rc_context(style), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        yield (figure := Figure((8, height), layout="constrained")).subplots()
        figure.savefig(data, format=format, dpi=120)
    if format != "svg" and any("Glyph" in str(each.message) for each in caught):
        log.warning("The plot's font lacks some letters, which show as boxes. Draw it as .svg.")


def _short(label: str) -> str:
    return label if len(label) <= _MOST_LETTERS else f"{label[: _MOST_LETTERS - 1]}…"


def _trend(found: FrequentItems, format: str) -> bytes:
    """A line for each of the commonest keys, or a point where there is one sketch."""
    periods, items = found.periods or ("all",), found.items[:_MOST_LINES]
    with _axes(4.5, format, data := io.BytesIO()) as axes:
        lines = []
        for item in items:
            counts, errors = np.transpose(item.by_period or [(item.count, item.standard_error)])
            lines.append(axes.errorbar(range(len(periods)), counts, 1.96 * errors, marker="o"))
        labels = [_short(key_words(item)) for item in items]
        axes.figure.legend(lines, labels, loc="outside right upper", frameon=False)
        ticks = range(0, len(periods), -(-len(periods) // 14))
        axes.set_xticks(
            ticks, [_short(label_words(periods[x])) for x in ticks], rotation=30, ha="right"
        )
        terms = f"ε = {found.epsilon:g} for {found.unit}" if found.private else "not private"
        axes.set(
            title=f"The {len(items)} commonest keys, with 95% intervals\n{terms}", ylabel="count"
        )
    return data.getvalue()


def _bars(result: Result, format: str) -> bytes:
    """Of many groups it shows the largest, and says so."""
    whole = {name: getattr(result, name) for name in ("estimate", "low", "high")}
    groups = list(result.groups) if result.by else [whole | {"swamped": False}]
    # A NULL gets its label and no bar.
    groups = [x | {"estimate": x["estimate"] or 0} for x in groups]
    title = (
        f"{title_of(result)}, with {result.confidence * 100:g}% intervals, ε = {result.epsilon:g}"
    )
    title += " (not private)" if not result.private else ""
    if len(groups) > _MOST_BARS:
        title += f"\nThe {_MOST_BARS} largest of {len(groups):,} groups. Noise helped choose them."
        groups = sorted(groups, key=lambda group: -abs(group["estimate"]))[:_MOST_BARS]
    labels = [", ".join(label_words(x[name]) for name in result.by) or "all" for x in groups]
    with _axes(1.6 + 0.3 * len(groups), format, data := io.BytesIO()) as axes:
        for swamped, colour, label in ((False, "#56B4E9", ""), (True, "#CCC", "swamped by noise")):
            if rows := [i for i, group in enumerate(groups) if group["swamped"] == swamped]:
                axes.barh(rows, [groups[i]["estimate"] for i in rows], color=colour, label=label)
        rows = list(range(len(groups)))
        ends = ([group[end] for group in groups] for end in ("low", "high"))
        axes.hlines(rows, next(ends), next(ends), color="black")
        axes.set_yticks(rows, list(map(_short, labels)))
        axes.set(
            ylim=(max(len(groups), 1) - 0.4, -0.6), ylabel=", ".join(map(label_words, result.by))
        )
        axes.set_title(title)
        axes.xaxis.set_major_formatter(lambda value, _: number(value))
        axes.locator_params("x", nbins=5)
        if any(group["swamped"] for group in groups):
            axes.figure.legend(loc="outside lower right", frameon=False)
    return data.getvalue()


def drawn(result: Result | FrequentItems, format: str) -> bytes:
    return _bars(result, format) if isinstance(result, Result) else _trend(result, format)
