"""What a run tells its user: the answer, and its terms."""

import html
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ldp_udfs.core.errors import escaped_controls
from ldp_udfs.core.intervals import Interval
from ldp_udfs.core.measure import MEASURES, Measure, Side
from ldp_udfs.core.periods import length_of
from ldp_udfs.core.protocol import TRUSTED, Protocol
from ldp_udfs.keys.scalar import spelled

SEEDED = "Not private: the noise came from --seed, so anyone with the seed can remove it."

_TITLES = {"count": "Join size", "sum": "Sum", "avg": "Average"}
# What follows an item's name in a row of the table, and the figure that stands there.
ENDINGS = {"": "estimate", **{f"_{x}": x for x in ("low", "high", "swamped", "exact")}}
_WIDEST = 60  # a longer cell pushes its own row aside, and pads no other
_NUMBERS = ("estimate", "low", "high", "unclipped", "mean_of_rows", "exact")
_SHOWN = 50  # groups, where a result prints itself


@dataclass(frozen=True)
class Result:
    """An estimate, its interval, and what it spent.

    Attributes:
        estimate, low, high: The answer and its interval, clipped to the values that are possible.
        confidence: The chance that such an interval holds the truth.
        unclipped: The estimate before clipping.
        mean_of_rows: Its unbiased form, which differs from it where a method takes a median.
        method, protocol: The method that ran, and the protocol that the rows reported under.
        epsilon, unit: The budget of each table, and whom it protects.
        private: False after `seed` or `exact`.
        rows, tables, spent, routes: For each table in the join: its rows or persons, its name, its
            ε, which is 0 for a public table, and how it was read. Holder noise hides the rows.
        measure: "count", "sum", "avg", or "formula" for anything else.
        privacy, warnings: Sentences for the reader.
        details: The parts of the answer, and what only its method has to say.
        engine: "spark", "local", or "none" for an estimate from sketches. It is "auto" if the
            files' size chose it, which naming it would show.
        exact: The true answer, if it was asked for.
        noise, trusted: "rows" or "holder", and who had to be trusted under it.
        by, groups: With GROUP BY, its columns' names, and a dict for each group. That has its
            values under those names; `estimate`, `low`, `high` and `unclipped`; whether noise has
            `swamped` it; and `exact` if asked for. Counts and sums are not clipped, and so add up
            to the result's `unclipped`.
        columns, figures, table: The names of the items of SELECT, those of the noisy ones, and a
            dict for each row. Beside each noisy NAME that has NAME_low, NAME_high, NAME_swamped,
            and NAME_exact if asked for. The other fields describe the first noisy item. These are
            empty for one aggregate with no alias.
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
    rows: tuple[int | None, ...]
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
    noise: str = "rows"
    by: tuple[str, ...] = ()
    groups: tuple[dict[str, Any], ...] = ()
    columns: tuple[str, ...] = ()
    figures: tuple[str, ...] = ()
    table: tuple[dict[str, Any], ...] = ()

    @property
    def has_parties(self) -> bool:
        """Whether some table came as a sketch, which its holder had made."""
        return self.engine == "none" or "sketches" in self.details

    @property
    def trusted(self) -> str:
        if self.noise == "holder" and not self.has_parties:
            return "whoever ran this, as the holder of every table, who sees them exactly"
        return TRUSTED[self.noise]

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        values = {name: list(x) if isinstance(x, tuple) else x for name, x in values.items()}
        values |= {name: for_json(values[name]) for name in _NUMBERS}
        for name in ("groups", "table"):
            values[name] = [{key: for_json(x) for key, x in row.items()} for row in values[name]]
        absent = ["exact"] if self.exact is None else []
        absent += [] if self.by else ["by", "groups"]
        absent += [] if self.columns else ["columns", "figures", "table"]
        values = {name: value for name, value in values.items() if name not in absent}
        return values | {"protocol": self.protocol.summary(), "trusted": self.trusted}

    def to_columns(self) -> dict[str, list[Any]]:
        """The columns of `to_pandas`, as lists."""
        rows, found = self.groups or ([vars(self)] if not self.by else []), {}
        if len(self.figures) < 2:
            names = ["estimate", "low", "high", *(["swamped"] if self.by else [])]
            names += ["exact"] if self.exact is not None else []
            rows = rows[: len(self.table)] if self.columns else rows
            found = {name: [row[name] for row in rows] for name in (*self.by, *names)}
        has_exact = any(f"{x}_exact" in row for row in self.table[:1] for x in self.figures)
        for column in self.columns:
            ends = ["", "_low", "_high", *(["_exact"] if has_exact else [])]
            for name in (column + end for end in (ends if column in self.figures else [""])):
                found.setdefault(name, [row[name] for row in self.table])
        return found

    def to_pandas(self) -> Any:
        """A row for each group, with each item of SELECT, and NAME_low and NAME_high if noisy.

        One aggregate also has the groups' columns, `estimate`, `low`, `high`, and `swamped`.
        """
        import pandas

        columns: dict[str, Any] = self.to_columns()
        for name in set(columns) & {*self.by, *self.columns} - set(self.figures):
            # Beside a NULL, integers would become floats, and large ones would change.
            whole = all(type(x) is int and abs(x) < 2**63 for x in columns[name] if x is not None)
            if None in columns[name]:
                columns[name] = pandas.Series(columns[name], dtype="Int64" if whole else object)
        return pandas.DataFrame(columns)

    def __str__(self) -> str:
        estimate, low, high = (number(x) for x in (self.estimate, self.low, self.high))
        summary = (
            f"{estimate} ({self.confidence * 100:g}% interval {low} to {high}{cap_words(self)}), "
            f"ε = {self.epsilon:g} for {self.unit}"
        )
        if len(self.figures) > 1:
            summary = f"ε = {self.epsilon:g} for {self.unit}{cap_words(self)}"
        elif "answer" in self.details:
            summary = f"{title_of(self)}: {summary}"
        summary += _unlike(self)
        if self.noise == "holder":
            summary += f". Holder noise trusts {self.trusted}."
            summary += "".join(f"\n{title}: {text}" for title, text in _lists(self))
        table = table_lines(self, _SHOWN)
        warnings = (f"Warning: {warning}" for warning in self.warnings)
        return escaped_controls("\n".join([summary, *table, *warnings]))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        lines = [*facts(self), *(("Warning", warning) for warning in self.warnings)]
        left = 'style="text-align: left; vertical-align: top"'
        # The class keeps a notebook from reading a name's dollar signs as mathematics.
        rows = "".join(
            f"<tr><th {left}>{html.escape(title)}</th><td {left}>{html.escape(text)}</td></tr>"
            for title, text in lines
        )
        groups = "".join(
            f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in row)}</tr>"
            for index, row in enumerate(group_table(self, _SHOWN))
            for tag in ["td" if index else "th"]
        )
        tables = filter(None, [rows, groups])
        return "".join(f'<table class="tex2jax_ignore mathjax_ignore">{x}</table>' for x in tables)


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


def _shown(result: Result) -> tuple[list[str], list[str], Sequence[dict[str, Any]]]:
    """The labels and the figures of its table, and the rows under the names of `Result.table`."""
    if len(result.figures) > 1 or (result.columns and result.by):
        labels = [name for name in result.columns if name not in result.figures]
        return labels, list(result.figures), result.table
    named = [
        group | {f"estimate{end}": group[name] for end, name in ENDINGS.items() if name in group}
        for group in result.groups
    ]
    return list(result.by), ["estimate"] if result.by else [], named


def group_table(result: Result, most: int | None = None) -> list[list[str]]:
    """The head, and the first `most` rows. It is empty where one figure says it all."""
    labels, figures, rows = _shown(result)
    exact = ["exact"] if any(f"{x}_exact" in row for row in rows[:1] for x in figures) else []
    interval = f"{result.confidence * 100:g}% interval"
    heads = [x for name in figures for x in (label_words(name), interval, *exact)]
    lines = [[*map(label_words, labels), *heads, ""]] if figures else []
    for row in rows[:most]:
        line = [label_words(row[name]) for name in labels]
        for name in figures:
            line += [number(row[name]), span(row[f"{name}_low"], row[f"{name}_high"])]
            line += [number(row[f"{name}_exact"])] if exact else []
        swamped = [label_words(name) for name in figures if row[f"{name}_swamped"]]
        which = f": {', '.join(swamped)}" if len(swamped) < len(figures) else ""
        lines.append([*line, f"swamped by noise{which}" if swamped else ""])
    if more := len(rows) - len(rows[:most]):
        lines.append([*[""] * (len(lines[0]) - 1), f"and {more:,} more: see to_pandas()"])
    return lines


def table_lines(result: Result, most: int | None = None) -> list[str]:
    return aligned(group_table(result, most), len(_shown(result)[0]))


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


def noise_words(noise: str, trusted: str = "") -> str:
    kind = "added by the holder (central)" if noise == "holder" else "on each row (local)"
    return f"{kind}. Trusted: {trusted or TRUSTED[noise]}"


def shape_of(protocol: Protocol) -> str:
    if protocol.by_holder:
        return "holder noise"
    return f"{protocol.method} (k = {protocol.k}, m = {protocol.m}, g = {protocol.g})"


def threshold_facts(protocol: Protocol) -> Iterator[tuple[str, str]]:
    if frequent := protocol.frequent:
        used = " and ".join(dict.fromkeys(f"{each:.3g}" for each in frequent.thresholds))
        yield "Threshold used", f"{used} (the larger of the one asked for and the noise floor)"
        size = frequent.size
        yield "Frequent set", "each client tests its own key" if size is None else f"{size:,} keys"


def lookup_words(lookup: dict[str, Any]) -> str:
    if lookup["hub"] is None:
        return (
            f"one of {' and '.join(lookup['between'])} looks up the other: most often the smaller"
        )
    how = "which is public" if lookup["public"] else "as noisy counts"
    return f"{lookup['hub']} looks up {lookup['spoke']}, {how}"


def _with_span(part: dict[str, float]) -> str:
    return f"{number(part['estimate'])} ({span(part['low'], part['high'])})"


def _lists(result: Result) -> Iterator[tuple[str, str]]:
    """What is known of lists of distinct keys."""
    details = result.details
    for size in details.get("sizes", []):
        yield f"Keys in {size['table']}", _with_span(size)
    if "union" in details and len(result.tables) == 2:
        yield "Keys in either", _with_span(details["union"])
    elif "union" in details:
        yield "Keys in any list", _with_span(details["union"])
        for x in details["at_least"][1:-1]:
            yield f"Keys in at least {x['lists']}", _with_span(x)
        for x in details["pairs"]:
            yield f"Keys in {' and '.join(x['tables'])}", _with_span(x)
    for x in details.get("match_rates", []):
        yield (
            f"Match rate of {x['table']}",
            f"{x['estimate']:.2%} ({x['low']:.2%} to {x['high']:.2%})",
        )


def title_of(result: Result) -> str:
    lists = len(result.details.get("sizes", [])) == len(result.tables) == 2
    if "answer" in result.details:
        return str(result.details["answer"])
    if result.measure == "count" and len(result.tables) == 1:
        return "Count"
    return "Keys in both" if lists else _TITLES.get(result.measure) or result.figures[0]


def _unlike(result: Result) -> str:
    """For the answer's own line, where the parties did not all spend the same."""
    spent = [x for x in zip(result.tables, result.spent, strict=True) if x[1]]
    if not result.has_parties or len({epsilon for _, epsilon in spent}) < 2:
        return ""
    return f"; the parties spent unlike ε: {', '.join(f'{x} {y:.4g}' for x, y in spent)}"


def _headline(result: Result) -> Iterator[tuple[str, str]]:
    if len(result.figures) > 1:
        caps = cap_words(result).split("; ")[1:]
        yield from (("" if index else "Caps", cap) for index, cap in enumerate(caps))
        yield from [("Note", _unlike(result)[2:])] if _unlike(result) else []
        return
    title = title_of(result) + (", all groups" if result.by else "")
    yield title, number(result.estimate) + cap_words(result) + _unlike(result)
    yield f"{result.confidence * 100:g}% interval", span(result.low, result.high)
    if result.exact is not None:
        error = error_of(result.estimate, result.exact)
        yield "Exact", number(result.exact) + (f" (error {error})" if error else "")


def facts(result: Result) -> Iterator[tuple[str, str]]:
    """The result as labelled lines, for a terminal or a notebook."""
    protocol, details = result.protocol, result.details
    yield from _headline(result)
    for name, title in (("high", "Frequent keys"), ("low", "Other keys"), *_TITLES.items()):
        if part := details.get(name):
            yield title, _with_span(part)
    yield from _lists(result)
    yield from threshold_facts(protocol)
    if bound := details.get("bound"):
        chance = f"{bound['probability']:.1%}"
        yield "Theorem 5", f"error below {number(bound['error'])} with probability {chance}"
    promise = f"ε = {result.epsilon:g} for {result.unit}"
    hidden = "whether it is there" if protocol.by_holder else "its key"
    yield (
        "Privacy",
        f"{promise}, which hides {hidden}"
        if result.private
        else f"none ({promise} in a private run)",
    )
    for statement in result.privacy:
        yield "", statement
    yield "Noise", noise_words(result.noise, result.trusted)
    lookups = details.get("lookups", [])
    # Each round of a lookup has a shape of its own, so none is shown.
    alone = len(result.spent) - result.spent.count(0) == 1
    if protocol.by_holder or alone or not all(x["public"] for x in lookups):
        yield "Method", result.method
    else:
        yield "Method", shape_of(protocol).replace(protocol.method, result.method, 1)
    for index, lookup in enumerate(lookups):
        yield "" if index else "Lookups", lookup_words(lookup)
    if result.routes:
        yield "Engine", f"{result.engine} ({', '.join(dict.fromkeys(result.routes))})"
    if not protocol.by_holder:
        title = "Reports" if "each device" in result.unit else "Rows or persons"
        title = "Rows" if result.unit == "each row" else title
        sizes = (f"{name} {rows:,}" for name, rows in zip(result.tables, result.rows, strict=True))
        yield title, "; ".join(sizes)


def _unit(measure: Measure) -> str:
    # Another party may have written it.
    unit = measure.unit or ("key" if measure.distinct else "row")
    return unit if unit.isprintable() else ascii(unit)


def unit_words(measure: Measure) -> str:
    return f"each {_unit(measure)}"


def unit_of(side: Side) -> str:
    lengths = " or ".join(dict.fromkeys(map(length_of, side.periods)))
    return f"each device and {lengths}" if lengths else unit_words(side.measure)


def units_of(units: Sequence[str], labels: Sequence[str]) -> str:
    by_table = (f"{unit} in {label}" for unit, label in zip(units, labels, strict=True))
    return units[0] if len(set(units)) == 1 else ", ".join(by_table)


def guarantees_of(side: Side, label: str) -> list[str]:
    """What its periods, or a central ε, add to the plain guarantee."""
    said = []
    if len(side.periods) > 1:
        said.append(
            f"{label} has {len(side.periods)} periods, {side.periods[0]} to {side.periods[-1]}. "
            "A device counts, and spends ε, once in each."
        )
    if (central := side.central) and side.private:
        said.append(
            f"{label}: the local ε = {side.epsilon:g} holds against everyone, the collector of the "
            f"reports too. Against those who see only released sketches, ε = {central.epsilon:g} "
            f"with δ = {central.delta:g} holds for each report. A unit that made several has less."
        )
    return said


def protects(measure: Measure, noise: str) -> str:
    """Whom ε protects, and from what."""
    whole = ", with all its rows" if measure.unit or measure.distinct else ""
    hidden = "whether it is in the table" if noise == "holder" else "its key"
    return f"{unit_words(measure)}{whole}: {hidden}"


def possible(name: str, measure: Measure, rows: float) -> tuple[float, float]:
    """The least and the most of a count, sum or average over at most `rows` joined rows."""
    if name not in MEASURES:
        # A method's own parts add up to `unclipped`.
        return -math.inf, math.inf
    least, most = measure.bounds if measure.bounds and name in ("sum", "avg") else (0.0, 1.0)
    return (least, most) if name == "avg" else (min(least, 0) * rows, max(most, 0) * rows)


def clipped(interval: Interval, name: str, measure: Measure, rows: float) -> dict[str, float]:
    least, most = possible(name, measure, rows)
    ends = {"estimate": interval.centre, "low": interval.low, "high": interval.high}
    raw = {"mean_of_rows": float(interval.mean)}
    return {end: float(min(max(value, least), most)) + 0.0 for end, value in ends.items()} | raw


def limits_of(side: Side, label: str) -> list[str]:
    """What a table's cap and bounds leave out."""
    said, measure = [], side.measure
    chose_bounds = side.cut and side.cut.chosen and not measure.borrowed and _only_caps(measure)
    if measure.unit or chose_bounds:
        said.append(
            f"{label}: what one {_unit(measure)} adds beyond {number(measure.cap)} is not counted."
        )
    if (bounds := measure.bounds) and not (measure.borrowed or chose_bounds):
        said.append(f"{label}: values are clamped to between {bounds[0]:g} and {bounds[1]:g}.")
    return said


def _only_caps(measure: Measure) -> bool:
    """Whether clamping to the bounds would take nothing that the cap leaves."""
    return measure.is_signed and measure.max_rows == 1 and sum(measure.bounds or ()) == 0


def cap_words(result: Result) -> str:
    """For the answer's own line."""
    said, caps = [], result.details.get("caps", [])
    is_average = result.measure == "avg" and "measures" not in result.details
    for cap in caps:
        several = len({each["table"] for each in caps}) > 1
        whose = f"{cap['unit']} of {cap['table']}" if several else cap["unit"]
        text = f"{whose} counts up to {number(cap['cap'])}" + (" rows" if is_average else "")
        text += f" in {cap['measure']}" if len(result.details.get("measures", [])) > 1 else ""
        if cap["cut"] is not None:
            text += f", with a visible cut of {cap['cut']:.1%}"
        if not (is_average and cap["unit"] == "each row"):
            said.append(text)
    return "".join(f"; {text}" for text in said)
