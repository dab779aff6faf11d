"""Join size estimation under local differential privacy.

Names load on first use, so a device or an executor imports only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ldp_udfs.api.aggregating import aggregate
    from ldp_udfs.api.combining import Ranking, estimate, merge, rank
    from ldp_udfs.api.frequencies import frequent, refine
    from ldp_udfs.api.holding import perturb, sketch
    from ldp_udfs.api.join import join_size
    from ldp_udfs.api.planning import Plan, plan
    from ldp_udfs.api.saved import inspect, load, save
    from ldp_udfs.api.sql import Explanation, explain, sql
    from ldp_udfs.client import Client
    from ldp_udfs.core.errors import InputError, JobError
    from ldp_udfs.core.protocol import Protocol
    from ldp_udfs.core.sketch import Sketch
    from ldp_udfs.inputs.options import ReadOptions
    from ldp_udfs.methods.frequent import FrequentItems
    from ldp_udfs.methods.result import Result

__version__ = "0.1.0"
__all__ = [
    "Client",
    "Explanation",
    "FrequentItems",
    "InputError",
    "JobError",
    "Plan",
    "Protocol",
    "Ranking",
    "ReadOptions",
    "Result",
    "Sketch",
    "aggregate",
    "estimate",
    "explain",
    "frequent",
    "inspect",
    "join_size",
    "load",
    "merge",
    "perturb",
    "plan",
    "rank",
    "refine",
    "save",
    "sketch",
    "sql",
]

_HOMES = {
    "Client": "client",
    "Explanation": "api.sql",
    "FrequentItems": "methods.frequent",
    "InputError": "core.errors",
    "JobError": "core.errors",
    "Plan": "api.planning",
    "Protocol": "core.protocol",
    "Ranking": "api.combining",
    "ReadOptions": "inputs.options",
    "Result": "methods.result",
    "Sketch": "core.sketch",
    "aggregate": "api.aggregating",
    "estimate": "api.combining",
    "explain": "api.sql",
    "frequent": "api.frequencies",
    "inspect": "api.saved",
    "join_size": "api.join",
    "load": "api.saved",
    "merge": "api.combining",
    "perturb": "api.holding",
    "plan": "api.planning",
    "rank": "api.combining",
    "refine": "api.frequencies",
    "save": "api.saved",
    "sketch": "api.holding",
    "sql": "api.sql",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
