"""A result in words and tables, for a terminal, a notebook or a page."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ldp_udfs.core.errors import escaped_controls
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.methods.formatting import ENDINGS, aligned, error_of, label_words, number, span

if TYPE_CHECKING:
    from ldp_udfs.methods.result import Result

SHOWN = 50  # groups, where a result prints itself
_TITLES = {"count": "Join size", "sum": "Sum", "avg": "Average"}


def table_parts(result: Result) -> tuple[list[str], list[str], Sequence[dict[str, Any]]]:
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
    labels, figures, rows = table_parts(result)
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
    return aligned(group_table(result, most), len(table_parts(result)[0]))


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


def reach_of(result: Result) -> dict[str, dict[str, float]]:
    """Of three or more lists: how many keys are in any, in at least two, and so on."""
    if len(parts := result.details.get("at_least", [])) < 3:
        return {}
    between = (f"Keys in at least {part['lists']} lists" for part in parts[1:-1])
    names = ["Keys in any list (the reach)", *between, "Keys in all lists"]
    return dict(zip(names, parts, strict=True))


def _lists(result: Result) -> Iterator[tuple[str, str]]:
    """What is known of lists of distinct keys."""
    details = result.details
    for name, part in list(reach_of(result).items())[:-1]:
        yield name, _with_span(part)
    for size in details.get("sizes", []):
        yield f"Keys in {size['table']}", _with_span(size)
    if "union" in details and len(result.tables) == 2:
        yield "Keys in either", _with_span(details["union"])
    elif "union" in details:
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


def answers(result: Result) -> Iterator[tuple[str, str]]:
    """The figures that are not in its table, as labelled lines."""
    yield from _headline(result)
    for name, title in _TITLES.items():
        if part := result.details.get(name):
            yield title, _with_span(part)
    yield from _lists(result)
    if bound := result.details.get("bound"):
        chance = f"{bound['probability']:.1%}"
        yield "Theorem 5", f"error below {number(bound['error'])} with probability {chance}"


def facts(result: Result) -> Iterator[tuple[str, str]]:
    """What every reader needs, beside the table."""
    yield from answers(result)
    yield from result.guarantee.lines()
    if result.purpose:
        yield "Purpose", label_words(result.purpose)


def workings(result: Result) -> Iterator[tuple[str, str]]:
    """How the answer was found."""
    protocol, details = result.protocol, result.details
    for name, title in (("high", "Frequent keys"), ("low", "Other keys")):
        if part := details.get(name):
            yield title, _with_span(part)
    yield from threshold_facts(protocol)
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


def as_text(result: Result) -> str:
    """What `print` shows. The first line has the answer, any cap, and ε."""
    estimate, low, high = (number(x) for x in (result.estimate, result.low, result.high))
    summary = (
        f"{estimate} ({result.confidence * 100:g}% interval {low} to {high}{cap_words(result)}), "
        f"ε = {result.epsilon:g} for {result.unit}"
    )
    if len(result.figures) > 1:
        summary = f"ε = {result.epsilon:g} for {result.unit}{cap_words(result)}"
    elif "answer" in result.details:
        summary = f"{title_of(result)}: {summary}"
    lines = [summary + _unlike(result), *(f"{title}: {text}" for title, text in _lists(result))]
    lines += table_lines(result, SHOWN)
    lines += aligned([*result.guarantee.lines(), *(("Warning", x) for x in result.warnings)], 2)
    return escaped_controls("\n".join(lines))
