"""The one path by which a table's rows report, and its two goals: an answer, or a sketch."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ldp_udfs.api.engines import Engines
from ldp_udfs.api.files import as_protocol, save
from ldp_udfs.api.public import Bound
from ldp_udfs.core.errors import TO_JOIN, EmptyInput, InputError, check_memory, log
from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Randomness, Slice
from ldp_udfs.core.sketch import DEFAULT_KEY, Kind, Sketch
from ldp_udfs.formats import states
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.local.files import hiding_lines
from ldp_udfs.methods.base import Method, Role, Wishes
from ldp_udfs.methods.result import Result, units_of
from ldp_udfs.methods.table import DEFAULT_METHOD, concluding, method_for, method_of
from ldp_udfs.query import budget, matching
from ldp_udfs.query.options import Options, warn_idle
from ldp_udfs.query.question import Ask, Place
from ldp_udfs.storage import stores
from ldp_udfs.storage.paths import PathLike, file_identity

if TYPE_CHECKING:
    from ldp_udfs.api.ledger import Bill

EXACT = "Not private: --exact read the raw keys to give the true answer."
_T = TypeVar("_T")


class Goal(ABC, Generic[_T]):
    """What a run is for. Making one checks the protocol and the outputs, and opens no table."""

    protocol: Protocol
    rounds: int  # the slices into which a table is cut
    clusters: Sequence[budget.Cluster] = ()
    bill: "Bill | None" = None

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

    def _open(
        self, engines: Engines, table: object, label: str, wanted: list[str], secret: list[str]
    ) -> Dataset:
        return engines.open(table, label, wanted, secret)

    def resolve(self, ask: Ask, engines: Engines) -> list[Place]:
        holder = engines.hides_size = self.protocol.by_holder

        @hiding_lines(holder)
        def opener(table: object, label: str, wanted: list[str], secret: list[str]) -> Dataset:
            dataset = self._open(engines, table, label, wanted, secret)
            path = os.fspath(table) if isinstance(table, str | os.PathLike) else None
            self._given.setdefault(id(dataset), (label, path))
            return dataset

        places = ask(opener, self.options, self.protocol.rule)
        return [replace(x, selection=replace(x.selection, holder=holder)) for x in places]

    def budget(self, places: Sequence[Place]) -> list[Kind]:
        """How each private place reports: one alone in a self-join. It refuses what cannot run."""
        private = [place for place in places if not place.public]
        alone = (
            self.method.joins_itself and len(private) == len(places) and budget.is_self_join(places)
        )
        spent = [self.epsilon] if alone else budget.budgets(private, self.epsilon)
        hosted = {name for each in self.clusters if each.host is not None for name in each.keys}
        names = [tuple(x for x in place.selection.names if x not in hosted) for place in private]
        return [
            Kind(self.protocol, each, keys or (DEFAULT_KEY,), place.selection.measure)
            for place, keys, each in zip(private, names, spent, strict=False)
        ]

    def _first_phase_of(self) -> str | None:
        """The name of an earlier run that paid for this one's rows too."""
        return None

    def billed(self, places: Sequence[Place], kinds: Sequence[Kind]) -> "Bill | None":
        """What the run owes, if a ledger is kept."""
        options = self.options
        if options.kept_ledger is None:
            warn_idle("without a ledger", accounts=options.accounts, account=options.account)
            return None
        from ldp_udfs.api.accounts import spenders_of
        from ldp_udfs.api.ledger import Bill, Ledger, as_written

        shares = [as_written(self.epsilon) / round(self.epsilon / kind.epsilon) for kind in kinds]
        given = [self._given[id(place.dataset)] for place in places]
        spenders = spenders_of(places, given, shares, options)
        private = options.seed is None and not options.exact
        terms = self.epsilon, self.protocol.noise, private, self._first_phase_of()
        return Bill(Ledger(options.kept_ledger), spenders, *terms)

    @abstractmethod
    def collect(self, roles: Sequence[Role], bound: Bound) -> list[Sketch]:
        """Let each row of each role report, at most once."""

    @abstractmethod
    def conclude(self, sketches: Sequence[Sketch], bound: Bound, engines: Engines) -> _T: ...


def run(ask: Ask, aim: Callable[[Options], Goal[_T]], options: Options) -> _T:
    """Resolve the question, budget, bind the tables, collect, conclude."""
    with Engines(options) as engines:
        engines.reach(options.protocol, options.out, options.state)
        goal = aim(options)
        places = goal.resolve(ask, engines)

        kinds = goal.budget(places)

        zone = engines.time_zone([place.dataset for place in places])
        places = matching.matched(places, zone)
        if bill := goal.billed(places, kinds):
            goal.bill = bill
            engines.enter_context(bill.charged())

        for doubt in matching.doubts(places, zone):
            log.warning(doubt)
        _warn_of_idle_options(goal, places, engines)
        engines.bind([(place.dataset, place.selection) for place in places])
        bound = Bound.of(goal.clusters, places, engines)

        randomness, private = Randomness(options.seed), bound.private()
        roles = [
            Role(place.name, table, kind.epsilon, randomness, options.progress, position)
            for position, ((place, table), kind) in enumerate(zip(private, kinds, strict=False))
        ]
        roles = [replace(role, at_once=engines.at_once) for role in roles]
        roles = [replace(role, drawing=bill.drawing) for role in roles] if bill else roles
        sketches = goal.collect(roles, bound)

        return goal.conclude(sketches, bound, engines)


def _warn_of_idle_options(goal: Goal[_T], places: Sequence[Place], engines: Engines) -> None:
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


class Answer(Goal[Result]):
    """A whole estimate: every round of every table."""

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._wishes = options.wishes()
        self.protocol = protocol = self._fresh() if options.protocol is None else self._agreed()
        self.rounds = self.method.rounds(self._wishes)
        Kind(protocol, self.epsilon)
        groups = 2 if protocol.phase or options.sum or options.avg else 1
        check_memory(TO_JOIN * 2 * groups * protocol.k * protocol.m * protocol.g)

    @property
    def method(self) -> Method:
        return method_for(self.options.method or self.protocol.method, self.protocol.noise)

    def _fresh(self) -> Protocol:
        options = self.options
        if options.epsilon is None:
            raise InputError("Say how much privacy to spend, such as --epsilon 4 (epsilon=4).")
        method = method_for(options.method or DEFAULT_METHOD, options.noise or "rows")
        seed = Randomness(options.seed).word("protocol")
        return method.protocol(options.epsilon, seed, self._wishes).under(options.rule())

    def _agreed(self) -> Protocol:
        options = self.options
        assert options.protocol is not None
        protocol = as_protocol(options.protocol)
        method = options.method and method_for(options.method, protocol.noise)
        asked = {
            "noise": options.noise,
            "method": method and method.protocol(1, 0, Wishes()).method,
        }
        asked |= {name: getattr(options, name) for name in ("k", "m", "sample_rate", "match")}
        for name, value in (asked | {"fold_case": options.ignore_case or None}).items():
            if value is not None and value != getattr(protocol, name):
                raise InputError(
                    f"The protocol has {name} = {getattr(protocol, name)}, not {value}. Leave the "
                    "option out, or plan another protocol."
                )
        if protocol.phase == 2:
            raise InputError("This is phase 2's protocol. A whole run starts from phase 1's.")
        if protocol.table or protocol.spokes:
            raise InputError("This is round 2's protocol. A whole run starts from round 1's.")
        return protocol

    def budget(self, places: Sequence[Place]) -> list[Kind]:
        method, private = self.method, sum(not place.public for place in places)
        self.clusters = budget.clusters(places, method.looks_up(self._wishes))
        among = [places[x.members[0]].name for x in self.clusters if x.host is None]
        if among and not method.takes_exact:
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
        if (hub := budget.hub_of_groups(places, self.clusters)) is not None:
            self._check_hub(places, hub, among)
        if private == 1 and not among:
            self.rounds = 1
        kinds = super().budget(places)
        method.check(kinds, self._wishes)
        return kinds

    def _check_hub(self, places: Sequence[Place], hub: int, among: Sequence[str]) -> None:
        name = places[hub].name
        if among and self.method.looks_up(self._wishes):
            raise InputError(
                f"GROUP BY on {name} needs it to look all the other tables up, and the public "
                f"{among[0]} stands between private ones. Group by that table's columns instead."
            )
        hosted = {key for each in self.clusters for key in each.keys}
        tables = {
            index: replace(
                x.selection, keys=tuple(y for y in x.selection.keys if y[0] not in hosted)
            )
            for index, x in enumerate(places)
            if not x.public
        }
        self.method.check_hub(list(tables.values()), list(tables).index(hub), name, self._wishes)

    def lookups(self, places: Sequence[Place], kinds: Sequence[Kind]) -> list[dict[str, Any]]:
        """Which table will look up which, as far as that is known before any row reports."""
        found = budget.lookups(places, self.clusters)
        hosted = all(each.host is not None for each in self.clusters)
        if len(kinds) == 2 and hosted and self.method.looks_up(self._wishes):
            between = [place.name for place in places if not place.public]
            lookup: dict[str, Any] = {"hub": None, "spoke": None, "public": False}
            if (hub := budget.hub_of_groups(places, self.clusters)) is not None:
                spoke = next(name for name in between if name != places[hub].name)
                lookup |= {"hub": places[hub].name, "spoke": spoke}
            found.insert(0, lookup | {"between": between})
        return found

    def collect(self, roles: Sequence[Role], bound: Bound) -> list[Sketch]:
        self._wishes = replace(
            self._wishes, exact=bound.exact, groups=bound.groups, exact_in=bound.exact_in
        )
        return self.method.collect(roles, self.protocol, self._wishes)

    def conclude(self, sketches: Sequence[Sketch], bound: Bound, engines: Engines) -> Result:
        places = bound.places
        options, names = self.options, [place.name for place in places if not place.public]
        result = concluding(self.method)(
            self.method, sketches, names, options.confidence, self._wishes, self.epsilon
        )
        result = bound.completed(result)
        said = budget.statements(places, result.spent, self.epsilon)
        engine, routes = engines.name, tuple(table.route for table in engines.tables)
        if self.protocol.by_holder and engines.chose_by_size:
            engine, routes = "auto", ()
        units = [
            x for x, place in zip(budget.protected(places), places, strict=True) if not place.public
        ]
        result = replace(result, engine=engine, routes=routes, privacy=(*said, *result.privacy))
        result = replace(result, unit=units_of(units, names))
        if not options.exact:
            return result
        options.progress("Exact answer", 0.0)
        result = bound.with_truth(result, engines)
        options.progress("Exact answer", 1.0)
        return replace(result, private=False, warnings=(*result.warnings, EXACT))


class Contribution(Goal[Sketch]):
    """What a table's holder runs: one round, under an agreed protocol.

    Where there are two, a state file keeps each row to one of them.
    """

    step = "sketch"
    folder_of: str | None = None  # how the names of its files start, if it writes a folder

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.protocol = protocol = as_protocol(options.protocol)  # type: ignore[arg-type]
        self.rounds = 2 if protocol.phase else 1
        stores.check_free(options.out, options.overwrite, self.folder_of)
        if bool(protocol.phase) != (options.state is not None):
            raise InputError(
                "A protocol of method plus needs --state FILE, the same in both phases, so that no "
                "row reports twice. Other protocols take none."
            )
        if protocol.phase == 1:
            stores.check_free(options.state, options.overwrite)
        elif options.out is None:
            warn_idle("without --out", overwrite=options.overwrite)

    def _open(
        self, engines: Engines, table: object, label: str, wanted: list[str], secret: list[str]
    ) -> Dataset:
        """An empty table of JSON Lines has no header, and must publish like any other."""
        try:
            return super()._open(engines, table, label, wanted, secret)
        except EmptyInput:
            if not self.protocol.by_holder:
                raise
        import pandas as pd

        log.warning(f"{table} holds nothing, so its sketch is noise alone.")
        names = {fold(x): x for x in wanted if not fold(x).startswith(f"{label}.")}
        return engines.open(pd.DataFrame(columns=list(names.values())), label, wanted, secret)

    def budget(self, places: Sequence[Place]) -> list[Kind]:
        (kind,) = kinds = super().budget(places)
        wanted = sorted(name for spoke in self.protocol.spokes for name in spoke.kind.keys)
        if wanted and sorted(kind.keys) != wanted:
            flags = " ".join(f"--key {name}=COL" for name in wanted)
            raise InputError(f"The hub must have the keys of its spokes, by their names: {flags}.")
        return kinds

    def _report(self, role: Role, part: Slice | None = None, others: int = 0) -> Sketch:
        return self.method.contribute(role, self.step, self.protocol, part, others)

    def collect(self, roles: Sequence[Role], bound: Bound) -> list[Sketch]:
        (place,), path = bound.places, self.options.state
        role = replace(roles[0], name=place.dataset.label)
        if path is None:
            return [self._report(role)]
        phase = self._first_phase if self.protocol.phase == 1 else self._second_phase
        return [phase(role, place, path)]

    def _first_phase(self, role: Role, place: Place, path: PathLike) -> Sketch:
        identity, part = _identity(role, place), role.slice(self.protocol.share)
        sketch = replace(self._report(role, part), rows=role.table.count())
        counts = sketch.rows, sketch.reports
        state = states.State(self.protocol.digest, part, *counts, sketch.private, *identity)
        stores.write(path, state.encode(), overwrite=True, secret=True)
        if self.bill:
            self.bill.opens(state.digest)
        return sketch

    @cached_property
    def _state(self) -> states.State:
        path = self.options.state or ""
        return states.State.decode(stores.read(path, states.MAX_BYTES), os.fspath(path))

    def _first_phase_of(self) -> str | None:
        return self._state.digest if self.protocol.phase == 2 else None

    def _second_phase(self, role: Role, place: Place, path: PathLike) -> Sketch:
        label, frequent, state = os.fspath(path), self.protocol.frequent, self._state
        if not frequent or frequent.parent != state.protocol_digest:
            raise InputError(f"{label} is from another phase 1. Pass the state file of this one.")
        sliced_by, files = _identity(role, place)
        if sliced_by != state.sliced_by:
            raise InputError(
                f"Phase 1 chose its rows by {state.sliced_by}, and this run would by "
                f"{sliced_by}. Use the options and the route of phase 1."
            )
        changed = InputError(
            f"{role.name} has changed since phase 1, so a row might report twice. Use the table "
            "as it was, or start again from phase 1."
        )
        if files != state.files:
            raise changed
        sketch = self._report(role, state.part.rest, state.reports)
        if sketch.rows != state.rows:
            raise changed
        # Two runs of phase 2 hold the same rows, so they get one id, and `merge` refuses one.
        stream = hashlib.sha256(state.digest.encode()).hexdigest()[:32]
        return replace(
            sketch, streams=frozenset([stream]), private=sketch.private and state.private
        )

    def conclude(self, sketches: Sequence[Sketch], bound: Bound, engines: Engines) -> Sketch:
        if self.options.out is not None:
            self.write(sketches[0], self.options.out, engines)
        return sketches[0]

    def write(self, sketch: Sketch, out: PathLike, engines: Engines) -> None:
        save(sketch, out, overwrite=self.options.overwrite)


def _identity(role: Role, place: Place) -> tuple[str, list[list[Any]]]:
    """What slices are cut by, and the files: all that must be the same for one salt's slices."""
    dataset, selection = place.dataset, place.selection
    if column := selection.person or selection.row_id:
        if not dataset.keeps(column):
            raise InputError(
                f"Column {column!r} is numbered or drawn anew in each run, so a row might report "
                "in both phases. Save the table with that column first."
            )
        if not dataset.stores(column):
            log.warning(
                f"Spark does not show where column {column!r} comes from. If it numbers the rows "
                "anew in each run, as zipWithIndex does, a row may report in both phases."
            )
        return f"column {column}", []
    if not dataset.files or role.table.positions is None:
        raise InputError(
            "These rows have no identity that lasts from one run to the next. Name a unique "
            "column with --row-id (row_id=), or give the path of the files."
        )
    files = [[file_identity(file.path), file.size, file.modified] for file in dataset.files]
    return role.table.positions, files
