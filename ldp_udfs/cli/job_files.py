"""Job files: a command's options and arguments, written in TOML."""

import tomllib
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ldp_udfs.core.errors import InputError

_MAX_BYTES = 1 << 20
_WORDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}
# Lists of NAME=VALUE, which read better as a section.
_SECTIONS = ("table", "key")


@dataclass(frozen=True)
class Setting:
    """What one line of a job file may hold, and the command's parameter that it fills."""

    parameter: str
    kind: type
    many: bool

    @classmethod
    def of(cls, parameter: str, annotation: Any) -> "Setting":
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
    from ldp_udfs.api import stores

    data = stores.read(path, _MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is too large for a job file. Check --config.")
    try:
        return tomllib.loads(data.decode("utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. A job file is written in TOML.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def read(path: str, command: str, known: Mapping[str, Setting]) -> dict[str, Any]:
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
