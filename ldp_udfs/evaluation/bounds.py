"""What the audit's attacks share.

The attacker picks two inputs and a set of reports from one sample, then counts that set in a fresh
sample. Clopper–Pearson limits on the two rates bound their ratio, and so ε.
"""

import math
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ldp_udfs.api.contribution import Contribution
from ldp_udfs.api.run import run
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.evaluation.extras import missing
from ldp_udfs.methods.groups import MOST_GROUPS
from ldp_udfs.query.calls import one_table
from ldp_udfs.query.options import Options

Counts = NDArray[np.int64]
Row = Mapping[str, Any]
Sampler = Callable[[Row, int], Counts]
_FEW, _SETS = 64, 128  # reports; and sets of them that are tried for each pair of inputs
ENGINES: dict[str, dict[str, Any]] = {
    "local": {"engine": "local"},
    "spark": {"engine": "spark", "direct": False},
    "direct": {"engine": "spark"},
}


def stored(folder: Path, parts: Sequence[pd.DataFrame]) -> Path:
    folder.mkdir(exist_ok=True)
    for index, part in enumerate(parts):
        part.to_parquet(folder / f"{index}.parquet", index=False)
    return folder


def first_round(protocol: Protocol) -> Protocol | None:
    """What a hub would have agreed on, where the attacker has made up its second round."""
    table = protocol.table
    return replace(protocol, k=1, m=2, g=2, seed=table.seed, table=None) if table else None


def reported(goal: type[Contribution], route: str, row: Row, count: int, **options: Any) -> Counts:
    """The sketch of so many copies of a row, as the `goal` has them report on a route."""
    table: Any = pd.DataFrame(row, index=range(count))
    options["agreed"] = first_round(options["protocol"])
    with tempfile.TemporaryDirectory() as folder:
        if route == "direct":
            table = stored(Path(folder), [table[::2], table[1::2]])
        made = run(partial(one_table, table, "key"), goal, Options(**ENGINES[route], **options))
    assert made.rows == count, "a row reported twice, or not at all"
    return made.counts


def in_runs(sample: Sampler, row: Row, count: int) -> Counts:
    """A sample in which each trial is a group, and so may need more groups than one run takes."""
    sizes = [min(MOST_GROUPS, count - start) for start in range(0, count, MOST_GROUPS)]
    return np.asarray(sum(sample(row, size) for size in sizes))


def bound(one: Counts, other: Counts, cells: Sequence[int], risk: float) -> float:
    try:
        from scipy.stats import beta
    except ImportError:
        raise missing("The audit") from None
    (hits, count), (other_hits, others) = (
        (int(x[cells].sum()), int(x.sum())) for x in (one, other)
    )
    least = beta.ppf(risk / 2, hits, count - hits + 1) if hits else 0
    most = beta.isf(risk / 2, other_hits + 1, others - other_hits) if other_hits < others else 1
    return max(math.log(least / most), 0.0) if least else 0.0


def lower_bound(sample: Sampler, inputs: Sequence[Row], count: int, risk: float) -> float:
    """The true ε is at least this, except with probability `risk`."""
    practice = [sample(row, count // 2).ravel() for row in inputs]
    # Among hundreds of reports, some look telling by chance.
    attacks, strict = [], min(risk, 1e-8) if len(practice[0]) > _FEW else risk
    for one, other in permutations(range(len(inputs)), 2):
        # A rare report's ratio is mostly chance, so each is taken three standard errors low.
        hits, others = practice[one] + 1, practice[other] + 1
        order = np.argsort(np.log(others / hits) + 3 * np.sqrt(1 / hits + 1 / others))
        sizes = np.unique(np.geomspace(1, len(order) - 1, _SETS).round().astype(int)).tolist()
        for size in sizes if len(order) > _SETS else range(1, len(order)):
            # Judging a set by its bound keeps a few lucky cells from winning.
            cells = order[:size].tolist()
            judged = bound(practice[one], practice[other], cells, strict)
            attacks.append((judged, one, other, cells))
    _, one, other, cells = max(attacks)
    first, second = (sample(inputs[index], count).ravel() for index in (one, other))
    return bound(first, second, cells, risk)
