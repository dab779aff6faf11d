"""Before a table's rounds: a noisy histogram of its loads, and the cap if the user gave none."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from ldp_udfs.core import loads
from ldp_udfs.core.cells import CellCounts
from ldp_udfs.core.errors import InputError, TooSmallError
from ldp_udfs.core.intervals import Floats
from ldp_udfs.core.loads import Cut, LoadHistogram
from ldp_udfs.core.measure import Measure, Side
from ldp_udfs.core.mechanism import Randomiser
from ldp_udfs.core.planner import pilot_shape
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.randomness import Noise
from ldp_udfs.core.rows import Rows
from ldp_udfs.core.sketch import Kind
from ldp_udfs.core.summing import BinCounts
from ldp_udfs.core.terms import Term
from ldp_udfs.methods.holder.releases import Budget
from ldp_udfs.methods.lookup.encoders import SpokeEncoder
from ldp_udfs.methods.roles import BoundTerm, Request, Role

_PILOT_RATE, _MOST_PILOT_RATE = 0.05, 0.2  # for each term, and for all
_MOST_GROUPS = 120  # beyond so many, a lower cap would cut more from the large groups than it gains
_MOST_SYMBOLS = 256
_FOR_BOUNDS = 1  # tenths of ε

_Binning = Callable[[Rows], tuple[Rows, ...]]


@dataclass(frozen=True)
class NoiseLevels:
    """The noise's scale in a bin, and what it seldom reaches in one bin or in a pool of them."""

    scale: float
    alone: float
    pooled: float


def _for_holder(bins: _Binning, rows: Rows, noise: Noise) -> Rows:
    return Rows.interleaved(*bins(rows))


def _for_report(binning: _Binning, g: int, rows: Rows, noise: Noise) -> Rows:
    """Each bin has a bucket of a round-1 sketch to itself. A coin picks between the histograms."""
    first, *second = binning(rows)
    bins, live = first.keys[0], first.live
    for other in second:
        heads = noise.chosen(0.5, len(first))
        bins, live = np.where(heads, other.keys[0], bins), np.where(heads, other.live, live)
    return Rows((bins * g,), live)


def _unit(role: Role) -> float:
    """A given cap is the edge of a bin, so that the units within it are seen to be."""
    return 1.0 if role.bound.term.chooses_cap else role.bound.measure.cap


def _histograms(role: Role) -> int:
    """Given bounds have a second one, of what they clamp."""
    term = role.bound.term
    return 2 if term.measure.averaged or (term.measure.bounds and not term.chooses_bounds) else 1


def _binning(role: Role) -> _Binning:
    if role.bound.term.chooses_bounds and role.bound.measure.averaged:
        return role.cap.extremes
    return partial(role.cap.bins, _unit(role), _histograms(role) == 2)


def _tenths(role: Role) -> int:
    return (2 if role.bound.term.chooses_cap else 1) if role.whole.holder else 0


def holder_histograms(
    role: Role, terms: Sequence[Role], protocol: Protocol, tenths: Callable[[Role], int] = _tenths
) -> list[tuple[Floats, NoiseLevels]]:
    """The noisy bins of some of `role.each`."""
    budgets, found = [Budget(x, x.kind(protocol), step="loads") for x in terms], []
    requests = [Request(x, BinCounts(Measure()), partial(_for_holder, _binning(x))) for x in terms]
    sums = role.totals("loads", requests, budgets[0].stream)
    for term, budget, exact in zip(terms, budgets, sums, strict=True):
        noisy, law = budget.spend(Fraction(tenths(term), 10), _histograms(term), exact[:-1])
        levels = (law.margin(1 - 2 * loads.FALSE_ALARM, draws) for draws in (1, loads.POOLED))
        found.append((noisy.astype(np.float64), NoiseLevels(float(law.scale), *levels)))
    return found


def _from_pilot(role: Role, terms: Sequence[Role]) -> tuple[list[tuple[Floats, NoiseLevels]], Role]:
    """The same from a slice of the units, with the role of all the others."""
    g, found = min(pilot_shape(role.epsilon)[1], _MOST_SYMBOLS), []
    rate = min(_PILOT_RATE * len(terms), _MOST_PILOT_RATE)
    first = Protocol(role.epsilon, 1, 4 * loads.BINS, g, 0, "lookup", sample_rate=rate)
    reducer = Randomiser(SpokeEncoder(Kind(first, role.epsilon), reads=()))
    requests = [Request(x, reducer, partial(_for_report, _binning(x), g)) for x in terms]
    pilots, rest = role.sample("loads", requests, rate)
    for counts, times in zip(map(CellCounts, pilots), map(_histograms, terms), strict=True):
        # Bernstein's bound, since a few reports are far from normal.
        surprise, deviation = -math.log(loads.FALSE_ALARM), times * math.sqrt(counts.noise)
        alone = math.sqrt(2 * surprise) * deviation + 2 / 3 * surprise * times * counts.weight
        levels = NoiseLevels(deviation, alone, math.sqrt(loads.POOLED) * alone)
        found.append((counts.table[::g] * times, levels))
    return found, rest


def _noise_of_cap(role: Role, units: float) -> float:
    """The error that each unit of a cap puts on the answer, added up over its groups."""
    groups = min(role.groups.size if role.groups else 1, _MOST_GROUPS)
    if not role.whole.holder:
        odds = math.expm1(role.epsilon)
        return (math.sqrt(odds + 1) / odds + 0.1) * math.sqrt(units * groups)
    may_publish = role.selection.keys and not role.must_be_hub
    return (math.sqrt(units) if may_publish else groups) / role.epsilon


def cap_flags(term: Term) -> str:
    flags = ["--max-rows-per-user L (max_rows_per_user=)"] if term.measure.unit else []
    flags += [f"--bounds {column}=LO:HI (bounds=)" for column in term.summed]
    return " and ".join(flags)


def check_cap_given(name: str, term: Term, because: str) -> None:
    if term.chooses_cap:
        raise InputError(
            f"No cap can be chosen for {name}, because {because}. Give {cap_flags(term)}, from "
            "public knowledge, or use --noise holder."
        )


def _with_cap(role: Role, histogram: LoadHistogram) -> Measure:
    measure, noise = role.bound.measure, _noise_of_cap(role, histogram.units)
    if role.bound.term.chooses_bounds:
        most = histogram.best_cap(noise, None) / measure.weight if histogram.units else 1.0
        return replace(measure, bounds=(-most, most))
    rows = round(histogram.best_cap(noise, measure.cap) / measure.cap) if histogram.units else 1
    return replace(measure, max_rows=min(rows, 2**31 - 1))


def _capped_term(role: Role, noisy: Floats, levels: NoiseLevels) -> BoundTerm:
    of_loads, of_clamps = noisy.reshape(2, 2, -1)
    histogram = LoadHistogram.visible(of_loads, _unit(role), *astuple(levels))
    chosen, clamps = role.bound.term.chooses_cap, None
    measure = _with_cap(role, histogram) if chosen else role.bound.measure
    if _histograms(role) == 2:
        clamps = LoadHistogram.visible(of_clamps, 1.0, *astuple(levels))
    cut = Cut.of(histogram, measure.cap, chosen, clamps)
    return replace(role.bound, capped=replace(measure, tenths=_tenths(role)), cut=cut)


def saw_nothing(term: BoundTerm | Side) -> bool:
    """Whether its cap is a mere guess. Few distinct keys are taken to be in one group each."""
    return bool(term.cut and term.cut.chosen and not (term.cut.kept or term.measure.distinct))


def _too_small(role: Role) -> InputError:
    return TooSmallError(
        f"{role.name} is too small to choose a cap at ε = {role.epsilon:g}, and the attempt has "
        f"spent ε. Give {cap_flags(role.bound.term)}, from public knowledge."
    )


def _with_bounds(role: Role, protocol: Protocol) -> Role:
    """An average in one sketch needs bounds. They take in the visible extremes of the units."""
    ((noisy, levels),) = holder_histograms(role, [role], protocol, lambda _: _FOR_BOUNDS)
    sides = (LoadHistogram.visible(x, 1.0, *astuple(levels)) for x in noisy.reshape(2, 2, -1))
    high, low = (float(x.edges[x.counts.any(axis=0)].max(initial=0)) for x in sides)
    if not (high or low):
        raise _too_small(role)
    term = role.bound.term
    term = replace(term, measure=replace(term.measure, bounds=(-low, high)), chooses_bounds=False)
    role = replace(role, terms=(BoundTerm(term),))
    found = capped(role, protocol).bound
    assert found.cut is not None
    measure = replace(found.measure, tenths=found.measure.tenths + _FOR_BOUNDS)
    return replace(
        role, terms=(replace(found, capped=measure, cut=replace(found.cut, chosen=True)),)
    )


def capped(role: Role, protocol: Protocol) -> Role:
    """The role with its caps, and with what is left of its ε or of its units."""
    wanted = {i: x for i, x in enumerate(role.each) if x.bound.term.has_loads}
    if not wanted:
        return role
    if role.bound.term.chooses_bounds and role.bound.measure.averaged:
        return _with_bounds(role, protocol)
    if role.whole.holder:
        histograms = holder_histograms(role, list(wanted.values()), protocol)
    elif role.table.divisible:
        histograms, role = _from_pilot(role, list(wanted.values()))
    else:
        for each in role.terms:
            check_cap_given(role.name, each.term, "this session cannot pin rows without --scratch")
        return role
    terms = list(role.terms)
    for (number, term), histogram in zip(wanted.items(), histograms, strict=True):
        terms[number] = _capped_term(term, *histogram)
    if all(map(saw_nothing, terms)):
        raise _too_small(role)
    return replace(role, terms=tuple(terms))
