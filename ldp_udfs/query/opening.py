"""The tables that an SQL text names, and the input that each is opened from."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from sqlglot import exp

from ldp_udfs.core.errors import InputError
from ldp_udfs.expressions.parsing import Tree, parse, shallow
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Dataset
from ldp_udfs.query.calls import references_in
from ldp_udfs.query.options import Options
from ldp_udfs.query.question import Opener
from ldp_udfs.query.relations import is_named
from ldp_udfs.query.scope import wanted_by
from ldp_udfs.storage.paths import CATALOGUE
from ldp_udfs.storage.stores import under_spark


def _tables_named(select: Tree) -> list[exp.Table]:
    """Those that the text reads, leaving out the views of its WITH and the names in hints."""

    def is_view(table: Tree) -> bool:
        node: Any = table
        inside: Any = None
        while node.parent:
            inside, node = node if isinstance(node, exp.CTE) else inside, node.parent
            views = getattr(node, "ctes", [])
            earlier = views[: inside.index] if any(x is inside for x in views) else views
            if not table.text("db") and fold(table.name) in (fold(x.alias) for x in earlier):
                return True
        return False

    read = (x for x in select.find_all(exp.Table, bfs=False) if not x.find_ancestor(exp.Hint))
    return [x for x in read if is_named(x) and not is_view(x)]


def _whole_name(table: exp.Table) -> str:
    return ".".join(part.name for part in table.parts)


def names_read(select: Tree) -> set[str]:
    """The folded names of the tables that the text reads."""
    return {fold(_whole_name(table)) for table in _tables_named(select)}


def _input_for(table: exp.Table, given: Mapping[str, Any], options: Options) -> Any:
    name = _whole_name(table)
    if len(found := [value for key, value in given.items() if fold(key) == fold(name)]) > 1:
        raise InputError(f"Two tables are given under the name {name}. Rename one.")
    if found:
        return found[0]
    # With other tables given and no Spark in sight, a slip is likelier than a catalogue table.
    if options.engine == "local" or (given and options.engine == "auto" and not under_spark()):
        raise InputError(
            f"No table is given for {name}. Add --table {name}=PATH, or --engine spark to look "
            "in the Spark catalogue."
        )
    parts = (part.name for part in table.parts)
    return CATALOGUE + ".".join(
        x if x.isidentifier() else f"`{x.replace('`', '``')}`" for x in parts
    )


def opening(
    select: Tree, given: Mapping[str, Any], opener: Opener, options: Options
) -> Callable[[exp.Table], tuple[Dataset, str]]:
    """Each table is opened once, with the columns that may be its own, which find its header."""
    tables = _tables_named(select)
    aliases = {fold(table.alias_or_name) for table in tables}
    renamed = {
        fold(x.alias) for x in select.find_all(exp.Alias) if fold(x.alias) != fold(x.this.name)
    }
    references = references_in(options) + [
        (x.table if fold(x.table) in aliases else None, x.name)
        for x in select.find_all(exp.Column, bfs=False)
        if not x.is_star and (fold(x.name) not in renamed or x.find_ancestor(exp.Alias, exp.Where))
    ]
    references += [
        (None, x.name) for y in select.find_all(exp.Join) for x in y.args.get("using") or []
    ]

    @cache
    def dataset(name: str) -> Dataset:
        own = [table for table in tables if fold(_whole_name(table)) == name]
        wanted = [column for x in own for column in wanted_by(x.alias_or_name, references)]
        source, secret = _input_for(own[0], given, options), [column for _, column in references]
        return opener(source, _whole_name(own[0]), list(dict.fromkeys(wanted)), secret)

    def opened(table: exp.Table) -> tuple[Dataset, str]:
        # Tables of one name in different schemas go by their whole names.
        alike = {fold(_whole_name(x)) for x in tables if fold(x.alias_or_name) == fold(table.name)}
        alias = table.alias or (_whole_name(table) if len(alike) > 1 else table.name)
        return dataset(fold(_whole_name(table))), alias

    return opened


def tables_read(text: str, tables: Mapping[str, Any] | None) -> list[Any]:
    """Those of the given tables that the text names."""
    if not isinstance(tables, Mapping | None):
        raise InputError("tables= takes a dict from names to DataFrames or paths.")
    with shallow():
        used = names_read(parse(text))
    return [table for name, table in (tables or {}).items() if fold(name) in used]
