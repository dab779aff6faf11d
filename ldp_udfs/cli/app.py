"""The list of commands."""

from typing import Annotated

import typer

import ldp_udfs
from ldp_udfs.cli import evaluation, helping, jobs, joins, steps

app = typer.Typer(
    cls=helping.Commands,
    epilog="`ldpjoin COMMAND --help` has an example and the command's options.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    # A traceback with local variables could show keys.
    pretty_exceptions_enable=False,
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"ldpjoin {ldp_udfs.__version__}")
        raise typer.Exit


@app.callback()
def _ldpjoin(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Estimate the size of a join whose keys nobody may see, under local differential privacy."""


for _command in (
    joins.join,
    joins.overlap,
    joins.sql,
    steps.plan,
    steps.sketch,
    steps.perturb,
    steps.aggregate,
    steps.merge,
    steps.estimate,
    steps.frequent,
    steps.refine,
):
    app.command(cls=helping.Command)(jobs.runnable(_command, configurable=True))
for _command in (steps.inspect, steps.budget):
    app.command(cls=helping.Command)(jobs.runnable(_command, configurable=False))
for _command in (evaluation.sample, evaluation.demo, evaluation.evaluate, evaluation.audit):
    app.command(cls=helping.Command)(
        jobs.runnable(evaluation.off_the_books()(_command), configurable=False)
    )
