"""UNION, INTERSECT and EXCEPT, whose operands are lists of keys."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import MAX_TABLES
from ldp_udfs.expressions.parsing import Tree, only, unsupported
from ldp_udfs.expressions.tree import Condition, Node
from ldp_udfs.query.question import TRUE, Formula, Lists, column_node
from ldp_udfs.query.scope import Column, Item, Scope

ONE_COLUMN = (
    "Each side of UNION, INTERSECT or EXCEPT selects one column of one table, and may filter it. "
    f"A query has one such combination, of up to {MAX_TABLES} tables."
)
_OPERATORS: dict[type, Callable[[frozenset[int], frozenset[int]], frozenset[int]]] = {
    exp.Union: operator.or_,
    exp.Intersect: operator.and_,
    exp.Except: operator.sub,
}


def without_parentheses(tree: Tree) -> Tree:
    while isinstance(tree, exp.Subquery) and [x for x, y in tree.args.items() if y] == ["this"]:
        tree = tree.this
    return tree


def operands(tree: Tree) -> list[Tree]:
    """Its SELECTs, from left to right."""
    if type(tree := without_parentheses(tree)) not in _OPERATORS:
        return [tree]
    only(tree, "this", "expression", "distinct", cure=ONE_COLUMN)
    if not (tree.args.get("distinct") or isinstance(tree, exp.Union)):
        raise unsupported(tree, "INTERSECT and EXCEPT count each key once here. Leave out ALL.")
    # Spark binds INTERSECT first, and older releases of the parser do not.
    if isinstance(tree, exp.Intersect) and isinstance(tree.this, exp.Union | exp.Except):
        raise unsupported(tree, "Say with parentheses which of these operators comes first.")
    return operands(tree.this) + operands(tree.expression)


def _wanted(tree: Tree, first: int, lists: int) -> frozenset[int]:
    """The masks of the lists in which a key of its result may be."""
    if type(tree := without_parentheses(tree)) not in _OPERATORS:
        return frozenset(mask for mask in range(2**lists) if mask >> first & 1)
    right = _wanted(tree.expression, first + len(operands(tree.this)), lists)
    return _OPERATORS[type(tree)](_wanted(tree.this, first, lists), right)


@dataclass(frozen=True)
class Combination:
    """The operands' `columns`. The query had so many `conditions` once they were read."""

    tree: Tree
    columns: Sequence[Column]
    conditions: int

    @property
    def wanted(self) -> frozenset[int]:
        return _wanted(self.tree, 0, len(self.columns))

    @property
    def is_join(self) -> bool:
        """An intersection is a join of distinct keys, which has more accurate methods."""
        return self.wanted == {2 ** len(self.columns) - 1}

    def counting(self, formula: Formula) -> Formula:
        """With COUNT(*) for each aggregate, all of which must count its keys."""
        repeats = any(not x.args.get("distinct") for x in self.tree.find_all(exp.Union))

        def change(node: Node) -> Node | None:
            if node.op != "aggregate" or self.is_join:
                return None
            key = column_node(self.columns[0])
            allowed = ("distinct",) if repeats else ("count", "distinct")
            if node.value.function not in allowed or node.args not in ((TRUE,), (TRUE, key)):
                raise unsupported(
                    self.tree, "Of a UNION or an EXCEPT, ask for COUNT(DISTINCT …) of its column."
                )
            return Node("aggregate", (TRUE,), replace(node.value, function="count"))

        return formula.rewritten(lambda node: node.rewritten(change))

    def lists(
        self, scope: Scope, conditions: Sequence[Condition], by: Sequence[Item]
    ) -> Lists | None:
        """None for a join."""
        if self.is_join:
            return None
        if by or len(conditions) != self.conditions or len(scope.aliases) != len(self.columns):
            raise InputError(
                "A UNION or an EXCEPT can only be counted. Put each filter inside its SELECTs, and "
                "leave out joins and GROUP BY. A test with IN (SELECT … UNION …) takes all those."
            )
        return Lists([(name,) for _, name in self.columns], self.wanted)
