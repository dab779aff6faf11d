"""`sql` and `explain`: joins of any number of tables, asked in SQL."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from itertools import combinations
from typing import Any

from ldp_udfs.api import roles, running
from ldp_udfs.api.engines import CATALOGUE, Engines
from ldp_udfs.api.options import JoinOptions
from ldp_udfs.api.question import Question, join_keys, places
from ldp_udfs.api.roles import Place
from ldp_udfs.api.scope import Column, Scope, wanted_by
from ldp_udfs.api.stores import under_spark
from ldp_udfs.core.conditions import Node
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import MAX_TABLES, unreached
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.sql import Named, Query, parse_query
from ldp_udfs.inputs.sql_syntax import is_present
from ldp_udfs.local.datasets import Dataset
from ldp_udfs.methods.conclusion import unit_words
from ldp_udfs.methods.result import Result


def _input_for(table: Named, given: Mapping[str, Any], options: JoinOptions) -> Any:
    name = ".".join(table.name)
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
    parts = (x if x.isidentifier() else "`" + x.replace("`", "``") + "`" for x in table.name)
    return CATALOGUE + ".".join(parts)


def _open(
    query: Query,
    question: Question,
    given: Mapping[str, Any],
    options: JoinOptions,
    engines: Engines,
) -> Scope:
    references = question.references() + [(None, each.column) for each in query.using]
    inputs = [_input_for(table, given, options) for table in query.tables]
    engines.secret = [name for _, name in references]
    opened: dict[str, Dataset] = {}
    names = [fold(".".join(table.name)) for table in query.tables]
    for name, table, source in zip(names, query.tables, inputs, strict=True):
        if name not in opened:
            aliases = [
                each.alias for each, other in zip(query.tables, names, strict=True) if other == name
            ]
            wanted = [column for alias in aliases for column in wanted_by(alias, references)]
            opened[name] = engines.open(source, ".".join(table.name), wanted)
    return Scope([table.alias for table in query.tables], [opened[name] for name in names])


def _places(
    text: str,
    tables: Mapping[str, Any] | None,
    template: Protocol,
    options: JoinOptions,
    engines: Engines,
) -> list[Place]:
    query = parse_query(text)
    if options.where or options.sum or options.avg:
        raise InputError("With SQL, the filter and the aggregate go in the query.")
    if not isinstance(tables, Mapping | None):
        raise InputError("tables= takes a dict from names to DataFrames or paths.")
    if len(query.tables) > {"auto": MAX_TABLES, "plus": 2}.get(template.method, len(query.tables)):
        raise InputError(
            f"The query joins {len(query.tables)} tables. Method auto takes up to {MAX_TABLES}, "
            "and method plus two."
        )
    question = Question(options, query.conditions + query.counted, query.measure, query.summed)
    scope = _open(query, question, tables or {}, options, engines)
    equalities: list[tuple[Column, Column]] = []
    for using in query.using:
        left, right = (scope.find((None, using.column), x) for x in (using.left, using.right))
        equalities.append((left, right))
        scope.merged.add(right)
    filters = []
    for condition in query.conditions:
        node = condition.node
        ends = [scope.find(arg.value) for arg in node.args if arg.op == "column"]
        if node.op == "=" and len({table for table, _ in ends}) == 2:
            equalities.append((ends[0], ends[1]))
        else:
            filters.append(condition)
    # No row with a NULL key is in the join, so COUNT of a key is COUNT(*).
    known = [is_present(Node("column", value=end)) for pair in equalities for end in pair]
    filters += [each for each in query.counted if each.node.renamed(scope.find) not in known]
    keys = join_keys(equalities, len(query.tables))
    found = places(scope, keys, replace(question, conditions=filters), template.fold_case)
    if apart := unreached([list(each) for each in keys]):
        alone = next((i for i, each in enumerate(keys) if not each), apart[0])
        raise InputError(
            f"Not supported: {scope.aliases[alone]}\nNo chain of equalities joins this table to "
            "all the others. Add one with ON, USING or WHERE."
        )
    return found


def sql(
    query: str,
    tables: Mapping[str, Any] | None = None,
    epsilon: float | None = None,
    **options: Any,
) -> Result:
    """Estimate `SELECT COUNT(*)`, `SUM(col)` or `AVG(col)` over inner equi-joins.

    `tables` maps names to Spark or pandas DataFrames or paths; other names are looked up in the
    Spark catalogue. Each table spends `epsilon`, split among its roles. The text is never run.
    """
    chosen = JoinOptions.of(options | {"epsilon": epsilon})
    with Engines(chosen) as engines:
        engines.reach(chosen.protocol)
        template = chosen.template()
        found = _places(query, tables, template, chosen, engines)
        return running.run(found, template, chosen, engines)


@dataclass(frozen=True)
class Explanation:
    """A query's join graph, and what each table would spend."""

    method: str
    epsilon: float
    tables: tuple[dict[str, Any], ...]
    joins: tuple[dict[str, Any], ...]
    privacy: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def _described(place: Place, epsilon: float) -> dict[str, Any]:
    selection = place.selection
    private, public = selection.private_filter, selection.public_filter
    return {
        "name": place.name,
        "input": place.dataset.label,
        "epsilon": epsilon,
        "unit": unit_words(selection.measure),
        "measure": selection.measure.name,
        "private_filter_on": private.columns() if private else [],
        "public_filter_on": public.columns() if public else [],
    }


def explain(
    query: str,
    tables: Mapping[str, Any] | None = None,
    epsilon: float | None = None,
    **options: Any,
) -> Explanation:
    """What `sql` would do with the same arguments. It reads headers, and no row reports."""
    chosen = JoinOptions.of(options | {"epsilon": epsilon})
    with Engines(chosen) as engines:
        engines.reach(chosen.protocol)
        template = chosen.template()
        found = _places(query, tables, template, chosen, engines)
    spent = running.spending(found, template, chosen)
    total, sides = float(chosen.epsilon or template.epsilon), spent * (len(found) // len(spent))
    joins = [
        {
            "key": name,
            "tables": [one.name, other.name],
            "on": list(map(list, zip(columns, theirs, strict=True))),
        }
        for one, other in combinations(found, 2)
        for name, columns in one.selection.keys
        if (theirs := dict(other.selection.keys).get(name))
    ]
    said = roles.statements(found, sides, total)
    return Explanation(
        template.method, total, tuple(map(_described, found, sides)), tuple(joins), tuple(said)
    )
