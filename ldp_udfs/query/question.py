"""From names and options to the place that each table takes in a join."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.measure import MOST_BOUND, Measure
from ldp_udfs.core.rules import Rule
from ldp_udfs.core.sketch import DEFAULT_KEY, check_key_names
from ldp_udfs.expressions.tree import Condition, Node
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.inputs.selection import KeyColumn, Selection
from ldp_udfs.query import groups
from ldp_udfs.query.groups import By
from ldp_udfs.query.options import Key, On, Options, warn_idle
from ldp_udfs.query.scope import Column, Reference, Scope, meanings, wanted_by

Keys = list[dict[str, tuple[str, ...]]]  # for each table, its join keys' columns by name

# From a table, its name, the columns that it may have, and those that any table of the run may.
Opener = Callable[[object, str, list[str], list[str]], Dataset]


@dataclass(frozen=True)
class JoinedTable:
    """One table in one role. A `public` one has no protection, and is read exactly.

    `by` has its columns in GROUP BY, in the order of the selection's. It is `disjoint` if the user
    says that it shares no row or person with other inputs.
    """

    name: str
    dataset: Dataset
    selection: Selection
    public: bool = False
    by: tuple[By, ...] = ()
    disjoint: bool = False

    def may_share_rows(self, other: "JoinedTable") -> bool:
        """A frame of unknown source may be a filtered copy of any table with its columns."""
        mine, theirs = self.dataset, other.dataset
        shared = set(map(fold, mine.columns)) & set(map(fold, theirs.columns))
        alike = len(shared) > 1 and (mine.unknown_source or theirs.unknown_source)
        return mine.origins.meet(theirs.origins) or (alike and not self.disjoint)


# A call's tables and question, as their places. It is told how keys match.
Query = Callable[[Opener, Options, Rule], list[JoinedTable]]


@dataclass(frozen=True)
class Question:
    """The filters and the aggregate. `summed` is a reference from SQL, or an option's text.

    In the tables at `distinct`, each key counts once. `by` is GROUP BY, with any aliases.
    """

    options: Options
    conditions: Sequence[Condition] = ()
    measure: str = "count"
    summed: Reference | str | None = None
    distinct: Collection[int] = ()
    by: Sequence[tuple[Reference | str, str | None]] = ()

    @classmethod
    def of(cls, options: Options) -> "Question":
        """The question that options alone ask."""
        conditions = []
        for text in options.listed("where"):
            from ldp_udfs.expressions.parsing import parse_filter

            conditions += parse_filter(text)
        if options.sum is not None and options.avg is not None:
            raise InputError("Ask for either --sum or --avg. The result of --avg has the sum too.")
        measure = (
            "sum" if options.sum is not None else "avg" if options.avg is not None else "count"
        )
        return cls(
            options,
            conditions,
            measure,
            options.sum or options.avg,
            ((0, 1) if options.distinct else ()),
            [(text, None) for text in options.listed("by")],
        )

    def references(self) -> list[Reference]:
        options, summed = self.options, self.summed
        texts = [*options.listed("public"), *options.listed("user"), *options.listed("row_id")]
        asked = filter(None, [summed, *(column for column, _ in self.by)])
        own = [x for each in asked for x in (meanings(each) if isinstance(each, str) else [each])]
        filtered = [column for each in self.conditions for column in each.node.columns()]
        return [*own, *filtered, *(each for text in texts for each in meanings(text))]


def join_keys(equalities: Sequence[tuple[Column, Column]], tables: int) -> Keys:
    """All equalities between two tables make one key. One that follows from others is dropped."""
    leaders: dict[Column, Column] = {}

    def leader(column: Column) -> Column:
        while column in leaders:
            column = leaders[column]
        return column

    between: dict[tuple[int, int], list[tuple[str, str]]] = {}
    for left, right in map(sorted, equalities):
        if leader(left) != leader(right):
            leaders[leader(right)] = leader(left)
            between.setdefault((left[0], right[0]), []).append((left[1], right[1]))
    keys: Keys = [{} for _ in range(tables)]
    for number, (ends, pairs) in enumerate(between.items(), 1):
        name = DEFAULT_KEY if len(between) == 1 else f"{DEFAULT_KEY}{number}"
        for table, columns in zip(ends, zip(*pairs, strict=True), strict=True):
            keys[table][name] = columns
    return keys


def shortcuts(
    scope: Scope, equalities: Sequence[tuple[Column, Column]], public: set[int]
) -> list[tuple[Column, Column]]:
    """Equalities between private tables that follow from those with a public one.

    Put first, they leave the public table hanging from one private table, which can look it up.
    Equality is transitive only among columns of one type.
    """
    classes: list[set[Column]] = []
    for pair in equalities:
        met = [each for each in classes if each & set(pair)]
        classes = [each for each in classes if each not in met] + [set(pair).union(*met)]
    found: list[tuple[Column, Column]] = []
    for columns in classes:
        private = sorted(column for column in columns if column[0] not in public)
        if len(private) < len(columns) == len({table for table, _ in columns}):
            types = {frozenset(scope.datasets[table].types(name)) for table, name in columns}
            found += pairwise(private) if len(types) == 1 else []
    return found


def _bounds(scope: Scope, question: Question, summed: Column, public: bool) -> tuple[float, float]:
    bounds = question.options.bounds
    if isinstance(bounds, Mapping):
        bounds = next((x for text, x in bounds.items() if summed in scope.every(text)), None)
    if bounds is None and (public or question.measure == "sum") and not question.options.bounds:
        return -MOST_BOUND, MOST_BOUND
    if bounds is None:
        raise InputError(
            f"{question.measure.upper()} needs public bounds, chosen without looking at the data: "
            f"--bounds {summed[1]}=LO:HI (bounds=(LO, HI)). Values outside them are clamped."
        )
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise InputError("Bounds are two numbers, LO and HI.") from None
    return low, high


def _one_each(scope: Scope, texts: Sequence[str], flag: str, public: set[int]) -> dict[int, str]:
    chosen: dict[int, str] = {}
    for text in texts:
        if not (columns := [column for column in scope.every(text) if column[0] not in public]):
            raise InputError(f"{flag} {text} is a column of a public table. Name a private one's.")
        for index, name in columns:
            if chosen.setdefault(index, name) != name:
                raise InputError(f"{flag} names two columns of {scope.aliases[index]}. Name one.")
    return chosen


def _filters(
    scope: Scope, question: Question, public: set[Column], open_tables: set[int]
) -> dict[tuple[int, bool], Node]:
    """The conjunction of each table's conditions, apart by whether they use only public columns."""
    terms: dict[tuple[int, bool], list[Node]] = {}
    for condition in question.conditions:
        node = condition.node.renamed(scope.find)
        tables = {index for index, _ in node.columns()} or {0}
        if len(tables) > 1:
            raise InputError(
                f"Not supported: {condition.text}\nBetween tables, only equalities of two columns "
                "are supported, joined by AND. A filter uses one table's columns."
            )
        exact = tables <= open_tables or public.issuperset(node.columns())
        place = tables.pop(), exact
        terms.setdefault(place, []).append(node.renamed(lambda column: column[1]))
    # In one order, two aliases with the same filter compare equal.
    return {place: Node("and", tuple(sorted(nodes, key=repr))) for place, nodes in terms.items()}


def _check_row_id(selection: Selection) -> None:
    """If ids repeat, the size of a slice tells how often. So they may not be what ε protects."""
    secret = replace(selection, row_id=None, public_filter=None).columns
    if selection.row_id in secret:
        raise InputError(
            f"--row-id cannot be {selection.row_id!r}, which this run keeps secret. Name another "
            "unique column, or use --scratch."
        )


def _check_distinct(name: str, measure: Measure, keys: dict[str, tuple[str, ...]]) -> None:
    start = f"In {name} each key counts once, and ε covers it with all its rows. So"
    if measure.bounds:
        raise InputError(f"{start} it has no sum or average. Ask for a count.")
    if measure.unit:
        raise InputError(f"{start} it takes no --user. Name the other tables: --user TABLE.COL.")
    if len(set(keys.values())) > 1:
        raise InputError(f"{start} it may have one join key alone. Join it on the same columns.")


def _grouped(scope: Scope, keys: Keys, asked: Reference | str, public: set[int]) -> Column:
    """A column of GROUP BY. `--by` may name one that two tables are joined on, as USING would."""
    if not isinstance(asked, str):
        return scope.find(asked)
    found = scope.every(asked)
    spots = [{(key, own.index(x)) for key, own in keys[i].items() if x in own} for i, x in found]
    if len(found) == 2 and spots[0] & spots[1]:
        return max(found, key=lambda column: column[0] in public)
    return scope.find(scope.read(asked))


def places(scope: Scope, keys: Keys, question: Question, rule: Rule) -> list[JoinedTable]:
    options, public = question.options, scope.public(question.options)
    shown = {column for text in options.listed("public") for column in scope.every(text)}
    filters = _filters(scope, question, shown, public)
    asked_by = {_grouped(scope, keys, column, public): alias for column, alias in question.by}
    by = groups.resolved(scope, list(asked_by.items()), options, shown, public)
    persons = _one_each(scope, options.listed("user"), "--user", public)
    row_ids = _one_each(scope, options.listed("row_id"), "--row-id", public)
    hashed = scope.named(options.hashed_tables(), "--hashed")
    summed = None
    if (asked := question.summed) is not None:
        summed = scope.find(scope.read(asked) if isinstance(asked, str) else asked)
    elif options.bounds is not None:
        raise InputError("Bounds belong to a SUM or an AVG. Ask for one, or leave them out.")
    found = []
    for index, (alias, dataset) in enumerate(zip(scope.aliases, scope.datasets, strict=True)):
        person, measure, value = persons.get(index), Measure(), None
        own = tuple(each for table, each in by if table == index)
        is_summed = summed is not None and summed[0] == index
        chooses_bounds = is_summed and index not in public and not options.bounds
        if chooses_bounds:
            warn_idle(
                "on a sum without --bounds", max_rows_per_user=person and options.max_rows_per_user
            )
        if person is not None:
            rows = 1 if chooses_bounds else options.max_rows_per_user or 1
            measure = Measure(unit=person, max_rows=rows)
        if summed and summed[0] == index:
            value = summed[1]
            measure = replace(
                measure,
                name=question.measure,
                bounds=_bounds(scope, question, summed, index in public),
            )
        if index in question.distinct:
            _check_distinct(alias, measure, keys[index])
            measure = Measure(distinct=True)
        selection = Selection(
            tuple(keys[index].items()),
            replace(rule, digests=index in hashed),
            measure,
            value,
            person,
            row_id=None if person else row_ids.get(index),
            private_filter=filters.get((index, False)),
            public_filter=filters.get((index, True)),
            chooses_rows=person is not None and options.max_rows_per_user is None,
            chooses_bounds=chooses_bounds,
            groups=tuple(KeyColumn(each.column) for each in own),
        )
        _check_row_id(selection)
        found.append(JoinedTable(alias, dataset, selection, index in public, own, options.disjoint))
    return found


def _pairs(on: On) -> list[tuple[str, str]]:
    is_pair = isinstance(on, tuple) and len(on) == 2 and all(isinstance(x, str) for x in on)
    items = [on] if isinstance(on, str) or is_pair or not isinstance(on, Sequence) else on
    pairs = [(item, item) if isinstance(item, str) else item for item in items]
    if not pairs or not all(
        isinstance(pair, tuple | list) and [isinstance(x, str) for x in pair] == [True] * 2
        for pair in pairs
    ):
        raise InputError("on= takes a column's name, a (left, right) pair, or a list of those.")
    return [(left, right) for left, right in pairs]  # type: ignore[misc]


def two_tables(
    left: object, right: object, on: On, opener: Opener, options: Options, rule: Rule
) -> list[JoinedTable]:
    pairs, question, sides = _pairs(on), Question.of(options), ["left", "right"]
    joined = [(side, name) for pair in pairs for side, name in zip(sides, pair, strict=True)]
    references = [*joined, *question.references()]
    secret, tables = [name for _, name in references], zip(sides, (left, right), strict=True)
    scope = Scope(
        sides, [opener(x, side, wanted_by(side, references), secret) for side, x in tables]
    )
    keys = join_keys([(scope.find(("left", a)), scope.find(("right", b))) for a, b in pairs], 2)
    return places(scope, keys, question, rule)


def one_table(
    table: object, key: Key, opener: Opener, options: Options, rule: Rule
) -> list[JoinedTable]:
    named = key if isinstance(key, Mapping) else {DEFAULT_KEY: key}
    keys = {name: tuple(x) if isinstance(x, list | tuple) else (x,) for name, x in named.items()}
    if not all(columns and all(isinstance(x, str) for x in columns) for columns in keys.values()):
        raise InputError("key= takes a column, a list of columns, or a dict from names to those.")
    check_key_names(tuple(keys))
    question = Question.of(options)
    wanted = [column for columns in keys.values() for column in columns]
    dataset = opener(table, "table", wanted + wanted_by("table", question.references()), [])
    resolved = {name: tuple(map(dataset.resolve, x)) for name, x in keys.items()}
    return places(Scope(["table"], [dataset]), [resolved], question, rule)
