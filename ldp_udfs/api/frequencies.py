"""`frequent`: the commonest keys of one sketch, or of several periods side by side."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from ldp_udfs.api.files import Saved, as_sketch, flattened, label_of
from ldp_udfs.api.sketches import sketches_in
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.measure import is_whole
from ldp_udfs.core.sketch import merge
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.base import Candidates
from ldp_udfs.methods.frequent import FrequentItems, Item, find
from ldp_udfs.query.options import CandidateKeys, as_candidates, warn_of_no_file
from ldp_udfs.storage import stores

_DEFAULT_TOP = 20


def _expanded(given: Saved) -> Sequence[Saved]:
    """A folder stands for the sketches in it."""
    if isinstance(given, str | os.PathLike):
        with stores.opened(given, "read") as (store, name):
            if store.names(name) is not None:
                return sorted(sketches_in(given), key=str)
    return [given]


def _as_candidate(item: Item, was_found: bool) -> object:
    """A letter of four bytes never fits after a prefix that was cut, so it is cut there again."""
    return f"{item.key}\U0010ffff" if item.is_prefix and was_found else item.key


def _by_period(
    given: Sequence[Saved], candidates: Candidates | None, threshold: float | None, top: int | None
) -> FrequentItems:
    """The keys that stand out in the sum or in any one sketch. Only two are in memory at a time."""
    keys, names, total = dict[object, Item](), list[str](), None
    search = partial(find, candidates=candidates, threshold=threshold, top=top)
    for index, each in enumerate(given):
        sketch, label = as_sketch(each), label_of(each, index)
        total = merge([total, sketch], ["those before", label], False) if total else sketch
        names.append(sketch.periods[0] if len(sketch.periods) == 1 else label)
        own = (x for x in search(sketch, label).items if x.significant)
        keys |= {_as_candidate(item, not candidates): item for item in own}
    assert total is not None
    whole = search(total, "The sum")
    keys |= {_as_candidate(item, not candidates): item for item in whole.items}
    if not keys:
        return replace(whole, periods=tuple(names))
    count = partial(
        find, label="", candidates=as_candidates(list(keys), None, None), threshold=None, top=None
    )
    periods = [{x.key: x for x in count(as_sketch(each)).items} for each in given]
    items = [
        replace(
            keys[item.key],
            count=item.count,
            standard_error=item.standard_error,
            by_period=tuple((x[item.key].count, x[item.key].standard_error) for x in periods),
        )
        for item in count(total).items[:top]
    ]
    return replace(whole, items=tuple(items), periods=tuple(names))


def frequent(
    sketch: Saved | Sequence[Saved] | Mapping[str, Saved],
    candidates: CandidateKeys | None = None,
    *,
    threshold: float | None = None,
    top: int | None = None,
    column: str | None = None,
    read: ReadOptions | None = None,
) -> FrequentItems:
    """The keys that a single-key sketch holds most often. This spends no ε.

    Args:
        sketch: A sketch or its path. A list, a folder, or what `aggregate` gives by period adds
            each key's count in each of them.
        candidates: A range, a collection of keys, or a file of them. A sketch for discovery needs
            none. The keys that it finds are text from strangers, so escape them to show them.
        threshold: List those above this: a share of the rows if below 1, and else a count.
        top: List at most so many. With candidates and no threshold, the default is 20.
        column, read: The column of a file of candidates, and how to read that file.

    Returns:
        The keys, most frequent first, with their counts and standard errors.

    Example:
        >>> table = pandas.DataFrame({"city": ["Oslo", "Lima", "Oslo", "Oslo"] * 25_000})
        >>> made = ldp_udfs.sketch(table, "city", ldp_udfs.plan(4, purpose="discovery"))
        >>> [x.key for x in ldp_udfs.frequent(made, top=2).items]
        ['Oslo', 'Lima']
    """
    if threshold is not None and not (
        isinstance(threshold, int | float) and 0 <= threshold < math.inf
    ):
        raise InputError("The threshold is a share such as 0.001, or a count such as 5000.")
    if top is not None and (not is_whole(top) or top < 1):
        raise InputError("--top must be a whole number of at least 1.")
    listed = None
    if candidates is None:
        warn_of_no_file(column, read)
    else:
        listed = as_candidates(candidates, column, read)
        top = _DEFAULT_TOP if top is None and threshold is None else top
    several = list(sketch.values()) if isinstance(sketch, Mapping) else flattened([sketch])
    if not (given := [x for each in several for x in _expanded(each)]):
        raise InputError("There is no sketch to read. Name one, or a folder of them.")
    if len(given) > 1:
        return _by_period(given, listed, threshold, top)
    return find(as_sketch(given[0]), label_of(given[0], 0), listed, threshold, top)
