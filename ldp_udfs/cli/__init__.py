"""The `ldpjoin` command: arguments and rendering, and no logic."""

import sys
from collections.abc import Sequence

from ldp_udfs.core.errors import InputError, JobError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. On success it returns, since Databricks takes `sys.exit(0)` for a failure."""
    from ldp_udfs.cli.app import app
    from ldp_udfs.cli.flags import spread
    from ldp_udfs.cli.render import detection_warnings

    try:
        with detection_warnings():
            app(spread(sys.argv[1:] if arguments is None else arguments), prog_name="ldpjoin")
    except (InputError, JobError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as stop:
        if stop.code:
            raise
