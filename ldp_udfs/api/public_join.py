"""The join of a sketch with a public table, which is read exactly."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldp_udfs.api.engines import Engines
from ldp_udfs.api.public import BoundTables
from ldp_udfs.api.run import Goal
from ldp_udfs.core.discovery import PrefixCounts, decoded
from ldp_udfs.core.errors import InputError, without_secrets
from ldp_udfs.core.estimators import Estimate
from ldp_udfs.core.intervals import Interval, normal_margin
from ldp_udfs.core.prefixes import CUT, texts_of
from ldp_udfs.core.public import MOST_COPIED, PublicTable
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.engines.exact import Addend
from ldp_udfs.methods.base import Estimates, MethodOptions
from ldp_udfs.methods.conclusion import Terms, conclude
from ldp_udfs.methods.frequent import tables_of
from ldp_udfs.methods.result import Result
from ldp_udfs.methods.roles import Role
from ldp_udfs.query.options import Options
from ldp_udfs.query.question import JoinedTable, Query


def _key_by_key(sketch: Sketch, label: str, table: PublicTable, confidence: float) -> Estimate:
    """Each public key's estimated count, times its rows."""
    protocol = sketch.kind.protocol
    if protocol.max_length:
        texts = texts_of(table.keys)
        if len(cut := texts[texts[:, -1] == CUT]):
            raise InputError(
                f"Some public keys are longer than the protocol's {protocol.max_length} bytes, so "
                "they cannot be told from other texts that start alike. Leave those out. One "
                f"starts with {decoded(cut[0])[0]!r}."
            )
        counts, errors, _ = PrefixCounts(sketch).counts(texts, were_found=False)
    else:
        (counted,) = tables_of(sketch, label)
        errors = counted.standard_error(counts := counted.mean(table.keys[0]))
    total, variance = float(table.rows @ counts), float(np.square(table.rows * errors).sum())
    # Where two keys of both tables collide, each finds the other's rows.
    variance += total**2 / sketch.counts.size
    return Estimate(Interval.around(total, normal_margin(confidence) * math.sqrt(variance)))


class PublicJoin(Goal[Result]):
    """No row reports, so it spends nothing."""

    rounds = 1

    def __init__(self, sketch: Sketch, label: str, options: Options) -> None:
        super().__init__(options)
        self._sketch, self._label, self.protocol = sketch, label, sketch.kind.protocol
        is_sum = sketch.kind.measure.bounds and not self.method.takes_public
        if self.protocol.phase or self.protocol.is_second_round or is_sum:
            raise InputError(
                f"{label} cannot meet a public table. That takes a sketch of a first round, not of "
                "method plus, and a sum only under method folded or holder noise."
            )

    def resolve(self, query: Query, engines: Engines) -> list[JoinedTable]:
        (place,), keys = super().resolve(query, engines), self._sketch.kind.keys
        if Kind(self.protocol, self.epsilon, place.selection.names).keys != keys:
            flags = " ".join(f"--key {name}=COL" for name in keys)
            raise InputError(f"Give the public table the keys of {self._label}: {flags}.")
        return [replace(place, public=True)]

    def budget(self, places: Sequence[JoinedTable]) -> list[Kind]:
        return []

    def collect(self, roles: Sequence[Role], bound: BoundTables) -> list[list[Sketch]]:
        return []

    def conclude(
        self, sketches: Sequence[Sequence[Sketch]], bound: BoundTables, engines: Engines
    ) -> Result:
        (place,), sketch, label = bound.places, self._sketch, self._label
        join, names = engines.exact([place.selection], False), place.selection.names
        columns = {f"j{index}": f"k{index}" for index in range(len(names))}
        found = join.collected(join.counts(bound.tables[0], columns, [Addend()]), MOST_COPIED)
        if len(found) > MOST_COPIED:
            raise InputError("A public table may have up to 2^23 keys here. Filter it first.")
        rows = found["n0"].to_numpy(np.float64)
        table = PublicTable(names, tuple(found[x].to_numpy(np.int64) for x in columns), rows, rows)
        options = MethodOptions(fixed=True, public=(table,), confidence=self.options.confidence)
        if self.method.takes_public:
            read = replace(self.method.read([sketch], [label], options), sizes={})
        else:
            total = _key_by_key(sketch, label, table, options.confidence)
            read = Estimates(total, self.protocol, [sketch.side], public=(table,))
        name = without_secrets(place.dataset.label)
        said = [f"Public, with no protection and no ε spent: {name}."]
        if repeated := int((rows > 1).sum()):
            said.append(
                f"{name} has {repeated:,} of its keys in several rows, once they are cleaned. A "
                "report that has such a key counts once for each of those rows."
            )
        terms = Terms(
            [label, name],
            sketch.kind.epsilon,
            statements=said,
            public_rows={1: int(rows.sum())},
            empty=[] if len(rows) else [name],
        )
        return conclude(self.method.name, read, options, terms)
