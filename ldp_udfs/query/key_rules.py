"""Which rule of matching each joined column has."""

from collections.abc import Mapping
from dataclasses import replace

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.rules import EXACT, PHONES, Rule
from ldp_udfs.query.join_keys import Keys
from ldp_udfs.query.options import Options

Part = tuple[str, int]  # a join key's name, and a column's place in it


def _classes(keys: Keys) -> list[tuple[set[Part], set[str]]]:
    """Columns that are joined, or have one name, have one rule. So a person has one spelling."""
    classes: list[tuple[set[Part], set[str]]] = []
    for name, columns in (key for table in keys for key in table.items()):
        for index, column in enumerate(columns):
            parts, names = {(name, index)}, {column.lower()}
            for met in [x for x in classes if x[0] & parts or x[1] & names]:
                classes.remove(met)
                parts, names = parts | met[0], names | met[1]
            classes.append((parts, names))
    return classes


def _with_sketches(keys: Keys, rule: Rule, sketches: Mapping[int, str]) -> dict[Part, Rule]:
    """The partners' rule is for the columns that meet their sketches, and for no others."""
    names = {name: key for table, key in sketches.items() for name in keys[table]}
    found: dict[Part, Rule] = {}
    for parts, columns in _classes(keys):
        own = EXACT
        for key in sorted(names[name] for name, _ in parts if name in names):
            own = rule.by_names([key]) or rule.by_names(sorted(columns)) or rule.of_key(key)[0]
        found |= dict.fromkeys(parts, own)
    return found


def key_rules(
    keys: Keys, rule: Rule, options: Options, sketches: Mapping[int, str]
) -> dict[Part, Rule]:
    """The option `region` replaces a protocol's, since it describes one party's data."""
    rule = replace(rule, region=options.region) if options.region else rule
    if rule.has_phones:
        import phonenumbers  # noqa: F401  (Spark's executors are sent what the driver has loaded)
    if sketches:
        return _with_sketches(keys, rule, sketches)
    classes = _classes(keys)
    if rule.name in PHONES and rule.unicode and len(classes) > 1:
        names = " and ".join(repr(min(names)) for _, names in classes)
        raise InputError(
            f"--match {rule.name} would keep only the digits of {names}. Give each column its own "
            f"rule, in the plan if there is one: --match COL={rule.name} --match OTHER=text."
        )
    if len(keys) == 1:
        found = ((name, rule.of_key(name, columns)) for name, columns in keys[0].items())
        return {(name, index): x for name, rules in found for index, x in enumerate(rules)}
    rules = [rule.by_names(sorted(names)) for _, names in classes]
    unused = [x for x, _ in rule.columns if not any(x in names for _, names in classes)]
    if unused and (None in rules or options.protocol is None):
        raise InputError(
            f"--match has a rule for {unused[0]!a}, but no joined column has that name. Name the "
            "column alone, without its table."
        )
    pairs = zip(classes, rules, strict=True)
    return {part: own or rule.named("exact") for (parts, _), own in pairs for part in parts}
