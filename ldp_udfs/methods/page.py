"""A result as HTML. All text passes through `_tag`, which escapes it."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from ldp_udfs.core.errors import escaped_controls
from ldp_udfs.methods import display
from ldp_udfs.methods.formatting import label_words, listing, number, span

if TYPE_CHECKING:
    from ldp_udfs.methods.result import Result

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 64em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em } h2 { font-size: 1.15em; margin: 1.8em 0 .4em }
pre { background: #f3f5f7; padding: .8em 1em; white-space: pre-wrap }
table { border-collapse: collapse; margin: .6em 0 }
th, td { padding: .2em 1em .2em 0; text-align: left; vertical-align: top }
th { overflow-wrap: normal }
.figures { width: 100% } .figures th, .figures td { border-bottom: 1px solid #dde2e7 }
.figures .number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
.bar { width: 36%; vertical-align: middle; padding-right: 0 }
svg { display: block; width: 100%; height: 1.1em; overflow: visible }
rect { fill: #56b4e9 } line { stroke: #1c2430; stroke-width: 2 } .swamped rect { fill: #ccc }
.swamped, .note { color: #5b6673 }
.warning { border-left: 4px solid #d55e00; padding-left: .8em }
</style>
"""
_READING = (
    "Noise was added on purpose, so each figure is an estimate. Its {interval} holds the true "
    "value in that share of such reports, within any limits that the notes below name."
)
_SWAMPED = "A grey row marked * is swamped by noise, and says little."


def _tag(name: str, text: str, attributes: str = "") -> str:
    start = f"{name} {attributes}".strip()
    return f"<{start}>{html.escape(escaped_controls(text))}</{name}>"


def _labelled(lines: Iterable[tuple[str, str]], style: str = "") -> str:
    return "".join(f"<tr>{_tag('th', x, style)}{_tag('td', y, style)}</tr>\n" for x, y in lines)


def for_notebook(result: Result) -> str:
    lines = [*display.facts(result), *(("Warning", warning) for warning in result.warnings)]
    groups = "".join(
        f"<tr>{''.join(_tag('td' if index else 'th', text) for text in row)}</tr>"
        for index, row in enumerate(display.group_table(result, display.SHOWN))
    )
    tables = filter(
        None, [_labelled(lines, 'style="text-align: left; vertical-align: top"'), groups]
    )
    # The class keeps a notebook from reading a name's dollar signs as mathematics.
    return "".join(f'<table class="tex2jax_ignore mathjax_ignore">{x}</table>' for x in tables)


def _bars(figures: Sequence[Sequence[float | None]]) -> list[str]:
    """From zero to each estimate, with a line for its interval. An open interval has no bar."""
    drawn = [[x for x in each if x is not None and math.isfinite(x)] for each in figures]
    ends = [0.0, *(x for each in drawn if len(each) == 3 for x in each)]
    least, width = min(ends), (max(ends) - min(ends)) or 1.0

    def bar(figure: Sequence[float]) -> str:
        zero, centre, low, high = (100 * (x - least) / width for x in (0.0, *figure))
        return (
            f'<svg aria-hidden="true"><rect x="{min(zero, centre):.2f}%" height="100%" '
            f'width="{abs(centre - zero):.2f}%"/><line x1="{low:.2f}%" x2="{high:.2f}%" '
            'y1="50%" y2="50%"/></svg>'
        )

    return [bar(each) if len(each) == 3 else "" for each in drawn]


def _figure(name: str, labels: Sequence[str], rows: Sequence[dict[str, Any]], interval: str) -> str:
    """A table of one figure, with a row for each group."""
    exact = ["exact"] if rows and f"{name}_exact" in rows[0] else []
    heads = [_tag("th", label_words(label)) for label in labels]
    heads += [_tag("th", x, 'class="number"') for x in (label_words(name), interval, *exact)]
    lines = [f"<tr>{''.join(heads)}<th></th></tr>"]
    figures = [(row[name], row[f"{name}_low"], row[f"{name}_high"]) for row in rows]
    for row, (centre, low, high), bar in zip(rows, figures, _bars(figures), strict=True):
        mark, kind = ("* ", ' class="swamped"') if row.get(f"{name}_swamped") else ("", "")
        numbers = [
            mark + number(centre),
            span(low, high),
            *(number(row[f"{name}_{x}"]) for x in exact),
        ]
        cells = [_tag("td", label_words(row[label])) for label in labels]
        cells += [_tag("td", x, 'class="number"') for x in numbers]
        lines.append(f'<tr{kind}>{"".join(cells)}<td class="bar">{bar}</td></tr>')
    return '<table class="figures">\n' + "\n".join(lines) + "\n</table>"


def _figures(result: Result) -> list[str]:
    labels, names, rows = display.table_parts(result)
    interval, answers = f"{result.confidence * 100:g}% interval", list(display.answers(result))
    if reach := display.reach_of(result):
        labels, names = ["figure"], ["estimate"]
        rows = [
            {"figure": name, **x, "estimate_low": x["low"], "estimate_high": x["high"]}
            for name, x in reach.items()
        ]
        shown = [*reach, *([interval] if display.title_of(result) in reach else [])]
        answers = [x for x in answers if x[0] not in shown]
    elif not names:
        names = [name := result.figures[0] if result.figures else display.title_of(result)]
        rows = [{name: result.estimate, f"{name}_low": result.low, f"{name}_high": result.high}]
    parts = [_figure(name, labels, rows, interval) for name in names]
    parts += [f"<table>\n{_labelled(answers)}</table>"] if answers else []
    notes = [_READING.format(interval=interval)]
    if any(row.get(f"{name}_swamped") for row in rows for name in names):
        notes.append(_SWAMPED)
    return [*parts, _tag("p", " ".join(notes), 'class="note"')]


def whole(result: Result) -> str:
    """It has no script, and loads nothing."""
    title, guarantee = result.purpose or "Report", result.guarantee
    query = result.query or f"From the sketches of {listing(result.tables)}"
    meaning = [("What ε means", guarantee.meaning)] if result.private else []
    parts = [
        _HEAD,
        _tag("title", title),
        _tag("h1", title),
        *(_tag("p", warning, 'class="warning"') for warning in result.warnings),
        _tag("h2", "Query"),
        _tag("pre", "\n".join(query.expandtabs(4).strip().splitlines())),
    ]
    answer = [_tag("h2", "Answer"), *_figures(result)]
    lines = _labelled([*guarantee.lines(), *meaning])
    privacy = [_tag("h2", "Privacy"), f"<table>\n{lines}</table>"]
    # Nobody would find the statement below a long table.
    parts += privacy + answer if len(result.groups) > display.SHOWN else answer + privacy
    return "\n".join([*parts, "</html>\n"])
