"""The commands that look for frequent keys."""

from typing import Annotated

from typer import Argument, Option

from ldp_udfs.cli import flags, render
from ldp_udfs.cli.flags import Json, Options
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import PLUS_THRESHOLD


@flags.taking(flags.candidates, flags.reading)
def frequent(
    sketch: Annotated[str, Argument(help="A single-key sketch file.")],
    options: Options,
    threshold: Annotated[float | None, Option(help="A share of the rows, or a count.")] = None,
    top: Annotated[int | None, Option(help="How many to list. Default: 20.")] = None,
    as_json: Json = False,
) -> None:
    """List the public candidates that a sketch holds most often."""
    from ldp_udfs.api import frequencies

    if options["candidates"] is None:
        raise InputError("Name the public keys to look for: --candidates FILE or --range A:B.")
    render.print_items(
        frequencies.frequent(sketch, threshold=threshold, top=top, **options), as_json
    )


@flags.taking(flags.writing, flags.candidates, flags.reading)
def refine(
    sketches: Annotated[list[str], Argument(help="The phase-1 sketch of each table.")],
    options: Options,
    threshold: Annotated[
        float, Option(help="The share above which a key is frequent.")
    ] = PLUS_THRESHOLD,
    as_json: Json = False,
) -> None:
    """Find the frequent keys after phase 1 of method plus, and write phase 2's protocol."""
    from ldp_udfs.api import frequencies, saved

    protocol = frequencies.refine(sketches, threshold=threshold, **options)
    if as_json:
        render.print_json(saved.inspect(protocol))
    else:
        print(f"Wrote {options['out']}, phase 2's protocol.")
        render.print_facts(render.threshold_facts(protocol))
