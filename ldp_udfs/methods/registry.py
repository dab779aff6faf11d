"""The table of methods. A new one is a file beside this, and a line here."""

from collections.abc import Sequence

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import Protocol, check_method, check_noise
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.auto import Auto
from ldp_udfs.methods.base import Method
from ldp_udfs.methods.discovery import Discovery
from ldp_udfs.methods.folded import Folded
from ldp_udfs.methods.holder.method import Holder
from ldp_udfs.methods.holder.reach import Reach, are_lists
from ldp_udfs.methods.lookup.method import Lookup
from ldp_udfs.methods.paper import Paper
from ldp_udfs.methods.plus import Plus

METHODS: dict[str, Method] = {
    "auto": Auto(),
    "lookup": Lookup(),
    "folded": Folded(),
    "paper": Paper(),
    "plus": Plus(),
}
DEFAULT_METHOD = "auto"
_BY_HOLDER = {name: Holder(name) for name in ("auto", "lookup", "folded")}


def method_for(name: str, noise: str) -> Method:
    check_method(name, METHODS)
    check_noise(noise)
    if noise == "holder" and name not in _BY_HOLDER:
        raise InputError(
            f"Method {name} randomises each row, so it takes no holder noise. Leave out --method, "
            "or use --noise rows."
        )
    return _BY_HOLDER[name] if noise == "holder" else METHODS[name]


def method_of(protocol: Protocol) -> Method:
    return Discovery() if protocol.max_length else method_for(protocol.method, protocol.noise)


def reader_of(sketches: Sequence[Sketch]) -> Method:
    """A lookup's two rounds have two protocols, so it gets to judge any mixture with its own."""
    if are_lists(sketches):
        return Reach()
    return method_of(max((sketch.kind.protocol for sketch in sketches), key=lambda x: x.round))
