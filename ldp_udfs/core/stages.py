"""A class for each round of each method: what its protocols and sketches may look like."""

import math

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.prefixes import MOST_LENGTH, hash_rows_for, max_length_of
from ldp_udfs.core.published import MOST_CELLS

MAX_SYMBOLS = 2**16


class Stage:
    """The defaults are those of a method with one round."""

    code: int  # stands for the method in digests
    phase = round = 0  # 1 or 2, in the words of plus and of lookup
    hadamard = False  # the paper's sketch: two symbols, any m, and the median of its rows
    by_frequency = False  # its groups hold the rare and the frequent keys, and column 0 neither
    has_sample_rate = False
    most_keys = math.inf
    sums = True
    serves = ""  # is said of a table that it cannot take
    least_k = 2

    def check_shape(self, k: int, m: int, g: int) -> None:
        if k < self.least_k:
            raise InputError(f"k must be at least 2, not {k}: the interval compares rows.")
        if m < 1 or m & (m - 1):
            raise InputError(f"m must be a power of two, such as 1024, not {m}.")
        if not 2 <= g <= MAX_SYMBOLS or g & (g - 1):
            raise InputError(f"g must be a power of two from 2 to 65,536, not {g}.")

    def groups(self, measure: Measure) -> int:
        """2 where a coin decides what each client reports: mode L or H, or sum or count."""
        return 2 if self.by_frequency or measure.needs_count else 1


class FoldedStage(Stage):
    code = 0

    def check_shape(self, k: int, m: int, g: int) -> None:
        super().check_shape(k, m, g)
        if m != 1:
            raise InputError("Method folded has m = 1. To choose m, use --method paper.")


class PaperStage(Stage):
    code, hadamard, most_keys = 1, True, 2
    serves = "serves chains and cycles, with at most two join keys a table"

    def check_shape(self, k: int, m: int, g: int) -> None:
        super().check_shape(k, m, g)
        if g != 2:
            raise InputError("Methods paper and plus have g = 2. For more symbols, use folded.")


class PlusPhase1(PaperStage):
    code, phase, most_keys, sums, has_sample_rate = 2, 1, 1, False, True
    serves = "counts joins of two tables"

    def check_shape(self, k: int, m: int, g: int) -> None:
        super().check_shape(k, m, g)
        if m < 2:
            raise InputError("Method plus needs m of at least 2, such as 1024.")


class PlusPhase2(PlusPhase1):
    phase, by_frequency = 2, True


class _LookupStage(Stage):
    code, most_keys, has_sample_rate = 3, 1, True
    serves = "joins two private tables on one key"


class LookupRound1(_LookupStage):
    round, least_k = 1, 1

    def check_shape(self, k: int, m: int, g: int) -> None:
        super().check_shape(1, m, g)
        if k != 1 or not g <= m <= MOST_CELLS // g:
            raise InputError(
                f"Round 1 of lookup has k = 1, and with g = {g} an m from {g} to "
                f"{MOST_CELLS // g}. Leave out -k and -m."
            )

    def groups(self, measure: Measure) -> int:
        return measure.lanes


class LookupRound2(_LookupStage):
    round = 2

    def check_shape(self, k: int, m: int, g: int) -> None:
        super().check_shape(k, m, g)
        if k * g > MAX_SYMBOLS or m > 256:
            raise InputError("Round 2 of lookup has k·g up to 2^16, and m up to 256.")

    def groups(self, measure: Measure) -> int:
        return 1


class PublicLookup(LookupRound2):
    """A hub whose partners are all public needs no probe."""

    has_sample_rate = False


class DiscoveryStage(Stage):
    code, sums = 5, False
    serves = "counts the texts of one column"

    def check_shape(self, k: int, m: int, g: int) -> None:
        super().check_shape(k, m, g)
        length = max_length_of(k)
        if k != hash_rows_for(length) or not (
            0 < length <= MOST_LENGTH and g <= m <= MOST_CELLS // g
        ):
            raise InputError("This is no shape for discovery. Make it with plan --for discovery.")

    def groups(self, measure: Measure) -> int:
        return 1


class HolderStage(Stage):
    code = 4

    def check_shape(self, k: int, m: int, g: int) -> None:
        if (k, m, g) != (1, 1, 1):
            raise InputError("Under holder noise k, m and g are 1. Make the protocol with plan.")


# Under row noise: each method's first round, and any second.
STAGES: dict[str, tuple[Stage, ...]] = {
    "folded": (FoldedStage(),),
    "paper": (PaperStage(),),
    "plus": (PlusPhase1(), PlusPhase2()),
    "lookup": (LookupRound1(), LookupRound2()),
    "discovery": (DiscoveryStage(),),
}
