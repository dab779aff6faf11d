"""The commands that give a whole estimate."""

from collections.abc import Callable, Iterable
from functools import partial
from inspect import signature
from typing import Annotated

from typer import Argument, Option

import ldp_udfs
from ldp_udfs.cli import flags, render
from ldp_udfs.cli.flags import Json, Options, Out
from ldp_udfs.cli.tables import ResultFiles
from ldp_udfs.methods.result import Result
from ldp_udfs.query.options import Options as ApiOptions


@flags.taking(
    flags.estimating,
    flags.asking,
    flags.grouping,
    flags.listing,
    flags.protecting,
    flags.shape,
    flags.matching,
    flags.tuning,
    flags.candidates,
    flags.paying,
    flags.running,
    flags.reading,
)
def join(
    left: flags.Table,
    right: flags.Table,
    on: flags.On,
    options: Options,
    out: Out = None,
    plot: flags.Plot = None,
    overwrite: flags.Overwrite = False,
    as_json: Json = False,
    verbose: flags.Verbose = False,
) -> None:
    """Estimate the number of rows in the join of two tables."""
    call = partial(ldp_udfs.join_size, left, right, flags.column_pairs(on))
    _answer(call, [left, right], options, out, plot, overwrite, as_json, verbose)


def _answer(
    call: Callable[..., Result],
    tables: Iterable[str],
    options: Options,
    out: list[str] | None,
    plot: str | None,
    overwrite: bool,
    as_json: bool,
    verbose: bool,
) -> None:
    from ldp_udfs.api.engines import Engines

    Engines(ApiOptions(engine=options["engine"])).reach(*out or [], plot)
    lists = [
        x for y in options["groups"] or () for x in (y.values() if isinstance(y, dict) else [y])
    ]
    inputs = [*tables, *lists, options["protocol"], options.get("candidates")]
    files = ResultFiles(out, overwrite, inputs, plot=plot)
    with render.progress_bar() as progress:
        result = call(progress=progress, **options)
    try:
        files.write(result)
    finally:
        render.print_result(result, as_json, verbose)


def _overlapping(
    where: flags.Where = None,
    public: flags.Public = None,
    engine: flags.Engine = "auto",
    seed: flags.Seed = None,
    direct: flags.Direct = True,
) -> Options:
    return dict(locals())


@flags.taking(
    flags.estimating,
    flags.grouping,
    flags.listing,
    flags.matching,
    flags.paying,
    _overlapping,
    flags.reading,
)
def overlap(
    left: flags.Table,
    right: flags.Table,
    on: flags.On,
    options: Options,
    more: Annotated[list[str] | None, Argument(help="Up to six further lists.")] = None,
    or_on: Annotated[
        flags.Texts, Option("--or", help="Another identifier that makes a match, like --on.")
    ] = None,
    out: Out = None,
    plot: flags.Plot = None,
    overwrite: flags.Overwrite = False,
    as_json: Json = False,
    verbose: flags.Verbose = False,
) -> None:
    """Estimate how many distinct keys some lists share. It trusts their holders."""
    others, keys = [right, *(more or [])], flags.column_pairs(on)
    call = partial(ldp_udfs.overlap, left, others, keys, or_on=flags.column_pairs(or_on or []))
    _answer(call, [left, *others], options, out, plot, overwrite, as_json, verbose)


@flags.taking(
    flags.estimating,
    flags.listing,
    flags.protecting,
    flags.shape,
    flags.matching,
    flags.tuning,
    flags.candidates,
    flags.paying,
    flags.running,
    flags.reading,
)
def sql(
    query: Annotated[str, Argument(help="One SELECT of counts, sums and the like.")],
    options: Options,
    table: flags.Tables = None,
    explain: Annotated[
        bool, Option(help="Show the join and its ε. Read no row, spend nothing.")
    ] = False,
    out: Out = None,
    plot: flags.Plot = None,
    overwrite: flags.Overwrite = False,
    as_json: Json = False,
    verbose: flags.Verbose = False,
) -> None:
    """Answer a query in SQL, over one table or a join."""
    tables = flags.named_tables(table or [])
    if explain:
        taken = {x: options[x] for x in signature(ldp_udfs.explain).parameters if x in options}
        render.print_explanation(ldp_udfs.explain(query, tables, **taken), as_json)
    else:
        call = partial(ldp_udfs.sql, query, tables)
        _answer(call, tables.values(), options, out, plot, overwrite, as_json, verbose)
