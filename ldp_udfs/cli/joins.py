"""The commands that give a whole estimate."""

from typing import Annotated

from typer import Argument, Option

import ldp_udfs
from ldp_udfs.cli import flags, render
from ldp_udfs.cli.flags import Json, Options, Out, ResultFile
from ldp_udfs.core.errors import InputError


@flags.taking(
    flags.estimating,
    flags.asking,
    flags.protecting,
    flags.shape,
    flags.candidates,
    flags.running,
    flags.reading,
)
def join(
    left: flags.Table,
    right: flags.Table,
    on: Annotated[list[str], Option(help="COL, or LEFT_COL=RIGHT_COL. Repeat for several.")],
    options: Options,
    out: Out = None,
    overwrite: flags.Overwrite = False,
    as_json: Json = False,
) -> None:
    """Estimate the number of rows in the join of two tables."""
    columns = flags.column_pairs(on)
    file = ResultFile.checked(out, overwrite, options["engine"])
    with render.progress_bar() as progress:
        result = ldp_udfs.join_size(left, right, columns, progress=progress, **options)
    render.print_result(result, as_json)
    file.write(result.to_dict())


def _named_tables(tables: list[str]) -> dict[str, str]:
    named: dict[str, str] = {}
    for each in tables:
        name, path = flags.split(each, "--table", "NAME=PATH")
        if name is None or name in named:
            raise InputError(f"--table takes NAME=PATH, with each name once, not {each!r}.")
        named[name] = path
    return named


@flags.taking(
    flags.estimating, flags.protecting, flags.shape, flags.candidates, flags.running, flags.reading
)
def sql(
    query: Annotated[str, Argument(help="SELECT COUNT(*), SUM(col) or AVG(col) over inner joins.")],
    options: Options,
    table: Annotated[list[str] | None, Option(help="NAME=PATH. Repeat for each table.")] = None,
    explain: Annotated[bool, Option(help="Show the plan. Read no row, write no file.")] = False,
    out: Out = None,
    overwrite: flags.Overwrite = False,
    as_json: Json = False,
) -> None:
    """Estimate a join of two tables or more, asked in SQL."""
    tables = _named_tables(table or [])
    if explain:
        render.print_explanation(ldp_udfs.explain(query, tables, **options), as_json)
        return
    file = ResultFile.checked(out, overwrite, options["engine"])
    with render.progress_bar() as progress:
        result = ldp_udfs.sql(query, tables, progress=progress, **options)
    render.print_result(result, as_json)
    file.write(result.to_dict())
