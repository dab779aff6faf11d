"""Before a table's rounds: a noisy histogram of its loads, and the cap if the user gave none."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from ldp_udfs.core import loads
from ldp_udfs.core.cells import CellCounts
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.loads import Cut, LoadHistogram
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.planner import pilot_shape
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.summing import BinCounts
from ldp_udfs.core.units import Cap
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.methods.holder.releases import Budget
from ldp_udfs.methods.lookup.encoders import SpokeEncoder
from ldp_udfs.methods.roles import Role

_PILOT_RATE = 0.05
_MOST_GROUPS = 30  # beyond so many, a lower cap would cut more from the large groups than it gains
_MOST_SYMBOLS = 256


def _for_holder(cap: Cap, unit: float, both: bool, rows: Rows, noise: Noise) -> Rows:
    found = cap.bins(unit, both, rows)
    return Rows(
        (np.concatenate([x.keys[0] for x in found]),), np.concatenate([x.live for x in found])
    )


def _for_report(cap: Cap, unit: float, both: bool, g: int, rows: Rows, noise: Noise) -> Rows:
    """Each bin has a bucket of a round-1 sketch to itself. A coin picks between the histograms."""
    first, *second = cap.bins(unit, both, rows)
    bins, live = first.keys[0], first.live
    for other in second:
        heads = noise.chosen(0.5, len(first))
        bins, live = np.where(heads, other.keys[0], bins), np.where(heads, other.live, live)
    return Rows((bins * g,), live)


def holder_histogram(
    role: Role, protocol: Protocol, unit: float, both: bool, tenths: int
) -> tuple[Floats, tuple[float, float, float]]:
    """The noisy bins. Then the noise's scale, and what it seldom reaches in a bin and a pool."""
    budget, summer = Budget(role, role.kind(protocol)), BinCounts(Measure())
    exact = role.total("loads", summer, budget.stream, partial(_for_holder, role.cap, unit, both))
    noisy, law = budget.spend(Fraction(tenths, 10), 2 if both else 1, exact[:-1])
    levels = (law.margin(1 - 2 * loads.FALSE_ALARM, draws) for draws in (1, loads.POOLED))
    return noisy.astype(np.float64), (float(law.scale), next(levels), next(levels))


def _from_pilot(
    role: Role, unit: float, both: bool
) -> tuple[Role, Floats, tuple[float, float, float]]:
    """The same from a slice of the units, with the role of all the others."""
    g = min(pilot_shape(role.epsilon)[1], _MOST_SYMBOLS)
    first = Protocol(role.epsilon, 1, 4 * loads.BINS, g, 0, "lookup", sample_rate=_PILOT_RATE)
    bound = partial(_for_report, role.cap, unit, both, g)
    encoder = SpokeEncoder(Kind(first, role.epsilon), reads=())
    pilot, rest = role.split("loads", encoder, _PILOT_RATE, bound)
    counts, times = CellCounts(pilot), 2 if both else 1
    # Bernstein's bound, since a few reports are far from normal.
    surprise, deviation = -math.log(loads.FALSE_ALARM), times * math.sqrt(counts.noise)
    alone = math.sqrt(2 * surprise) * deviation + 2 / 3 * surprise * times * counts.weight
    levels = deviation, alone, math.sqrt(loads.POOLED) * alone
    return replace(rest, pilot=None), counts.table[::g] * times, levels


def _noise_of_cap(role: Role, by_holder: bool, units: float) -> float:
    """The error that each unit of a cap puts on the answer, added up over its groups."""
    groups = min(role.groups.size if role.groups else 1, _MOST_GROUPS)
    if not by_holder:
        odds = math.expm1(role.epsilon)
        return (math.sqrt(odds + 1) / odds + 0.1) * math.sqrt(units * groups)
    may_publish = role.selection.keys and not role.groups
    return (math.sqrt(units) if may_publish else groups) / role.epsilon


def _flags(selection: Selection) -> str:
    flags = ["--max-rows-per-user L (max_rows_per_user=)"] if selection.person else []
    flags += [f"--bounds {selection.value}=LO:HI (bounds=)"] if selection.value else []
    return " and ".join(flags)


def check_cap_given(name: str, selection: Selection, because: str) -> None:
    if selection.chooses_cap:
        raise InputError(
            f"No cap can be chosen for {name}, because {because}. Give {_flags(selection)}, from "
            "public knowledge, or use --noise holder."
        )


def _with_cap(role: Role, histogram: LoadHistogram, by_holder: bool) -> Measure:
    selection, measure = role.selection, role.selection.measure
    if not histogram.units:
        if measure.distinct:
            return measure
        raise InputError(
            f"{role.name} is too small to choose a cap at ε = {role.epsilon:g}, and the attempt "
            f"has spent ε. Give {_flags(selection)}, from public knowledge."
        )
    noise = _noise_of_cap(role, by_holder, histogram.units)
    if selection.chooses_bounds:
        most = histogram.best_cap(noise, None) / measure.weight
        return replace(measure, bounds=(-most, most))
    rows = round(histogram.best_cap(noise, measure.cap) / measure.cap)
    return replace(measure, max_rows=min(rows, 2**31 - 1))


def capped(role: Role, protocol: Protocol) -> Role:
    """The role with its cap, and with what is left of its ε or of its units."""
    selection, measure, by_holder = role.selection, role.selection.measure, protocol.by_holder
    if not selection.has_loads:
        return role
    if not (by_holder or role.table.divisible):
        check_cap_given(role.name, selection, "this session cannot pin rows without --scratch")
        return role
    chosen, both = selection.chooses_cap, bool(selection.value) and not selection.chooses_bounds
    # A given cap is the edge of a bin, so that the units within it are seen to be.
    unit, tenths = 1.0 if chosen else measure.cap, (2 if chosen else 1) if by_holder else 0
    if by_holder:
        noisy, levels = holder_histogram(role, protocol, unit, both, tenths)
    else:
        role, noisy, levels = _from_pilot(role, unit, both)
    of_loads, of_clamps = noisy.reshape(2, 2, -1)
    histogram = LoadHistogram.visible(of_loads, unit, *levels)
    measure = _with_cap(role, histogram, by_holder) if chosen else measure
    clamps = LoadHistogram.visible(of_clamps, 1.0, *levels) if both else None
    cut = Cut.of(histogram, measure.cap, chosen, clamps)
    return replace(role, capped=replace(measure, tenths=tenths), cut=cut)
