"""What a person sees. Results go to standard output, and all else to standard error."""

import json
import logging
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table

from ldp_udfs.core.epsilon import weak_epsilon_warnings
from ldp_udfs.core.errors import log, safe_message, without_secrets
from ldp_udfs.core.planner import Plan
from ldp_udfs.methods.display import facts, lookup_words, shape_of, table_lines, workings
from ldp_udfs.methods.formatting import aligned, in_full, label_words, number, span
from ldp_udfs.methods.frequent import key_words
from ldp_udfs.methods.guarantee import NOISE_WORDS, PARTY_WORDS, SEEDED
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.roles import Progress, no_progress

if TYPE_CHECKING:
    from ldp_udfs.api.explaining import Explanation
    from ldp_udfs.api.sketches import Ranking
    from ldp_udfs.methods.frequent import FrequentItems

_LISTED = 8


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


@contextmanager
def detection_warnings() -> Iterator[None]:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("Warning: %(message)s"))
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar for each step, on a terminal. It shows shares and time, and never a count."""
    if not sys.stderr.isatty():
        yield no_progress
        return
    from rich import progress as bars

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
    )
    # Its own descriptor keeps the bar moving while standard error is muted for the JVM's start.
    with (
        os.fdopen(os.dup(sys.stderr.fileno()), "w", errors="replace") as terminal,
        bars.Progress(*columns, console=Console(file=terminal), transient=True) as bar,
    ):
        steps: dict[str, bars.TaskID] = {}

        def show(step: str, done: float) -> None:
            if step not in steps:
                steps[step] = bar.add_task(safe_message(step), total=1.0)
            bar.update(steps[step], completed=done)

        yield show


def json_line(value: dict[str, Any]) -> bytes:
    return json.dumps(value, allow_nan=False, default=str).encode() + b"\n"


def print_json(value: dict[str, Any]) -> None:
    print(json_line(value).decode(), end="")


def print_facts(facts: Iterable[tuple[str, str]]) -> None:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(max_width=40, overflow="fold")
    grid.add_column(overflow="fold")
    for fact in facts:
        grid.add_row(*fact)
    # Names come from users, so nothing in them may be taken for markup.
    plain: dict[str, Any] = {
        "markup": False,
        "highlight": False,
        "emoji": False,
        "color_system": None,
    }
    screen = Console(width=None if sys.stdout.isatty() else 120, **plain)
    with screen.capture() as text:
        screen.print(grid)
    print("\n".join(line.rstrip() for line in text.get().splitlines()))


def print_table(heads: list[str], rows: Iterable[Iterable[str]]) -> None:
    print("\n".join(aligned([[*row, ""] for row in (heads, *rows)], 1)))


def print_result(result: Result, as_json: bool, verbose: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        if lines := table_lines(result):
            print("\n".join(lines), end="\n\n")
        print_facts([*facts(result), *(workings(result) if verbose else ())])
    warn(result.warnings)


def _flattened(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{name} ")
        elif name == "spokes":
            yield from (x for i, y in enumerate(value, 1) for x in _flattened(y, f"spoke {i} "))
        elif isinstance(value, list) and len(value) > _LISTED:
            yield prefix + name, f"{len(value):,} of them"
        elif value is not None:
            # Another party wrote this, so JSON's escapes keep control characters off the screen.
            yield prefix + name, json.dumps(value, ensure_ascii=False).strip('"')


def print_fields(fields: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(fields)
    else:
        print_facts(_flattened(fields))
    warn([] if fields.get("private", True) else [SEEDED])


def print_written(fields: dict[str, Any], out: str, as_json: bool, spent: bool = False) -> None:
    out = without_secrets(out)
    if as_json:
        print_json(fields)
    elif not fields["private"]:
        print(f"Wrote {out}, which protects nobody, since this was a test.")
    elif fields["noise"] == "holder":
        print(f"Wrote {out}. At ε = {fields['epsilon']:g} it protects {fields['protects']}.")
        print(f"The noise is {NOISE_WORDS['holder']}.")
        if spent:
            print("Every run spends ε again.")
    else:
        unit = "device and period" if "periods" in fields else "row"
        print(
            f"Wrote {out}: {fields['reports']:,} reports, "
            f"ε = {fields['epsilon']:g} for each {fields['unit'] or unit}."
        )
        if spent:
            print("Their number is public. Every run spends ε again.")
    warn(weak_epsilon_warnings(fields["epsilon"]) + ([] if fields["private"] else [SEEDED]))


def _plan_facts(plan: Plan, out: str | None, guessed: bool) -> Iterator[tuple[str, str]]:
    protocol = plan.protocol
    yield "Noise", f"ε = {protocol.epsilon:g}, {NOISE_WORDS[protocol.noise]}"
    yield "Hidden from", PARTY_WORDS[protocol.noise]
    if central := protocol.central:
        terms = f"ε = {central.epsilon:g} with δ = {central.delta:g}"
        yield "Central", f"{terms}, against those who see only the sketches"
        yield "", f"No sketch of fewer than {central.reports:,} reports is released."
    if protocol.max_length:
        yield "Longest text", f"{protocol.max_length} bytes. Of a longer one, the start is counted"
    if not protocol.rule.is_default or protocol.fold_case:
        words = (", whatever their case" if protocol.fold_case else "") + (
            ", and may be --hashed" if protocol.hashed else ""
        )
        rules = [f"{label_words(x)} as {y}" for x, y in protocol.rule.columns]
        rules += [f"as {protocol.match}"] if protocol.rule.name != "exact" else []
        words += f"; a phone with no country is in {protocol.region}" if protocol.region else ""
        yield "Keys", f"match {', '.join(rules)}".rstrip() + words
    if plan.count_error is not None:
        yield (
            "Expected error",
            f"a standard error of {number(plan.count_error)} in a rare key's count",
        )
    elif plan.margin is None or plan.assumed_size is None:
        sizes = "--rows" if protocol.max_length else "--rows and --distinct, or --like"
        yield "Expected error", f"unknown: add {sizes}"
    else:
        yield "Expected error", f"±{number(plan.margin)} with {plan.confidence * 100:g}% confidence"
        what = "the union" if protocol.width else "the answer"
        yield "", f"±{plan.relative_error:.2%} if {what} is about {number(plan.assumed_size)}"
        if guessed:
            yield (
                "",
                "That is for evenly spread keys. If a few dominate, both are larger: use --like.",
            )
    if protocol.round or plan.spoke is not None:
        first = "the larger table" if plan.spoke is None else f"table {plan.spoke + 1}"
        yield "Rounds", f"{first} reports first; refine publishes it; the other then looks it up"
    if plan.wanted_error:
        goal = f"For ±{plan.wanted_error * 100:g}%"
        needed, rows = plan.epsilon_needed, " and ".join(f"{x:,}" for x in plan.rows_needed or ())
        yield goal, f"ε = {needed:g} on these rows" if needed else "no ε up to 20 is enough"
        at = f"at ε = {protocol.epsilon:g}"
        yield "", f"{rows} rows on the same keys {at}" if rows else f"no row count is enough {at}"
    yield "File", without_secrets(out) if out else "none: add --out FILE to write it"


def print_plan(plan: Plan, out: str | None, as_json: bool, guessed: bool, verbose: bool) -> None:
    if as_json:
        print_json(plan.to_dict())
    else:
        method = [("Method", shape_of(plan.protocol))] if verbose else []
        print_facts([*_plan_facts(plan, out, guessed), *method])
    warn(plan.warnings)


def _share(centre: float | None, low: float | None, high: float | None) -> tuple[str, str]:
    return ("unknown", "") if centre is None else (f"{centre:.3f}", f"{low:.3f} to {high:.3f}")


def print_ranking(ranking: "Ranking", as_json: bool) -> None:
    if as_json:
        print_json(ranking.to_dict())
    else:
        interval = f"{ranking.confidence * 100:g}% interval"
        head = ["sketch", "join size", interval, "cosine", interval, "containment", interval]
        rows = [
            [
                *(label_words(x.sketch), number(x.estimate), span(x.low, x.high)),
                *_share(x.cosine, x.cosine_low, x.cosine_high),
                *_share(x.containment, x.containment_low, x.containment_high),
            ]
            for x in ranking.matches
        ]
        shown = 5 if all(x.containment is None for x in ranking.matches) else 7
        print_table(head[:shown], [row[:shown] for row in rows])
    warn(ranking.warnings)


def print_periods(reports: dict[str, int], out: str, as_json: bool) -> None:
    if as_json:
        print_json({"reports": reports})
    else:
        print(f"{without_secrets(out)} has a sketch for each of these periods.")
        print_table(["period", "reports"], [[name, f"{x:,}"] for name, x in reports.items()])


def print_items(found: "FrequentItems", as_json: bool) -> None:
    if as_json:
        print_json(found.to_dict())
    else:
        rows = [
            (
                key_words(item),
                f"{item.count:,.0f}",
                f"{item.standard_error:,.0f}",
                *(f"{count:,.0f}" for count, _ in item.by_period),
                "" if item.significant else "may be noise",
            )
            for item in found.items
        ]
        print_table(["key", "count", "standard error", *map(label_words, found.periods), ""], rows)
        among = f"Among {found.candidates:,} candidates" if found.candidates else "With no list"
        print(f"\n{among}, a count below {found.noise_level:,.0f} cannot be told from noise.")
        if not found.candidates:
            print("The search can also miss a key that is somewhat above that.")
        if found.periods and found.items:
            error = max(x for item in found.items for _, x in item.by_period)
            print(f"A period's count has a standard error of up to {error:,.0f}.")
        print_facts(found.guarantee.lines())
    warn(found.warnings)


def _explained(plan: "Explanation") -> Iterator[tuple[str, str]]:
    for index, table in enumerate(plan.tables):
        said = [
            f"{table['name']} ({table['input']}) "
            + (
                "is public"
                if table["public"]
                else f"spends ε = {table['epsilon']:.4g} for {table['unit']}"
            )
        ]
        if table["grouped_by"]:
            said.append(f"grouped by {', '.join(table['grouped_by'])}")
        for kind in ("private", "public"):
            if columns := table[f"{kind}_filter_on"]:
                said.append(f"{kind} filter on {', '.join(columns)}")
        yield "" if index else "Tables", "; ".join(said)
    for index, join in enumerate(plan.joins):
        one, other = join["tables"]
        equalities = " AND ".join(f"{one}.{left} = {other}.{right}" for left, right in join["on"])
        yield "" if index else "Join keys", f"{join['key']}: {equalities}"
    whole = "ε" if plan.noise == "holder" else "rows or persons"
    for index, each in enumerate(plan.measures if len(plan.measures) > 1 else ()):
        shares = ", ".join(f"{x:.1%} of the {whole} of {y}" for y, x in each["shares"].items())
        yield "" if index else "Measures", f"{each['measure']}: {shares}"
    yield "Method", plan.method
    yield "Noise", NOISE_WORDS[plan.noise]
    for index, lookup in enumerate(plan.lookups):
        yield "" if index else "Lookups", lookup_words(lookup)
    for index, statement in enumerate(plan.privacy):
        yield "" if index else "Privacy", statement
    for index, x in enumerate(plan.accounts):
        outcome = f"leaves {x['would_leave']:.12g}" if x["allowed"] else "would be refused"
        state = f"has ε = {in_full(x['left'])} left, so a charge of {x['charge']:.12g}"
        yield "" if index else "Ledger", f"{label_words(x['account'])} {state} {outcome}"


def print_ledger(ledger: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(ledger)
        return
    heads = ("total", "spent", "left")
    charges = [(run, charge) for run in ledger["runs"] for charge in run["charges"]]
    exposed = {charge["account"] for run, charge in charges if not run["private"]}
    accounts = [
        [
            label_words(x["account"]),
            *(in_full(x[head]) for head in heads),
            ("had a run that was not private" if x["account"] in exposed else ""),
        ]
        for x in ledger["accounts"]
    ]
    print("\n".join(aligned([["account", *heads, ""], *accounts], 1)))
    for run in ledger["runs"]:
        test = "" if run["private"] else ", not private"
        lines = [(f"Run {run['run']}", f"{run['time']}, noise={run['noise']}{test}")]
        for name in (name for name in ("purpose", "query") if run[name]):
            lines.append((name.title(), label_words(" ".join(run[name].split()))))
        for index, x in enumerate(run["charges"]):
            charge = f"ε = {x['epsilon']:.12g} on {label_words(x['account'])}, for {x['unit']}"
            lines.append(("" if index else "Spent", charge))
        print("", *aligned(lines, 2), sep="\n")


def print_explanation(plan: "Explanation", as_json: bool) -> None:
    if as_json:
        print_json(plan.to_dict())
    else:
        print_facts(_explained(plan))
