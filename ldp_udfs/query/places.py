"""From a question to the place that each table takes in the join."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.graph import unreached
from ldp_udfs.core.measure import Measure
from ldp_udfs.core.protocol import Protocol
from ldp_udfs.core.rules import EXACT, Rule
from ldp_udfs.core.sketch import DEFAULT_KEY
from ldp_udfs.core.terms import Term
from ldp_udfs.expressions.constants import Range, range_of
from ldp_udfs.expressions.tree import Condition, Node
from ldp_udfs.inputs.selection import KeyColumn, Selection
from ldp_udfs.query import distinct, groups
from ldp_udfs.query.distinct import Distinct
from ldp_udfs.query.groups import By
from ldp_udfs.query.join_keys import Keys, join_keys, shortcuts
from ldp_udfs.query.key_rules import Part, as_words, key_rules
from ldp_udfs.query.measures import Measures, Total
from ldp_udfs.query.options import Options, warn_idle
from ldp_udfs.query.question import Compiled, JoinedTable, Lists, Question, column_node, tables_in
from ldp_udfs.query.scope import Column, Scope
from ldp_udfs.query.terms import TermWriter, by_name

ONCE_WITHOUT_USER = "Each key counts once, and ε covers it with all its rows. Leave out --user."


def _given_bounds(scope: Scope, options: Options) -> Mapping[Column, Range]:
    """Bounds that name no column are those of every summed one."""
    given, found = options.bounds, dict[Column, Range]()
    every = [(index, name) for index, x in enumerate(scope.datasets) for name in x.columns]
    named = (
        given.items() if isinstance(given, Mapping) else [] if given is None else [(None, given)]
    )
    for text, ends in named:
        try:
            low, high = map(float, ends)
        except (TypeError, ValueError):
            raise InputError("Bounds are two numbers, LO and HI.") from None
        Measure("sum", (low, high))
        found |= dict.fromkeys(every if text is None else scope.every(text), (low, high))
    return found


def _one_each(scope: Scope, texts: Sequence[str], flag: str, public: set[int]) -> dict[int, str]:
    chosen: dict[int, str] = {}
    for text in texts:
        if not (columns := [column for column in scope.every(text) if column[0] not in public]):
            raise InputError(f"{flag} {text} is a column of a public table. Name a private one's.")
        for index, name in columns:
            if chosen.setdefault(index, name) != name:
                raise InputError(f"{flag} names two columns of {scope.aliases[index]}. Name one.")
    return chosen


def _check_row_id(selection: Selection) -> None:
    """If ids repeat, the size of a slice tells how often. So they may not be what ε protects."""
    secret = replace(selection, row_id=None, public_filter=None).columns
    if selection.row_id in secret:
        raise InputError(
            f"--row-id cannot be {selection.row_id!r}, which this run keeps secret. Name another "
            "unique column, or use --scratch."
        )


class _Compiler:
    def __init__(
        self,
        scope: Scope,
        question: Question,
        options: Options,
        protocol: Protocol,
        keys: Keys | None,
    ) -> None:
        self.scope, self.question, self.options, self.protocol = scope, question, options, protocol
        self.public, self.shown = scope.public(options), scope.public_columns(options)
        self.persons = _one_each(scope, options.listed("user"), "--user", self._unread)
        if question.lists:
            keys = self._keys_of_lists(question.lists)
        self.bounds = _given_bounds(scope, options)
        self.keys = keys or self._keys()
        self.rules = key_rules(scope, self.keys, protocol.rule, options)
        if protocol.max_length:
            self.keys, self.rules = as_words(self.keys, protocol.rule.words(protocol.max_length))
        present = [column_node(column) for pair in question.equalities for column in pair]
        measures = Measures(scope, present, self._may_average)
        self.formula = measures.compiled(question.formula)
        self.names, self.totals = list(measures.totals.values()), list(measures.totals)
        self.conditions = list(question.conditions)
        if len(self.totals) == 1 and not question.by:
            # With nothing else to count, its tests are filters, which are quicker.
            self.conditions += [Condition(x, self.names[0]) for x in self.totals[0].tests]
            self.totals = [replace(self.totals[0], tests=frozenset())]
        self.distinct: list[Distinct | None] = [None] * len(self.totals)
        for index, total in enumerate(self.totals):
            with scope.noting():
                self.distinct[index] = self._distinct(total, self.names[index])
        values = dict.fromkeys(x for each in self.distinct if each for x in each.values)
        self.positions = {node: len(question.by) + index for index, node in enumerate(values)}

    @property
    def _unread(self) -> set[int]:
        """The tables that this run adds no noise to."""
        return self.public | set(self.scope.sketches)

    def _keys_of_lists(self, lists: Lists) -> Keys:
        if self.public or self.question.by:
            raise InputError(
                "A union, or an overlap of several lists, takes no groups and no public table. "
                "Leave those out, and ask for each group with a filter."
            )
        if self.persons:
            raise InputError(ONCE_WITHOUT_USER)
        return [{DEFAULT_KEY: columns} for columns in lists.columns]

    def _keys(self) -> Keys:
        question, aliases = self.question, self.scope.aliases
        equalities = [
            *shortcuts(self.scope, question.equalities, self.public),
            *question.equalities,
        ]
        keys = join_keys(equalities, len(aliases))
        for table, each in question.optional.items():
            keys[table][name := f"list{table}"] = each.columns
            keys[each.owner[0][0]][name] = tuple(column for _, column in each.owner)
            if each.owner[0][0] in self.public and table not in self.public:
                self.scope.problems.append(
                    f"Not supported: {aliases[table]}\nOnly a private table's rows can be tested "
                    f"against a private one. Leave {aliases[each.owner[0][0]]} out of "
                    "--public-table, or subtract the count of an inner join."
                )
        return keys

    def _may_average(self, value: Node) -> bool:
        """In one measure, which needs bounds. A `sketch` has no formula, so it must find some."""
        ends = range_of(value, self.bounds)
        is_bounded = (ends and ends[0] < ends[1]) or tables_in(value) <= self.public
        return bool(
            value.columns() and (is_bounded or self.is_alone) and not self.question.optional
        )

    @property
    def is_alone(self) -> bool:
        return len(self.keys) == 1 and bool(self.keys[0])

    def _distinct(self, total: Total, name: str) -> Distinct | None:
        if not total.counted:
            return None
        alone = all(other.counted in ((), total.counted) for other in self.totals)
        try:
            found = distinct.planned(total.counted, self.question, self.keys, self.public, alone)
        except InputError as error:
            raise InputError(f"Not supported: {name}\n{error}") from None
        self.conditions += distinct.implied(self.question, found.fixed)
        return found

    def _conditions(self) -> dict[tuple[int, str], list[Node]]:
        """Each table's conditions: in its `public` or `private` filter, or else in its `terms`."""
        found: dict[tuple[int, str], list[Node]] = {}
        before = [x for each in self.question.optional.values() for x in each.conditions]
        for index, condition in enumerate([*before, *self.conditions]):
            node, tables = condition.node, tables_in(condition.node) or {0}
            if len(tables) > 1:
                self.scope.problems.append(
                    f"Not supported: {condition.text}\nBetween tables, only equalities of two "
                    "columns are supported, joined by AND. A filter uses one table's columns."
                )
                continue
            is_exact = tables <= self.public or self.shown.issuperset(node.columns())
            where = "public" if is_exact else "private"
            # Under LEFT JOIN, WHERE sees the row of NULLs too.
            if node.has("member") or (
                index >= len(before) and tables <= set(self.question.optional)
            ):
                where = "terms"
            found.setdefault((tables.pop(), where), []).append(node)
        return found

    def _counted(self, table: int, plan: Distinct | None) -> tuple[int, ...] | None:
        if plan and plan.hub is not None and (table == plan.hub or table in self.public):
            return tuple(self.positions[value] for value in plan.values)
        hanging = self.question.optional.get(table)
        return () if plan or table in self.question.once or (hanging and hanging.tested) else None

    def _with_unit(self, table: int, term: Term, plan: Distinct | None, by_key: bool) -> Term:
        """`by_key`, every term of the table counts each key once, so the key can be the unit."""
        person, limit = self.persons.get(table), self.options.max_rows_per_user
        is_grouped = any(tables_in(item.node) == {table} for item in self.question.by)
        if table in self.public:
            return replace(term, chooses_bounds=False)
        if person is None:
            term = replace(term, measure=replace(term.measure, distinct=by_key))
            regroups = term.counted is not None and not by_key
            return replace(term, regroups=regroups, chooses_rows=by_key and is_grouped)
        if term.counted is not None:
            values = {column_node((table, x)) for key in self.keys[table].values() for x in key}
            if term.counted and plan:
                values, is_grouped = set(plan.values), bool(self.question.by)
            own, fixed = column_node((table, person)), plan.fixed if plan else ()
            is_one = values - set(map(column_node, fixed)) == {own} and not is_grouped
            term = replace(term, regroups=own not in values, loads_known=is_one)
        by_total = term.chooses_bounds and not term.measure.averaged
        if by_total and len(self.totals) == 1:
            warn_idle("on a sum without --bounds", max_rows_per_user=limit)
        rows = 1 if by_total or term.loads_known else limit or 1
        measure = replace(term.measure, unit=person, max_rows=rows)
        return replace(term, measure=measure, chooses_rows=limit is None and not term.loads_known)

    def _terms(self, table: int, writer: TermWriter) -> tuple[Term, ...]:
        terms = [
            replace(
                writer.term(total, self.bounds),
                counted=self._counted(table, plan),
                counts_nulls=self.question.counts_nulls,
            )
            for total, plan in zip(self.totals, self.distinct, strict=True)
        ]
        by_key, name = all(term.counted == () for term in terms), self.scope.aliases[table]
        for term in terms:
            start = f"In {name} each key counts once. So"
            if term.counted == () and term.measure.bounds:
                raise InputError(f"{start} it has no sum or average. Ask for a count.")
            if term.counted == () and len(set(self.keys[table].values())) > 1:
                raise InputError(
                    f"{start} it may have one join key alone. Join it on the same columns."
                )
            if term.counted is not None and not (table in self.public or self.protocol.by_holder):
                self.scope.problems.append(
                    f"Counting each key or value of {name} once needs a holder who sees the whole "
                    "table: a row cannot know whether it is a repeat. Add --noise holder, to the "
                    "plan if there is one."
                )
        self._check_repeats(writer, terms)
        return tuple(
            self._with_unit(table, term, plan, by_key)
            for term, plan in zip(terms, self.distinct, strict=True)
        )

    def _check_repeats(self, writer: TermWriter, terms: Sequence[Term]) -> None:
        cases = [case for term in terms if term.counted is None for case in term.cases]
        for index, member in enumerate(writer.members):
            if self.question.optional[member.value].repeats and any(x.found[index] for x in cases):
                name = self.scope.aliases[member.value]
                raise InputError(
                    f"Not supported: LEFT JOIN {name}\nIt repeats a row for each match, and {name} "
                    "is private. To test for a match, use EXISTS, or join to (SELECT DISTINCT … "
                    f"FROM {name})."
                )

    def _rules(self, table: int) -> tuple[tuple[Part, Rule], ...]:
        is_hashed = table in self.scope.named(self.options.hashed_tables(), "--hashed")
        own = (x for x in sorted(self.rules) if x[0] in self.keys[table])
        # Beside a sketch, the keys that do not meet it are as in SQL.
        own = (x for x in own if not (self.scope.sketches and self.rules[x] is EXACT))
        rules = ((part, replace(self.rules[part], digests=is_hashed)) for part in own)
        return tuple(each for each in rules if each[1] != EXACT)

    def _place(
        self, table: int, conditions: Mapping[tuple[int, str], list[Node]], by: Sequence[By]
    ) -> JoinedTable:
        scope, options, question = self.scope, self.options, self.question
        hanging = {i: x for i, x in question.optional.items() if x.owner[0][0] == table}
        members = [
            Node("member", tuple(map(column_node, x.owner)), i)
            for i, x in hanging.items()
            if x.tested
        ]
        nodes = dict(enumerate(x.node for x in question.by)) | {
            x: y for y, x in self.positions.items()
        }
        nodes = {x: node for x, node in nodes.items() if tables_in(node) == {table}}
        noisy = [index for index in hanging if index not in self.public]
        tests = conditions.get((table, "terms"), ())
        writer = TermWriter(table, tests, members, noisy, nodes, table in question.optional)
        terms, person = self._terms(table, writer), self.persons.get(table)
        # In one order, two aliases with the same filter compare equal.
        private, public = (
            Node("and", tuple(sorted(set(map(by_name, own)), key=repr))) if own else None
            for own in (conditions.get((table, where)) for where in ("private", "public"))
        )
        row_ids = _one_each(scope, options.listed("row_id"), "--row-id", self._unread)
        selection = Selection(
            tuple(self.keys[table].items()),
            self._rules(table),
            terms,
            tuple(writer.values),
            person,
            row_id=None if person else row_ids.get(table),
            private_filter=private,
            public_filter=public,
            holder=self.protocol.by_holder,
            groups=tuple(
                KeyColumn(x.value) if x.op == "column" else KeyColumn("", node=x)
                for _, x in writer.groups
            ),
            positions=tuple(position for position, _ in writer.groups),
            optional=tuple(f"list{index}" for index in hanging),
            tested=tuple(f"list{member.value}" for member in members),
        )
        _check_row_id(selection)
        counted = (By(x, "", node, False) for x, node in nodes.items() if x >= len(question.by))
        return JoinedTable(
            scope.aliases[table],
            scope.datasets[table],
            selection,
            table in self.public,
            tuple(each for each in by if each.position in nodes),
            tuple(counted),
            options.disjoint,
        )

    def _check_bounds(self) -> None:
        factors = [factor for total in self.totals for factor in total.factors]
        used = {x for factor in factors if range_of(factor, self.bounds) for x in factor.columns()}
        given = self.options.bounds
        if given is not None and not factors:
            raise InputError("Bounds belong to a SUM or an AVG. Ask for one, or leave them out.")
        for text in given if isinstance(given, Mapping) else ():
            if not used & set(self.scope.every(text)):
                raise InputError(
                    f"The bounds of {text} bound no sum. Give --bounds COL=LO:HI for every column "
                    "of a summed expression, or leave them out."
                )

    def compiled(self) -> Compiled:
        scope, conditions, by, places = self.scope, self._conditions(), list[By](), []
        with scope.noting():
            by = groups.resolved(scope, self.question.by, self.options, self.shown, self.public)
        if (apart := unreached([list(each) for each in self.keys])) and not scope.problems:
            alone = next((i for i, each in enumerate(self.keys) if not each), apart[0])
            raise InputError(
                f"Not supported: {scope.aliases[alone]}\nNo chain of equalities joins this table "
                "to all the others. Add one with ON, USING or WHERE."
            )
        if not self.totals and not scope.problems:
            raise InputError("SELECT needs a count or a sum of the rows, such as COUNT(*).")
        for table in range(len(scope.aliases) if self.totals else 0):
            with scope.noting():
                places.append(self._place(table, conditions, by))
        if scope.problems:
            raise scope.refusal()
        self._check_bounds()
        counted = [
            tuple(map(self.positions.__getitem__, x.values)) if x else None for x in self.distinct
        ]
        question = self.question
        return Compiled(places, self.names, counted, self.formula, question.lists, question.title)


def compiled(
    scope: Scope, question: Question, options: Options, protocol: Protocol, keys: Keys | None = None
) -> Compiled:
    """A table that is sketched on its own comes with its `keys`."""
    return _Compiler(scope, question, options, protocol, keys).compiled()
