"""A question about one's own table and partners' published sketches, which its rows look up."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ldp_udfs.api.engines import Engines
from ldp_udfs.api.files import as_protocol, as_sketch, label_of
from ldp_udfs.api.public import BoundTables
from ldp_udfs.api.whole import WholeJoin
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.holder import HolderSketch
from ldp_udfs.core.sketch import Sketch, check_alike, check_disjoint, check_one_protocol
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.inputs.sketched import SketchDataset
from ldp_udfs.methods.conclusion import Terms
from ldp_udfs.methods.guarantee import IN_SEVERAL
from ldp_udfs.methods.holder.method import Hub
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.roles import Role
from ldp_udfs.query.options import Options
from ldp_udfs.query.question import JoinedTable, Query


def is_sketch(table: object) -> bool:
    is_path = isinstance(table, str | os.PathLike)
    return isinstance(table, Sketch) or (is_path and str(table).endswith(".sketch"))


def goal_for(tables: Iterable[object]) -> Callable[[Options], WholeJoin]:
    sketches = list(filter(is_sketch, tables))
    return partial(PartnerJoin, sketches) if sketches else WholeJoin


def _published(given: Any, label: str) -> HolderSketch:
    sketch = as_sketch(given)
    is_plain = len(sketch.kind.keys) == 1 and not sketch.kind.measure.bounds
    if not (isinstance(sketch, HolderSketch) and is_plain) or sketch.answer:
        raise InputError(
            f"{label} cannot be a table. That takes a sketch with holder noise, of one key, and "
            "with no sum. Use estimate, or refine, for any other."
        )
    return sketch


def _check_read(place: JoinedTable, owner: JoinedTable) -> None:
    selection, name = place.selection, place.name
    is_plain = not (selection.values or selection.filters or selection.groups or place.public)
    if not is_plain or [len(columns) for _, columns in selection.keys] != [1]:
        raise InputError(
            f"{name} is a sketch, so it has no column but its key, and is not public. Join it on "
            "one column, or test IN it. Filter, sum and group the columns of your own table."
        )
    if selection.names[0] not in owner.selection.names or selection.optional:
        raise InputError(f"{name} is a sketch, so {owner.name} must look it up. Join it to that.")
    if not place.dataset.is_list and any(term.counted is not None for term in selection.terms):
        raise InputError(
            f"{name} counts a key as often as it occurs, so it cannot tell who is on the list. Ask "
            "its holder for a sketch made with --distinct."
        )


class PartnerJoin(WholeJoin):
    """Of the partners' protocol it takes the hashes and the rule. Its ε and noise are its own."""

    def __init__(self, given: Sequence[Any], options: Options) -> None:
        labels = [label_of(each, index) for index, each in enumerate(given)]
        self._sketches = list(zip(given, map(_published, given, labels), strict=True))
        sketches = [sketch for _, sketch in self._sketches]
        check_one_protocol(sketches, labels)
        theirs = sketches[0].kind.protocol
        if options.protocol is not None:
            terms = [theirs.terms(), as_protocol(options.protocol).terms()]
            check_alike(terms, [labels[0], "the protocol"], "Give the one that it was made with.")
        elif options.epsilon is None or options.noise != "holder":
            raise InputError(
                f"{labels[0]} is a sketch, which your own table looks up under holder noise. Say "
                "so, and what your table may spend: --noise holder --epsilon E."
            )
        if options.exact or options.method not in (None, "auto", "lookup"):
            raise InputError("A sketch has no rows, and is looked up. Omit --exact and --method.")
        ours = options.rule().match, options.ignore_case, bool(options.region or theirs.region)
        is_same = ours == (theirs.match, theirs.fold_case, bool(options.region))
        self._chose_rule = is_same or options.protocol is not None
        own = replace(theirs, epsilon=options.epsilon or theirs.epsilon)
        super().__init__(replace(options, protocol=own))

    def open(self, engines: Engines, table: object, label: str, *columns: list[str]) -> Dataset:
        if not is_sketch(table):
            return super().open(engines, table, label, *columns)
        sketch = next(sketch for given, sketch in self._sketches if given is table)
        return SketchDataset(sketch, label, columns[0])

    def resolve(self, query: Query, engines: Engines) -> list[JoinedTable]:
        """The partners' tables leave the join, since no row of theirs is read."""
        places = super().resolve(query, engines)
        self.partners = {
            x.name: x.dataset.sketch for x in places if isinstance(x.dataset, SketchDataset)
        }
        own = [place for place in places if place.name not in self.partners]
        private = [place for place in own if not place.public]
        if len(private) != 1 or self.compiled.lists:
            raise InputError(
                "Beside sketches, a query takes one private table, which looks them up. For a "
                "union or an overlap of several lists, sketch them all, and use estimate."
            )
        theirs, sketches = [x for x in places if x.name in self.partners], [*self.partners.values()]
        for place in theirs:
            _check_read(place, private[0])
        if len({sketch.kind.keys for sketch in sketches}) < len(sketches):
            raise InputError(
                f"{' and '.join(self.partners)} have a key of one name, and so the same cells, "
                "which would make the answer wrong. Ask about one at a time. Or have each sketched "
                "again under a name of its own, --key NAME=COL: that spends its ε again, gives no "
                "reach, and with over two sketches errs badly."
            )
        check_disjoint(sketches, list(self.partners), "Give each sketch once.")
        self._check_unit(private[0])
        keys = (place.selection.names[0] for place in theirs)
        self._only = Hub(dict(zip(keys, sketches, strict=True)))
        return own

    def _check_unit(self, owner: JoinedTable) -> None:
        """A rule says who counts as one unit, so no partner's file may choose it."""
        selection, rule = owner.selection, self.protocol.rule
        units = (
            part
            for key in selection.parts
            for part in key
            if selection.measure.distinct or part.column == selection.person
        )
        if not self._chose_rule and any(x.rule.name != "exact" or x.rule.fold_case for x in units):
            raise InputError(
                f"The sketch matches keys by {rule.match!a}, with ignore_case {rule.fold_case} and "
                f"region {rule.region}. That would also decide whom your ε protects. To accept it, "
                "give the same --match, --ignore-case and --region, or the agreed --protocol."
            )

    def collect(self, roles: Sequence[Role], bound: BoundTables) -> list[list[Sketch]]:
        return super().collect([replace(role, looks_up=True) for role in roles], bound)

    def conclude(
        self, sketches: Sequence[Sequence[Sketch]], bound: BoundTables, engines: Engines
    ) -> Result:
        result = super().conclude(sketches, bound, engines)
        return replace(result, details=result.details | {"sketches": list(self.partners)})

    def statements(self) -> list[str]:
        published = (
            f"{name} is a published sketch. It spent ε = {sketch.kind.epsilon:g} when it was made, "
            "and spends no more."
            for name, sketch in self.partners.items()
        )
        return [*published, IN_SEVERAL]

    def _most_spent(self, own: Terms) -> float:
        """A person may be in every table of persons, as when their sketches are joined."""
        kinds = [sketch.kind for sketch in self.partners.values()]
        persons = [kind.epsilon for kind in kinds if kind.measure.unit]
        persons += [own.epsilon] if any(measure.unit for measure in own.units) else []
        return max(own.epsilon, sum(persons), *(kind.epsilon for kind in kinds))

    def terms(self, bound: BoundTables) -> list[Terms]:
        kinds = [sketch.kind for sketch in self.partners.values()]
        return [
            replace(
                terms,
                tables=[*terms.tables, *self.partners],
                epsilon=self._most_spent(terms),
                units=[*terms.units, *(kind.measure for kind in kinds)],
                statements=[*terms.statements, *self.statements()],
                spent=[*terms.spent, *(kind.epsilon for kind in kinds)],
                public_keys={},
            )
            for terms in super().terms(bound)
        ]
