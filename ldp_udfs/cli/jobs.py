"""What turns a command into a job: `--config`, and Spark when it is run as `ldpjoin-job`."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Context, Option

from ldp_udfs.cli import flags, job_files
from ldp_udfs.core.errors import InputError

Command = Callable[..., None]


def _is_job(context: Context) -> bool:
    return bool(context.obj)


def _start_spark() -> None:
    from ldp_udfs.api.engines import spark_obstacle

    if obstacle := spark_obstacle():
        raise InputError(f"A job needs Spark, but {obstacle}. Install it, or run ldpjoin instead.")
    from ldp_udfs.spark.session import get_session

    get_session()


def _settings(context: Context, command: Command) -> dict[str, job_files.Setting]:
    parameters = inspect.signature(command).parameters
    return {
        each.opts[0].lstrip("-").replace("_", "-"): job_files.Setting.of(
            each.name, parameters[each.name].annotation
        )
        for each in context.command.params
        if each.name in parameters
    }


def _config_flag(command: Command) -> inspect.Parameter:
    def load(context: Context, path: str | None) -> None:
        if path is None:
            return
        from ldp_udfs.api.stores import is_remote

        if _is_job(context) and is_remote(path):
            _start_spark()
        # As defaults, the file's values give way to the command line.
        context.default_map = job_files.read(path, command.__name__, _settings(context, command))
        # Click 8.1 finds no default for a list of arguments, so `runnable` fills that in.
        for each in context.command.params:
            if each.nargs == -1 and context.default_map.get(each.name or ""):
                each.required = False

    text = "A TOML job file of settings named like these. The command line overrides it."
    flag = Annotated[str | None, Option(help=text, metavar="FILE", is_eager=True, callback=load)]
    return inspect.Parameter(
        "config", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=flag
    )


def _with_other_tables(given: list[str], filed: list[str]) -> list[str]:
    """`--table` replaces the file's table of that name, and keeps the rest."""
    from ldp_udfs.inputs.columns import fold

    def name(table: str) -> str:
        return fold(flags.split(table, "--table", "NAME=PATH")[0] or "")

    replaced = set(map(name, given))
    return [table for table in filed if name(table) not in replaced] + given


def runnable(command: Command, *, configurable: bool) -> Command:
    """`command`, on Spark when it runs as a job, and with `--config` if it is `configurable`."""

    @functools.wraps(command)
    def run(context: Context, config: None = None, **given: Any) -> None:
        filed = context.default_map or {}
        if isinstance(filed.get("table"), list):
            given["table"] = _with_other_tables(given["table"] or [], filed["table"])
        if "sketches" in filed:
            given["sketches"] = given["sketches"] or filed["sketches"]
        if _is_job(context):
            if given.get("engine") == "local":
                raise InputError("A job always uses Spark. Leave the engine out, or run ldpjoin.")
            if given.get("engine") == "auto":
                given["engine"] = "spark"
            # Also for steps that read no table: YARN fails an application that has no session.
            _start_spark()
        command(**given)

    parameters = [
        inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=Context),
        *inspect.signature(command).parameters.values(),
        *([_config_flag(command)] if configurable else []),
    ]
    return flags.signed(run, parameters)
