"""A result's groups as bars with their intervals."""

import io
import os
import warnings

from ldp_udfs.core.errors import InputError
from ldp_udfs.evaluation.extras import require
from ldp_udfs.methods.result import Result, label_words, number, title_of
from ldp_udfs.storage.paths import split_query

_FORMATS = ("png", "svg", "pdf")
_MOST_BARS, _MOST_LETTERS = 50, 40


def format_of(path: str) -> str:
    """It refuses what could not be drawn, so ask before any ε is spent."""
    if (found := os.path.splitext(split_query(path)[0])[1][1:].lower()) not in _FORMATS:
        raise InputError(f"--plot takes a file that ends in .png, .svg or .pdf, not {path}.")
    require("Plots")
    return found


def drawn(result: Result, format: str) -> bytes:
    """Of many groups it shows the largest, and says so."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    whole = {name: getattr(result, name) for name in ("estimate", "low", "high")}
    groups = list(result.groups) or [whole | {"swamped": False}]
    title = (
        f"{title_of(result)}, with {result.confidence * 100:g}% intervals, ε = {result.epsilon:g}"
    )
    title += " (not private)" if not result.private else ""
    if len(groups) > _MOST_BARS:
        title += f"\nThe {_MOST_BARS} largest of {len(groups):,} groups. Noise helped choose them."
        groups = sorted(groups, key=lambda group: -abs(group["estimate"]))[:_MOST_BARS]
    labels = [", ".join(label_words(x[name]) for name in result.by) or "all" for x in groups]
    labels = [x if len(x) <= _MOST_LETTERS else f"{x[: _MOST_LETTERS - 1]}…" for x in labels]
    # A dollar sign in a label is not mathematics, and a letter that the font lacks is no fault.
    with rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        axes = (figure := Figure((8, 1.6 + 0.3 * len(groups)), layout="constrained")).subplots()
        for swamped, colour, label in ((False, "#56B4E9", ""), (True, "#CCC", "swamped by noise")):
            if rows := [i for i, group in enumerate(groups) if group["swamped"] == swamped]:
                axes.barh(rows, [groups[i]["estimate"] for i in rows], color=colour, label=label)
        rows = list(range(len(groups)))
        ends = ([group[end] for group in groups] for end in ("low", "high"))
        axes.hlines(rows, next(ends), next(ends), color="black")
        axes.set_yticks(rows, labels)
        axes.set(ylim=(len(groups) - 0.4, -0.6), ylabel=", ".join(map(label_words, result.by)))
        axes.set_title(title)
        axes.xaxis.set_major_formatter(lambda value, _: number(value))
        axes.locator_params("x", nbins=5)
        if any(group["swamped"] for group in groups):
            figure.legend(loc="outside lower right", frameon=False)
        figure.savefig(data := io.BytesIO(), format=format, dpi=120)
    return data.getvalue()
