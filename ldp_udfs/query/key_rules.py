"""Which rule of matching each joined column has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.rules import EXACT, PHONES, Rule
from ldp_udfs.query.join_keys import Keys
from ldp_udfs.query.options import Options
from ldp_udfs.query.scope import Scope

Part = tuple[str, int]  # a join key's name, and a column's place in it


@dataclass(frozen=True)
class _Class:
    """Columns that have one rule, each as its name and the first table that may hold its rows."""

    parts: set[Part]
    columns: set[tuple[str, int]]

    @property
    def names(self) -> list[str]:
        return sorted({name for name, _ in self.columns})


def _classes(scope: Scope, keys: Keys) -> list[_Class]:
    """Joined columns have one rule. So has a column in all its roles, where it may be a person."""
    classes, origins = list[_Class](), [dataset.origins for dataset in scope.datasets]
    for table, own in enumerate(keys):
        first = next((i for i in range(table) if origins[i].meet(origins[table])), table)
        for name, columns in own.items():
            for index, column in enumerate(columns):
                new = _Class({(name, index)}, {(column.lower(), first)})
                for met in [x for x in classes if x.parts & new.parts or x.columns & new.columns]:
                    classes.remove(met)
                    new = _Class(new.parts | met.parts, new.columns | met.columns)
                classes.append(new)
    return classes


def _beside_sketches(each: _Class, sketched: Mapping[str, str], rule: Rule, asked: bool) -> Rule:
    """The partners' rule is for what meets their sketches, unless the user `asked` for it too."""
    for key in sorted(sketched[name] for name, _ in each.parts if name in sketched):
        return rule.by_names([key]) or rule.by_names(each.names) or rule.of_key(key)[0]
    return (asked and rule.by_names(each.names)) or EXACT


def key_rules(scope: Scope, keys: Keys, rule: Rule, options: Options) -> dict[Part, Rule]:
    """The option `region` replaces a protocol's, since it describes one party's data."""
    rule = replace(rule, region=options.region) if options.region else rule
    if rule.has_phones:
        import phonenumbers  # noqa: F401  (Spark's executors are sent what the driver has loaded)
    classes, asked = _classes(scope, keys), bool(options.match or options.ignore_case)
    sketched = {name: key for table, key in scope.sketches.items() for name in keys[table]}
    if rule.name in PHONES and rule.unicode and len(classes) > 1 and (asked or not sketched):
        names = " and ".join(repr(each.names[0]) for each in classes)
        raise InputError(
            f"--match {rule.name} would keep only the digits of {names}. Give each column its own "
            f"rule, in the plan if there is one: --match COL={rule.name} --match OTHER=text."
        )
    if len(keys) == 1:
        found = ((name, rule.of_key(name, columns)) for name, columns in keys[0].items())
        return {(name, index): x for name, rules in found for index, x in enumerate(rules)}
    if sketched:
        return {x: _beside_sketches(y, sketched, rule, asked) for y in classes for x in y.parts}
    rules = [rule.by_names(each.names) for each in classes]
    unused = [x for x, _ in rule.columns if not any(x in each.names for each in classes)]
    if unused and (None in rules or options.protocol is None):
        raise InputError(
            f"--match has a rule for {unused[0]!a}, but no joined column has that name. Name the "
            "column alone, without its table."
        )
    pairs = zip(classes, rules, strict=True)
    return {part: own or rule.named("exact") for each, own in pairs for part in each.parts}


def as_words(keys: Keys, words: Sequence[Rule]) -> tuple[Keys, dict[Part, Rule]]:
    """Under discovery, the one key column is read as a key for each word of its text."""
    (name, columns), *others = keys[0].items()
    if others or len(columns) > 1:
        raise InputError("Discovery takes one key, of one column.")
    names = [name + "+" * place for place in range(len(words))]
    return [dict.fromkeys(names, columns)], {(x, 0): y for x, y in zip(names, words, strict=True)}
