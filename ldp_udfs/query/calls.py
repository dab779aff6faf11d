"""The question that options alone ask: of two tables, of lists, or of one that is sketched."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.reach import on_at_least
from ldp_udfs.core.sketch import DEFAULT_KEY, check_key_names
from ldp_udfs.expressions.tree import Condition, Node
from ldp_udfs.query.join_keys import Equality, equal_columns
from ldp_udfs.query.options import Key, On, Options
from ldp_udfs.query.places import ONCE_WITHOUT_USER, compiled
from ldp_udfs.query.question import (
    TRUE,
    Call,
    Compiled,
    Formula,
    Lists,
    Opener,
    OptionalTable,
    Question,
    column_node,
    tables_in,
)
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
        raise InputError(ONCE_WITHOUT_USER)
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


def _opened(
    left: object,
    others: Sequence[object],
    pairs: Sequence[tuple[str, str]],
    opener: Opener,
    options: Options,
) -> Scope:
    """Several `others` are right1, right2 and so on, and `--hashed right` names them all."""
    rights = [f"right{i + 1}" for i in range(len(others))] if len(others) > 1 else ["right"]
    joined = [("left", a) for a, _ in pairs] + [(x, b) for x in rights for _, b in pairs]
    references = [*joined, *references_in(options)]
    secret, aliases = [name for _, name in references], ["left", *rights]
    tables = zip(aliases, (left, *others), strict=True)
    datasets = [opener(x, alias, wanted_by(alias, references), secret) for alias, x in tables]
    return Scope(aliases, datasets, ["left", *["right"] * len(others)])


def two_tables(
    left: object, right: object, on: On, opener: Opener, options: Options, protocol: Protocol
) -> Compiled:
    scope = _opened(left, [right], pairs := _pairs(on), opener, options)
    equalities = [(scope.find(("left", a)), scope.find(("right", b))) for a, b in pairs]
    return compiled(scope, _question(scope, options, equalities), options, protocol)


def several_lists(
    left: object,
    others: Sequence[object],
    on: On,
    opener: Opener,
    options: Options,
    protocol: Protocol,
) -> Compiled:
    """The keys that are in all of them."""
    scope = _opened(left, others, pairs := _pairs(on), opener, options)
    columns = [
        tuple(dataset.resolve(right if index else own) for own, right in pairs)
        for index, dataset in enumerate(scope.datasets)
    ]
    lists = Lists(columns, on_at_least(len(columns), len(columns)))
    return compiled(scope, replace(_question(scope, options, ()), lists=lists), options, protocol)


def any_identifier(
    left: object,
    right: object,
    on: On,
    or_on: On,
    opener: Opener,
    options: Options,
    protocol: Protocol,
) -> Compiled:
    """The left table's distinct combinations of identifiers, of which the right one has any."""
    keys = [_pairs(on), *([pair] for pair in _pairs(or_on))]
    scope = _opened(left, [right], [pair for key in keys for pair in key], opener, options)
    question, optional = _question(scope, options, ()), {}
    if any(tables_in(item.node) != {0} for item in question.by):
        raise InputError("With --or, group by columns of the left table, whose rows are counted.")
    theirs = [x for x in question.conditions if tables_in(x.node) == {1}]
    # The right table is a list of each identifier.
    dataset = scope.datasets[1]
    scope.aliases += [f"right ({name})" for ((_, name),) in keys[1:]]
    scope.datasets[1:], scope.names[1:] = [dataset] * len(keys), ["right"] * len(keys)
    for table, key in enumerate(keys, 1):
        owner = tuple(scope.find(("left", name)) for name, _ in key)
        own = (replace(x, node=_on_table(table, x.node)) for x in theirs)
        columns = tuple(dataset.resolve(name) for _, name in key)
        optional[table] = OptionalTable(owner, columns, tuple(own), tested=True, repeats=False)
    members = [Node("member", tuple(map(column_node, x.owner)), i) for i, x in optional.items()]
    identifiers = (column for member in members for column in member.args)
    figure = Node("aggregate", (TRUE, *identifiers), Call("distinct", ("identifiers",)))
    question = Question(
        Formula([Item("estimate", figure)]),
        question.by,
        [
            *(x for x in question.conditions if x not in theirs),
            Condition(Node("or", tuple(members)), "--or"),
        ],
        optional=optional,
        counts_nulls=True,
        title="Matched by any identifier",
    )
    return compiled(scope, question, options, protocol)


def _on_table(table: int, node: Node) -> Node:
    return node.renamed(lambda column: (table, column[1]))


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
