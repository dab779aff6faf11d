"""What a query would do and spend, without reading a row."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import combinations, cycle
from typing import Any

from ldp_udfs.accounting import shares
from ldp_udfs.api.engines import Engines
from ldp_udfs.api.joins import query_and_goal
from ldp_udfs.core.errors import without_secrets
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.rules import Match
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.guarantee import unit_words
from ldp_udfs.query.options import (
    Bounds,
    CandidateKeys,
    GroupLists,
    Options,
    ProtocolLike,
    Texts,
)
from ldp_udfs.query.question import JoinedTable
from ldp_udfs.storage.paths import PathLike


@dataclass(frozen=True)
class Explanation:
    """A query's join graph, and what each table would spend.

    Each of a ledger's `accounts` has its `charge`, what it `would_leave`, and if it is `allowed`.
    Each of the `measures` has its `shares` by table: of ε under holder noise, or else of units.
    """

    method: str
    epsilon: float
    tables: tuple[dict[str, Any], ...]
    joins: tuple[dict[str, Any], ...]
    privacy: tuple[str, ...]
    lookups: tuple[dict[str, Any], ...] = ()
    noise: str = "rows"
    accounts: tuple[dict[str, Any], ...] = ()
    measures: tuple[dict[str, Any], ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def _described(place: JoinedTable, epsilon: float, unit: Measure) -> dict[str, Any]:
    selection = place.selection
    private, public = selection.private_filter, selection.public_filter
    return {
        "name": place.name,
        "input": without_secrets(place.dataset.label),
        "public": place.public,
        "epsilon": epsilon,
        "unit": unit_words(unit),
        "measure": selection.measure.name,
        "private_filter_on": private.columns() if private else [],
        "public_filter_on": public.columns() if public else [],
        "grouped_by": [by.title for by in place.by],
    }


def explain(
    query: str,
    tables: Mapping[str, Any] | None = None,
    epsilon: float | None = None,
    *,
    method: str | None = None,
    noise: str | None = None,
    protocol: ProtocolLike | None = None,
    ignore_case: bool = False,
    match: Match | None = None,
    region: str | None = None,
    hashed: Texts = None,
    k: int | None = None,
    m: int | None = None,
    sample_rate: float | None = None,
    threshold: float | None = None,
    candidates: CandidateKeys | None = None,
    column: str | None = None,
    groups: GroupLists | None = None,
    public: Texts = None,
    public_tables: Texts = None,
    bounds: Bounds | None = None,
    user: Texts = None,
    max_rows_per_user: int | None = None,
    disjoint: bool = False,
    ledger: PathLike | None = None,
    accounts: Mapping[str, PathLike] | None = None,
    engine: str = "auto",
    read: ReadOptions | None = None,
    row_id: Texts = None,
) -> Explanation:
    """What `sql` would do with the same arguments. It reads headers, and no row reports.

    Args:
        query, tables, epsilon: As in `sql`.
        method, noise, protocol, ignore_case, match, region: As in `join_size`.
        k, m, sample_rate, threshold, candidates, column, disjoint: As in `join_size`.
        groups, public, bounds, user, max_rows_per_user: As in `join_size`, by COL or ALIAS.COL.
        hashed: Names or aliases of tables that hold SHA-256 digests of their keys.
        public_tables: Names or aliases of tables that are no secret, and get no protection.
        accounts: A DataFrame's account in the ledger, where that is not its name in `tables`.
        ledger, engine, read, row_id: As in `join_size`.

    Returns:
        The join graph, and what each table would spend.

    Example:
        >>> calls = pandas.DataFrame({"caller": [1], "callee": [2]})
        >>> query = "SELECT COUNT(*) FROM calls a JOIN calls b ON a.callee = b.caller"
        >>> [x["epsilon"] for x in ldp_udfs.explain(query, {"calls": calls}, epsilon=4).tables]
        [2.0, 2.0]
    """
    options = Options.of(locals())
    with Engines(options) as engines:
        engines.reach(protocol)
        asked, aim = query_and_goal(query, tables)
        goal = aim(options)
        places = goal.resolve(asked, engines)
    kinds = goal.budget(places)
    charge = goal.charge_for(places, kinds)
    each = cycle(kind.epsilon for kind in kinds)
    spent = [0.0 if place.public else next(each) for place in places]
    joins = [
        {
            "key": name,
            "tables": [one.name, other.name],
            "on": list(map(list, zip(columns, theirs, strict=True))),
        }
        for one, other in combinations(places, 2)
        for name, columns in one.selection.keys
        if (theirs := dict(other.selection.keys).get(name))
    ]
    described = tuple(map(_described, places, spent, shares.protected(places)))
    said = (*shares.statements(places, spent, goal.epsilon), *goal.statements())
    return Explanation(
        goal.method.name,
        goal.epsilon,
        described,
        tuple(joins),
        said,
        tuple(goal.lookups(places, kinds)),
        goal.protocol.noise,
        tuple(charge.forecast()) if charge else (),
        tuple(goal.measures(places)),
    )
