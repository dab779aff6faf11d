"""The attack on holder noise: which of two tables, one unit apart, was this published from?"""

import json
import math
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ldp_udfs.api.files import inspect
from ldp_udfs.api.joins import join_size
from ldp_udfs.api.protocols import plan, refine
from ldp_udfs.api.sketches import estimate, sketch
from ldp_udfs.core.holder import grid_of, seed_of
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.projection import cells_of
from ldp_udfs.evaluation.bounds import ENGINES, Counts, Row, bound, lower_bound, stored
from ldp_udfs.formats import sketches

_UNITS, _BALLAST = 100_000, 30_000
_LOOKUPS, _PRACTICE, _PUBLICATIONS = 2_000, 10, 45
PERSON: dict[str, Any] = {"user": "id", "max_rows_per_user": 3}
SIDES: list[Row] = [{"there": False}, {"there": True}]

# The options, and a unit's rows. Each unit has more rows, or a larger value, than may count.
_KINDS: dict[str, tuple[dict[str, Any], int]] = {
    "row": ({}, 1),
    "person": (PERSON, 7),
    "sum": ({"sum": "v", "bounds": (-1, 2)}, 1),
    "scaled sum": (PERSON | {"sum": "v", "bounds": (-1, 2)}, 7),
    "key": ({"distinct": True}, 3),
}


def binned(units: Floats) -> Counts:
    """Of what was published, less all that the attacker knows, in what one unit may add."""
    return np.bincount(np.clip(np.ceil(units - 1e-9), -2, 3).astype(np.intp) + 2, minlength=6)


def _cells(name: str, epsilon: float, route: str, side: Row, count: int) -> Counts:
    """Each cell of one sketch is a trial, in which the attacker knows all units but one."""
    (options, rows), protocol = _KINDS[name], plan(epsilon, noise="holder").protocol
    # One frequent key makes the sketch wide, so that most cells are empty.
    keys = np.r_[np.arange(count), np.full(0 if "distinct" in options else _BALLAST, -1)]
    table: Any = pd.DataFrame({"id": np.arange(len(keys)), "key": keys, "v": 5})
    table = table.loc[table.index.repeat(rows)]
    with tempfile.TemporaryDirectory() as folder:
        if route == "direct":
            table = stored(Path(folder), [table[::2], table[1::2]])
        made = sketch(table, "key", protocol, **ENGINES[route], **options)
    measure, counts = made.kind.measure, made.counts[0]
    known = np.bincount(
        cells_of(keys, seed_of(protocol, "key"), len(counts)), minlength=len(counts)
    )
    rest = counts / (measure.max_rows * grid_of(measure)) - known
    return binned(rest[known > 0] + 1 if side["there"] else rest)


def _lookups(epsilon: float, side: Row, count: int) -> Counts:
    """A hub with one person or none. A dishonest spoke has made that person's key weigh most."""
    table = pd.DataFrame({"id": 0, "key": [1] * 7})
    spoke = sketch(table, "key", plan(epsilon, noise="holder"))
    counts = np.zeros_like(spoke.counts)
    counts[0, cells_of(np.array([1]), seed_of(spoke.kind.protocol, "key"), counts.shape[1])] = 1000
    second, table = refine(replace(spoke, counts=counts)), table if side["there"] else table[:0]
    options: dict[str, Any] = PERSON | {"agreed": spoke.kind.protocol}
    found = [estimate(sketch(table, "key", second, **options)).unclipped for _ in range(count)]
    return binned(np.floor(np.array(found) / 3000))


def _numbers(value: object, path: str = "") -> Iterator[tuple[str, float]]:
    if isinstance(value, Mapping | list):
        for name, each in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _numbers(each, f"{path}/{name}")
    else:
        found = re.findall(r"-?\b\d[\d,]{0,15}(?:\.\d+)?\b", json.dumps(value))
        yield from ((f"{path}#{i}", float(x.replace(",", ""))) for i, x in enumerate(found))


def _shown(epsilon: float, rows: int) -> dict[str, float]:
    """Every number in a sketch's file and description, or in a result."""
    table, other = pd.DataFrame({"key": np.arange(rows) % 30}), pd.DataFrame({"key": range(30)})
    made = sketch(table, "key", plan(epsilon, noise="holder"))
    data = sketches.encode(made)
    header = json.JSONDecoder().raw_decode(data[data.index(b'{"') :].decode("latin-1"))[0]
    return dict(_numbers([len(data), header, inspect(made)])) | dict(
        _numbers(join_size(table, other, "key", epsilon, noise="holder").to_dict(), "result")
    )


def _figures(epsilon: float, risk: float) -> float:
    """The sketch and the result spend ε each, so the attack uses one number of one of them."""
    practice = [pd.DataFrame([_shown(epsilon, x) for _ in range(_PRACTICE)]) for x in (60, 61)]
    shared = practice[0].columns.intersection(practice[1].columns)
    one, other = (runs[shared] for runs in practice)
    gaps = (other.mean() - one.mean()) / (one.std() + other.std() + 1e-9)
    name = gaps.abs().idxmax()
    cut, sign = (one[name].mean() + other[name].mean()) / 2, math.copysign(1, gaps[name])

    def tried(rows: int) -> Counts:
        found = [_shown(epsilon, rows).get(name, cut) for _ in range(_PUBLICATIONS)]
        return np.bincount(sign * (np.array(found) - cut) > 0, minlength=2)

    return bound(tried(61), tried(60), [1], risk)


def attacks(route: str) -> dict[str, Callable[..., float]]:
    """From ε and a risk to a lower bound. Those that need many runs are made in process alone."""

    def on_cells(name: str, epsilon: float, risk: float) -> float:
        return lower_bound(partial(_cells, name, epsilon, route), SIDES, _UNITS, risk)

    def on_lookups(epsilon: float, risk: float) -> float:
        return lower_bound(partial(_lookups, epsilon), SIDES, _LOOKUPS, risk)

    found = {f"holder, {name}": partial(on_cells, name) for name in _KINDS}
    many = {"holder, lookup": on_lookups, "holder, figures": _figures}
    return {**found, **many} if route == "local" else {**found} if route in ENGINES else {}
