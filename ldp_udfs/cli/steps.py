"""The commands that parties run one at a time, exchanging files."""

from dataclasses import replace
from typing import Annotated

from typer import Argument, Option

import ldp_udfs
from ldp_udfs.cli import flags, render
from ldp_udfs.cli.flags import (
    Confidence,
    Engine,
    Epsilon,
    Json,
    Options,
    Out,
    ProtocolFile,
    Table,
)
from ldp_udfs.cli.tables import TABLES, ResultFiles
from ldp_udfs.core.errors import InputError, without_secrets
from ldp_udfs.core.holder import held
from ldp_udfs.core.protocol import PLUS_THRESHOLD
from ldp_udfs.core.sketch import DEFAULT_KEY
from ldp_udfs.methods.display import threshold_facts
from ldp_udfs.methods.guarantee import SEEDED
from ldp_udfs.query.options import LEDGER_VARIABLE, warn_idle

_Sketches = Annotated[list[str], Argument(help="Sketch files.")]
_Keys = Annotated[
    list[str],
    Option(
        "--key", help="COL, or NAME=COL. Repeat for several keys; a repeated NAME joins columns."
    ),
]


def _named(keys: list[str]) -> dict[str, list[str]]:
    named: dict[str, list[str]] = {}
    for each in keys:
        name, column = flags.split(each, "--key", "COL or NAME=COL")
        if name is None and len(keys) > 1:
            raise InputError("Several keys must be named: --key NAME=COL --key NAME=COL.")
        named.setdefault(name or DEFAULT_KEY, []).append(column)
    return named


@flags.taking(flags.shape, flags.matching)
def plan(
    options: Options,
    epsilon: Epsilon = None,
    rows: Annotated[list[int] | None, Option(help="Each table's rows: --rows N N.")] = None,
    distinct: Annotated[list[int] | None, Option(help="A guess at each one's keys.")] = None,
    like: Annotated[list[str] | None, Option(help="Earlier sketches of like tables.")] = None,
    error: Annotated[float | None, Option(help="A wanted margin, such as 0.05 for ±5%.")] = None,
    purpose: Annotated[str, Option("--for", help="join, reach, frequency or discovery.")] = "join",
    max_length: Annotated[
        int | None, Option(help="For discovery: the longest text, in bytes. Default: 16.")
    ] = None,
    central_epsilon: Annotated[
        float | None, Option(help="The ε against a sketch's reader. It picks the local one.")
    ] = None,
    delta: Annotated[float | None, Option(help="The δ that goes with it, such as 1e-6.")] = None,
    hashed: Annotated[bool, Option(help="Let a party give SHA-256 digests as keys.")] = False,
    confidence: Confidence = 0.95,
    out: Annotated[str | None, Option(help="The protocol file to write.")] = None,
    overwrite: flags.Overwrite = False,
    as_json: Json = False,
    verbose: flags.Verbose = False,
) -> None:
    """Write the settings that all parties share, a protocol, and forecast its error."""
    tables: Options = {"rows": rows or (), "distinct": distinct or (), "like": like or ()}
    asked: Options = {"error": error, "confidence": confidence, "overwrite": overwrite}
    asked |= {"max_length": max_length, "central_epsilon": central_epsilon, "delta": delta}
    render.print_plan(
        ldp_udfs.plan(
            epsilon, out=out, purpose=purpose, hashed=hashed, **tables, **asked, **options
        ),
        out,
        as_json,
        guessed=bool(distinct) and purpose != "reach",
        verbose=verbose,
    )


def _holding(
    agreed: Annotated[
        str | None, Option(help="In round 2: your own copy of round 1's protocol.")
    ] = None,
    epsilon: Annotated[float | None, Option(help="Spend less than the protocol's ε.")] = None,
    state: Annotated[str | None, Option(help="For plus: the file that links both phases.")] = None,
    hashed: Annotated[bool, Option(help="The keys are SHA-256 digests already.")] = False,
    region: flags.Region = None,
) -> Options:
    return dict(locals())


_reporting = flags.taking(
    flags.writing,
    _holding,
    flags.asking,
    flags.protecting,
    flags.paying,
    flags.running,
    flags.reading,
)


@_reporting
def sketch(
    table: Table,
    key: _Keys,
    protocol: ProtocolFile,
    options: Options,
    distinct: Annotated[bool, Option(help="Count each key once, for an overlap.")] = False,
    as_json: Json = False,
) -> None:
    """Make a table's noisy sketch, which may be shared."""
    with render.progress_bar() as progress:
        made = ldp_udfs.sketch(
            table, _named(key), protocol, distinct=distinct, progress=progress, **options
        )
    render.print_written(ldp_udfs.inspect(made), options["out"], as_json, spent=True)


@_reporting
def perturb(
    table: Table, key: _Keys, protocol: ProtocolFile, options: Options, as_json: Json = False
) -> None:
    """Write one noisy report for each row of a table, shuffled, as Parquet."""
    with render.progress_bar() as progress:
        facts = ldp_udfs.perturb(table, _named(key), protocol, progress=progress, **options)
    render.print_written(facts, options["out"], as_json, spent=True)


@flags.taking(flags.writing, flags.reading)
def aggregate(
    reports: Annotated[str, Argument(help="Parquet, CSV or JSON Lines: a file, folder or glob.")],
    protocol: ProtocolFile,
    options: Options,
    key: Annotated[list[str] | None, Option(help="A key name that the clients used.")] = None,
    by: Annotated[
        str | None, Option(help="period: write a sketch for each into the folder --out.")
    ] = None,
    wait: Annotated[float, Option(help="Days to wait for a period's late reports.")] = 0,
    disjoint: flags.Disjoint = False,
    engine: Engine = "auto",
    as_json: Json = False,
) -> None:
    """Sum reports into a sketch."""
    with render.progress_bar() as progress:
        made = ldp_udfs.aggregate(
            reports,
            protocol,
            keys=key,
            by=by,
            wait=wait,
            disjoint=disjoint,
            engine=engine,
            progress=progress,
            **options,
        )
    if by:
        render.print_periods({x: y.reports for x, y in made.items()}, options["out"], as_json)
    else:
        render.print_written(ldp_udfs.inspect(made), options["out"], as_json)


@flags.taking(flags.writing)
def merge(
    sketches: _Sketches, options: Options, disjoint: flags.Disjoint = False, as_json: Json = False
) -> None:
    """Add the sketches of one table's days, regions or shards."""
    made = ldp_udfs.merge(sketches, disjoint=disjoint, **options)
    render.print_written(ldp_udfs.inspect(made), options["out"], as_json)


@flags.taking(flags.reading)
def estimate(
    sketches: _Sketches,
    options: Options,
    public_table: Annotated[
        str | None,
        Option(help="A table that is no secret, to join one sketch to.", metavar="TABLE"),
    ] = None,
    key: Annotated[list[str] | None, Option(help="Its key: COL, or NAME=COL.")] = None,
    against: Annotated[str | None, Option(help="Rank this folder's sketches against one.")] = None,
    by: Annotated[str, Option(help="Rank by size, cosine or containment.")] = "size",
    confidence: Confidence = 0.95,
    bound: flags.Bound = False,
    purpose: Annotated[str | None, Option(help="Why you ask, to head the report.")] = None,
    out: Out = None,
    overwrite: flags.Overwrite = False,
    as_json: Json = False,
    verbose: flags.Verbose = False,
) -> None:
    """Estimate the join of sketched tables, or the reach of several lists."""
    refused = () if against is None else (".html", *TABLES)
    files = ResultFiles(out, overwrite, sketches, against, public_table, refused=refused)
    if against is None:
        warn_idle("without --against", by=by != "size")
        options |= {"public_table": public_table, "key": _named(key) if key else None}
        result = ldp_udfs.estimate(sketches, confidence=confidence, bound=bound, **options)
        result = replace(result, purpose=purpose)
        try:
            files.write(result)
        finally:
            render.print_result(result, as_json, verbose)
        return
    if len(sketches) > 1 or bound or public_table or key or purpose:
        raise InputError("--against takes one sketch, and no --bound, --public-table or --purpose.")
    ranking = ldp_udfs.rank(sketches[0], against, by=by, confidence=confidence)
    try:
        files.write(ranking)
    finally:
        render.print_ranking(ranking, as_json)


def inspect(
    file: Annotated[str, Argument(help="A protocol, a sketch, or reports from perturb.")],
    delta: Annotated[
        float | None, Option(help="Give the central ε of a sketch's reader, with this δ.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check a file, and show what it is."""
    render.print_fields(ldp_udfs.inspect(file, delta=delta), as_json)


def budget(
    ledger: Annotated[str, Argument(envvar=LEDGER_VARIABLE, help="The ledger's file.")],
    allow: Annotated[
        list[str] | None, Option(help="TABLE=EPS sets a table's total. Repeat for several.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show what each table has spent and has left, or set its total."""
    kept, pairs = ldp_udfs.Ledger(ledger), [each.rpartition("=") for each in allow or []]
    if not all(table for table, _, _ in pairs):
        raise InputError("--allow takes TABLE=EPS, such as orders.parquet=10.")
    if pairs:
        kept.allow({table: total for table, _, total in pairs})
    render.print_ledger(kept.to_dict(), as_json)


@flags.taking(flags.candidates, flags.reading)
def frequent(
    sketch: Annotated[list[str], Argument(help="A sketch, or several periods' files or folder.")],
    options: Options,
    threshold: Annotated[float | None, Option(help="A share of the rows, or a count.")] = None,
    top: Annotated[int | None, Option(help="How many to list. With candidates: 20.")] = None,
    out: Annotated[flags.Texts, Option(help="Also write them: .csv, .parquet or JSON.")] = None,
    plot: Annotated[str | None, Option(help="Draw the counts: .png, .svg or .pdf.")] = None,
    overwrite: flags.Overwrite = False,
    as_json: Json = False,
) -> None:
    """List the keys that a sketch holds most often, or several sketches by period."""
    files = ResultFiles(out, overwrite, sketch, options["candidates"], plot=plot, refused=[".html"])
    found = ldp_udfs.frequent(sketch, threshold=threshold, top=top, **options)
    try:
        files.write(found)
    finally:
        render.print_items(found, as_json)


@flags.taking(flags.writing, flags.candidates, flags.reading)
def refine(
    sketches: Annotated[list[str], Argument(help="Round 1's sketch, or under plus each table's.")],
    options: Options,
    threshold: Annotated[
        float, Option(help="The share above which a key is frequent.")
    ] = PLUS_THRESHOLD,
    as_json: Json = False,
) -> None:
    """Write the second round's protocol from the first round's sketches."""
    protocol = ldp_udfs.refine(sketches, threshold=threshold, **options)
    out = without_secrets(options["out"])
    if as_json:
        render.print_json(ldp_udfs.inspect(protocol))
    elif spokes := held(protocol.spokes):
        keys = ", ".join(name for spoke in spokes for name in spoke.kind.keys)
        print(f"Wrote {out}, the protocol for a hub with these keys: {keys}.")
        render.warn([] if all(spoke.private for spoke in spokes) else [SEEDED])
    elif table := protocol.table:
        print(f"Wrote {out}, round 2's protocol, with a table of {table.cells:,} cells.")
        render.warn([SEEDED] if table.spoke and not table.spoke.private else [])
    else:
        print(f"Wrote {out}, phase 2's protocol.")
        render.print_facts(threshold_facts(protocol))
