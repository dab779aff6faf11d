"""The table of methods. A new one is a file beside this, and a line here."""

from ldp_udfs.methods.auto import Auto
from ldp_udfs.methods.base import Method
from ldp_udfs.methods.folded import Folded
from ldp_udfs.methods.lookup import Lookup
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
