"""Join size estimation under local differential privacy.

Names load on first use, so a device or an executor imports only what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ldp_udfs.accounting.ledger import Ledger
    from ldp_udfs.api.aggregating import aggregate
    from ldp_udfs.api.explaining import Explanation, explain
    from ldp_udfs.api.files import inspect, load, save
    from ldp_udfs.api.frequencies import frequent
    from ldp_udfs.api.joins import join_size, overlap, sql
    from ldp_udfs.api.protocols import plan, refine
    from ldp_udfs.api.reports import perturb
    from ldp_udfs.api.sketches import Ranking, estimate, merge, rank, sketch
    from ldp_udfs.client import Client
    from ldp_udfs.core.errors import InputError, JobError
    from ldp_udfs.core.planner import Plan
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
    "Ledger",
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
    "overlap",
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
    "Explanation": "api.explaining",
    "FrequentItems": "methods.frequent",
    "InputError": "core.errors",
    "JobError": "core.errors",
    "Ledger": "accounting.ledger",
    "Plan": "core.planner",
    "Protocol": "core.protocol",
    "Ranking": "api.sketches",
    "ReadOptions": "inputs.options",
    "Result": "methods.result",
    "Sketch": "core.sketch",
    "aggregate": "api.aggregating",
    "estimate": "api.sketches",
    "explain": "api.explaining",
    "frequent": "api.frequencies",
    "inspect": "api.files",
    "join_size": "api.joins",
    "load": "api.files",
    "merge": "api.sketches",
    "overlap": "api.joins",
    "perturb": "api.reports",
    "plan": "api.protocols",
    "rank": "api.sketches",
    "refine": "api.protocols",
    "save": "api.files",
    "sketch": "api.sketches",
    "sql": "api.joins",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
