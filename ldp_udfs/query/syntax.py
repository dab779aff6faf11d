"""SQL text to sqlglot's tree, and its conditions to ours. What is not understood is refused."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Context, Decimal
from itertools import pairwise

import numpy as np
import sqlglot
from sqlglot import exp

from ldp_udfs.core.conditions import SPELLINGS, Condition, Node, literal
from ldp_udfs.core.errors import InputError

MAX_BYTES, MAX_DEPTH = 64 << 10, 40
Tree = exp.Expression

_BINARY: dict[type, str] = {
    exp.EQ: "=",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
    exp.Add: "+",
    exp.Sub: "-",
    exp.Mul: "*",
    exp.Div: "/",
    exp.Mod: "%",
}
_UNARY: dict[type, str] = {
    exp.Lower: "lower",
    exp.Upper: "upper",
    exp.Length: "length",
    exp.Abs: "abs",
    exp.Year: "year",
    exp.Month: "month",
    exp.Day: "day",
    exp.DayOfMonth: "day",
}
_CASTS = {
    "DOUBLE": "number",
    "TEXT": "text",
    "DATE": "date",
    "TIMESTAMP": "moment",
    "TIMESTAMPTZ": "moment",
    "TIMESTAMPLTZ": "moment",
    "TIMESTAMPNTZ": "moment",
}
_BITS = {"TINYINT": 8, "SMALLINT": 16, "INT": 32, "BIGINT": 64}
_TOO_DEEP = "The SQL is nested too deeply. Flatten its parentheses."


def quoted(tree: object) -> str:
    parts = tree if isinstance(tree, list) else [tree]
    text = " ".join(
        x.sql("spark", comments=False) if isinstance(x, Tree) else str(x) for x in parts
    )
    return text.strip()[:200] + "…" * (len(text) > 200)


def unsupported(tree: object, cure: str) -> InputError:
    return InputError(f"Not supported: {quoted(tree)}\n{cure}")


def only(tree: Tree, *known: str, cure: str = "Leave that part out.") -> None:
    """Refuse any part of `tree` besides those `known`, so that no clause is ever ignored."""
    for name, part in tree.args.items():
        if name not in known and part is not None and part is not False and part != []:
            raise unsupported(
                part if isinstance(tree, exp.Select) and part is not True else tree, cure
            )


def _check_depth(tree: Tree) -> None:
    stack = [(tree, 0)]
    while stack:
        node, depth = stack.pop()
        if depth > MAX_DEPTH:
            raise InputError(_TOO_DEEP)
        # A long run of ANDs is a deep tree to the parser, and a flat list to us.
        chained = type(node) if isinstance(node, exp.And | exp.Or) else ()
        stack += [(x, depth + (not isinstance(x, chained))) for x in node.iter_expressions()]


def check_size(text: str) -> None:
    if not isinstance(text, str) or len(text.encode(errors="replace")) > MAX_BYTES:
        raise InputError("The SQL must be text of at most 64 KB. Shorten it.")


def parse(text: str) -> Tree:
    """The one statement in `text`, in Spark's dialect."""
    check_size(text)
    logging.getLogger("sqlglot").setLevel(logging.ERROR)
    try:
        trees = [x for x in sqlglot.parse(text, "spark") if x and not isinstance(x, exp.Semicolon)]
    except Exception as error:
        if isinstance(error, RecursionError) or re.search(
            "(?i)recursion|nest|depth", str(error)[:60]
        ):
            raise InputError(_TOO_DEEP) from None
        first = (getattr(error, "errors", None) or [{}])[0]
        near = (
            f" near {first['highlight'][:60]!r} on line {first['line']}"
            if first.get("highlight")
            else ""
        )
        raise InputError(f"The SQL cannot be read{near}. Check its syntax and quotes.") from None
    if len(trees) != 1:
        raise InputError(f"The SQL must hold one statement, and holds {len(trees)}.")
    assert isinstance(trees[0], Tree)
    _check_depth(trees[0])
    return trees[0]


def terms(tree: Tree, connective: type) -> Iterator[Tree]:
    stack = [tree]
    while stack:
        node = stack.pop()
        if isinstance(node, exp.Paren):
            stack.append(node.this)
        elif isinstance(node, connective):
            stack += [node.args["expression"], node.args["this"]]
        else:
            yield node


def column(tree: Tree) -> Node:
    """Its table is all that comes before its name, with the dots."""
    only(tree, "this", "table", "db", "catalog")
    if not isinstance(tree.this, exp.Identifier):
        raise unsupported(tree, "Name one column.")
    table = ".".join(filter(None, map(tree.text, ("catalog", "db", "table"))))
    return Node("column", value=(table or None, tree.name))


def _constant(tree: Tree) -> Node:
    if tree.is_string:
        return literal(tree.this)
    if not re.fullmatch(SPELLINGS["number"], tree.this) or not math.isfinite(float(tree.this)):
        raise unsupported(tree, "Write a number that a 64-bit float can hold.")
    number = Decimal(tree.this)
    return literal(int(number) if tree.this.isdigit() else number)


def _negative(tree: Tree) -> Node:
    inner = convert(tree.this)
    if inner.op == "literal" and type(inner.value) in (int, float):
        return literal(-inner.value)
    if inner.op == "literal" and type(inner.value) is Decimal and inner.value:
        return literal(inner.value.copy_negate())  # a minus sign would round it
    return Node("-", (literal(0), inner))


def _not(node: Node) -> Node:
    twice = node.op == "not" and node.args[0].op == "="
    return node.args[0] if twice else Node("not", (node,))


def is_present(node: Node) -> Node:
    return _not(Node("is null", (node,)))


def _like(tree: Tree) -> Node:
    only(tree, "this", "expression", "negate")
    if not tree.expression.is_string:
        raise unsupported(tree, "LIKE takes a constant pattern.")
    subject, pattern = convert(tree.this), tree.expression.this
    if isinstance(tree, exp.ILike):
        subject, pattern = Node("lower", (subject,)), pattern.lower()
    wildcards = {"%": ".*", "_": "."}
    # Code points in braces mean the same to Java and to RE2.
    parts = (wildcards.get(x, rf"\x{{{ord(x[-1]):x}}}") for x in re.findall(r"(?s)\\.|.", pattern))
    matches = Node("matches", (subject,), rf"(?s)\A{''.join(parts)}\z")
    return Node("not", (matches,)) if tree.args.get("negate") else matches


def _among(tree: Tree) -> Node:
    only(
        tree,
        "this",
        "expressions",
        cure="IN (SELECT …) must be a term of the query's WHERE, with no NOT or OR.",
    )
    if not tree.expressions:
        raise unsupported(tree, "IN needs at least one value.")
    subject = convert(tree.this)
    return Node("or", tuple(Node("=", (subject, convert(each))) for each in tree.expressions))


def _between(tree: Tree) -> Node:
    only(tree, "this", "low", "high")
    subject, low, high = (convert(tree.args[name]) for name in ("this", "low", "high"))
    return Node("and", (Node(">=", (subject, low)), Node("<=", (subject, high))))


def _is(tree: Tree) -> Node:
    only(tree, "this", "expression", "negate")
    subject, wanted = convert(tree.this), tree.expression
    if isinstance(wanted, exp.Boolean):
        test = Node("is true", (subject if wanted.this else _not(subject),))
    elif isinstance(wanted, exp.Null):
        test = Node("is null", (subject,))
    else:
        raise unsupported(tree, "IS takes NULL, TRUE or FALSE.")
    return _not(test) if tree.args.get("negate") else test


def _not_distinct(tree: Tree) -> Node:
    sides = convert(tree.this), convert(tree.expression)
    missing = Node("and", tuple(Node("is null", (side,)) for side in sides))
    return Node("or", (Node("is true", (Node("=", sides),)), missing))


def _typed_constant(value: object, target: Tree) -> Node | None:
    """A constant such as 5L, 1.5BD or 0.1F, unless an exact type would change its value."""
    if value is None or not re.fullmatch(SPELLINGS["number"], str(value)):
        return None
    number, name = Decimal(str(value)), target.this.name
    if name == "FLOAT":
        with np.errstate(over="ignore"):
            return literal(float(np.float32(float(number))))
    if name in _BITS:
        limit = 2 ** (_BITS[name] - 1)
        return literal(int(number)) if number == int(number) and -limit <= number < limit else None
    sizes = [each.name for each in target.expressions] or ["10"]
    if name != "DECIMAL" or not all(re.fullmatch("[1-3]?[0-9]", size) for size in sizes):
        return None
    digits, places = map(int, [*sizes, "0"][:2])
    fitted = number.quantize(Decimal(f"1e-{places}"), context=Context(digits or 1, traps=[]))
    return literal(fitted) if fitted == number else None


def _cast(tree: Tree) -> Node:
    only(tree, "this", "to", "safe", "requires_string")
    inner, target = convert(tree.this), tree.args["to"]
    if inner.op == "literal" and (constant := _typed_constant(inner.value, target)):
        return constant
    if target.this.name not in _CASTS or target.expressions:
        raise unsupported(tree, "CAST takes DOUBLE, STRING, DATE or TIMESTAMP.")
    return Node("cast", (inner,), _CASTS[target.this.name])


def _to_date(tree: Tree) -> Node:
    only(tree, "this", "safe")
    return Node("cast", (convert(tree.this),), "date")


def _substring(tree: Tree) -> Node:
    only(tree, "this", "start", "length", "zero_start")
    ends = [convert(tree.args[x]).value if tree.args.get(x) else 2**30 for x in ("start", "length")]
    if not all(type(end) is int and 1 <= end <= 2**30 for end in ends):
        raise unsupported(tree, "SUBSTRING takes a constant start and length of at least 1.")
    return Node("substring", (convert(tree.this),), tuple(ends))


_SPECIAL: dict[type, Callable[[Tree], Node]] = {
    exp.Column: column,
    exp.Literal: _constant,
    exp.Null: lambda tree: literal(None),
    exp.Boolean: lambda tree: literal(bool(tree.this)),
    exp.Paren: lambda tree: convert(tree.this),
    exp.Neg: _negative,
    exp.And: lambda tree: Node("and", tuple(map(convert, terms(tree, exp.And)))),
    exp.Or: lambda tree: Node("or", tuple(map(convert, terms(tree, exp.Or)))),
    exp.Not: lambda tree: _not(convert(tree.this)),
    exp.NEQ: lambda tree: _not(Node("=", (convert(tree.this), convert(tree.expression)))),
    exp.NullSafeEQ: _not_distinct,
    exp.NullSafeNEQ: lambda tree: _not(_not_distinct(tree)),
    exp.Like: _like,
    exp.ILike: _like,
    exp.In: _among,
    exp.Between: _between,
    exp.Is: _is,
    exp.Cast: _cast,
    exp.TryCast: _cast,
    exp.TsOrDsToDate: _to_date,
    exp.Substring: _substring,
}


def convert(tree: Tree) -> Node:
    kind = type(tree)
    if kind in _SPECIAL:
        return _SPECIAL[kind](tree)
    if kind in _BINARY:
        return Node(_BINARY[kind], (convert(tree.this), convert(tree.expression)))
    if kind in _UNARY:
        only(tree, "this")
        return Node(_UNARY[kind], (convert(tree.this),))
    if kind is exp.Anonymous and len(tree.expressions) == 1:
        if tree.name.lower() == "isnull":
            return Node("is null", (convert(tree.expressions[0]),))
        if tree.name.lower() == "isnotnull":
            return is_present(convert(tree.expressions[0]))
    raise unsupported(
        tree,
        "A condition may use comparisons, AND, OR, NOT, IN, BETWEEN, LIKE, IS NULL, arithmetic, "
        "CAST and a few functions. Compute anything else as a column first.",
    )


def _is_trivial(node: Node) -> bool:
    """TRUE, or the 1 = 1 that generated SQL starts with."""
    if node.op == "=" and node.args[0] == node.args[1] and node.args[0].op == "literal":
        return node.args[0].value is not None
    return node.value is True


def _conjuncts(node: Node) -> Iterator[Node]:
    """A row must make each term true, so IS TRUE adds nothing to one."""
    if node.op == "is true":
        inner = node.args[0]
        for each in inner.args if inner.op == "and" else [inner]:
            yield from _conjuncts(each)
    elif not _is_trivial(node):
        yield node


def conditions(tree: Tree) -> list[Condition]:
    """The terms that AND joins."""
    return [
        Condition(node, quoted(term))
        for term in terms(tree, exp.And)
        for node in _conjuncts(convert(term))
    ]


@contextmanager
def shallow() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise InputError("The SQL is too long or nested too deeply. Simplify it.") from None


def _quote_sides(text: str) -> str:
    """LEFT and RIGHT are keywords, but `left.year` is the natural way to name a side."""
    try:
        tokens = sqlglot.tokenize(text, "spark")
    except sqlglot.errors.SqlglotError:
        return text
    for token, following in reversed(list(pairwise(tokens))):
        if token.token_type.name in ("LEFT", "RIGHT") and following.text == ".":
            text = f"{text[: token.start]}`{token.text}`{text[token.end + 1 :]}"
    return text


def parse_filter(text: str) -> list[Condition]:
    """The conditions of a `--where`."""
    with shallow():
        check_size(text)
        # On its own, a filter on a column such as `comment` would be read as a statement.
        select = parse(f"SELECT 1 FROM t WHERE {_quote_sides(text)}")
        cure = "A filter is one condition."
        if not isinstance(select, exp.Select):
            raise unsupported(text, cure)
        only(select, "expressions", "from_", "where", cure=cure)
        return conditions(select.args["where"].this)
