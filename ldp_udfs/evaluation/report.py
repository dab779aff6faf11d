"""Plots, and one self-contained page that holds them with their numbers."""

import base64
import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from ldp_udfs.evaluation.experiments import Experiment

# Colours that stay apart for colour-blind readers, and a marker each for print.
_STYLES = {
    "auto": ("#0072B2", "o"),
    "folded": ("#000000", "*"),
    "paper": ("#D55E00", "s"),
    "plus": ("#009E73", "^"),
    "k-RR": ("#CC79A7", "v"),
    "FLH": ("#E69F00", "D"),
    "HCMS": ("#56B4E9", "P"),
    "HCMS product": ("#7B5EA7", "X"),
    "Fast-AGMS": ("#555555", "."),
    "COMPASS": ("#555555", "."),
}
_NOT_PRIVATE = ("Fast-AGMS", "COMPASS")
_LABELS = {
    "re": "mean relative error",
    "ae": "mean absolute error",
    "mse": "mean squared error",
    "bits": "bits a report",
    "cells": "counters a table",
    "offline_seconds": "seconds to perturb and sum",
    "online_seconds": "seconds to answer",
    "epsilon": "ε",
    "rate": "r",
    "threshold": "θ",
}
_STYLE = """body{font:16px/1.5 system-ui,sans-serif;max-width:72rem;margin:2rem auto;padding:0 1rem}
img{max-width:100%}table{border-collapse:collapse;font-size:14px}details{overflow-x:auto}
td,th{padding:.15rem .7rem;text-align:right;border-bottom:1px solid #ddd}
.notice{background:#fff3cd;padding:.6rem 1rem}"""


@dataclass(frozen=True)
class _Chart:
    name: str
    title: str
    rows: pd.DataFrame
    measure: str
    across: str | None  # the column on the x axis of a line chart; bars have none


def percent(share: float) -> str:
    value = 100 * share
    return f"{value:.3g}%" if value < 1000 or value >= 1e6 else f"{value:,.0f}%"


def _charts(experiment: Experiment, rows: pd.DataFrame) -> Iterator[_Chart]:
    name, title = experiment.name, experiment.title
    if name == "accuracy":
        yield _Chart(name, f"{title}, at ε = 4", rows, "re", None)
        yield _Chart("absolute", "Absolute error", rows, "ae", None)
        private = rows[~rows["method"].isin(_NOT_PRIVATE)]
        yield _Chart("communication", "Communication", private, "bits", None)
        yield _Chart("offline", "Offline time", private, "offline_seconds", None)
        yield _Chart("online", "Online time", private, "online_seconds", None)
    else:
        across = None if name == "skew" else "cells" if name == "space" else "value"
        yield _Chart(name, title, rows, "mse" if name == "frequency" else "re", across)


def _label(method: str) -> str:
    return f"{method} (not private)" if method in _NOT_PRIVATE else method


def _bars(axes: Any, chart: _Chart) -> None:
    names, methods = list(chart.rows["data"].unique()), chart.rows["method"].unique()
    width = 0.84 / len(methods)
    for index, method in enumerate(methods):
        heights = chart.rows[chart.rows["method"] == method][chart.measure]
        places = np.arange(len(names)) + (index + 0.5) * width - 0.42
        axes.bar(places, heights, width * 0.9, color=_STYLES[method][0], label=_label(method))
    axes.set_xticks(range(len(names)), names, parse_math=False)


def _lines(axes: Any, chart: _Chart, rows: pd.DataFrame) -> None:
    for method, own in rows.groupby("method", sort=False):
        (colour, marker), dashes = _STYLES[method], "--" if method in _NOT_PRIVATE else "-"
        axes.plot(
            own[chart.across],
            own[chart.measure],
            dashes,
            color=colour,
            marker=marker,
            label=_label(method),
        )
    varies = "cells" if chart.across == "cells" else rows["varies"].iloc[0]
    axes.set_xlabel(_LABELS.get(varies, varies))
    if varies in ("m", "threshold", "cells"):
        axes.set_xscale("log")
    if varies == "m":
        axes.set_xticks(ticks := rows["value"].unique(), [f"{tick:g}" for tick in ticks])
        axes.xaxis.set_minor_formatter(NullFormatter())


def _draw(chart: _Chart, path: Path) -> None:
    panels = list(chart.rows.groupby("data", sort=False)) if chart.across else [("", chart.rows)]
    across = min(len(panels), 2)
    down = -(-len(panels) // across)
    figure = Figure(
        figsize=(7.5 if chart.across and across == 1 else 11, 3.8 * down), layout="constrained"
    )
    for index, (name, rows) in enumerate(panels):
        axes = figure.add_subplot(down, across, index + 1)
        _lines(axes, chart, rows) if chart.across else _bars(axes, chart)
        values = rows[chart.measure]
        if values.min() > 0 and values.max() > 50 * values.min():
            axes.set_yscale("log")
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.set_ylim(bottom=0)
        if chart.measure == "re":
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: percent(value)))
        axes.set_title(name, parse_math=False)
        axes.set(ylabel=_LABELS[chart.measure], axisbelow=True)
        axes.grid(axis="y", color="#e5e5e5")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)


def _table(chart: _Chart) -> str:
    varies = chart.rows["varies"].iloc[0]
    rows = chart.rows.rename(columns={"value": (varies := _LABELS.get(varies, varies))})
    table = rows.pivot_table(chart.measure, ["data", varies], "method", sort=False)
    spell = percent if chart.measure == "re" else "{:,.3g}".format
    return str(table.to_html(float_format=spell, border=0, na_rep=""))


def write(
    experiments: Sequence[Experiment], summary: pd.DataFrame, folder: Path, notes: Sequence[str]
) -> Path:
    """A PNG for each chart, and `report.html`. The first note is shown as a notice."""
    first, *others = map(html.escape, notes)
    body = ["<h1>Join size estimation under LDP</h1>", f'<p class="notice">{first}</p>']
    body += (f"<p>{note}</p>" for note in others)
    for experiment in experiments:
        for chart in _charts(experiment, summary[summary["experiment"] == experiment.name]):
            _draw(chart, picture := folder / f"{chart.name}.png")
            data, title = base64.b64encode(picture.read_bytes()).decode(), html.escape(chart.title)
            body.append(f'<h2>{title}</h2><img alt="{title}" src="data:image/png;base64,{data}">')
            body.append(f"<details><summary>The numbers</summary>{_table(chart)}</details>")
    head = f'<meta charset="utf-8"><title>ldpjoin evaluate</title><style>{_STYLE}</style>'
    page = folder / "report.html"
    page.write_text(f'<!doctype html><html lang="en">{head}\n' + "\n".join(body), encoding="utf-8")
    return page
