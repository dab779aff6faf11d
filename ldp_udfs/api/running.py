"""A whole estimate: from tables in their places to a result."""

from collections.abc import Sequence
from dataclasses import replace

from ldp_udfs.api import matching, roles
from ldp_udfs.api.engines import Engines
from ldp_udfs.api.options import JoinOptions, as_candidates
from ldp_udfs.api.roles import Place
from ldp_udfs.core.errors import log
from ldp_udfs.core.kind import Kind
from ldp_udfs.core.protocol import PLUS_THRESHOLD, Protocol
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods import auto, plus
from ldp_udfs.methods.candidates import Candidates
from ldp_udfs.methods.conclusion import check_bound_applies, conclude
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.table import Role

EXACT = "Not private: --exact read the raw keys to give the true answer."


def spending(places: Sequence[Place], template: Protocol, options: JoinOptions) -> list[float]:
    """The ε of each place that reports: one alone in a self-join. It refuses what cannot run."""
    epsilon = options.epsilon or template.epsilon
    Kind(template, epsilon)
    spent = [float(epsilon)] if roles.is_self_join(places) else roles.budgets(places, epsilon)
    for place, each in zip(places, spent, strict=False):
        Kind(template, each, place.selection.names, place.selection.measure)
    if options.bound:
        check_bound_applies(template.method, [p.selection.measure for p in places[: len(spent)]])
    return spent


def _collect(
    reporting: list[Role], template: Protocol, options: JoinOptions, candidates: Candidates | None
) -> list[Sketch]:
    if template.method == "auto" and options.protocol is None:
        return auto.collect(reporting, template, options.k)
    if template.method == "plus":
        return plus.collect(reporting, template, options.threshold or PLUS_THRESHOLD, candidates)
    return [role.sketch("reports", template) for role in reporting]


def run(
    places: Sequence[Place], template: Protocol, options: JoinOptions, engines: Engines
) -> Result:
    spent = spending(places, template, options)
    candidates = None
    if options.candidates is not None:
        # The options for reading describe the tables, not this file.
        candidates = as_candidates(options.candidates, options.column, None)
    zone = engines.time_zone([place.dataset for place in places])
    places = matching.matched(places, zone)
    for doubt in matching.doubts(places, zone):
        log.warning(doubt)
    tables = engines.bind([(place.dataset, place.selection) for place in places])
    names, randomness = [place.name for place in places], Randomness(options.seed)
    reporting = [
        Role(name, table, epsilon, randomness, options.progress, position)
        for position, (name, table, epsilon) in enumerate(zip(names, tables, spent, strict=False))
    ]
    epsilon = float(options.epsilon or template.epsilon)
    sketches = _collect(reporting, template, options, candidates)
    result = conclude(sketches, names, options.confidence, options.bound, epsilon)
    said = roles.statements(places, result.spent, epsilon)
    result = replace(
        result,
        engine=engines.name,
        routes=tuple(table.route for table in tables),
        privacy=(*said, *result.privacy),
    )
    if not options.exact:
        return result
    options.progress("Exact answer", 0.0)
    count, total = engines.exact(tables)
    options.progress("Exact answer", 1.0)
    answers = {"count": count, "sum": total, "avg": total / count if count else None}
    warnings = (*result.warnings, EXACT)
    return replace(result, exact=answers[result.measure], private=False, warnings=warnings)
