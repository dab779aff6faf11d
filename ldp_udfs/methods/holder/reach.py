"""Reach: each list publishes once, and any combination of the lists is read from those sketches."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

from ldp_udfs.core import holder, holder_planner
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.estimators import Estimate
from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.core.holder import held
from ldp_udfs.core.planner import Profile
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.reach import Overlaps, best_width, on_at_least, union_error
from ldp_udfs.core.sketch import Sketch, check_disjoint, check_one_protocol
from ldp_udfs.methods.base import Estimates, MethodOptions
from ldp_udfs.methods.holder.method import Holder
from ldp_udfs.methods.holder.releases import ExactCounts
from ldp_udfs.methods.lists import as_count, as_union
from ldp_udfs.methods.roles import Role

_WASTEFUL = 1.5  # times the error that one planned width would have given


def are_lists(sketches: Sequence[Sketch]) -> bool:
    """Whether they are more than two with one key name, which no join has."""
    kinds = [sketch.kind for sketch in sketches]
    is_one_key = len({kind.keys for kind in kinds}) == 1 and len(kinds[0].keys) == 1
    return len(kinds) > 2 and is_one_key and any(kind.measure.distinct for kind in kinds)


def _check_number(lists: int) -> None:
    if lists > MAX_TABLES:
        raise InputError(
            f"Reach takes up to {MAX_TABLES} lists, since its error about doubles with each. Let "
            "one holder combine some of them first."
        )


def _unlike_widths(sketches: Sequence[holder.HolderSketch]) -> list[str]:
    sizes, width = [max(x.size or 0, 1) for x in sketches], min(x.width for x in sketches)
    noises = [x.energy / x.width for x in sketches]
    planned = union_error(sizes, noises, best_width(sizes, noises))
    if union_error(sizes, [x.energy / width for x in sketches], width) <= _WASTEFUL * planned:
        return []
    return [
        "The sketches' widths do not suit these lists, which widens every interval. Next time "
        "make the protocol with plan --for reach --rows N N N."
    ]


class Reach(Holder):
    """It counts the keys whose set of lists is one of those `wanted`: by default, all the lists."""

    def __init__(self, wanted: frozenset[int] | None = None) -> None:
        super().__init__("reach")
        self._wanted, self.joins_itself, self.looks_up = wanted, False, False

    def collect(
        self, roles: Sequence[Role], protocol: Protocol, options: MethodOptions
    ) -> list[list[Sketch]]:
        scanned = roles[0].at_once(partial(ExactCounts.of, protocol=protocol), roles)
        lists = [counts for (counts,) in scanned]
        sizes = [max(x.budget.size or 0, 1) for x in lists]
        width = best_width(sizes, [holder.noise_of(x.budget.kind).variance for x in lists])
        return [[counts.publish(width=width)] for counts in lists]

    def arrange(
        self, sketches: Sequence[Sketch], labels: Sequence[str]
    ) -> tuple[Sequence[Sketch], Sequence[str]]:
        _check_number(len(sketches))
        check_one_protocol(sketches, labels)
        check_disjoint(sketches, labels, "Give each list once.")
        for sketch, label in zip(held(sketches), labels, strict=True):
            if sketch.answer or not sketch.kind.measure.distinct:
                raise InputError(
                    f"{label} is no list of distinct keys. Make it with sketch --distinct, under "
                    "the first protocol."
                )
        return sketches, labels

    def read(
        self, sketches: Sequence[Sketch], labels: Sequence[str], options: MethodOptions
    ) -> Estimates:
        overlaps, count = Overlaps(held(sketches), options.confidence), len(sketches)
        sizes = [{"table": x} | as_count(y) for x, y in zip(labels, overlaps.sizes, strict=True)]
        every, total = on_at_least(1, count), sum(x.high for x in overlaps.sizes)
        union = as_union(overlaps.count(every), sizes)
        at_least = [{"lists": 1} | union] + [
            {"lists": least}
            | as_count(overlaps.count(on_at_least(least, count)), max(total, 0) / least)
            for least in range(2, count + 1)
        ]
        pairs = [
            {"tables": [labels[a], labels[b]]}
            | as_count(overlaps.count([x for x in every if x >> a & x >> b & 1]))
            for a, b in combinations(range(count), 2)
        ]
        wanted = self._wanted or on_at_least(count, count)
        titles = {every: "Keys in any list", on_at_least(count, count): "Keys in all lists"}
        details = {"sizes": sizes, "union": union, "at_least": at_least, "pairs": pairs}
        return Estimates(
            Estimate(overlaps.count(wanted)),
            sketches[0].kind.protocol,
            [sketch.side for sketch in sketches],
            details={"answer": titles.get(wanted, "Keys")} | details,
            merged=any(sketch.shards > 1 for sketch in held(sketches)),
            warnings=_unlike_widths(held(sketches)),
        )

    def plan(
        self, protocol: Protocol, tables: Sequence[Profile], options: MethodOptions
    ) -> tuple[Protocol, int | None, float]:
        """The error is that of the union."""
        _check_number(len(tables))
        sizes, noises = [x.rows for x in tables], list(map(holder_planner.cell_noise, tables))
        width = best_width(sizes, noises)
        of_sizes = (math.sqrt(2) / holder.RELEASE / table.epsilon for table in tables)
        error = math.hypot(union_error(sizes, noises, width), math.sqrt(sum(sizes)), *of_sizes)
        return replace(protocol, width=width), None, error
