"""The goal of `sketch` and `perturb`: one table's one round, on its holder's terms."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from ldp_udfs.accounting.sources import source_ids
from ldp_udfs.api.engines import Engines
from ldp_udfs.api.files import as_protocol, write
from ldp_udfs.api.public import BoundTables
from ldp_udfs.api.run import Goal
from ldp_udfs.core.errors import InputError, without_secrets
from ldp_udfs.core.holder import held
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import Kind, Sketch, check_alike
from ldp_udfs.formats import states
from ldp_udfs.methods.caps import capped, check_cap_given
from ldp_udfs.methods.central import check_release
from ldp_udfs.methods.roles import Role, count_rows
from ldp_udfs.query.options import Options, warn_idle
from ldp_udfs.query.question import JoinedTable
from ldp_udfs.storage import stores
from ldp_udfs.storage.outputs import Output
from ldp_udfs.storage.paths import PathLike, file_identity


def _check_agreed(protocol: Protocol, options: Options) -> None:
    """Another party wrote a second round's file. Under plus, the state file vouches for it."""
    if options.agreed is None:
        if protocol.table or protocol.spokes:
            raise InputError(
                "This is a second round's protocol, which another party may have written. Add "
                "--agreed PROTOCOL (agreed=), your own copy of the one that you agreed on at first."
            )
        return
    if (agreed := as_protocol(options.agreed)).is_second_round:
        raise InputError("--agreed takes the first round's protocol, which plan wrote.")
    cure = (
        "It does not descend from what you agreed on, so nothing was spent. Ask for one that does."
    )
    check_alike([protocol.terms(), agreed.terms()], ["The protocol", "the agreed one"], cure)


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
        _check_agreed(protocol, options)
        inputs = [options.protocol, options.agreed]
        self.output = Output(
            options.out, options.overwrite, [*inputs, options.state], self.folder_of
        )
        if bool(protocol.phase) != (options.state is not None):
            raise InputError(
                "A protocol of method plus needs --state FILE, the same in both phases, so that no "
                "row reports twice. Other protocols take none."
            )
        state = options.state if protocol.phase == 1 else None
        self._state_file = Output(state, options.overwrite, inputs)
        warn_idle("without a ledger", purpose=options.purpose and options.kept_ledger is None)
        warn_idle("without --out", overwrite=options.overwrite and not (options.out or state))

    def budget(self, places: Sequence[JoinedTable]) -> list[Kind]:
        (kind,) = kinds = super().budget(places)
        for output in (self.output, self._state_file):
            output.check_apart(places[0].dataset.paths)
        if not self.protocol.by_holder:
            check_cap_given(
                "this table",
                places[0].selection.terms[0],
                "each unit sends one report, and no pilot",
            )
        if self.protocol.width and not (self.protocol.spokes or kind.measure.distinct):
            raise InputError("A protocol for reach counts each key once. Add --distinct.")
        wanted = sorted(name for spoke in held(self.protocol.spokes) for name in spoke.kind.keys)
        if wanted and sorted(kind.keys) != wanted:
            flags = " ".join(f"--key {name}=COL" for name in wanted)
            raise InputError(f"The hub must have the keys of its spokes, by their names: {flags}.")
        return kinds

    def _report(self, role: Role) -> Sketch:
        return self.method.contribute(role, self.step, self.protocol)[0]

    def collect(self, roles: Sequence[Role], bound: BoundTables) -> list[list[Sketch]]:
        (place,), path = bound.places, self.options.state
        role = replace(roles[0], name=without_secrets(place.dataset.label))
        sources = source_ids(place, self.protocol)
        role = capped(role, self.protocol) if self.protocol.by_holder else role
        if path is None:
            made = self._report(role)
        elif self.protocol.phase == 1:
            made = self._first_phase(role, place)
        else:
            made = self._second_phase(role, place, path)
        return [[replace(made, streams=made.streams | sources)]]

    def _first_phase(self, role: Role, place: JoinedTable) -> Sketch:
        if place.selection.person and not place.dataset.files:
            raise InputError(
                "With --user, --state needs the path of the table's files, to see that no row has "
                "changed between the phases. Save the table first."
            )
        identity, part = _identity(role, place), role.slice(self.protocol.share)
        sketch = replace(self._report(role.only(part)), rows=count_rows(role.table))
        counts = sketch.rows, sketch.reports
        state = states.State(self.protocol.digest, part, *counts, sketch.private, *identity)
        self._state_file.write(state.encode(), secret=True)
        if self.charge:
            self.charge.opens(state.digest)
        return sketch

    @cached_property
    def _state(self) -> states.State:
        path = self.options.state or ""
        return states.State.decode(stores.read(path, states.MAX_BYTES), os.fspath(path))

    def _first_phase_of(self) -> str | None:
        return self._state.digest if self.protocol.phase == 2 else None

    def _second_phase(self, role: Role, place: JoinedTable, path: PathLike) -> Sketch:
        label, frequent, state = os.fspath(path), self.protocol.frequent, self._state
        assert frequent is not None
        first = replace(self.protocol, seed=frequent.seed, frequent=None)
        if not first.digest == frequent.parent == state.protocol_digest:
            raise InputError(
                f"{label} is from another phase 1, or this protocol has changed its terms. Pass "
                "the state file of this one, and the protocol that refine wrote."
            )
        sliced_by, files = _identity(role, place)
        if sliced_by != state.sliced_by:
            raise InputError(
                f"Phase 1 chose its rows by {state.sliced_by}, and this run would by "
                f"{sliced_by}. Use the options and the route of phase 1."
            )
        changed = InputError(
            f"{role.name} has changed since phase 1, so a row might report twice. Use the table "
            "and its filters as they were, or start again from phase 1."
        )
        if state.files and files != [[without_secrets(name), *rest] for name, *rest in state.files]:
            raise changed
        sketch = self._report(role.only(state.part.rest, state.reports))
        if sketch.rows != state.rows:
            raise changed
        # Two runs of phase 2 hold the same rows, so they get one id, and `merge` refuses one.
        stream = hashlib.sha256(state.digest.encode()).hexdigest()[:32]
        return replace(
            sketch, streams=frozenset([stream]), private=sketch.private and state.private
        )

    def conclude(
        self, sketches: Sequence[Sequence[Sketch]], bound: BoundTables, engines: Engines
    ) -> Sketch:
        check_release(sketches[0][0])
        write(sketches[0][0], self.output)
        return sketches[0][0]


def _identity(role: Role, place: JoinedTable) -> tuple[str, list[list[Any]]]:
    """What slices are cut by, and the files: all that must be the same for one salt's slices."""
    dataset, selection = place.dataset, place.selection
    files = [[file_identity(file.path), file.size, file.modified] for file in dataset.files]
    if column := selection.person or selection.row_id:
        if not dataset.stores(column):
            raise InputError(
                f"Column {column!r} may be numbered or drawn anew in each run, so a row might "
                "report in both phases. Save the table with that column first."
            )
        if not selection.person:
            return f"column {column}", []
        # A row with no person is sliced by what is read of it, so that must not change either.
        terms = [selection.keys, selection.values or None, selection.filters]
        files.append([hashlib.sha256(repr(terms).encode()).hexdigest()])
        key = selection.person_key
        folds = key and key.rule.is_default and key.rule.fold_case
        return f"column {column}, whatever its case" if folds else f"column {column}", files
    if not dataset.files or role.table.positions is None:
        raise InputError(
            "These rows have no identity that lasts from one run to the next. Name a unique "
            "column with --row-id (row_id=), or give the path of the files."
        )
    return role.table.positions, files
