"""`join_size`: the size of the join of two tables."""

from collections.abc import Sequence
from typing import Any

from ldp_udfs.api.engines import Engines
from ldp_udfs.api.options import JoinOptions
from ldp_udfs.api.question import Question, join_keys, places
from ldp_udfs.api.running import run
from ldp_udfs.api.saved import ProtocolLike
from ldp_udfs.api.scope import Scope, wanted_by
from ldp_udfs.core.errors import InputError
from ldp_udfs.methods.result import Result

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
    protocol: ProtocolLike | None = None,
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
    pairs, question, sides = _pairs(on), Question.of(chosen), ["left", "right"]
    joined = [(side, name) for pair in pairs for side, name in zip(sides, pair, strict=True)]
    references = [*joined, *question.references()]
    with Engines(chosen) as engines:
        engines.reach(chosen.protocol)
        engines.secret = [name for _, name in references]
        template, tables = chosen.template(), zip(sides, (left, right), strict=True)
        scope = Scope(
            sides, [engines.open(x, side, wanted_by(side, references)) for side, x in tables]
        )
        keys = join_keys([(scope.find(("left", a)), scope.find(("right", b))) for a, b in pairs], 2)
        return run(places(scope, keys, question, template.fold_case), template, chosen, engines)
