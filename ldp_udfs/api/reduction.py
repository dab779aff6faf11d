"""Reading a cluster of public tables exactly, as a weight for each key and each measure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ldp_udfs.api.engines import Engines
from ldp_udfs.api.groups import in_several_groups
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.public import MOST_COPIED, MOST_KEYS, PublicTable
from ldp_udfs.core.rows import Mask
from ldp_udfs.query.clusters import Cluster, term_numbers
from ldp_udfs.query.question import JoinedTable

JOINED_FROM = 2**21  # keys. From so many on, a join in the JVM is quicker than a copy for each task


def label_of(cluster: Cluster, places: Sequence[JoinedTable]) -> str:
    return ", ".join(places[index].name for index in cluster.members)


@dataclass(frozen=True)
class Reduced:
    """`whole` has the keys that pass WHERE, and `sums` their `n` and `t` for each measure."""

    whole: PublicTable
    sums: pd.DataFrame
    size: int

    def by_measure(
        self, cluster: Cluster, places: Sequence[JoinedTable], kept: Mask
    ) -> list[PublicTable]:
        """Of the keys that are `kept`. Measures that read the same share one table."""
        numbers, tables = term_numbers(places, cluster.members), dict[int, PublicTable]()
        for number in set(numbers):
            index = numbers.index(number)
            terms = [places[member].selection.terms[index] for member in cluster.members]
            rows, totals = (self.sums[f"{x}{index}"].to_numpy(np.float64) for x in "nt")
            if all(term.counted is not None for term in terms):
                rows = np.minimum(rows, 1)
            aggregate = max((term.measure for term in terms), key=lambda x: bool(x.bounds)).name
            table = replace(self.whole, rows=rows, totals=totals, aggregate=aggregate)
            tables[number] = table.only(kept & (rows > 0))
        return [tables[number] for number in numbers]


def _joined_in_jvm(
    join: Any, frame: Any, cluster: Cluster, places: Sequence[JoinedTable], engines: Engines
) -> tuple[pd.DataFrame, int, int]:
    """The classes of its keys, the host's column that now holds those, and the number of keys."""
    assert cluster.host is not None
    host: Any = engines.tables[cluster.host]
    names, keys = places[cluster.host].selection.names, [join.keys[x] for x in cluster.keys]
    with host.job():
        # Sums may come out otherwise in another scan, and so would their classes.
        if (classified := host.pinned(join.classified(frame, keys))) is None:
            raise InputError(
                f"This session cannot pin rows, so it cannot join {label_of(cluster, places)}, "
                f"which has over {JOINED_FROM:,} keys. Give a folder with --scratch (scratch=)."
            )
        size, entries = classified.selectExpr("count(*)", "max(entries)").first()
    if entries > 1:
        raise in_several_groups(label_of(cluster, places))
    own = (f"{x} AS k{names.index(name)}" for x, name in zip(keys, cluster.keys, strict=True))
    engines.tables[cluster.host], column = host.joined(classified.selectExpr(*own, "class"))
    classes = classified.drop(*keys, "entries").distinct()
    return join.collected(classes, MOST_COPIED), column, size


def reduced(cluster: Cluster, places: Sequence[JoinedTable], engines: Engines) -> Reduced:
    join, on_spark = (
        engines.exact([place.selection for place in places], True),
        engines.name == "spark",
    )
    frame, most = join.of(cluster.members), MOST_COPIED if on_spark else MOST_KEYS
    may_join = on_spark and cluster.host is not None
    found = join.collected(frame, JOINED_FROM if may_join else most)
    keys, column, size = [join.keys[name] for name in cluster.keys], None, len(found)
    if may_join and size > JOINED_FROM:
        found, column, size = _joined_in_jvm(join, frame, cluster, places, engines)
        keys = ["class"]
    if len(found) > most:
        what = "keys" if column is None else "different weights, values or groups"
        cure = "" if on_spark else ", or use --engine spark"
        raise InputError(
            f"{label_of(cluster, places)}: a public table may have up to {most:,} {what} here. "
            f"Filter it first{cure}."
        )
    optional = {x for y in places for x in y.selection.optional if x not in y.selection.tested}
    missing, rows = bool(optional & set(cluster.keys)), np.ones(len(found))
    if missing:
        rows = found[join.sums[::2]].to_numpy(np.float64).sum(axis=1)
    by = {int(name[1:]): found[name].to_numpy() for name in found.columns if name[0] == "g"}
    fingerprints = tuple(found[name].to_numpy() for name in keys)
    whole = PublicTable(cluster.keys, fingerprints, rows, rows, "count", by, missing, column)
    return Reduced(whole, found[join.sums], size)
