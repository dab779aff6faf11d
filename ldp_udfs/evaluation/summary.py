"""From runs to figures, each with the margin within which more runs would put it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ldp_udfs.core.intervals import student_margin
from ldp_udfs.evaluation.contenders import CONTENDERS, HOLDER_LOOKUP, HOLDER_SKETCHES, TRUST

POINT = ["experiment", "data", "varies", "value", "method"]
LEGEND = "± is the 95% interval of a mean, and ~ marks one with too few runs to have any."
# Each competitor meets the first of these that ran. Those that trust a holder publish once.
_OURS = {"local": ("auto", "lookup"), "holder": (HOLDER_SKETCHES, HOLDER_LOOKUP)}
_COSTS = ["cells", "bits", "offline_seconds", "online_seconds"]


def margin(values: Any) -> float:
    """Half of the 95% interval of their mean, by Student's t. One value has none."""
    if (count := len(values)) < 2:
        return math.nan
    return student_margin(0.95, count - 1) * float(np.std(values, ddof=1)) / math.sqrt(count)


def spelled(mean: float, within: float = 0, percent: bool = True) -> str:
    """Such as `0.51 ± 0.07%`, with the digits that the margin supports, and at least two."""
    if math.isnan(mean):
        return ""
    mean, within, unit = (100 * mean, 100 * within, "%") if percent else (mean, within, "")
    if not within <= abs(mean):
        return f"~{spelled(mean, 0, False)}{unit}"
    if within <= 1e-9 * abs(mean):
        return (f"{mean:,.0f}" if 1000 <= mean < 1e9 else f"{mean:.3g}") + unit
    power, scale = (math.floor(math.log10(x)) for x in (within, abs(mean)))
    if mean >= 1e9:
        return f"({spelled(mean / 10**scale, within / 10**scale, False)})e{scale}{unit}"
    places = max(-power + (within < 2.5 * 10**power), 1 - scale)
    shown = (f"{round(x, places):,.{max(places, 0)}f}" for x in (mean, within))
    return " ± ".join(shown) + unit


def _means(runs: pd.DataFrame, by: Sequence[str], measures: Sequence[str]) -> pd.DataFrame:
    points = runs.groupby(list(by), sort=False)[list(measures)]
    return points.mean().join(points.agg(margin).add_suffix("_margin"))


def _scored(runs: pd.DataFrame) -> pd.DataFrame:
    runs = runs.astype(dict.fromkeys(["exact", "estimate", "low", "high"], float))
    errors = (runs["estimate"] - runs["exact"]).abs()
    holds = runs["exact"].between(runs["low"], runs["high"]).astype(float)
    relative = errors / runs["exact"].where(runs["exact"] > 0)
    return runs.assign(ae=errors, re=relative, coverage=holds.where(runs["low"].notna()))


def of_points(runs: pd.DataFrame) -> pd.DataFrame:
    """The mean over the runs of each point: AE and RE as the paper defines them, and the costs.

    `width` is the interval's, divided by the width that would have held 95% of the errors.
    """
    runs = _scored(runs).astype(dict.fromkeys(["mse", *_COSTS], float))
    points = runs.assign(half=(runs["high"] - runs["low"]) / 2).groupby(POINT, sort=False)
    needed = points["ae"].quantile(0.95)
    return (
        points[["exact"]]
        .mean()
        .join(_means(runs, POINT, ["ae", "re", "mse"]))
        .join(points[[*_COSTS, "coverage"]].mean())
        .assign(width=points["half"].mean() / needed.where(needed > 0), runs=points.size())
        .reset_index()
    )


def q_errors(runs: pd.DataFrame) -> pd.Series:
    """The larger of estimate/truth and truth/estimate, with both taken as at least 1."""
    ratios = runs["estimate"].clip(lower=1) / runs["exact"].clip(lower=1)
    return np.maximum(ratios, 1 / ratios)


def of_queries(runs: pd.DataFrame) -> pd.DataFrame:
    """Each pass over the queries gives one figure, and their spread gives its margin."""
    by = ["method", "epsilon"]
    runs = _scored(runs)
    passes = runs.assign(near=runs["q"] <= 2).groupby([*by, "run"], sort=False)
    figures = passes.agg(
        median_q=("q", "median"), within_2=("near", "mean"), coverage=("coverage", "mean")
    )
    sizes = passes.size().groupby(by, sort=False)
    counts = pd.DataFrame({"queries": sizes.first(), "runs": sizes.size()})
    return _means(figures.reset_index(), by, list(figures.columns)).join(counts).reset_index()


def _spelled(rows: pd.DataFrame, measure: str, percent: bool) -> list[str]:
    margins = rows.get(f"{measure}_margin", [0] * len(rows))
    return [spelled(*pair, percent) for pair in zip(rows[measure], margins, strict=True)]


def _shares(rows: pd.DataFrame, measure: str) -> list[str]:
    """A share cannot pass 100%, so an interval that would is given by its lower end."""
    return [
        f"{spelled(mean)} (at least {math.floor(100 * (mean - within))}%)"
        if 1 - mean + 1e-9 < within <= mean
        else spelled(mean, within)
        for mean, within in zip(rows[measure], rows[f"{measure}_margin"], strict=True)
    ]


def _marked(method: str) -> str:
    trust = CONTENDERS[method].trust
    return method if trust == "local" else f"{method} ({TRUST[trust]})"


def table(rows: pd.DataFrame, measure: str) -> pd.DataFrame:
    """One experiment's figures as text, with a column for each method."""
    varies = rows["varies"].iloc[0].replace("epsilon", "ε")
    shown = {
        "text": _spelled(rows, measure, measure == "re"),
        "method": rows["method"].map(_marked),
    }
    rows = rows.assign(**shown, **{varies: rows["value"].map("{:g}".format)})
    wide = rows.pivot_table("text", ["data", varies], "method", aggfunc="first", sort=False)
    return wide.reindex(columns=rows["method"].unique()).fillna("").reset_index()


def query_table(figures: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "method": figures["method"].map(_marked),
            "ε": figures["epsilon"].map("{:g}".format),
            "queries": figures["queries"].map(str),
            "median q-error": _spelled(figures, "median_q", False),
            "within a factor of 2": _shares(figures, "within_2"),
            "coverage": _shares(figures, "coverage"),
        }
    )


def wins(figures: pd.DataFrame) -> list[str]:
    """Where a competitor's whole interval lies below ours under the same trust."""
    found: dict[str, None] = {}
    for _, point in figures[figures["varies"] == "epsilon"].groupby(POINT[:-1], sort=False):
        rows = {row.method: row for row in point.itertuples()}
        for name, row in rows.items():
            each = CONTENDERS[name]
            ours = next((rows[x] for x in _OURS.get(each.trust, ()) if x in rows), None)
            if each.rival and ours and row.re + row.re_margin < ours.re - ours.re_margin:
                theirs, own = (spelled(x.re, x.re_margin) for x in (row, ours))
                where = f"{row.data} at ε = {row.value:g}"
                found[f"{where}: {name} errs by {theirs}, and {ours.method} by {own}."] = None
    return list(found)
