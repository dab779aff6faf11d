"""A warning for text that stands for a missing value, and so joins with itself."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ldp_udfs.core.keys import fingerprint
from ldp_udfs.core.presence import beyond_doubt, counts_above_noise
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.methods.result import number, rounded

# Public candidates: naming one that a sketch holds reveals no more than the sketch does.
_TOKENS = ("NULL", "null", "NA", "N/A", "n/a", "#N/A", "<NA>", "\\N", "None", "NaN", "nan", "")
_MATERIAL = 0.01


@cache
def _tokens(fold_case: bool) -> dict[int, str]:
    return {fingerprint(token, fold_case): token for token in reversed(_TOKENS)}


def null_tokens(sketches: Sequence[Sketch], estimate: float) -> list[str]:
    """Warnings for a COUNT over one key, from the sketches alone. One sketch is a self-join."""
    if any(len(x.kind.keys) > 1 or x.kind.measure.bounds for x in sketches):
        return []
    fold_case = sketches[0].kind.protocol.fold_case
    tokens = _tokens(fold_case)
    keys, pairs = np.array(list(tokens), np.int64), np.ones(len(tokens))
    for sketch in sketches:
        pairs *= counts_above_noise(sketch, keys) ** (2 // len(sketches))
        if not pairs.any():
            return []
    said = []
    for (key, token), size in zip(tokens.items(), pairs, strict=True):
        if size > _MATERIAL * max(estimate, 0) and all(beyond_doubt(x, key) for x in sketches):
            text = f"The text '{token}'" if token else "The empty text"
            case = ", in some letter case," if fold_case and token else ""
            said.append(
                f"{text}{case} is a key on both sides, and gives about {number(rounded(size))} of "
                f"the joined rows. If it means missing, read it as NULL: --null-value '{token}' "
                "for text files, or replace it in the table."
            )
    return said
