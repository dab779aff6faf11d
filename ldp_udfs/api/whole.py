"""The goal of a whole answer: every round of every table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

from ldp_udfs.api.engines import Engines
from ldp_udfs.api.figures import Figures
from ldp_udfs.api.files import as_protocol
from ldp_udfs.api.public import BoundTables
from ldp_udfs.api.run import Goal
from ldp_udfs.core.errors import TO_JOIN, InputError, check_memory, naming_memory
from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.methods.base import Method, MethodOptions
from ldp_udfs.methods.caps import capped, saw_nothing
from ldp_udfs.methods.conclusion import Terms, conclude
from ldp_udfs.methods.discovery import NO_JOIN
from ldp_udfs.methods.holder.method import hub_columns
from ldp_udfs.methods.holder.reach import Reach
from ldp_udfs.methods.registry import DEFAULT_METHOD, method_for, reader_of
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.roles import Role
from ldp_udfs.query.candidates import FileCandidates
from ldp_udfs.query.clusters import clusters_of, hub_of, hub_of_groups, public_lookups, uses_of
from ldp_udfs.query.options import Options
from ldp_udfs.query.question import JoinedTable, Query

EXACT = "Not private: --exact read the raw keys to give the true answer."


class WholeJoin(Goal[Result]):
    _only: Method | None = None  # the method, where the question leaves no choice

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
        return self._only or method_for(name, self.protocol.noise)

    def resolve(self, query: Query, engines: Engines) -> list[JoinedTable]:
        places = super().resolve(query, engines)
        if lists := self.compiled.lists:
            if self.options.method == "lookup":
                raise InputError("A union has no table that looks the others up. Omit --method.")
            self._only = Reach(lists.wanted)
        return places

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
        asked: dict[str, Any] = {
            "noise": options.noise,
            "method": method and method.protocol(1, 0, MethodOptions()).method,
        }
        asked |= {name: getattr(options, name) for name in ("k", "m", "sample_rate")}
        asked["match"] = options.match and options.rule().match
        for name, value in (asked | {"fold_case": options.ignore_case or None}).items():
            if value is not None and value != getattr(protocol, name):
                raise InputError(
                    f"The protocol has {name} = {getattr(protocol, name)}, not {value}. Leave the "
                    "option out, or plan another protocol."
                )
        if protocol.max_length:
            raise InputError(NO_JOIN)
        if protocol.central:
            raise InputError(
                "A central ε holds for those who see only sketches, and this run reads the tables. "
                "Use sketch or aggregate, and then estimate."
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
        self._check_lookups(places)
        if (hub := hub_of(places, self.clusters)) is not None:
            self._check_hub(places, hub, among)
        if private == 1 and not among:
            self.rounds = 1
        if not self.protocol.by_holder and any(
            term.has_loads for x in places if not x.public for term in x.selection.terms
        ):
            self.rounds += 1
        kinds = super().budget(places)
        method.check(kinds, self._asked)
        self._spent = [kind.epsilon for kind, _ in zip(cycle(kinds), range(private))]
        return kinds

    def _check_lookups(self, places: Sequence[JoinedTable]) -> None:
        optional = {name for place in places for name in place.selection.optional}
        if len(self.compiled.measures) > 1 and (self.protocol.phase or self._asked.bound):
            raise InputError("Method plus and --bound take one count. Leave them out.")
        if len(places) == 1 and not self.method.looks_up:
            raise InputError(f"A query of one table needs a lookup. {self._to_look_up}")
        for cluster in (each for each in self.clusters if each.host is None):
            if optional & set(cluster.keys) or any(places[x].counted for x in cluster.members):
                raise InputError(
                    f"This query needs one private table to look up the public "
                    f"{places[cluster.members[0]].name}. Join it to one alone. {self._to_look_up}"
                )

    @property
    def _to_look_up(self) -> str:
        others = " and -k, and give no protocol, or one from plan --method lookup"
        return f"Leave out --method{'' if self.protocol.by_holder else others}."

    def _check_hub(self, places: Sequence[JoinedTable], hub: int, among: Sequence[str]) -> None:
        is_grouped = hub == hub_of_groups(places, self.clusters)
        what = f"{'GROUP BY' if is_grouped else 'A test of membership'} on {places[hub].name}"
        if among and self.method.looks_up:
            raise InputError(
                f"{what} needs it to look all the other tables up, and the public {among[0]} "
                "stands between private ones. Use that table's columns instead."
            )
        holder = self.protocol.by_holder
        if not self.method.looks_up:
            raise InputError(f"{what} needs a lookup. {self._to_look_up}")
        hosted = {key for each in self.clusters for key in each.keys}
        tables = [place.selection.without(hosted) for place in places if not place.public]
        if len(tables) > 2 and not holder:
            raise InputError(
                "Under row noise GROUP BY takes up to two private tables. Declare the others "
                "public with --public-table, or use --noise holder."
            )
        if hub_columns(tables, places[hub].selection.without(hosted).names) is None:
            raise InputError(
                f"{what} needs that table to have every join key, so that it can look the others "
                "up. Use a column of the table in the middle of the join."
            )

    def lookups(self, places: Sequence[JoinedTable], kinds: Sequence[Kind]) -> list[dict[str, Any]]:
        """Which table will look up which, as far as that is known before any row reports."""
        found = public_lookups(places, self.clusters)
        hosted = all(each.host is not None for each in self.clusters)
        if len(kinds) == 2 and hosted and self.method.looks_up:
            between = [place.name for place in places if not place.public]
            lookup: dict[str, Any] = {"hub": None, "spoke": None, "public": False}
            if (hub := hub_of(places, self.clusters)) is not None:
                spoke = next(name for name in between if name != places[hub].name)
                lookup |= {"hub": places[hub].name, "spoke": spoke}
            found.insert(0, lookup | {"between": between})
        return found

    def measures(self, places: Sequence[JoinedTable]) -> Iterator[dict[str, Any]]:
        """Each with its share of each table. Measures that have a term in common share its part."""
        uses = {
            x.name: uses_of(places, self.clusters, i) for i, x in enumerate(places) if not x.public
        }
        for index, name in enumerate(self.compiled.measures):
            shares = {table: 1 / (max(x) + 1) / x.count(x[index]) for table, x in uses.items()}
            yield {"measure": name, "shares": shares}

    def collect(self, roles: Sequence[Role], bound: BoundTables) -> list[list[Sketch]]:
        self._figures = Figures(self.compiled, bound.groups, bound.places[0].selection.zone)
        self._asked = replace(self._asked, public=bound.partners(None, 0), groups=bound.groups)
        roles = [capped(role, self.protocol) for role in roles]
        return self.method.collect(roles, self.protocol, self._asked)

    def statements(self) -> list[str]:
        """Of any tables that spend nothing in this run."""
        return []

    def terms(self, bound: BoundTables) -> list[Terms]:
        """For each measure."""
        found, advises = bound.terms(self._spent, self.epsilon), self._figures.is_one_measure
        return [replace(terms, spent=self._spent, advises=advises) for terms in found]

    @naming_memory()
    def conclude(
        self, sketches: Sequence[Sequence[Sketch]], bound: BoundTables, engines: Engines
    ) -> Result:
        options, results, estimates = self.options, [], []
        title = {"answer": self.compiled.title} if self.compiled.title else {}
        for index, terms in enumerate(self.terms(bound)):
            own = [each[index] for each in sketches]
            asked = replace(self._asked, public=bound.partners(None, index))
            estimates.append(
                found := (self._only or reader_of(own)).read(own, terms.private, asked)
            )
            found = replace(found, details={**found.details, **title})
            results.append(conclude(self.method.name, found, asked, terms))
        if options.exact:
            options.progress("Exact answer", 0.0)
            results = bound.with_truth(results, self.compiled, engines)
            options.progress("Exact answer", 1.0)
        unknown = [any(map(saw_nothing, found.sides)) for found in estimates]
        result = replace(self._figures.result(results, unknown, options.exact), engine="auto")
        result = replace(result, query=self.asked, purpose=options.purpose)
        if not engines.chose_by_size:
            routes = tuple(table.route for table in engines.tables)
            result = replace(result, engine=engines.name, routes=routes)
        if options.exact:
            result = replace(result, private=False, warnings=(*result.warnings, EXACT))
        return result
