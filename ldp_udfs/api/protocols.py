"""Making protocols: `plan` before anything is collected, and `refine` between two rounds."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldp_udfs.api.files import Saved, loaded, output_for, write
from ldp_udfs.api.sketches import estimate, method_of_all
from ldp_udfs.core import holder_planner, planner
from ldp_udfs.core.epsilon import MAX_EPSILON, checked_epsilon, weak_epsilon_warnings
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.intervals import normal_margin
from ldp_udfs.core.measure import is_whole
from ldp_udfs.core.planner import Plan, Profile
from ldp_udfs.core.protocol import PLUS_THRESHOLD, Protocol, check_fraction
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.rules import CLEANING, Match, Rule
from ldp_udfs.core.shuffling import Central
from ldp_udfs.core.sketch import Kind, Sketch
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.base import Method, MethodOptions
from ldp_udfs.methods.discovery import Discovery
from ldp_udfs.methods.formatting import number, rounded
from ldp_udfs.methods.holder.reach import Reach
from ldp_udfs.methods.registry import DEFAULT_METHOD, method_for, method_of
from ldp_udfs.query.options import CandidateKeys, as_candidates, warn_of_no_file
from ldp_udfs.storage.paths import PathLike

_LOPSIDED = 3  # on tables of like sizes, a lookup only halves the error


def _guessed(rows: Sequence[int], distinct: Sequence[int]) -> tuple[list[Profile], float]:
    """Evenly spread keys, with each smaller set of keys inside the larger."""
    if len(rows) != len(distinct):
        raise InputError("Give --rows and --distinct one number for each table.")
    if not all(is_whole(x) and 0 < x < 2**53 for x in (*rows, *distinct)):
        raise InputError("--rows and --distinct take whole numbers above 0.")
    if any(keys > size for size, keys in zip(rows, distinct, strict=True)):
        raise InputError("A table cannot have more distinct keys than rows. Check --distinct.")
    sizes = zip(rows, distinct, strict=True)
    tables = [Profile(n, n * n / keys, 1, peak=n / keys) for n, keys in sizes]
    return tables, math.prod(map(float, rows)) / math.prod(map(float, sorted(distinct)[1:]))


def _measured(sketches: Sequence[Sketch], labels: Sequence[str]) -> tuple[list[Profile], float]:
    for sketch, label in zip(sketches, labels, strict=True):
        if sketch.reports == 0:
            raise InputError(f"{label} holds no report. Plan with --rows and --distinct.")
    tables = [method_of(sketch.kind.protocol).profile(sketch) for sketch in sketches]
    # Sketches that cannot be joined still bound the size, by Cauchy–Schwarz.
    size = math.prod(math.sqrt(table.moment) for table in tables)
    try:
        result = estimate(sketches)
    except InputError:
        return tables, size
    return tables, result.estimate if result.low > 0 and result.measure == "count" else size


def _under(tables: list[Profile], protocol: Protocol) -> list[Profile]:
    # Under plus, each half of phase 2 answers for one part of the join.
    share = (1 - protocol.share) / 2 if protocol.phase else 1
    return [replace(table, epsilon=protocol.epsilon, load=table.load / share) for table in tables]


def _for_frequencies(protocol: Protocol, tables: list[Profile], confidence: float) -> Plan:
    if len(tables) != 1:
        raise InputError("Describe one table: --rows N --distinct D, or --like SKETCH.")
    k, g, error = planner.frequency_shape(_under(tables, protocol)[0])
    return Plan(replace(protocol, k=k, g=g), confidence, count_error=error)


def _text_error(protocol: Protocol, rows: Sequence[int]) -> float | None:
    """The standard error in the count of a text of half the longest length."""
    if not all(is_whole(x) and x > 0 for x in rows) or len(rows) > 1:
        raise InputError("Under discovery, --rows takes one number: the reports in a sketch.")
    noise = Kind(protocol, protocol.epsilon).c ** 2 / (protocol.g - 1)
    return math.sqrt(2 * noise * rows[0]) if rows else None


def _central(epsilon: float | None, delta: float | None, rows: Sequence[int]) -> Central | None:
    if epsilon is None and delta is None:
        return None
    if epsilon is None or delta is None or not rows:
        raise InputError(
            "A central guarantee takes --central-epsilon E, --delta D, and --rows N: the fewest "
            "reports that you expect in a sketch."
        )
    return Central(checked_epsilon(epsilon), delta, min(rows))


def plan(
    epsilon: float | None = None,
    *,
    rows: Sequence[int] = (),
    distinct: Sequence[int] = (),
    like: Sequence[Saved] = (),
    method: str | None = None,
    noise: str | None = None,
    k: int | None = None,
    m: int | None = None,
    sample_rate: float | None = None,
    ignore_case: bool = False,
    match: Match | None = None,
    region: str | None = None,
    hashed: bool = False,
    purpose: str = "join",
    max_length: int | None = None,
    central_epsilon: float | None = None,
    delta: float | None = None,
    error: float | None = None,
    confidence: float = 0.95,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Plan:
    """Make a protocol for all parties to share, and forecast its error. This spends no ε.

    Args:
        epsilon: The most that a table may spend. By default, the least that reaches `error`.
        rows, distinct: Each table's rows, and a guess at its distinct keys.
        like: Earlier sketches of like tables, in place of those.
        method: "auto" or "folded" (the default, one round), "lookup", "paper" or "plus". The last
            three need no sizes.
        noise: "rows", the default, or "holder", which needs no sizes either.
        k, m, sample_rate, ignore_case, match, region: As in `join_size`.
        hashed: Let a party give SHA-256 digests of its keys. Under the rules for text, e-mail
            and phones any may.
        purpose: "join"; "frequency", for `frequent` among candidates; "discovery", for `frequent`
            with no list; or "reach", for three to eight lists under holder noise. That needs only
            `rows`, and one number stands for three.
        max_length: Under discovery, the bytes of the longest text to tell apart. The default is 16.
        central_epsilon, delta: The guarantee against those who see only the sketches. The plan
            picks the largest ε that gives it for the least of `rows`, and no smaller sketch is
            released.
        error: A wanted half-width of the interval, as a share of the answer.
        confidence: The chance that the interval holds the truth.
        out: A path or URI to write the protocol to.
        overwrite: Replace `out` if it exists.

    Returns:
        The protocol with its forecast. It may stand wherever a protocol does.

    Example:
        >>> made = ldp_udfs.plan(4, rows=[10**6, 10**6], distinct=[1000, 1000], out="p.json")
        >>> made.relative_error < 0.05
        True
    """
    check_fraction(confidence, "The confidence", 0.95)
    if error is not None:
        check_fraction(error, "The wanted error", 0.05)
    rows, distinct = (np.atleast_1d(numbers).tolist() for numbers in (rows, distinct))
    if central := _central(central_epsilon, delta, rows):
        epsilon = central.most_local() if epsilon is None else checked_epsilon(epsilon)
        central = central.fewest(epsilon)
    if epsilon is None and error is None:
        raise InputError("Give --epsilon, or a wanted error such as --error 0.05.")
    if purpose == "discovery":
        if any((method, k, m, sample_rate, hashed, error, like, noise == "holder")):
            raise InputError(
                "Discovery has row noise and its own shape. Give it just ε, --max-length, "
                "any --rows, and how text matches."
            )
    elif max_length is not None:
        raise InputError("--max-length belongs to plan --for discovery.")
    like = like if isinstance(like, list | tuple) else [like]  # type: ignore[list-item]
    seed, first = Randomness().word(), 1.0 if epsilon is None else checked_epsilon(epsilon)
    chosen = method_for(method or DEFAULT_METHOD, noise or "rows")
    if purpose == "reach":
        if method or noise == "rows" or not (rows or distinct or like):
            raise InputError(
                "Plan for reach with each list's size, --rows N N N, and with no --method. It "
                "has holder noise."
            )
        chosen, sizes = Reach(), distinct or rows
        rows = distinct = sizes * 3 if len(sizes) == 1 else sizes
    rule = Rule.of(match, fold_case=ignore_case, sha=hashed, region=region)
    if purpose == "discovery":
        chosen = Discovery(16 if max_length is None else max_length)
    elif any(name in CLEANING for name in rule.names):
        rule = replace(rule, sha=True)
    protocol = chosen.protocol(first, seed, MethodOptions(k, m, sample_rate)).under(rule)
    protocol = replace(protocol, central=central)
    output = output_for(out, overwrite, like)
    if like and (rows or distinct):
        raise InputError("Give either --like, or --rows and --distinct, and not both.")
    sketches, labels = loaded(like) if like else ([], [])
    warnings: list[str] = []
    if purpose == "discovery":
        found = Plan(protocol, confidence, count_error=_text_error(protocol, rows))
    elif purpose not in ("join", "reach"):
        if purpose != "frequency" or error or k or not chosen.plans_shape:
            raise InputError(
                "Plan --for join, reach or discovery. Or plan --for frequency, with no --method, "
                "-k or --error."
            )
        found = _for_frequencies(
            protocol,
            (_measured(sketches, labels) if like else _guessed(rows, distinct))[0],
            confidence,
        )
    elif like or (rows and not central) or distinct or chosen.plans_shape or error:
        tables, size = _measured(sketches, labels) if like else _guessed(rows, distinct)
        if len(tables) < 2:
            raise InputError(
                "Describe each table: --rows N N --distinct D D, or --like SKETCH SKETCH. "
                "Methods lookup, paper and plus need neither."
            )
        if purpose == "reach":
            size = max(table.rows for table in tables)  # the least that the union can be
        options = MethodOptions(k, m, sample_rate, fixed=not like, confidence=confidence)
        found = _forecast(
            chosen, protocol, tables, size, options, error, confidence, epsilon is None
        )
        warnings = _if_lopsided(found, tables) + _if_peak_unseen(found, tables)
    else:
        found = Plan(protocol, confidence)
    write(found.protocol, output)
    warnings += weak_epsilon_warnings(found.protocol.epsilon) + _lost_rules(sketches, rule)
    return replace(found, warnings=tuple(warnings))


def _lost_rules(like: Sequence[Sketch], rule: Rule) -> list[str]:
    """A forecast from earlier sketches holds only if keys match as they did there."""
    lost: set[str] = set()
    for earlier in (each.kind.protocol.rule for each in like):
        if others := set(earlier.names) - {"exact", *rule.names}:
            lost.update(f"--match {name}" for name in others)
        elif earlier.sha and not rule.sha:
            lost.add("--hashed")
        if earlier.fold_case and not rule.fold_case:
            lost.add("--ignore-case")
    said = (
        f"The --like sketches were made with {' '.join(sorted(lost))}, and this protocol is not, "
        "so keys that matched there may not match. Plan again with that, unless you mean it."
    )
    return [said] if lost else []


def _if_lopsided(found: Plan, tables: list[Profile]) -> list[str]:
    """Folding a wide sketch to a narrow one adds up all its noise, which a lookup avoids."""
    if not (found.protocol.by_holder and len(tables) == 2 and found.margin):
        return []
    margin = holder_planner.lookup_margin(_under(tables, found.protocol), found.confidence)
    said = (
        "If one party can wait for the other, a lookup should give about "
        f"±{number(rounded(margin))}. Add --method lookup to see which table should publish."
    )
    return [said] if found.margin > _LOPSIDED * margin else []


def _if_peak_unseen(found: Plan, tables: list[Profile]) -> list[str]:
    said = (
        "Sketches under row noise do not show the most frequent key, so this forecast allows for "
        "the worst. For evenly spread keys, plan with --rows and --distinct."
    )
    looks_up = found.protocol.by_holder and found.spoke is not None
    return [said] if looks_up and any(math.isinf(table.peak) for table in tables) else []


def _forecast(
    method: Method,
    protocol: Protocol,
    tables: list[Profile],
    size: float,
    options: MethodOptions,
    error: float | None,
    confidence: float,
    choose_epsilon: bool,
) -> Plan:
    """With `options.fixed` the sizes are guesses, which hide any skew."""

    def forecast(tried: Sequence[Profile]) -> float:
        under = replace(protocol, epsilon=min(tried[0].epsilon, MAX_EPSILON))
        return method.plan(under, tried, options)[2]

    z, needed, rows = normal_margin(confidence), None, None
    if error:
        needed = planner.epsilon_needed(
            _under(tables, protocol), protocol.epsilon, error * size / z, forecast
        )
        if choose_epsilon and needed is None:
            raise InputError(
                f"No ε up to 20 reaches ±{error:.2%} here. Allow a larger error, or give "
                "--epsilon to see how many rows would."
            )
        protocol = replace(protocol, epsilon=needed) if needed and choose_epsilon else protocol
    tables = _under(tables, protocol)
    if error and (growth := planner.growth_needed(tables, error * size / z, forecast)):
        rows = tuple(math.ceil(round(table.rows * growth, 6)) for table in tables)
    protocol, spoke, expected = method.plan(protocol, tables, options)
    margin = z * expected
    return Plan(protocol, confidence, size, margin, margin / size, error, needed, rows, spoke=spoke)


def refine(
    *sketches: Saved | Sequence[Saved],
    threshold: float = PLUS_THRESHOLD,
    candidates: CandidateKeys | None = None,
    column: str | None = None,
    read: ReadOptions | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Protocol:
    """The second round's protocol, from the first round's sketches. This spends no ε.

    Under "lookup" it publishes the table of one sketch, for any number of hubs. Under "plus" it
    finds the frequent keys of each table's sketch. Under holder noise it publishes up to seven
    sketches, for a hub that has all their keys.

    Args:
        sketches: Sketches, their paths, or a list of those.
        threshold: Under "plus", the share of a table above which a key is frequent.
        candidates: Public keys: a range, a collection or a file. With them the protocol lists the
            frequent keys. Without, it lets each client test its own.
        column, read: The column of a file of candidates, and how to read that file.
        out: A path or URI to write the protocol to.
        overwrite: Replace `out` if it exists.

    Returns:
        The protocol under which the other rows report.

    Example:
        >>> table = pandas.DataFrame({"id": range(100_000), "city": ["Oslo", "Lima"] * 50_000})
        >>> first = ldp_udfs.plan(4, method="plus")
        >>> sample = ldp_udfs.sketch(table, "city", first, state="state.json", row_id="id")
        >>> second = ldp_udfs.refine(sample, threshold=0.1, candidates=["Lima", "Oslo", "Pune"])
        >>> second.frequent.size
        2
    """
    check_fraction(threshold, "The threshold", PLUS_THRESHOLD)
    output = output_for(out, overwrite, *sketches, [candidates])
    parts, labels = loaded(sketches)
    if not parts or (len(parts) > 2 and not parts[0].kind.protocol.by_holder):
        raise InputError("Give the phase-1 sketch of each of the two tables. Merge shards first.")
    if candidates is None:
        warn_of_no_file(column, read)
    listed = None if candidates is None else as_candidates(candidates, column, read)
    # A threshold that was left alone is no wish.
    options = MethodOptions(
        threshold=None if threshold == PLUS_THRESHOLD else threshold, candidates=listed
    )
    method = method_of_all(parts, labels)
    method.check([part.kind for part in parts], options)
    protocol = method.refine(parts, labels, options, Randomness().word())
    write(protocol, output)
    return protocol
