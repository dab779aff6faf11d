"""SQL text to sqlglot's tree, and its conditions to ours. What is not understood is refused."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import pairwise

import sqlglot
from sqlglot import exp

from ldp_udfs.core.errors import InputError
from ldp_udfs.expressions.tree import (
    BOOLEAN,
    DATE,
    DOUBLE,
    FLOAT,
    INSTANT,
    INTEGER,
    MOST_DIGITS,
    NUMBERS,
    NUMERAL,
    TEXT,
    TIMESTAMP,
    Condition,
    Node,
    Type,
    is_present,
    is_quoted_time,
    literal,
)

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
    exp.Sqrt: "sqrt",
    exp.Year: "year",
    exp.Month: "month",
    exp.Day: "day",
    exp.DayOfMonth: "day",
}
_CASTS = {
    "BOOLEAN": BOOLEAN,
    "TINYINT": Type("integer", 3),
    "SMALLINT": Type("integer", 5),
    "INT": Type("integer", 10),
    "BIGINT": INTEGER,
    "FLOAT": FLOAT,
    "DOUBLE": DOUBLE,
    "TEXT": TEXT,
    "DATE": DATE,
    "TIMESTAMPNTZ": TIMESTAMP,
    **dict.fromkeys(("TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMPLTZ"), INSTANT),
}
_UNITS = {
    **{
        unit: unit
        for unit in ("year", "quarter", "month", "week", "day", "hour", "minute", "second")
    },
    **dict.fromkeys(("yyyy", "yy"), "year"),
    **dict.fromkeys(("mon", "mm"), "month"),
    "dd": "day",
}
_TOO_DEEP = "The SQL is nested too deeply. Flatten its parentheses."


def quoted(tree: object) -> str:
    parts = tree if isinstance(tree, list) else [tree]
    text = " ".join(
        x.sql("spark", comments=False) if isinstance(x, Tree) else str(x) for x in parts
    )
    return text.strip()[:200] + ("…" if len(text) > 200 else "")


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


def _mended(text: str) -> str:
    """For what sqlglot reads otherwise: a doubled quote in a string, and a table called `left`."""
    for token, following in reversed(list(pairwise(sqlglot.tokenize(text, "spark")))):
        kinds = token.token_type.name, following.token_type.name
        if kinds == ("STRING", "STRING") and text[token.end] == text[token.end + 1]:
            text = f"{text[: token.end]}\\{text[token.end + 1 :]}"
        elif kinds[0] in ("LEFT", "RIGHT") and following.text == ".":
            text = f"{text[: token.start]}`{token.text}`{text[token.end + 1 :]}"
    return text


def parse(text: str) -> Tree:
    """The one statement in `text`, in Spark's dialect."""
    check_size(text)
    logging.getLogger("sqlglot").setLevel(logging.ERROR)
    try:
        trees = [
            x
            for x in sqlglot.parse(_mended(text), "spark")
            if x and not isinstance(x, exp.Semicolon)
        ]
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
    if not re.fullmatch(NUMERAL, tree.this) or not math.isfinite(float(tree.this)):
        raise unsupported(tree, "Write a number that a 64-bit float can hold.")
    if "e" in tree.this.lower():
        return literal(float(tree.this))
    return literal(int(tree.this) if tree.this.isdigit() else Decimal(tree.this))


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
    only(tree, "this", "expressions")
    if not tree.expressions:
        raise unsupported(tree, "IN needs at least one value.")
    # Constants of one sort make one list, so that a row is looked up once.
    subject, tests, lists = convert(tree.this), [], dict[object, list[Node]]()
    for item in map(convert, tree.expressions):
        if item.op == "literal" and item.value is not None:
            sort = item.type.kind in NUMBERS or item.type, is_quoted_time(item)
            lists.setdefault(sort, []).append(item)
        else:
            tests.append(Node("=", (subject, item)))
    return Node("or", (*(Node("in", (subject, *items)) for items in lists.values()), *tests))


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


def _cast(tree: Tree) -> Node:
    only(tree, "this", "to", "safe", "requires_string")
    target = tree.args["to"]
    kind, sizes = _CASTS.get(target.this.name), [each.name for each in target.expressions]
    if target.this.name == "DECIMAL" and all(map(str.isdecimal, sizes)):
        digits, places = map(int, [*(sizes or ["10"]), "0"][:2])
        fits = places <= digits and 0 < digits <= MOST_DIGITS
        kind, sizes = Type("decimal", digits, places) if fits else None, []
    if kind is None or sizes:
        raise unsupported(tree, "CAST takes a type of number, BOOLEAN, STRING, DATE or TIMESTAMP.")
    return Node("try_cast" if tree.args.get("safe") else "cast", (convert(tree.this),), type=kind)


def _to_date(tree: Tree) -> Node:
    only(tree, "this", "safe")
    return Node("cast", (convert(tree.this),), type=DATE)


def _case(tree: Tree) -> Node:
    only(tree, "this", "ifs", "default")
    parts = []
    for branch in tree.args["ifs"]:
        test = convert(branch.this)
        parts.append(Node("=", (convert(tree.this), test)) if tree.this else test)
        parts.append(convert(branch.args["true"]))
    return Node("case", (*parts, convert(tree.args.get("default") or exp.Null())))


def _if(tree: Tree) -> Node:
    parts = (tree.args.get(name) or exp.Null() for name in ("this", "true", "false"))
    return Node("case", tuple(map(convert, parts)))


def _null_if(tree: Tree) -> Node:
    value = convert(tree.this)
    return Node("case", (Node("=", (value, convert(tree.expression))), literal(None), value))


def _round(tree: Tree) -> Node:
    only(tree, "this", "decimals")
    places = convert(tree.args["decimals"]) if tree.args.get("decimals") else literal(0)
    if places.type.kind != "integer" or abs(places.value) >= MOST_DIGITS:
        raise unsupported(tree, "ROUND takes a constant number of places.")
    return Node("round", (convert(tree.this),), places.value)


def _date_trunc(tree: Tree) -> Node:
    only(tree, "this", "unit")
    if (unit := _UNITS.get(tree.text("unit").lower())) is None:
        raise unsupported(tree, "date_trunc takes a constant unit from 'year' to 'second'.")
    return Node("date_trunc", (convert(tree.this),), unit)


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
    exp.Case: _case,
    exp.If: _if,
    exp.Nullif: _null_if,
    exp.Coalesce: lambda tree: Node(
        "coalesce", tuple(map(convert, [tree.this, *tree.expressions]))
    ),
    exp.Round: _round,
    exp.TimestampTrunc: _date_trunc,
}


def convert(tree: Tree) -> Node:
    """An aggregate or a test of a sub-query stays as it is, in a node `sql`."""
    kind = type(tree)
    if isinstance(tree, exp.AggFunc | exp.Filter | exp.Exists) or tree.args.get("query"):
        return Node("sql", value=tree)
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
        "An expression may use comparisons, AND, OR, NOT, IN, BETWEEN, LIKE, IS NULL, arithmetic, "
        "CASE, CAST and a few functions. Compute anything else as a column first.",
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


def parse_filter(text: str) -> list[Condition]:
    """The conditions of a `--where`."""
    with shallow():
        check_size(text)
        # On its own, a filter on a column such as `comment` would be read as a statement.
        select = parse(f"SELECT 1 FROM t WHERE {text}")
        cure = "A filter is one condition."
        if not isinstance(select, exp.Select):
            raise unsupported(text, cure)
        only(select, "expressions", "from_", "where", cure=cure)
        found = conditions(select.args["where"].this)
        if part := next((x for each in found for x in each.node.walk() if x.op == "sql"), None):
            raise unsupported(part.value, "A filter tests one row. Ask for this in an SQL query.")
        return found
