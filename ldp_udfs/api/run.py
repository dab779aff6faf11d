"""The one path by which a table's rows report."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from ldp_udfs.accounting import shares
from ldp_udfs.accounting.ledger import Charge
from ldp_udfs.api.engines import Engines
from ldp_udfs.api.public import BoundTables
from ldp_udfs.core.errors import InputError, log, without_secrets
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind, Sketch
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.base import Method
from ldp_udfs.methods.registry import method_of
from ldp_udfs.methods.roles import Role
from ldp_udfs.query import matching
from ldp_udfs.query.clusters import Cluster
from ldp_udfs.query.options import Options, warn_idle
from ldp_udfs.query.question import Compiled, JoinedTable, Query

_T = TypeVar("_T")


class Goal(ABC, Generic[_T]):
    """What a run is for. Making one checks the protocol and the outputs, and opens no table."""

    protocol: Protocol
    compiled: Compiled
    rounds: int  # the slices into which a table is cut
    clusters: Sequence[Cluster] = ()
    charge: "Charge | None" = None

    def __init__(self, options: Options) -> None:
        self.options = options
        self._given: dict[int, tuple[str, str | None]] = {}  # each dataset's name, and any path

    @property
    def method(self) -> Method:
        return method_of(self.protocol)

    @property
    def epsilon(self) -> float:
        """What each table may spend in all."""
        return self.options.epsilon or self.protocol.epsilon

    def open(self, engines: Engines, table: object, label: str, *columns: list[str]) -> Dataset:
        return engines.open(table, label, *columns)

    def resolve(self, query: Query, engines: Engines) -> list[JoinedTable]:
        engines.hides_rows = self.protocol.by_holder

        def opener(table: object, label: str, wanted: list[str], secret: list[str]) -> Dataset:
            dataset = self.open(engines, table, label, wanted, secret)
            path = os.fspath(table) if isinstance(table, str | os.PathLike) else None
            self._given.setdefault(id(dataset), (label, path))
            return dataset

        self.compiled = query(opener, self.options, self.protocol)
        return list(self.compiled.places)

    def budget(self, places: Sequence[JoinedTable]) -> list[Kind]:
        """How each private place reports: one alone in a self-join. It refuses what cannot run."""
        private = [place for place in places if not place.public]
        alone = (
            self.method.joins_itself and len(private) == len(places) and shares.is_self_join(places)
        )
        spent = [self.epsilon] if alone else shares.budgets(private, self.epsilon)
        hosted = {name for each in self.clusters if each.host is not None for name in each.keys}
        names = [tuple(x for x in place.selection.names if x not in hosted) for place in private]
        return [
            Kind(self.protocol, each, keys or (DEFAULT_KEY,), place.selection.measure)
            for place, keys, each in zip(private, names, spent, strict=False)
        ]

    @property
    def asked(self) -> str:
        """The query as it was written, or else in words. Its inputs follow, with no credentials."""
        options, inputs = self.options, []
        for place in self.compiled.places:
            label, path = self._given[id(place.dataset)]
            keys = ", ".join(column for _, columns in place.selection.keys for column in columns)
            inputs.append(
                f"{label} is {path or 'a table in memory'}"
                + (f", with the key {keys}" if keys else "")
            )
        lines = [options.query] if options.query else _in_words(options, len(inputs))
        return "\n".join([*lines, *(f"-- {without_secrets(x)}" for x in dict.fromkeys(inputs))])

    def _first_phase_of(self) -> str | None:
        """The name of an earlier run that paid for this one's rows too."""
        return None

    def charge_for(self, places: Sequence[JoinedTable], kinds: Sequence[Kind]) -> "Charge | None":
        """What the run owes, if a ledger is kept."""
        options = self.options
        if options.kept_ledger is None:
            warn_idle("without a ledger", accounts=options.accounts, account=options.account)
            return None
        from ldp_udfs.accounting.accounts import spenders_of
        from ldp_udfs.accounting.ledger import Charge, Ledger, as_written

        parts = [as_written(self.epsilon) / round(self.epsilon / kind.epsilon) for kind in kinds]
        given = [self._given[id(place.dataset)] for place in places]
        spenders = spenders_of(places, given, parts, options)
        private = options.seed is None and not options.exact
        terms = self.epsilon, self.protocol.noise, private, self._first_phase_of()
        return Charge(Ledger(options.kept_ledger), spenders, *terms, self.asked, options.purpose)

    @abstractmethod
    def collect(self, roles: Sequence[Role], bound: BoundTables) -> list[list[Sketch]]:
        """Let each row of each role report, at most once. Each gets a sketch for each measure."""

    @abstractmethod
    def conclude(
        self, sketches: Sequence[Sequence[Sketch]], bound: BoundTables, engines: Engines
    ) -> _T: ...


def _in_words(options: Options, tables: int) -> list[str]:
    what = "The distinct keys" if options.distinct else "The number of rows"
    if options.sum or options.avg:
        what = f"The sum of {options.sum}" if options.sum else f"The average of {options.avg}"
    lines = [f"{what} in the join" if tables > 1 else f"{what} by key, as a sketch"]
    lines += [f"where {condition}" for condition in options.listed("where")]
    return lines + [f"by {column}" for column in options.listed("by")]


def run(query: Query, aim: Callable[[Options], Goal[_T]], options: Options) -> _T:
    """Resolve the question, budget, bind the tables, collect, conclude."""
    with Engines(options) as engines:
        engines.reach(options.protocol, options.agreed, options.out, options.state)
        goal = aim(options)
        places = goal.resolve(query, engines)

        kinds = goal.budget(places)

        zone = engines.time_zone([place.dataset for place in places])
        places = matching.with_readings_of_keys(places, zone)
        if charge := goal.charge_for(places, kinds):
            goal.charge = charge
            engines.enter_context(charge.charged())

        for warning in matching.spelling_warnings(places):
            log.warning(warning)
        _warn_of_idle_options(goal, places, engines)
        engines.bind([(place.dataset, place.selection) for place in places])
        bound = BoundTables.of(goal.clusters, places, engines)

        randomness, roles = Randomness(options.seed), list[Role]()
        private = (index for index, place in enumerate(places) if not place.public)
        for index, kind in zip(private, kinds, strict=False):
            table = bound.tables[index]
            role = Role(
                places[index].name,
                table,
                places[index].selection,
                kind.epsilon,
                randomness,
                position=len(roles),
                signature="" if randomness.private else table.signature(),
                progress=options.progress,
                before_noise=charge.drawing if charge else lambda: None,
                at_once=engines.at_once,
            )
            roles.append(bound.with_partners(role, index))
        sketches = goal.collect(roles, bound)

        return goal.conclude(sketches, bound, engines)


def _warn_of_idle_options(goal: Goal[_T], places: Sequence[JoinedTable], engines: Engines) -> None:
    options = goal.options
    row_id, scratch = bool(options.listed("row_id")), options.scratch is not None
    if not engines.read_a_path:
        warn_idle("unless a table is given by its path", read=options.read != ReadOptions())
    elif options.read.null_values and not any(place.dataset.files for place in places):
        raise InputError("--null-value does not apply to a table with a log. Use nullif in a view.")
    if options.engine == "local":
        warn_idle("without Spark", scratch=scratch, direct=not options.direct)
        scratch = False
    if goal.rounds == 1:
        warn_idle("where all rows report in one round", row_id=row_id, scratch=scratch)
    elif not any(place.selection.row_id for place in places):
        warn_idle("on a table that has --user", row_id=row_id)
