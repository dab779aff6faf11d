"""Commands as jobs: `--config` files in TOML, and Spark when they run as `ldpjoin-job`."""

import functools
import inspect
import tomllib
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Context, Option

from ldp_udfs.api.files import flattened
from ldp_udfs.cli import flags
from ldp_udfs.core.errors import InputError
from ldp_udfs.storage import stores
from ldp_udfs.storage.paths import is_remote, resolved

_MAX_BYTES = 1 << 20
_WORDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}
# Lists of NAME=VALUE, which read better as a section.
_SECTIONS = ("table", "key")

Command = Callable[..., None]


def _groups(values: Any) -> str:
    """A list of TOML as `--groups` takes it. Text is as on the command line."""
    if not isinstance(values, list):
        return str(values)
    texts = (str(x).lower() if isinstance(x, bool) else str(x) for x in values)
    return ",".join('"' + text.replace('"', '""') + '"' for text in texts)


@dataclass(frozen=True)
class _JobSetting:
    """What one line of a job file may hold, and the command's parameter that it fills."""

    parameter: str
    kind: type
    many: bool

    @classmethod
    def of(cls, parameter: str, annotation: Any) -> "_JobSetting":
        many = False
        # The type comes first in Annotated, in an optional and in a list.
        while inner := typing.get_args(annotation):
            many |= typing.get_origin(annotation) is list
            annotation = inner[0]
        return cls(parameter, annotation, many)

    def __str__(self) -> str:
        return _WORDS[self.kind] + (", or a list of such" if self.many else "")

    def parse(self, value: Any) -> Any:
        """The value as the parameter takes it, or None if its type is wrong."""
        if self.parameter == "groups" and isinstance(value, dict):
            value = [name.replace("=", r"\=") + f"={_groups(x)}" for name, x in value.items()]
        if self.many and self.parameter in _SECTIONS and isinstance(value, dict):
            value = [
                name.replace("=", r"\=") + f"={each}" if isinstance(each, str) else None
                for name, given in value.items()
                for each in (given if isinstance(given, list) else [given])
            ]
        items = value if self.many and isinstance(value, list) else [value]
        allowed = (int, float) if self.kind is float else (self.kind,)
        if not all(type(item) in allowed for item in items):
            return None
        return items if self.many else value


def _load(path: str) -> dict[str, Any]:
    data = stores.read(path, _MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is too large for a job file. Check --config.")
    try:
        return tomllib.loads(data.decode("utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. A job file is written in TOML.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _read(path: str, command: str, known: Mapping[str, _JobSetting]) -> dict[str, Any]:
    """The file's values by parameter. `known` names the settings as their flags are named."""
    listing = f"The settings of {command} are: {', '.join(sorted(known))}."
    values: dict[str, Any] = {}
    for name, given in _load(path).items():
        if (setting := known.get(name.replace("_", "-"))) is None:
            raise InputError(f"Unknown setting {name!r} in {path}.\n{listing}")
        if setting.parameter in values:
            raise InputError(f"{path} sets {name!r} twice, in two spellings. Remove one.")
        if (value := setting.parse(given)) is None:
            hint = f" Other settings go above [{name}]." if isinstance(given, dict) else ""
            raise InputError(f"The setting {name!r} in {path} takes {setting}.{hint}\n{listing}")
        values[setting.parameter] = value
    return values


def _is_job(context: Context) -> bool:
    return bool(context.obj)


def _start_spark() -> None:
    from ldp_udfs.api.engines import spark_obstacle

    if obstacle := spark_obstacle():
        raise InputError(f"A job needs Spark, but {obstacle}. Install it, or run ldpjoin instead.")
    from ldp_udfs.engines.spark.session import get_session

    get_session()


def _settings(context: Context, command: Command) -> dict[str, _JobSetting]:
    parameters = inspect.signature(command).parameters
    return {
        each.opts[0].lstrip("-").replace("_", "-"): _JobSetting.of(
            each.name, parameters[each.name].annotation
        )
        for each in context.command.params
        if each.name in parameters
    }


def _config_flag(command: Command) -> inspect.Parameter:
    def load(context: Context, path: str | None) -> str | None:
        if path is None:
            return None
        if _is_job(context) and is_remote(path):
            _start_spark()
        # As defaults, the file's values give way to the command line.
        context.default_map = _read(path, command.__name__, _settings(context, command))
        # Click 8.1 finds no default for a list of arguments, so `runnable` fills that in.
        for each in context.command.params:
            if each.nargs == -1 and context.default_map.get(each.name or ""):
                each.required = False
        return path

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
    def run(context: Context, config: str | None = None, **given: Any) -> None:
        filed = context.default_map or {}
        outputs = filter(None, flattened([given.get(x) or () for x in ("out", "plot", "state")]))
        if config and resolved(config) in map(resolved, outputs):
            raise InputError(f"An output would replace the job file {config}. Choose another path.")
        if isinstance(filed.get("table"), list):
            given["table"] = _with_other_tables(given["table"] or [], filed["table"])
        for name in {"sketches", "sketch", "more"} & set(filed):
            given[name] = given[name] or filed[name]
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
