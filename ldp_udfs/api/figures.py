"""From the measures' results to a query's figures, each with an interval, and the rows to show."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ldp_udfs.api.groups import sort_keys
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.intervals import Floats
from ldp_udfs.engines.local import filters
from ldp_udfs.expressions.tree import DOUBLE, EXACTS, Node
from ldp_udfs.inputs.dataset import batch_of
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.keys.pandas_columns import value_array
from ldp_udfs.methods.advice import TOO_SMALL
from ldp_udfs.methods.formatting import ENDINGS, listing
from ldp_udfs.methods.groups import Groups
from ldp_udfs.methods.result import Result
from ldp_udfs.query.question import TRUE, Compiled
from ldp_udfs.query.scope import Item

_STEPS = (0.25, 0.5, 0.75, 1)  # of the way from a measure's estimate to an end of its interval
_CHOSEN_BY_NOISE = (
    "These rows were chosen by their noisy figures. A swamped one may be listed only because noise "
    "moved it, and its interval then misses more often."
)


def _is_noisy(node: Node) -> bool:
    return any(name[0] == "m" for name in node.columns())


def _unrounded(node: Node) -> Node:
    def change(part: Node) -> Node | None:
        if part.op == "try_cast" and part.type.kind in EXACTS and _is_noisy(part):
            return replace(part, args=(_unrounded(part.args[0]),), type=DOUBLE)
        return _unrounded(part.args[0]) if part.op == "round" else None

    return node.rewritten(change)


def _notes_of(measures: Sequence[tuple[str, Result]]) -> tuple[str, ...]:
    """Each privacy note once. One that holds for only some measures names them, and comes first."""
    own, common = [], []
    for note in dict.fromkeys(x for _, result in measures for x in result.privacy):
        names = [name for name, result in measures if note in result.privacy]
        if len(names) < len(measures):
            own.append(f"{note} That holds for figures made from {listing(names)}.")
        else:
            common.append(note)
    return (*own, *common)


@dataclass(frozen=True)
class _Cells:
    """Some groups: their `labels` by column, and each measure's figures as [measure, group]."""

    labels: Mapping[str, pa.Array]
    centres: Floats
    lows: Floats
    highs: Floats
    selection: Selection

    def batch(self, measures: Floats) -> pa.RecordBatch:
        columns = {f"m{index}": pa.array(each) for index, each in enumerate(measures)}
        return batch_of({**self.labels, **columns}, measures.shape[1])

    def value(self, node: Node, measures: Floats) -> Floats:
        return filters.numbers(node, self.batch(measures), self.selection) + 0.0

    def _extreme(self, node: Node, sign: int) -> Floats:
        """Its greatest value, or with -1 its least. It is NaN where some value is undefined.

        Each measure in turn moves to its best place. That need not be an end of its interval, since
        a variance holds the square of a sum.
        """
        smooth, measures = _unrounded(node), self.centres.copy()
        used = [int(name[1:]) for name in node.columns() if name[0] == "m"]
        for index in used * (2 if len(used) > 1 else 1):
            centre = self.centres[index]
            ends = (self.lows[index], self.highs[index])
            places = np.array([centre, *(centre + x * (y - centre) for x in _STEPS for y in ends)])
            values = []
            for place in places:
                measures[index] = place
                values.append(sign * self.value(smooth, measures))
            # NumPy takes a NaN for the greatest.
            measures[index] = np.choose(np.argmax(values, axis=0), places)
        return self.value(node, measures)

    @np.errstate(invalid="ignore")
    def interval(self, node: Node) -> tuple[Floats, Floats]:
        """Its range as each measure moves within its own interval, however their errors are linked.

        A divisor that may be 0 leaves it none.
        """
        least, most = self._extreme(node, -1), self._extreme(node, 1)
        is_open = np.isnan(least) | np.isnan(most)
        for divisor in (x.args[1] for x in node.walk() if x.op == "/" and _is_noisy(x.args[1])):
            low, high = self.interval(divisor)
            is_open |= (low <= 0) & (high >= 0)
        return np.where(is_open, -np.inf, least), np.where(is_open, np.inf, most)

    def figure(self, node: Node, exact: Floats | None) -> dict[str, list[Any]]:
        centre, (low, high) = self.value(node, self.centres), self.interval(node)
        swamped = ~(high - low <= np.abs(centre))
        if _unrounded(node).value == "corr":
            centre, low, high = (each.clip(-1, 1) for each in (centre, low, high))
            swamped = high - low > 1
        found = {"estimate": centre, "low": low, "high": high, "swamped": swamped}
        found |= {} if exact is None else {"exact": self.value(node, exact)}
        return {name: [None if x != x else x for x in y.tolist()] for name, y in found.items()}


class Figures:
    """A query's formula over its groups. Making one tries it out, before any ε is spent."""

    def __init__(self, compiled: Compiled, groups: Groups | None, zone: str) -> None:
        self._formula, self._names = compiled.formula, compiled.measures
        self._selection, self._titles = Selection((), zone=zone), groups.titles if groups else ()
        self._not_text = {
            f"g{by.position}"
            for place in compiled.places
            for by in place.by
            if not by.is_text(place.dataset, zone)
        }
        self._noisy = [item for item in self._formula.items if _is_noisy(item.node)]
        names = [x.name + end for x in self._noisy for end in ENDINGS]
        names += [
            self._name(x)
            for x in self._formula.items
            if x not in self._noisy and x.node.op != "column"
        ]
        is_named = len(self._noisy) > 1 or any(item.aliased for item in self._noisy)
        if is_named and len({*names, *self._titles}) < len(names) + len(self._titles):
            raise InputError("Two items of SELECT have one name. Give each its own with AS.")
        if not self._noisy:
            raise InputError("SELECT needs a count or a sum of the rows, such as COUNT(*).")
        if any(node.op != "column" and node != TRUE for node in self._formula.nodes):
            labels = [labels for _, labels, _ in groups] if groups else [{}]
            ones = np.ones((len(self._names), len(labels)))
            cells = self._cells(labels, [ones] * 3)
            for item in self._noisy:
                self._check_number(item.name, item.node, cells)
            self._rows(cells, labels, [{}] * len(labels))

    @staticmethod
    def _check_number(name: str, node: Node, cells: _Cells) -> None:
        found = filters.labels(node, cells.batch(cells.centres), cells.selection)
        if any(isinstance(value, str | bool) for value in found):
            raise InputError(
                f"Not supported: {name}\nAn item that depends on an aggregate must be a number, so "
                "that it can have an interval. Select the number, and compare it afterwards."
            )

    @property
    def is_one_measure(self) -> bool:
        return len(self._names) == 1 and [x.node.op for x in self._noisy] == ["column"]

    def _name(self, item: Item) -> str:
        is_group = item.node.op == "column" and not _is_noisy(item.node)
        return str(self._titles[int(item.node.value[1:])] if is_group else item.name)

    def _cells(self, rows: Sequence[Mapping[str, Any]], figures: Sequence[Floats]) -> _Cells:
        used = {x for node in self._formula.nodes if node.op != "column" for x in node.columns()}
        labels = {
            f"g{index}": value_array(pd.Series([x.get(title) for x in rows], dtype=object), title)
            for index, title in enumerate(self._titles)
            if f"g{index}" in used
        }
        centres, lows, highs = figures
        return _Cells(labels, centres, lows, highs, self._selection)

    def _plain(self, node: Node, cells: _Cells, rows: Sequence[Mapping[str, Any]]) -> list[Any]:
        if node.op == "column" and not _is_noisy(node):
            return [row[self._titles[int(node.value[1:])]] for row in rows]
        return filters.labels(node, cells.batch(cells.centres), self._selection)

    def _rows(
        self,
        cells: _Cells,
        labels: Sequence[Mapping[str, Any]],
        figures: Sequence[Mapping[str, Any]],
    ) -> list[tuple[int, dict[str, Any]]]:
        """Those that HAVING, ORDER BY and LIMIT leave, which go by the estimates."""
        formula, batch = self._formula, cells.batch(cells.centres)
        kept = np.flatnonzero(filters.passes(formula.having, batch, self._selection)).tolist()
        for each in reversed(formula.order):
            values = self._plain(each.node, cells, labels)
            as_text = each.node.op != "column" or each.node.value not in self._not_text
            kept.sort(key=sort_keys(values, as_text).__getitem__, reverse=each.descending)
            is_late = [(value is None) != each.nulls_first for value in values]
            kept.sort(key=is_late.__getitem__)
        plain = {
            self._name(item): self._plain(item.node, cells, labels)
            for item in formula.items
            if item not in self._noisy
        }
        return [
            (index, {name: values[index] for name, values in plain.items()} | dict(figures[index]))
            for index in kept[formula.offset :][: formula.limit]
        ]

    def _evaluated(
        self,
        by_measure: Sequence[Sequence[Mapping[str, Any]]],
        unknown: Sequence[bool],
        exact: bool,
    ) -> tuple[_Cells, list[dict[str, list[Any]]]]:
        """Each noisy item's figures, from each measure's rows."""

        def array(name: str) -> Floats:
            return np.array([[row[name] for row in rows] for rows in by_measure], np.float64)

        figures = [array(name) for name in ("estimate", "low", "high")]
        for each in figures:
            each[list(unknown)] = np.nan
        cells, found = self._cells(by_measure[0], figures), []
        for item in self._noisy:
            found.append(own := cells.figure(item.node, array("exact") if exact else None))
            if item.node.op == "column" and not unknown[index := int(item.node.value[1:])]:
                # A measure knows best whether it is swamped, and its exact count may pass 2^53.
                for name in set(own) & set(by_measure[index][0]):
                    own[name] = [row[name] for row in by_measure[index]]
        return cells, found

    def result(self, results: Sequence[Result], unknown: Sequence[bool], exact: bool) -> Result:
        """No cap could be chosen for the measures that are `unknown`."""
        wholes = [{x: getattr(y, x) for x in ("estimate", "low", "high", "exact")} for y in results]
        by_measure = [x.groups or [whole] for x, whole in zip(results, wholes, strict=True)]
        cells, found = self._evaluated(by_measure, unknown, exact)
        named = {
            item.name + end: own[field]
            for item, own in zip(self._noisy, found, strict=True)
            for end, field in ENDINGS.items()
            if field in own
        }
        figures = [dict(zip(named, row, strict=True)) for row in zip(*named.values(), strict=True)]
        rows, result = self._rows(cells, by_measure[0], figures), results[0]
        groups = [result.groups[index] for index, _ in rows] if result.by else []
        if not self.is_one_measure:
            first = [
                {name: values[index] for name, values in found[0].items()} for index, _ in rows
            ]
            groups = [
                x | y | {"unclipped": y["estimate"]} for x, y in zip(groups, first, strict=False)
            ]
            (total, *_) = self._evaluated([[whole] for whole in wholes], unknown, exact)[1]
            result = self._combined(results, wholes, {name: x[0] for name, x in total.items()})
            swamped = [own["swamped"][index] for own in found for index, _ in rows]
            result = replace(
                result, warnings=(*result.warnings, *self._warnings(result, swamped, unknown))
            )
        result = replace(result, groups=tuple(groups))
        is_cut = len(rows) < len(figures) and any(map(_is_noisy, self._choosing))
        if is_cut and any(own["swamped"][index] for own in found for index, _ in rows):
            result = replace(result, warnings=(*result.warnings, _CHOSEN_BY_NOISE))
        if self._is_plain:
            return result
        return replace(
            result,
            columns=tuple(dict.fromkeys(map(self._name, self._formula.items))),
            figures=tuple(item.name for item in self._noisy),
            table=tuple(row for _, row in rows),
        )

    @property
    def _choosing(self) -> list[Node]:
        """What decides which rows are shown."""
        return [self._formula.having, *(each.node for each in self._formula.order)]

    @property
    def _is_plain(self) -> bool:
        """Whether the result's own fields say it all: one aggregate with no alias, and groups."""
        first, *others = self._noisy
        is_bare = first.node.op == "column" or first.node.value == "avg"
        others += [x for x in self._formula.items if x != first and x.node.op != "column"]
        has_row = self._titles or (self._formula.having == TRUE and self._formula.limit is None)
        return bool(is_bare and has_row and not (others or first.aliased))

    def _combined(
        self,
        results: Sequence[Result],
        wholes: Sequence[Mapping[str, Any]],
        total: Mapping[str, Any],
    ) -> Result:
        """The terms of all the measures, with the first figure's total."""
        node, pairs = self._noisy[0].node, list(zip(self._names, results, strict=True))
        measure = "avg" if node.value == "avg" else "formula"
        if node.op == "column":
            measure = results[int(node.value[1:])].measure
        ends = [{name: x[name] for name in ("estimate", "low", "high")} for x in wholes]
        details = {
            "measures": [{"measure": name} | x for name, x in zip(self._names, ends, strict=True)],
            "caps": [x | {"measure": name} for name, y in pairs for x in y.details.get("caps", [])],
            "lookups": results[0].details.get("lookups", []),
        }
        if measure == "avg" and {arg.op for arg in node.args} == {"column"}:
            parts = (ends[int(arg.value[1:])] for arg in node.args)
            details |= dict(zip(("sum", "count"), parts, strict=True))
        estimate = math.nan if total["estimate"] is None else total["estimate"]
        return replace(
            results[0],
            **dict.fromkeys(("estimate", "unclipped", "mean_of_rows"), estimate),  # type: ignore[arg-type]
            low=total["low"],
            high=total["high"],
            exact=total.get("exact"),
            measure=measure,
            privacy=_notes_of(pairs),
            warnings=tuple(dict.fromkeys(x for result in results for x in result.warnings)),
            details={name: value for name, value in details.items() if value},
        )

    def _warnings(
        self, result: Result, swamped: Sequence[bool], unknown: Sequence[bool]
    ) -> list[str]:
        said = [
            f"Too few units add to {name} to choose its cap, so what depends on it is NULL. Give "
            "--bounds for its columns, and --max-rows-per-user with --user."
            for name, is_unknown in zip(self._names, unknown, strict=True)
            if is_unknown
        ]
        if any(swamped):
            holder = ", and so would --noise holder" if result.noise == "rows" else ""
            said.append(
                f"{TOO_SMALL} for ε = {result.epsilon:g} in {sum(swamped):,} of {len(swamped):,} "
                "figures, which are marked: the interval is wider than the estimate. Fewer "
                f"aggregates or groups, or a larger ε, would help{holder}. Each try spends ε again."
            )
        return said
