"""What is asked of the tables, and the `Selection` that this makes for each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ldp_udfs.api.options import QuestionOptions
from ldp_udfs.api.roles import Place
from ldp_udfs.api.scope import Column, Reference, Scope, readings
from ldp_udfs.core.conditions import Condition, Node
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.kind import DEFAULT_KEY, Measure
from ldp_udfs.methods.selection import Selection

Keys = list[dict[str, tuple[str, ...]]]  # for each table, its join keys' columns by name


@dataclass(frozen=True)
class Question:
    """The filters and the aggregate. `summed` is a reference from SQL, or an option's text."""

    options: QuestionOptions
    conditions: Sequence[Condition] = ()
    measure: str = "count"
    summed: Reference | str | None = None

    @classmethod
    def of(cls, options: QuestionOptions) -> "Question":
        """The question that options alone ask."""
        conditions = []
        for text in options.listed("where"):
            from ldp_udfs.inputs.sql import parse_filter

            conditions += parse_filter(text)
        if options.sum is not None and options.avg is not None:
            raise InputError("Ask for either --sum or --avg. The result of --avg has the sum too.")
        measure = (
            "sum" if options.sum is not None else "avg" if options.avg is not None else "count"
        )
        return cls(options, conditions, measure, options.sum or options.avg)

    def references(self) -> list[Reference]:
        options, summed = self.options, self.summed
        texts = [*options.listed("public"), *options.listed("user"), *options.listed("row_id")]
        own = readings(summed) if isinstance(summed, str) else [summed] if summed else []
        filtered = [column for each in self.conditions for column in each.node.columns()]
        return [*own, *filtered, *(reading for text in texts for reading in readings(text))]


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


def _bounds(scope: Scope, question: Question, summed: Column) -> tuple[float, float]:
    bounds = question.options.bounds
    if isinstance(bounds, Mapping):
        bounds = next((x for text, x in bounds.items() if summed in scope.every(text)), None)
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


def _one_each(scope: Scope, texts: Sequence[str], flag: str) -> dict[int, str]:
    chosen: dict[int, str] = {}
    for index, name in (column for text in texts for column in scope.every(text)):
        if chosen.setdefault(index, name) != name:
            raise InputError(f"{flag} names two columns of {scope.aliases[index]}. Name one.")
    return chosen


def _filters(scope: Scope, question: Question) -> dict[tuple[int, bool], Node]:
    """The conjunction of each table's conditions, apart by whether they use only public columns."""
    public = {column for text in question.options.listed("public") for column in scope.every(text)}
    terms: dict[tuple[int, bool], list[Node]] = {}
    for condition in question.conditions:
        node = condition.node.renamed(scope.find)
        tables = {index for index, _ in node.columns()} or {0}
        if len(tables) > 1:
            raise InputError(
                f"Not supported: {condition.text}\nBetween tables, only equalities of two columns "
                "are supported, joined by AND. A filter uses one table's columns."
            )
        place = tables.pop(), public.issuperset(node.columns())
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


def places(scope: Scope, keys: Keys, question: Question, fold_case: bool) -> list[Place]:
    options, filters = question.options, _filters(scope, question)
    persons = _one_each(scope, options.listed("user"), "--user")
    row_ids = _one_each(scope, options.listed("row_id"), "--row-id")
    summed = None
    if (asked := question.summed) is not None:
        summed = scope.find(scope.read(asked) if isinstance(asked, str) else asked)
    elif options.bounds is not None:
        raise InputError("Bounds belong to a SUM or an AVG. Ask for one, or leave them out.")
    found = []
    for index, (alias, dataset) in enumerate(zip(scope.aliases, scope.datasets, strict=True)):
        person, measure, value = persons.get(index), Measure(), None
        if person is not None:
            measure = Measure(unit=person, max_rows=options.max_rows_per_user or 0)
        if summed and summed[0] == index:
            value = summed[1]
            measure = replace(
                measure, name=question.measure, bounds=_bounds(scope, question, summed)
            )
        selection = Selection(
            tuple(keys[index].items()),
            fold_case,
            measure,
            value,
            person,
            row_id=None if person else row_ids.get(index),
            private_filter=filters.get((index, False)),
            public_filter=filters.get((index, True)),
        )
        _check_row_id(selection)
        found.append(Place(alias, dataset, selection))
    return found
