"""Join size estimation under local differential privacy.

Names load on first use, so a device or an executor imports only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ldp_udfs.api.join import join_size
    from ldp_udfs.core.errors import InputError, JobError
    from ldp_udfs.core.protocol import Protocol
    from ldp_udfs.inputs.options import ReadOptions
    from ldp_udfs.methods.result import Result

__version__ = "0.1.0"
__all__ = ["InputError", "JobError", "Protocol", "ReadOptions", "Result", "join_size"]

_HOMES = {
    "InputError": "core.errors",
    "JobError": "core.errors",
    "Protocol": "core.protocol",
    "ReadOptions": "inputs.options",
    "Result": "methods.result",
    "join_size": "api.join",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
