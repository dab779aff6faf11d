"""From aggregates to measures, and a formula over those.

A measure is a sum over the join of a product with one factor for each table. So an aggregate of
several tables' columns is multiplied out: SUM(a.x + b.y) is two measures.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product

from ldp_udfs.core.errors import InputError
from ldp_udfs.expressions.constants import folded, number_in
from ldp_udfs.expressions.tree import Node, is_present, literal
from ldp_udfs.query.question import NULL, TRUE, Call, Formula, tables_in
from ldp_udfs.query.scope import Scope

MOST_MEASURES = 32
_ACROSS = (
    "Between tables an aggregate takes +, -, *, division by one table's value, and CASE on tests "
    "that AND joins. Write it as several aggregates."
)


@dataclass(frozen=True)
class Total:
    """A measure: the sum of the `factors`' product, in the joined rows that pass the `tests`.

    Each of those is on one table. It may count the distinct values of `counted` instead, or be
    `averaged` over those rows.
    """

    tests: frozenset[Node] = frozenset()
    factors: tuple[Node, ...] = ()
    counted: tuple[Node, ...] = ()
    averaged: bool = False


_Polynomial = list[tuple[float, Total]]


def _times(*polynomials: _Polynomial) -> _Polynomial:
    found = []
    for terms in product(*polynomials):
        factors = tuple(sorted((x for _, total in terms for x in total.factors), key=repr))
        tests = frozenset(x for _, total in terms for x in total.tests)
        # A NULL factor leaves its row out anyway.
        total = Total(tests - set(map(is_present, factors)), factors)
        found.append((math.prod((x for x, _ in terms), start=1.0), total))
        if len(found) > MOST_MEASURES:
            raise _too_many()
    return found


def _too_many() -> InputError:
    return InputError(
        f"The query needs more than {MOST_MEASURES} counts and sums, which would all share ε. Ask "
        "for fewer, or for groups in place of many CASEs."
    )


def _is_local(node: Node) -> bool:
    return len(tables_in(node)) < 2


def _holds(test: Node) -> _Polynomial:
    if test.op == "and":
        return _times(*map(_holds, test.args))
    if not _is_local(test):
        raise InputError(_ACROSS)
    return [(1.0, Total(frozenset([test] if test != TRUE else [])))]


def _fails(test: Node) -> _Polynomial:
    if _is_local(test):
        return _holds(Node("not", (Node("is true", (test,)),)))
    if test.op != "and":
        raise InputError(_ACROSS)
    firsts = (map(_holds, test.args[:index]) for index in range(len(test.args)))
    pairs = zip(firsts, test.args, strict=True)
    return [term for earlier, arg in pairs for term in _times(*earlier, _fails(arg))]


def _by_branch(case: Node, of_result: Callable[[Node], _Polynomial]) -> _Polynomial:
    tests, found = (*case.args[:-1:2], TRUE), []
    for index, result in enumerate((*case.args[1::2], case.args[-1])):
        if terms := of_result(result):
            found += _times(terms, _holds(tests[index]), *map(_fails, tests[:index]))
    return found


def _present(node: Node) -> _Polynomial:
    """1 where it is not NULL."""
    if node.op == "literal":
        return [] if node == NULL else _times()
    if _is_local(node):
        return _holds(is_present(node))
    if node.op == "case":
        return _by_branch(node, _present)
    if node.op not in ("+", "-", "*", "/"):
        raise InputError(_ACROSS)
    return _times(_present(node.args[0]), _present(_second(node)))


def _second(node: Node) -> Node:
    """The right operand. That of a division is its inverse, which is NULL for 0."""
    if node.op == "/" and not _is_local(node.args[1]):
        raise InputError(_ACROSS)
    return Node("/", (literal(1), node.args[1])) if node.op == "/" else node.args[1]


def _value(node: Node) -> _Polynomial:
    """Its value, with 0 for NULL."""
    if (number := number_in(node)) is not None or node == NULL:
        return [(number, Total())] if number else []
    is_choice = node.op == "case" and len(node.args) == 3
    is_count = is_choice and number_in(node.args[1]) and node.args[2] in (NULL, literal(0))
    if _is_local(node) and not is_count:
        return [(1.0, Total(factors=(node,)))]
    if node.op == "case":
        return _by_branch(node, _value)
    if node.op == "coalesce" and node.args[1:] == (literal(0),):
        return _value(node.args[0])
    if node.op in ("*", "/"):
        return _times(_value(node.args[0]), _value(_second(node)))
    if node.op not in ("+", "-"):
        raise InputError(_ACROSS)
    left, right = node.args
    sign = [(1.0 if node.op == "+" else -1.0, Total())]
    return _times(_value(left), _present(right)) + _times(sign, _value(right), _present(left))


def _distinct(test: Node, values: Sequence[Node]) -> _Polynomial:
    """A CASE with no ELSE is a filter."""
    tests, counted = [test], []
    for value in values:
        if value.op == "case" and value.args[2:] == (NULL,):
            tests.append(value.args[0])
            value = value.args[1]
        if len(tables_in(value)) != 1 or value.has("member"):
            raise InputError("COUNT(DISTINCT …) takes columns, or expressions on one table each.")
        counted.append(value)
    ((_, total),) = _times(*map(_holds, tests))
    return [(1.0, replace(total, counted=tuple(sorted(set(counted), key=repr))))]


def _op(op: str, *args: Node) -> Node:
    return Node(op, args)


@dataclass
class Measures:
    """The different measures of a formula, with their names.

    `present` columns are never NULL. An average that `may_average` allows is one measure, if it is
    the query's only aggregate.
    """

    scope: Scope
    present: Sequence[Node]
    may_average: Callable[[Node], bool]
    totals: dict[Total, str] = field(default_factory=dict)

    def _sum(self, terms: _Polynomial, text: str) -> Node:
        nodes = []
        for index, (worth, total) in enumerate(terms, 1):
            tests = frozenset(x for x in total.tests if folded(x, self.present) != TRUE)
            total = replace(total, tests=tests)
            self.totals.setdefault(total, f"{text}, part {index}" if len(terms) > 1 else text)
            node = Node("column", value=f"m{list(self.totals).index(total)}")
            nodes.append(node if worth == 1 else _op("*", literal(worth), node))
        return reduce(lambda a, b: _op("+", a, b), nodes) if nodes else literal(0.0)

    def _aggregate(self, node: Node, alone: bool) -> Node:
        call, (test, *args) = node.value, node.args
        if call.function == "distinct":
            return self._sum(_distinct(test, args), _text(call))

        def moment(*powers: int) -> Node:
            """The sum of the product of the arguments at `powers`, where none of them is NULL."""
            others = [_present(x) for index, x in enumerate(args) if index not in powers]
            terms = _times(_holds(test), *others, *(_value(args[index]) for index in powers))
            text = " * ".join(call.arguments[index] for index in powers)
            text = f"SUM({text})" if powers else f"COUNT({', '.join(call.arguments)})"
            return self._sum(terms, text + call.suffix)

        def scatter(one: int, other: int) -> Node:
            means = _op("/", _op("*", moment(one), moment(other)), moment())
            return _op("-", moment(one, other), means)

        if call.function in ("count", "sum"):
            return moment(0) if call.function == "sum" else moment()
        if call.function == "avg" and alone and _is_local(args[0]) and self.may_average(args[0]):
            ((_, total),) = _holds(test)
            averaged = replace(total, factors=(args[0],), averaged=True)
            return self._sum([(1.0, averaged)], _text(call))
        if call.function == "avg":
            return Node("/", (moment(0), moment()), "avg")
        if call.function == "corr":
            spreads = _op("*", _op("sqrt", scatter(0, 0)), _op("sqrt", scatter(1, 1)))
            return Node("/", (scatter(0, 1), spreads), "corr")
        kind, _, among = call.function.partition("_")
        rows = _op("-", moment(), literal(int(among == "samp")))
        variance = _op("/", scatter(0, len(args) - 1), rows)
        return _op("sqrt", variance) if kind == "stddev" else variance

    def compiled(self, formula: Formula) -> Formula:
        alone = len({x for y in formula.nodes for x in y.walk() if x.op == "aggregate"}) == 1

        def change(node: Node) -> Node | None:
            if node.op == "group":
                return Node("column", value=f"g{node.value}")
            if node.op != "aggregate":
                return None
            with self.scope.noting():
                try:
                    return self._aggregate(node, alone)
                except InputError as error:
                    raise InputError(f"Not supported: {_text(node.value)}\n{error}") from None
            return NULL

        found = formula.rewritten(lambda node: node.rewritten(change))
        if len(self.totals) > MOST_MEASURES:
            raise _too_many()
        return found


def _text(call: Call) -> str:
    start = "COUNT(DISTINCT " if call.function == "distinct" else f"{call.function.upper()}("
    return f"{start}{', '.join(call.arguments)}){call.suffix}"
