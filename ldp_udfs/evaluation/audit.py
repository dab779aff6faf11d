"""An attack on the shipped code as a black box, which bounds its real ε from below."""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ldp_udfs.api.aggregating import aggregate
from ldp_udfs.api.joins import join_size
from ldp_udfs.api.sketches import sketch
from ldp_udfs.client import Client
from ldp_udfs.core import prefixes
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.frequent_set import FrequentSet
from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.measure import Measure, Side
from ldp_udfs.core.projection import cells_of
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.published import TOP, Published, Scale
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.evaluation import (
    audit_counted,
    audit_groups,
    audit_holder,
    audit_loads,
    audit_measures,
    audit_periods,
)
from ldp_udfs.evaluation.bounds import ENGINES, Counts, Row, first_round, lower_bound, stored
from ldp_udfs.formats.wire import Report
from ldp_udfs.methods.roles import Progress

EPSILONS = (0.5, 1.0, 4.0)
_FEWEST_REPORTS = 60_000
ROUTES = ("client", *ENGINES)
WITHOUT_SPARK = ("client", "local")


@dataclass(frozen=True)
class Mechanism:
    """A way to report. The shapes are tiny, so that a sample fills every cell.

    The attacker tries `inputs`: two keys that differ in every cell, and one that sends a blank.
    """

    protocol: Protocol
    keys: tuple[str, ...] = ("key",)
    inputs: Sequence[Row] = ()
    options: Mapping[str, Any] = field(default_factory=dict)


def _opposite(mechanism: Mechanism) -> Mechanism:
    """The mechanism with the first hash seed under which keys 1 and 2 differ in every cell."""
    for seed in range(100_000):
        clear = replace(
            mechanism.protocol,
            epsilon=20,
            seed=seed,
            method="paper" if mechanism.protocol.m > 1 else "auto",
            sample_rate=None,
            frequent=None,
        )
        one, two = (
            sketch(
                pd.DataFrame({"key": [x] * 400}), dict.fromkeys(mechanism.keys, "key"), clear
            ).counts
            for x in (1, 2)
        )
        if not np.any(one * two):
            return replace(mechanism, protocol=replace(mechanism.protocol, seed=seed))
    raise AssertionError("the hash never separates two keys")


def _lookups(plain: list[Row], silent: list[Row]) -> dict[str, Mechanism]:
    """Both rounds. Keys 1 and 2 share a bucket, and the table sets them as far apart as it can."""
    keys = np.array([1, 2])
    seed = next(x for x in range(100_000) if np.bitwise_xor.reduce(cells_of(keys, x, 4)) == 1)
    first = Protocol(1, 1, 2, 2, seed, "lookup", sample_rate=0.01)
    entries = np.zeros(4, "<i2")
    entries[cells_of(keys, seed, 4)] = -TOP, TOP
    spoke = Side(1, 1.0, Measure(), True)
    table = Published(seed, entries.tobytes(), (-TOP, 0, TOP), (Scale(1, 1, 1),), spoke)
    second = replace(first, k=2, m=1, table=table)
    probe = _opposite(Mechanism(Protocol(1, 2, 1, 2, 0))).protocol
    signed = [*silent, {"key": 1, "v": -1}]
    return {
        "round 1": Mechanism(first, inputs=plain),
        "round 2": Mechanism(second, inputs=plain),
        "round 2, probe": Mechanism(
            replace(second, seed=probe.seed, sample_rate=0.9), inputs=plain
        ),
        "round 2, sum": Mechanism(second, inputs=signed, options={"sum": "v", "bounds": (-1, 1)}),
    }


def _discovery(plain: list[Row]) -> Mechanism:
    """With the hash seed under which the texts 1 and 2 differ in the most reports."""
    texts = np.array([np.frombuffer(prefixes.padded(x, 1), np.uint8) for x in (b"1", b"2")])
    rows = np.arange(prefixes.hash_rows_for(1))
    lengths = rows // prefixes.HASHES + prefixes.SHORTEST
    hashes = [prefixes.prefix_hashes(texts[[x] * len(rows)], lengths) for x in (0, 1)]

    def opposed(seed: int) -> int:
        one, other = (prefixes.prefix_cells(each, rows, seed, 4) for each in hashes)
        return int((one ^ other == 1).sum())

    return Mechanism(
        Protocol(1, len(rows), 2, 2, max(range(500), key=opposed), "discovery"), inputs=plain
    )


def mechanisms() -> dict[str, Mechanism]:
    paper, auto = Protocol(1, 2, 2, 2, 0, "paper"), Protocol(1, 2, 1, 4, 0)
    both = np.array([1, 2], ">i8").tobytes()
    frequent = FrequentSet("0" * 64, "key", 0, 2, 2, (0.1,), items=both)
    plus = replace(paper, method="plus", sample_rate=0.1, frequent=frequent)
    keyed: list[Row] = [{"key": 1, "v": 1}, {"key": 2, "v": 1}]
    plain: list[Row] = [*keyed, {"key": None, "v": 1}]
    silent: list[Row] = [*keyed, {"key": 1, "v": 0}]
    found = {
        "paper": Mechanism(paper, inputs=plain),
        "auto": Mechanism(auto, inputs=plain),
        "plus": Mechanism(plus, inputs=[*plain, {"key": 3, "v": 1}]),
        "grid": Mechanism(paper, ("a", "b"), plain),
        "folded": Mechanism(auto, ("a", "b"), plain),
        "filter": Mechanism(auto, inputs=silent, options={"where": "v = 1"}),
        "sum": Mechanism(auto, inputs=silent, options={"sum": "v", "bounds": (0, 1)}),
        "person": Mechanism(auto, inputs=plain, options={"user": "id", "max_rows_per_user": 1}),
    }
    opposite = {name: _opposite(each) for name, each in found.items()}
    return opposite | _lookups(plain, silent) | {"discovery": _discovery(plain)}


def _on_devices(mechanism: Mechanism, row: Row, count: int) -> Counts:
    protocol, keys, memory = mechanism.protocol, mechanism.keys, dict[str, str]()
    client = Client(protocol, max_epsilon=20, keys=keys, memory=memory)
    in_phase_2 = {f"{protocol.frequent.parent}.phase": "0\n"} if protocol.frequent else {}

    def new_device() -> Report:
        memory.clear()
        memory.update(in_phase_2)
        return client.report(dict.fromkeys(keys, row["key"]))

    made: Sketch = aggregate((new_device() for _ in range(count)), protocol, keys=keys)
    return made.counts


def _by_sketch(mechanism: Mechanism, route: str, row: Row, count: int) -> Counts:
    """The counts that a holder would publish of `count` rows like `row`."""
    protocol, keys = mechanism.protocol, dict.fromkeys(mechanism.keys, "key")
    options = {**ENGINES[route], **mechanism.options}
    values = {name: np.nan if value is None else value for name, value in row.items()}
    table: Any = pd.DataFrame({"id": np.arange(count)}).assign(**values)
    with tempfile.TemporaryDirectory() as folder:
        if route == "direct":
            table = stored(Path(folder, "table"), [table[: count // 2], table[count // 2 :]])
        if protocol.frequent:
            options |= {"state": Path(folder, "state.json"), "row_id": "id"}
            sketch(table, keys, first := replace(protocol, frequent=None), **options)
            frequent = replace(protocol.frequent, parent=first.digest, seed=first.seed)
            protocol = replace(protocol, frequent=frequent)
        return sketch(table, keys, protocol, agreed=first_round(protocol), **options).counts


def _check_direct() -> None:
    """Where the executors cannot see its files, `sketch` would quietly take the general path."""
    with tempfile.TemporaryDirectory() as folder:
        table = stored(Path(folder), [pd.DataFrame({"key": [1]})])
        found = join_size(table, table, "key", protocol=Protocol(1, 2, 1, 2, 0), engine="spark")
    if found.routes[0] != "direct path":
        raise InputError(f"The executors cannot see {table}. Set TMPDIR to a shared folder.")


def _reports_needed(epsilon: float, risk: float, slack: float) -> int:
    """Enough for the bound to come within 0.1 ε, even if the attack uses half of the cells."""
    rare, margin = 1 / (2 * (math.exp(epsilon) + 3)), normal_margin(1 - risk)
    spread = math.sqrt(1 / rare) + math.sqrt(1 / (rare * math.exp(epsilon)))
    return max(math.ceil((slack * margin * spread / (0.1 * epsilon)) ** 2), _FEWEST_REPORTS)


def attack(mechanism: Mechanism, epsilon: float, route: str, risk: float) -> float:
    aimed = replace(mechanism, protocol=replace(mechanism.protocol, epsilon=epsilon))
    sample = partial(_on_devices, aimed) if route == "client" else partial(_by_sketch, aimed, route)
    # A client makes one report a call, so it gets a smaller sample than an engine.
    count = _reports_needed(epsilon, risk, 1.5 if route == "client" else 3)
    return lower_bound(sample, mechanism.inputs, math.ceil(count / aimed.protocol.share), risk)


def group_attacks(route: str) -> dict[str, Callable[..., float]]:
    second = _lookups([], [])["round 2"]
    return audit_groups.attacks(route, second.protocol, partial(_reports_needed, slack=4))


def counted_attacks(route: str) -> dict[str, Callable[..., float]]:
    first, second = (_lookups([], [])[name].protocol for name in ("round 1", "round 2"))
    return audit_counted.attacks(route, first, second, partial(_reports_needed, slack=4))


def measure_attacks(route: str) -> dict[str, Callable[..., float]]:
    return audit_measures.attacks(route, partial(_reports_needed, slack=4))


def period_attacks(route: str) -> dict[str, Callable[..., float]]:
    def run(epsilon: float, risk: float) -> float:
        count = _reports_needed(epsilon, risk, 1) // 3
        return audit_periods.attack(
            replace(mechanisms()["auto"].protocol, epsilon=epsilon), count, risk
        )

    return {"periods": run} if route == "client" else {}


def noise_is_independent(route: str) -> bool:
    """Whether identical partitions send different reports. If not, nearly no count is odd."""
    with tempfile.TemporaryDirectory() as folder:
        table = stored(Path(folder), [pd.DataFrame({"key": [1] * 100})] * 8)
        counts = sketch(table, "key", Protocol(1, 2**14, 1, 64, 0), **ENGINES[route]).counts
    return bool(np.count_nonzero(counts == 1) > 0.9 * counts.sum())


def audit(
    routes: Sequence[str], risk: float, progress: Progress
) -> Iterator[tuple[str, str, list[float]]]:
    """The route, the mechanism and its bound at each of `EPSILONS`. Devices have no options."""
    if unknown := set(routes) - set(ROUTES):
        raise InputError(f"There is no route {min(unknown)!r}. Choose from: {', '.join(ROUTES)}.")
    if "direct" in routes:
        _check_direct()
    every = mechanisms()
    for route in routes:
        chosen: dict[str, Callable[..., float]] = {
            name: partial(attack, each, route=route)
            for name, each in every.items()
            if route != "client" or not each.options
        }
        chosen |= counted_attacks(route) | audit_holder.attacks(route) | group_attacks(route)
        chosen |= audit_loads.attacks(route) | measure_attacks(route) | period_attacks(route)
        for done, (name, run) in enumerate(chosen.items()):
            progress(f"Attacking: {route}", done / len(chosen))
            yield route, name, [run(each, risk=risk) for each in EPSILONS]
        progress(f"Attacking: {route}", 1.0)
