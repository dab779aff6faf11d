"""The one path by which a table's rows report, and the goal of a whole answer."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ldp_udfs.accounting import shares
from ldp_udfs.accounting.ledger import Charge
from ldp_udfs.api.engines import Engines
from ldp_udfs.api.files import as_protocol
from ldp_udfs.api.public import BoundTables
from ldp_udfs.core.errors import TO_JOIN, InputError, check_memory, log, naming_memory
from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind, Sketch
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.base import Method, MethodOptions
from ldp_udfs.methods.caps import capped
from ldp_udfs.methods.conclusion import conclude
from ldp_udfs.methods.holder.method import hub_columns
from ldp_udfs.methods.registry import DEFAULT_METHOD, method_for, method_of, reader_of
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.roles import Role
from ldp_udfs.query import matching
from ldp_udfs.query.candidates import FileCandidates
from ldp_udfs.query.clusters import Cluster, clusters_of, hub_of_groups, public_lookups
from ldp_udfs.query.options import Options, warn_idle
from ldp_udfs.query.question import JoinedTable, Query

if TYPE_CHECKING:
    pass

EXACT = "Not private: --exact read the raw keys to give the true answer."
_T = TypeVar("_T")


class Goal(ABC, Generic[_T]):
    """What a run is for. Making one checks the protocol and the outputs, and opens no table."""

    protocol: Protocol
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

    def resolve(self, query: Query, engines: Engines) -> list[JoinedTable]:
        holder = engines.hides_rows = self.protocol.by_holder

        def opener(table: object, label: str, wanted: list[str], secret: list[str]) -> Dataset:
            dataset = engines.open(table, label, wanted, secret)
            path = os.fspath(table) if isinstance(table, str | os.PathLike) else None
            self._given.setdefault(id(dataset), (label, path))
            return dataset

        places = query(opener, self.options, self.protocol.rule)
        return [replace(x, selection=replace(x.selection, holder=holder)) for x in places]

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
        return Charge(Ledger(options.kept_ledger), spenders, *terms)

    @abstractmethod
    def collect(self, roles: Sequence[Role], bound: BoundTables) -> list[Sketch]:
        """Let each row of each role report, at most once."""

    @abstractmethod
    def conclude(self, sketches: Sequence[Sketch], bound: BoundTables, engines: Engines) -> _T: ...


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


class WholeJoin(Goal[Result]):
    """A whole estimate: every round of every table."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._asked = options.for_method()
        self.protocol = protocol = self._fresh() if options.protocol is None else self._agreed()
        pilot = self.method.has_pilot and not self._asked.fixed
        self.rounds = 2 if pilot or protocol.phase else 1
        Kind(protocol, self.epsilon)
        groups = 2 if protocol.phase or options.sum or options.avg else 1
        check_memory(TO_JOIN * 2 * groups * protocol.k * protocol.m * protocol.g)

    @property
    def method(self) -> Method:
        name = self.options.method or DEFAULT_METHOD
        # A given shape or protocol leaves nothing to choose.
        if name == DEFAULT_METHOD and (self._asked.fixed or self._asked.k is not None):
            name = self.protocol.method
        return method_for(name, self.protocol.noise)

    def _fresh(self) -> Protocol:
        options = self.options
        if options.epsilon is None:
            raise InputError("Say how much privacy to spend, such as --epsilon 4 (epsilon=4).")
        method = method_for(options.method or DEFAULT_METHOD, options.noise or "rows")
        seed = Randomness(options.seed).word("protocol")
        return method.protocol(options.epsilon, seed, self._asked).under(options.rule())

    def _agreed(self) -> Protocol:
        options = self.options
        assert options.protocol is not None
        protocol = as_protocol(options.protocol)
        named = None if options.method == DEFAULT_METHOD else options.method
        method = named and method_for(named, protocol.noise)
        asked = {
            "noise": options.noise,
            "method": method and method.protocol(1, 0, MethodOptions()).method,
        }
        asked |= {name: getattr(options, name) for name in ("k", "m", "sample_rate", "match")}
        for name, value in (asked | {"fold_case": options.ignore_case or None}).items():
            if value is not None and value != getattr(protocol, name):
                raise InputError(
                    f"The protocol has {name} = {getattr(protocol, name)}, not {value}. Leave the "
                    "option out, or plan another protocol."
                )
        if protocol.is_second_round:
            raise InputError("This is round 2's protocol. A whole run starts from round 1's.")
        return protocol

    def budget(self, places: Sequence[JoinedTable]) -> list[Kind]:
        method, private = self.method, sum(not place.public for place in places)
        self.clusters = clusters_of(places, method.looks_up)
        if isinstance(listed := self._asked.candidates, FileCandidates):
            listed.check_public([place.dataset for place in places if not place.public])
        among = [places[x.members[0]].name for x in self.clusters if x.host is None]
        if among and not method.takes_public:
            raise InputError(
                f"Method {method.name} cannot use the public table {among[0]} here. Use --method "
                f"{DEFAULT_METHOD}."
            )
        if private + len(among) > method.most_tables:
            raise InputError(
                f"The query joins {private + len(among)} tables that must be sketched. Method "
                f"{method.name} takes up to {method.most_tables}. Method {DEFAULT_METHOD} takes "
                f"the most, {MAX_TABLES}."
            )
        if (hub := hub_of_groups(places, self.clusters)) is not None:
            self._check_hub(places, hub, among)
        if private == 1 and not among:
            self.rounds = 1
        if not self.protocol.by_holder and any(
            place.selection.has_loads for place in places if not place.public
        ):
            self.rounds += 1
        kinds = super().budget(places)
        method.check(kinds, self._asked)
        return kinds

    def _check_hub(self, places: Sequence[JoinedTable], hub: int, among: Sequence[str]) -> None:
        name = places[hub].name
        if among and self.method.looks_up:
            raise InputError(
                f"GROUP BY on {name} needs it to look all the other tables up, and the public "
                f"{among[0]} stands between private ones. Group by that table's columns instead."
            )
        holder = self.protocol.by_holder
        if not self.method.looks_up:
            others = (
                "" if holder else " and -k, and give no protocol, or one from plan --method lookup"
            )
            raise InputError(f"GROUP BY on {name} needs a lookup. Leave out --method{others}.")
        hosted = {key for each in self.clusters for key in each.keys}
        tables = [place.selection.without(hosted) for place in places if not place.public]
        if len(tables) > 2 and not holder:
            raise InputError(
                "Under row noise GROUP BY takes up to two private tables. Declare the others "
                "public with --public-table, or use --noise holder."
            )
        if hub_columns(tables, places[hub].selection.without(hosted).names) is None:
            raise InputError(
                f"GROUP BY on {name} needs that table to have every join key, so that it can look "
                "the others up. Group by a column of the table in the middle of the join."
            )

    def lookups(self, places: Sequence[JoinedTable], kinds: Sequence[Kind]) -> list[dict[str, Any]]:
        """Which table will look up which, as far as that is known before any row reports."""
        found = public_lookups(places, self.clusters)
        hosted = all(each.host is not None for each in self.clusters)
        if len(kinds) == 2 and hosted and self.method.looks_up:
            between = [place.name for place in places if not place.public]
            lookup: dict[str, Any] = {"hub": None, "spoke": None, "public": False}
            if (hub := hub_of_groups(places, self.clusters)) is not None:
                spoke = next(name for name in between if name != places[hub].name)
                lookup |= {"hub": places[hub].name, "spoke": spoke}
            found.insert(0, lookup | {"between": between})
        return found

    def collect(self, roles: Sequence[Role], bound: BoundTables) -> list[Sketch]:
        self._asked = replace(self._asked, public=bound.among_sketches, groups=bound.groups)
        roles = [capped(role, self.protocol) for role in roles]
        return self.method.collect(roles, self.protocol, self._asked)

    @naming_memory()
    def conclude(self, sketches: Sequence[Sketch], bound: BoundTables, engines: Engines) -> Result:
        options, names = self.options, [place.name for place in bound.places if not place.public]
        found = reader_of(sketches).read(sketches, names, self._asked)
        terms = bound.terms([side.epsilon for side in found.sides], self.epsilon)
        result = replace(conclude(self.method.name, found, self._asked, terms), engine="auto")
        if not engines.chose_by_size:
            routes = tuple(table.route for table in engines.tables)
            result = replace(result, engine=engines.name, routes=routes)
        if not options.exact:
            return result
        options.progress("Exact answer", 0.0)
        result = bound.with_truth(result, engines)
        options.progress("Exact answer", 1.0)
        return replace(result, private=False, warnings=(*result.warnings, EXACT))
