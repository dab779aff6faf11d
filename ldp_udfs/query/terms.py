"""What each table adds to each measure, and the columns that its engine must compute for that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.measure import MOST_BOUND, Measure
from ldp_udfs.core.terms import Case, Term
from ldp_udfs.expressions.constants import Range, can_hold, folded, range_of
from ldp_udfs.expressions.tree import Node, literal
from ldp_udfs.query.measures import Total
from ldp_udfs.query.question import NULL, TRUE, tables_in
from ldp_udfs.query.scope import Column

_MOST_TESTS = 4  # each doubles the cases


def in_case(node: Node, outcomes: Mapping[int, bool]) -> Node:
    """With these tables' tests of membership turning out so."""
    return node.rewritten(
        lambda x: literal(outcomes[x.value]) if x.op == "member" and x.value in outcomes else None
    )


def by_name(node: Node) -> Node:
    """As its own table's engine takes it."""
    return node.renamed(lambda column: column[1])


def _in_doubles(node: Node) -> Node:
    """A sum is of doubles anyway, and exact arithmetic is far slower."""
    if node.op not in ("+", "-", "*", "/"):
        return Node("double", (node,))
    return replace(node, args=tuple(map(_in_doubles, node.args)))


@dataclass
class TermWriter:
    """For one table.

    Attributes:
        tests: The conditions that hold for all measures, and that no filter can apply.
        members: The `member` nodes on its rows.
        noisy: The private ones of those tables.
        by: Its expressions in GROUP BY and COUNT(DISTINCT), by their positions.
        is_optional: Whether it is on the right of a LEFT JOIN, where a key that adds nothing must
            still be found.
        values, groups: The columns that its terms have needed so far.
    """

    table: int
    tests: Sequence[Node]
    members: Sequence[Node]
    noisy: Sequence[int]
    by: Mapping[int, Node]
    is_optional: bool
    values: dict[Node, int] = field(default_factory=dict)
    groups: dict[tuple[int, Node], int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.members) > _MOST_TESTS:
            raise InputError(
                f"A table takes up to {_MOST_TESTS} tests of membership under NOT, OR or CASE. "
                "Combine some of the lists in a view."
            )

    def _own(self, nodes: Sequence[Node]) -> list[Node]:
        return [node for node in nodes if (tables_in(node) or {0}) == {self.table}]

    def _case(self, found: tuple[bool, ...], test: Node, value: Node | None) -> Case:
        outcomes = dict(zip((member.value for member in self.members), found, strict=True))
        number = None
        if value or test != TRUE:
            node = value or literal(1)
            node = node if test == TRUE else Node("case", (test, node, NULL))
            number = self.values.setdefault(by_name(in_case(node, outcomes)), len(self.values))
        columns = ((x, by_name(in_case(node, outcomes))) for x, node in self.by.items())
        by = tuple((x[0], self.groups.setdefault(x, len(self.groups))) for x in columns)
        return Case(found, number, by)

    def _cases(self, total: Total, value: Node | None) -> list[Case]:
        tests = Node("and", (*self.tests, *sorted(self._own([*total.tests]), key=repr)))
        passing = {}
        for found in product((True, False), repeat=len(self.members)):
            pairs = list(zip(self.members, found, strict=True))
            present = [column for member, is_found in pairs if is_found for column in member.args]
            passing[found] = folded(in_case(tests, {x.value: y for x, y in pairs}), present)
        live = [found for found, test in passing.items() if self.is_optional or can_hold(test)]
        return [self._case(found, passing[found], value) for found in live or [min(passing)]]

    def term(self, total: Total, bounds: Mapping[Column, Range]) -> Term:
        """Of a row that is its own unit."""
        value, measure, ends = None, Measure(), None
        if factors := self._own(total.factors):
            value = reduce(lambda a, b: Node("*", (a, b)), factors)
            ends = range_of(value, bounds)
            ends = None if ends and ends[0] == ends[1] and value.op != "column" else ends
            measure = Measure("avg" if total.averaged else "sum", ends or (-MOST_BOUND, MOST_BOUND))
            value = _in_doubles(value) if value.op in ("+", "-", "*", "/") else value
        cases = self._cases(total, value)
        noisy = [index for index, member in enumerate(self.members) if member.value in self.noisy]
        return Term(
            measure,
            tuple(cases),
            copies=len({tuple(case.found[index] for index in noisy) for case in cases}),
            summed=tuple(by_name(value).columns()) if value else (),
            chooses_bounds=value is not None and ends is None,
        )
