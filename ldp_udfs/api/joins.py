"""The functions that answer a join in one call: `join_size`, `overlap` and `sql`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ldp_udfs.api.partners import goal_for
from ldp_udfs.api.run import run
from ldp_udfs.api.whole import WholeJoin
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.core.rules import Match
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.roles import Progress
from ldp_udfs.query.calls import any_identifier, several_lists, two_tables
from ldp_udfs.query.options import (
    Bounds,
    CandidateKeys,
    GroupLists,
    On,
    Options,
    ProtocolLike,
    Texts,
)
from ldp_udfs.query.question import Query
from ldp_udfs.storage.paths import PathLike


def join_size(
    left: Any,
    right: Any,
    on: On,
    epsilon: float | None = None,
    *,
    method: str | None = None,
    noise: str | None = None,
    protocol: ProtocolLike | None = None,
    confidence: float = 0.95,
    ignore_case: bool = False,
    match: Match | None = None,
    region: str | None = None,
    hashed: Texts = None,
    exact: bool = False,
    bound: bool = False,
    k: int | None = None,
    m: int | None = None,
    sample_rate: float | None = None,
    threshold: float | None = None,
    candidates: CandidateKeys | None = None,
    column: str | None = None,
    where: Texts = None,
    sum: str | None = None,
    avg: str | None = None,
    by: Texts = None,
    groups: GroupLists | None = None,
    public: Texts = None,
    public_tables: Texts = None,
    bounds: Bounds | None = None,
    user: Texts = None,
    max_rows_per_user: int | None = None,
    disjoint: bool = False,
    ledger: PathLike | None = None,
    accounts: Mapping[str, PathLike] | None = None,
    purpose: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    read: ReadOptions | None = None,
    row_id: Texts = None,
    scratch: PathLike | None = None,
    direct: bool = True,
    progress: Progress | None = None,
) -> Result:
    """Estimate the rows in `left JOIN right`, with each row randomised under ε-LDP.

    Every call spends ε again. In the options, a column is COL, `left.COL` or `right.COL`.

    Args:
        left, right: A Spark or pandas DataFrame, an Arrow stream, a path or URI, or "table:NAME".
        on: A column, a `(left, right)` pair of columns, or a list of either to join on several.
        epsilon: What each table spends: above 0, and at most 20. By default, the protocol's.
        method: "lookup", "folded", "paper" or "plus". By default "auto" picks one of the first two.
        noise: "rows", the default, randomises each row. "holder" adds noise to each table's exact
            counts: it is far more accurate, and trusts whoever holds the table.
        protocol: A `Protocol`, a `Plan` or a protocol file, which skips the pilot.
        confidence: The chance that the interval holds the truth.
        ignore_case: Match keys whatever their case, in any script.
        match: How keys are cleaned: "exact", "text", "email", "gmail", "phone", "e164", "number"
            or "timestamp". A dict gives each column its own rule.
        region: The country of phones that name none, such as "US".
        hashed: "left" or "right", or both, if it holds SHA-256 digests of the cleaned keys.
        exact: Also compute the true answer. The result is then not private.
        bound: Add Theorem 5's bound on the error, under method "paper".
        k, m: The sketch's hash rows and columns. By default they are planned, or 18 and 1024.
        sample_rate, threshold: r and θ of method "plus", by default 0.1 and 0.001. Under "lookup",
            the first is the share of the hub that reports for the interval alone.
        candidates: Public keys that may be frequent, for "plus": a range, a list or a file.
        column: The column of that file.
        where: Conditions in SQL, each on one table. ε hides which rows pass.
        sum, avg: A column to sum or to average over the join, in place of counting.
        by: Columns to group by, which costs no more ε. They are of one private table, or public.
        groups: The public values of such columns: `{"COL": [...]}`, `{"COL": path}`, or a file or
            pandas DataFrame whose rows are the groups. A private column must have them.
        public: Columns that are no secret, so that a filter on them drops rows.
        public_tables: "left" or "right", if it is no secret. It then has no protection.
        bounds: The public range `(LO, HI)` of the summed column. Values are clamped to it.
        user: The column that names a person, whom ε then protects with all their rows.
        max_rows_per_user: A person counts for at most so many rows. By default the cap is chosen
            privately, and so is that of a sum without `bounds`.
        disjoint: The tables hold different rows and persons. Without it, tables of persons split
            ε, and so do frames in memory that have two or more columns in common.
        ledger: A `Ledger` or its path, which is charged first. By default $LDPJOIN_LEDGER.
        accounts: The account of each DataFrame in it, such as `{"left": "orders"}`.
        purpose: Why you ask. The ledger records it with the query, and it heads the HTML report.
        engine: "auto", "spark" or "local".
        seed: Makes the run repeatable, and not private.
        read: How to read files, where the guess is wrong.
        row_id: A unique column, which spares Spark from pinning the rows between rounds.
        scratch: A private folder in which Spark may pin them.
        direct: Whether Spark's tasks may read Parquet files themselves.
        progress: Is called with a step's name and its finished share.

    Returns:
        The estimate, its interval, and what it spent.

    Example:
        >>> visits = pandas.DataFrame({"city": ["Oslo", "Lima", "Pune", "Kobe"] * 25_000})
        >>> orders = pandas.DataFrame({"city": ["Oslo", "Lima"] * 50_000})
        >>> result = ldp_udfs.join_size(visits, orders, on="city", epsilon=4)
        >>> 2.0e9 < result.estimate < 3.0e9  # the truth is 2.5e9
        True
    """
    return run(partial(two_tables, left, right, on), goal_for([left, right]), Options.of(locals()))


def overlap(
    left: Any,
    right: Any,
    on: On,
    epsilon: float | None = None,
    *,
    or_on: On | None = None,
    protocol: ProtocolLike | None = None,
    confidence: float = 0.95,
    ignore_case: bool = False,
    match: Match | None = None,
    region: str | None = None,
    hashed: Texts = None,
    exact: bool = False,
    where: Texts = None,
    by: Texts = None,
    groups: GroupLists | None = None,
    public: Texts = None,
    public_tables: Texts = None,
    disjoint: bool = False,
    ledger: PathLike | None = None,
    accounts: Mapping[str, PathLike] | None = None,
    purpose: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    read: ReadOptions | None = None,
    direct: bool = True,
    progress: Progress | None = None,
) -> Result:
    """Estimate the number of distinct keys that are in all the tables. Every call spends ε again.

    It has holder noise: whoever runs it is trusted with the tables, and ε hides from all others
    whether a key, with all its rows, is in one. Parties that do not trust each other each run
    `sketch` with `distinct=True`, and get the same result from `estimate`.

    Args:
        left, on, epsilon, protocol, confidence: As in `join_size`.
        right: A table, or a list of up to seven, which are named right1, right2 and so on.
        or_on: Other identifiers, any of which makes a match. Each distinct combination of them
            and `on` in the left table then counts once, and ε covers each row.
        ignore_case, match, region, hashed, exact, where, public, public_tables: As in `join_size`.
        by, groups: As in `join_size`. A key counts in each group in which it has a row.
        disjoint, ledger, accounts, purpose: As in `join_size`.
        engine, seed, read, direct, progress: As in `join_size`.

    Returns:
        The overlap and its interval. `details` has the lists' `sizes`, their `union`, the keys in
        `at_least` each number of lists, the overlaps of all `pairs`, and for two lists their
        `match_rates`, each with an interval.

    Example:
        >>> ours = pandas.DataFrame({"id": range(100_000)})
        >>> theirs = pandas.DataFrame({"id": range(50_000, 250_000)})
        >>> result = ldp_udfs.overlap(ours, theirs, on="id", epsilon=1)
        >>> [round(x["estimate"] * 4) for x in result.details["match_rates"]]  # in quarters
        [2, 1]
    """
    options = Options.of(locals() | {"noise": "holder", "distinct": True})
    others = list(right) if isinstance(right, list | tuple) else [right]
    query: Query = partial(several_lists, left, others, on)
    if len(others) == 1 and or_on:
        query = partial(any_identifier, left, others[0], on, or_on)
    elif len(others) == 1:
        query = partial(two_tables, left, others[0], on)
    elif or_on or not 0 < len(others) < MAX_TABLES:
        raise InputError("An overlap takes two to eight lists, and with --or just two.")
    return run(query, goal_for([left, *others]), options)


def query_and_goal(
    query: str, tables: Mapping[str, Any] | None
) -> tuple[Query, Callable[[Options], WholeJoin]]:
    # sqlglot takes a while to load.
    from ldp_udfs.query.opening import tables_read
    from ldp_udfs.query.sql import queried

    return partial(queried, query, tables), goal_for(tables_read(query, tables))


def sql(
    query: str,
    tables: Mapping[str, Any] | None = None,
    epsilon: float | None = None,
    *,
    method: str | None = None,
    noise: str | None = None,
    protocol: ProtocolLike | None = None,
    confidence: float = 0.95,
    ignore_case: bool = False,
    match: Match | None = None,
    region: str | None = None,
    hashed: Texts = None,
    exact: bool = False,
    bound: bool = False,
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
    purpose: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    read: ReadOptions | None = None,
    row_id: Texts = None,
    scratch: PathLike | None = None,
    direct: bool = True,
    progress: Progress | None = None,
) -> Result:
    """Answer a SELECT of counts, sums and averages, over one table or a join.

    Every call spends ε again.

    Args:
        query: Spark SQL. It is parsed, and never run.
        tables: DataFrames or paths by name. Other names are looked up in the Spark catalogue. A
            partner's sketch, or a path that ends in .sketch, is a table of its one key.
        epsilon: What each table spends, split among its roles.
        method, noise, protocol, confidence, exact, bound: As in `join_size`.
        ignore_case, match, region: As in `join_size`.
        k, m, sample_rate, threshold, candidates, column, disjoint: As in `join_size`.
        groups, public, bounds, user, max_rows_per_user: As in `join_size`, by COL or ALIAS.COL.
        hashed: Names or aliases of tables that hold SHA-256 digests of their keys.
        public_tables: Names or aliases of tables that are no secret, and get no protection.
        accounts: A DataFrame's account in the ledger, where that is not its name in `tables`.
        ledger, purpose, engine, seed, read, row_id, scratch, direct, progress: As in `join_size`.

    Returns:
        The estimate, its interval, and what it spent.

    Example:
        >>> visits = pandas.DataFrame({"city": ["Oslo", "Lima"] * 50_000, "year": 2024})
        >>> orders = pandas.DataFrame({"city": ["Oslo"] * 100_000})
        >>> query = "SELECT COUNT(*) FROM visits JOIN orders USING (city) WHERE year = 2024"
        >>> result = ldp_udfs.sql(query, {"visits": visits, "orders": orders}, epsilon=4)
        >>> 4e9 < result.estimate < 6e9  # the truth is 5e9
        True
    """
    options = Options.of(locals())
    return run(*query_and_goal(query, tables), options)
