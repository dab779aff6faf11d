"""Who takes part in an evaluation, and whom each of them has to trust."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ldp_udfs.core.errors import InputError

OURS = ("auto", "lookup", "folded", "paper", "plus")
ORACLES = ("k-RR", "FLH", "HCMS")
HCMS_PRODUCT, FAGMS, COMPASS = "HCMS product", "Fast-AGMS", "COMPASS"
PUBLIC_TABLE, ROW_COUNT = "public-table", "row-count"
HOLDER_LOOKUP, HOLDER_SKETCHES = BY_HOLDER = "holder-lookup", "holder-sketches"
LAPLACE, VOC, TUNED_VOC = "Laplace", "VoC", "VoC-tuned"
# The keywords that ask the public functions for each of this package's methods.
ASKED_AS: dict[str, dict[str, Any]] = {name: {"method": name} for name in OURS} | {
    HOLDER_LOOKUP: {"noise": "holder"},
    HOLDER_SKETCHES: {"noise": "holder", "method": "folded"},
}
# These take their k and m from the experiment.
SHAPED = ("paper", "plus", "HCMS", HCMS_PRODUCT, FAGMS, COMPASS)

# Errors compare fairly only within one of these.
TRUST = {
    "local": "local privacy",
    "public": "one table is public",
    "holder": "trusts each table's holder",
    "none": "not private",
}


@dataclass(frozen=True)
class Contender:
    trust: str
    colour: str  # these stay apart for colour-blind readers, and the markers in print
    marker: str
    rival: bool = True
    known_as: str = ""


CONTENDERS = {
    "auto": Contender("local", "#0072B2", "o", False, "the default"),
    "lookup": Contender("local", "#332288", "h", False),
    "folded": Contender("local", "#000000", "*", False, "in one round"),
    "paper": Contender("local", "#D55E00", "s", False, "LDPJoinSketch"),
    "plus": Contender("local", "#999933", "^", False, "LDPJoinSketch+"),
    "k-RR": Contender("local", "#CC79A7", "v"),
    "FLH": Contender("local", "#E69F00", "D"),
    "HCMS": Contender("local", "#56B4E9", "P"),
    HCMS_PRODUCT: Contender("local", "#7B5EA7", "X"),
    ROW_COUNT: Contender("local", "#882255", "_"),
    PUBLIC_TABLE: Contender("public", "#AA4499", "p", False),
    HOLDER_LOOKUP: Contender("holder", "#009E73", "o", False),
    HOLDER_SKETCHES: Contender("holder", "#117733", "s", False),
    LAPLACE: Contender("holder", "#88CCAA", "v"),
    VOC: Contender("holder", "#DDCC77", "D"),
    TUNED_VOC: Contender("holder", "#997700", "X"),
    FAGMS: Contender("none", "#777777", "."),
    COMPASS: Contender("none", "#777777", "."),
}


def chosen(asked: Sequence[str], known: Iterable[str], what: str) -> list[str]:
    """The known names that were asked for, in any case and with hyphens for spaces; or all."""

    def plain(name: str) -> str:
        return name.strip().casefold().replace(" ", "-")

    names, wanted = list(dict.fromkeys(known)), set(map(plain, asked))
    for name in asked:
        if plain(name) not in map(plain, names):
            raise InputError(f"There is no {what} {name!r} here. Choose from: {', '.join(names)}.")
    return [name for name in names if not asked or plain(name) in wanted]
