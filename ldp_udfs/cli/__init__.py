"""The `ldpjoin` command: arguments and rendering, and no logic."""

import sys
from collections.abc import Sequence

from ldp_udfs.core.errors import InputError, JobError


def _run(arguments: Sequence[str], as_job: bool) -> None:
    """On success this returns, since Databricks takes `sys.exit(0)` for a failure."""
    from ldp_udfs.cli.app import app
    from ldp_udfs.cli.flags import spread
    from ldp_udfs.cli.render import detection_warnings
    from ldp_udfs.core.errors import naming_memory

    try:
        with detection_warnings(), naming_memory():
            app(spread(arguments), prog_name="ldpjoin-job" if as_job else "ldpjoin", obj=as_job)
    except (InputError, JobError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as stop:
        if stop.code:
            raise


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command."""
    _run(sys.argv[1:] if arguments is None else arguments, as_job=False)


def job(*command: str) -> None:
    """Run `command`, followed by this process's arguments, as a Spark job.

    Every table goes to Spark, and URIs are opened through the session. The session is left
    running: on Databricks it is shared, and spark-submit stops its own when the script ends.
    """
    _run([*command, *sys.argv[1:]], as_job=True)
