"""`join_size`: the size of the join of two tables."""

from collections.abc import Sequence
from typing import Any

from ldp_udfs.api.options import JoinOptions
from ldp_udfs.api.stores import PathLike
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.kind import DEFAULT_KEY
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.selection import Selection

On = str | tuple[str, str] | Sequence[str | tuple[str, str]]


def _pairs(on: On) -> list[tuple[str, str]]:
    is_pair = isinstance(on, tuple) and len(on) == 2 and all(isinstance(x, str) for x in on)
    items = [on] if isinstance(on, str) or is_pair or not isinstance(on, Sequence) else on
    pairs = [(item, item) if isinstance(item, str) else item for item in items]
    if not pairs or not all(
        isinstance(pair, tuple | list) and [isinstance(x, str) for x in pair] == [True] * 2
        for pair in pairs
    ):
        raise InputError("on= takes a column's name, a (left, right) pair, or a list of those.")
    return [(left, right) for left, right in pairs]  # type: ignore[misc]


def join_size(
    left: Any,
    right: Any,
    on: On,
    epsilon: float | None = None,
    *,
    method: str | None = None,
    protocol: Protocol | PathLike | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    engine: str = "auto",
    **options: Any,
) -> Result:
    """Estimate the rows in `left JOIN right`, with each row randomised under ε-LDP.

    The tables are Spark or pandas DataFrames, or paths. `on` is a column, a `(left, right)` pair
    of columns, or a list of either to join on several. Every call spends ε again; a `seed` makes
    the run repeatable and not private. `docs/reference.md` lists the other options.
    """
    named = {"epsilon": epsilon, "method": method, "protocol": protocol, "confidence": confidence}
    chosen = JoinOptions.of(options | named | {"seed": seed, "engine": engine})
    template, pairs = chosen.template(), _pairs(on)

    from ldp_udfs.api.engines import Engines
    from ldp_udfs.api.roles import Place
    from ldp_udfs.api.running import run

    with Engines(chosen) as engines:
        places = []
        for side, (label, table) in enumerate((("left", left), ("right", right))):
            columns = [pair[side] for pair in pairs]
            dataset = engines.open(table, label, [*columns, *filter(None, [chosen.row_id])])
            keys = ((DEFAULT_KEY, tuple(map(dataset.resolve, columns))),)
            row_id = chosen.row_id and dataset.resolve(chosen.row_id)
            places.append(Place(label, dataset, Selection(keys, template.fold_case, row_id=row_id)))
        return run(places, template, chosen, engines)
