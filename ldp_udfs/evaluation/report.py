"""Plots, and one self-contained page that holds them with their numbers."""

import base64
import html
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ldp_udfs.evaluation import summary
from ldp_udfs.evaluation.contenders import CONTENDERS, TRUST
from ldp_udfs.evaluation.experiments import Experiment

_DASHES = {"local": "-", "public": "-.", "holder": "--", "none": ":"}
_HATCHES = {"local": "", "public": "..", "holder": "//", "none": "xx"}
_NAMED_IN_PLACE = 4  # lines, up to which each is named at its end
_LABELS = {
    "re": "mean relative error",
    "ae": "mean absolute error",
    "mse": "mean squared error",
    "bits": "bits per report, if packed",
    "cells": "counters per table",
    "offline_seconds": "seconds to perturb and sum",
    "online_seconds": "seconds to answer",
    "epsilon": "ε (smaller is more private)",
    "rate": "r",
    "threshold": "θ",
}
_STYLE = """body{font:16px/1.5 system-ui,sans-serif;max-width:72rem;margin:2rem auto;padding:0 1rem}
img{max-width:100%}table{border-collapse:collapse;font-size:14px}details{overflow-x:auto}
td,th{padding:.15rem .7rem;text-align:right;border-bottom:1px solid #ddd;white-space:nowrap}
.notice{background:#fff3cd;padding:.6rem 1rem}"""


@dataclass(frozen=True)
class _Chart:
    name: str
    title: str
    rows: pd.DataFrame
    measure: str
    across: str | None  # the column on the x axis of a line chart; bars have none

    def ends(self, rows: pd.DataFrame) -> tuple[Any, Any]:
        """Of each 95% interval."""
        means, margins = rows[self.measure], rows.get(f"{self.measure}_margin", 0)
        return means - margins, means + margins


def _charts(experiment: Experiment, rows: pd.DataFrame) -> Iterator[_Chart]:
    name, title = experiment.name, experiment.title
    across: str | None = "cells" if name == "space" else "value"
    if experiment.by_data or len(experiment.values) == 1:
        across = None
    yield _Chart(name, title, rows, "mse" if name == "frequency" else "re", across)
    if name == "accuracy":
        yield _Chart("absolute", "Absolute error", rows, "ae", None)
        if len(local := rows[rows["bits"].notna()]):
            yield _Chart("communication", "Communication", local, "bits", None)
            yield _Chart("offline", "Offline time", local, "offline_seconds", None)
            yield _Chart("online", "Online time", local, "online_seconds", None)


def _label(method: str, between: str = " ") -> str:
    each = CONTENDERS[method]
    name = f"{method}, {each.known_as}" if each.known_as else method
    marked = each.trust != "local" or between != " "
    return f"{name}{between}({TRUST[each.trust]})" if marked else name


def _bars(axes: Any, chart: _Chart, rows: pd.DataFrame) -> None:
    names, methods = list(rows["data"].unique()), rows.groupby("method", sort=False)
    width = 0.84 / len(methods)
    for index, (method, own) in enumerate(methods):
        places, each = np.arange(len(names)) + (index + 0.5) * width - 0.42, CONTENDERS[method]
        look = {"color": each.colour, "hatch": _HATCHES[each.trust], "edgecolor": "white"}
        axes.bar(places, own[chart.measure], width, label=_label(method), **look)
        axes.vlines(places, *chart.ends(own), color="#444444", linewidth=1)
    axes.set_xticks(range(len(names)), names, parse_math=False)


def _lines(axes: Any, chart: _Chart, rows: pd.DataFrame, named: bool) -> None:
    for method, own in rows.groupby("method", sort=False):
        each, x, y = CONTENDERS[method], own[chart.across], own[chart.measure]
        look = {"color": each.colour, "marker": each.marker, "linestyle": _DASHES[each.trust]}
        axes.plot(x, y, label=_label(method), **look)
        axes.fill_between(x, *chart.ends(own), color=each.colour, alpha=0.15, linewidth=0)
        if named:
            place = {"xytext": (10, 0), "textcoords": "offset points", "va": "center"}
            axes.annotate(
                _label(method, "\n"), (x.iloc[-1], y.iloc[-1]), color=each.colour, **place
            )
    varies = "cells" if chart.across == "cells" else rows["varies"].iloc[0]
    axes.set_xlabel(_LABELS.get(varies, varies))
    if varies in ("m", "threshold", "cells"):
        axes.set_xscale("log")
    if varies == "m":
        axes.set_xticks(ticks := rows["value"].unique(), [f"{tick:g}" for tick in ticks])
        axes.xaxis.set_minor_formatter(NullFormatter())


def _ends_apart(chart: _Chart) -> bool:
    """Whether the lines of a single panel are few, and end with room for a name at each."""
    values = chart.rows[chart.measure]
    ends = values.groupby(chart.rows["method"]).last().sort_values()
    if len(ends) > _NAMED_IN_PLACE or not 0 < 50 * values.min() < values.max():
        return False
    return bool((np.diff(np.log(ends)) > np.log(values.max() / values.min()) / 8).all())


def _tidy(axes: Any, ylabel: str) -> None:
    axes.set(ylabel=ylabel, axisbelow=True)
    axes.grid(axis="y", color="#e5e5e5")
    axes.spines[["top", "right"]].set_visible(False)


def _drawn(chart: _Chart) -> Figure:
    panels = list(chart.rows.groupby("data" if chart.across else "value", sort=False))
    across = min(len(panels), 2 if chart.across else 1)
    down, alone = -(-len(panels) // across), bool(chart.across) and len(panels) == 1
    figure = Figure(figsize=(8 if alone else 12, 4 * down), layout="constrained")
    named = alone and _ends_apart(chart)
    for index, (name, rows) in enumerate(panels):
        axes = figure.add_subplot(down, across, index + 1)
        _lines(axes, chart, rows, named) if chart.across else _bars(axes, chart, rows)
        values = rows[chart.measure]
        if 0 < 50 * values.min() < values.max():
            lows = chart.ends(rows)[0]
            axes.set_yscale("log")
            axes.set_ylim(bottom=min([values.min(), *lows[lows > values.min() / 3]]) / 1.5)
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.set_ylim(bottom=0)
        if chart.measure == "re":
            axes.yaxis.set_major_formatter(lambda value, _: summary.spelled(value))
        title = name if chart.across else f"ε = {name:g}"
        if alone and chart.measure == "re":
            title = f"{name}: the error in a join's size"
        axes.set_title(title, parse_math=False)
        _tidy(axes, _LABELS[chart.measure])
    if not named:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _section(name: str, title: str, figure: Figure, table: pd.DataFrame, folder: Path) -> str:
    figure.savefig(picture := folder / f"{name}.png", dpi=110)
    data, title = base64.b64encode(picture.read_bytes()).decode(), html.escape(title)
    return (
        f'<h2>{title}</h2><img alt="{title}" src="data:image/png;base64,{data}">\n'
        f"<details><summary>The numbers</summary>{table.to_html(border=0, index=False)}</details>"
    )


def _write(folder: Path, notes: Sequence[str], sections: Iterable[str]) -> None:
    """The first note is shown as a notice."""
    first, *others = map(html.escape, notes)
    body = ["<h1>Private join size estimation</h1>", f'<p class="notice">{first}</p>']
    body += [*(f"<p>{note}</p>" for note in others), *sections]
    head = f'<meta charset="utf-8"><title>ldpjoin evaluate</title><style>{_STYLE}</style>'
    page = f'<!doctype html><html lang="en">{head}\n' + "\n".join(body)
    (folder / "report.html").write_text(page, encoding="utf-8")


def of_experiments(
    experiments: Sequence[Experiment], figures: pd.DataFrame, folder: Path, notes: Sequence[str]
) -> None:
    """A PNG for each chart, and `report.html`."""
    sections = [
        _section(x.name, x.title, _drawn(x), summary.table(x.rows, x.measure), folder)
        for each in experiments
        for x in _charts(each, figures[figures["experiment"] == each.name])
    ]
    if wins := "".join(f"<li>{html.escape(each)}</li>" for each in summary.wins(figures)):
        sections.append(f"<h2>Where a competitor wins</h2><ul>{wins}</ul>")
    _write(folder, notes, sections)


def of_queries(
    runs: pd.DataFrame, figures: pd.DataFrame, folder: Path, notes: Sequence[str]
) -> None:
    axes = (figure := Figure(figsize=(11, 4), layout="constrained")).subplots()
    most, epsilons = min(1.001 + 1.1 * (runs["q"].max() - 1), 100), sorted(runs["epsilon"].unique())
    factors = np.geomspace(1, most, 400)
    for (method, epsilon), own in runs.groupby(["method", "epsilon"], sort=False):
        each, rank = CONTENDERS[method], (epsilons.index(epsilon) + 1) / len(epsilons)
        shares = np.searchsorted(np.sort(own["q"]), factors, "right") / len(own)
        label = f"ε = {epsilon:g}: {_label(method)}"
        axes.plot(
            factors, shares, _DASHES[each.trust], c=each.colour, alpha=0.3 + 0.7 * rank, label=label
        )
    axes.set(xlabel="q-error: the factor by which an estimate is off", ylim=(0, 1.03))
    if most > 5:
        axes.set_xscale("log")
        axes.set_xticks(ticks := [x for x in (1, 2, 5, 10, 100) if x <= most], map(str, ticks))
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    _tidy(axes, "estimates within that factor")
    figure.legend(loc="outside right upper", frameon=False)
    table = summary.query_table(figures)
    _write(folder, notes, [_section("queries", "Error over the queries", figure, table, folder)])
