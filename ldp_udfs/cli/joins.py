"""The commands that give a whole estimate."""

from typing import Annotated

from typer import Option

from ldp_udfs.cli import flags, render
from ldp_udfs.cli.flags import Json, Options


@flags.taking(flags.estimating, flags.shape, flags.candidates, flags.running, flags.reading)
def join(
    left: flags.Table,
    right: flags.Table,
    on: Annotated[list[str], Option(help="COL, or LEFT_COL=RIGHT_COL. Repeat for several.")],
    options: Options,
    as_json: Json = False,
) -> None:
    """Estimate the number of rows in the join of two tables."""
    from ldp_udfs.api.join import join_size

    pairs = [flags.split(each, "--on", "COL or LEFT_COL=RIGHT_COL") for each in on]
    with render.progress_bar() as progress:
        columns = [(first or second, second) for first, second in pairs]
        result = join_size(left, right, columns, progress=progress, **options)
    render.print_result(result, as_json)
