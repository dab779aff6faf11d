"""The question that options alone ask: of two tables, or of one that is sketched."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.sketch import DEFAULT_KEY, check_key_names
from ldp_udfs.expressions.tree import Condition, Node
from ldp_udfs.query.join_keys import Equality, equal_columns
from ldp_udfs.query.options import Key, On, Options
from ldp_udfs.query.places import compiled
from ldp_udfs.query.question import TRUE, Call, Compiled, Formula, Opener, Question, column_node
from ldp_udfs.query.scope import Column, Item, Reference, Scope, meanings, wanted_by


def _filters(options: Options) -> list[Condition]:
    conditions = []
    for text in options.listed("where"):
        from ldp_udfs.expressions.parsing import parse_filter

        conditions += parse_filter(text)
    return conditions


def references_in(options: Options) -> list[Reference]:
    """The columns that the options may name."""
    names = ("sum", "avg", "by", "public", "user", "row_id")
    named = [x for name in names for text in options.listed(name) for x in meanings(text)]
    return named + [column for each in _filters(options) for column in each.node.columns()]


def _grouped(scope: Scope, text: str, equalities: Sequence[Equality], public: set[int]) -> Column:
    """`--by` may name a column that two tables are joined on, as USING would."""
    found = scope.every(text)
    if len(found) == 2 and any(set(found) <= each for each in equal_columns(equalities)):
        return max(found, key=lambda column: column[0] in public)
    return scope.find(scope.read(text))


def _question(scope: Scope, options: Options, equalities: Sequence[Equality]) -> Question:
    if options.sum is not None and options.avg is not None:
        raise InputError("Ask for either --sum or --avg. The result of --avg has the sum too.")
    if options.distinct and options.user:
        raise InputError(
            "Each key counts once, and ε covers it with all its rows. Leave out --user."
        )
    figure = Node("aggregate", (TRUE,), Call("count"))
    for name in ("sum", "avg"):
        for text in options.listed(name):
            value = column_node(scope.find(scope.read(text)))
            figure = Node("aggregate", (TRUE, value), Call(name, (text,)))
    public = scope.public(options)
    by = dict.fromkeys(_grouped(scope, x, equalities, public) for x in options.listed("by"))
    return Question(
        Formula([Item("estimate", figure)]),
        [Item(column[1], column_node(column)) for column in by],
        [replace(each, node=each.node.renamed(scope.find)) for each in _filters(options)],
        equalities,
        frozenset(range(len(scope.aliases)) if options.distinct else ()),
    )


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
    left: object, right: object, on: On, opener: Opener, options: Options, protocol: Protocol
) -> Compiled:
    pairs, sides = _pairs(on), ["left", "right"]
    joined = [(side, name) for pair in pairs for side, name in zip(sides, pair, strict=True)]
    references = [*joined, *references_in(options)]
    secret, tables = [name for _, name in references], zip(sides, (left, right), strict=True)
    scope = Scope(
        sides, [opener(x, side, wanted_by(side, references), secret) for side, x in tables]
    )
    equalities = [(scope.find(("left", a)), scope.find(("right", b))) for a, b in pairs]
    return compiled(scope, _question(scope, options, equalities), options, protocol)


def one_table(
    table: object, key: Key, opener: Opener, options: Options, protocol: Protocol
) -> Compiled:
    named = key if isinstance(key, Mapping) else {DEFAULT_KEY: key}
    keys = {name: tuple(x) if isinstance(x, list | tuple) else (x,) for name, x in named.items()}
    if not all(columns and all(isinstance(x, str) for x in columns) for columns in keys.values()):
        raise InputError("key= takes a column, a list of columns, or a dict from names to those.")
    check_key_names(tuple(keys))
    wanted = [column for columns in keys.values() for column in columns]
    dataset = opener(table, "table", wanted + wanted_by("table", references_in(options)), [])
    resolved = {name: tuple(map(dataset.resolve, x)) for name, x in keys.items()}
    scope = Scope(["table"], [dataset])
    return compiled(scope, _question(scope, options, ()), options, protocol, [resolved])
