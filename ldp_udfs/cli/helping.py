"""`--help`: commands and flags under headings, and an example of each command."""

from collections.abc import Iterable, Mapping
from typing import Any

from typer.core import TyperCommand, TyperGroup

_COMMANDS = {
    "Try it": "demo sample",
    "One call, if you may read all the tables": "join sql overlap",
    "In steps, between parties or with devices": (
        "plan sketch perturb aggregate merge refine estimate frequent inspect"
    ),
    "Accounts and checks": "budget evaluate audit",
}
# A flag that is not named here, or is required, comes first.
_FLAGS = {
    "Who is protected": "epsilon noise user public-table ledger purpose",
    "Filters, sums and groups": "where sum avg by groups",
    "Output": "out overwrite json plot",
    "Matching keys": "match region ignore-case hashed",
    "More on privacy": "public bounds max-rows-per-user disjoint agreed",
    "More on output": "verbose confidence bound",
    "Reading files (guessed unless given)": (
        "format delimiter header encoding skip-lines comment quote decimal null-value"
    ),
    "Running": "engine direct row-id scratch config",
    "Method": "method protocol state k m sample-rate threshold candidates column range",
    "Testing (not private)": "exact seed",
}
_FIRST = "Main options"
# What is a detail of the other commands may be the point of one.
_OWN = {
    **{name: {_FIRST: "epsilon"} for name in ("join", "sql")},
    "overlap": {_FIRST: "epsilon match"},
    "plan": {_FIRST: "epsilon noise", "Behind a trusted collector": "central-epsilon delta"},
    "estimate": {_FIRST: "by public-table"},
    "aggregate": {_FIRST: "by"},
    "frequent": {_FIRST: "candidates column range threshold"},
    "demo": {_FIRST: "epsilon engine"},
    "evaluate": {
        _FIRST: "epsilon method",
        "Your own tables": "table on error queries public-table match region ignore-case",
        "The built-in experiments": "only data dataset",
    },
}
# What stands for a flag's value, where that is not the last word of its name.
_VALUES = {
    "COL": "on or key public user sum avg column row-id",
    "FILE": "protocol agreed ledger state candidates plot queries",
    "PATH": "out scratch against like",
    "N": "rows distinct max-rows-per-user skip-lines top runs max-length",
    "NAME": "only data for",
    "CONDITION": "where",
    "RULE": "match",
    "TEXT": "purpose",
    "TABLE": "hashed",
    "TABLE=EPS": "allow",
}
# In this order they run in an empty folder.
EXAMPLES = {
    "sample": "sample data",
    "demo": "demo --engine local",
    "join": "join data/visits.parquet data/purchases.parquet --on product --epsilon 4",
    "sql": (
        'sql "SELECT COUNT(*) FROM v JOIN p USING (product) WHERE price > 10" \\\n'
        "  --table v=data/visits.parquet --table p=data/purchases.parquet --epsilon 4"
    ),
    "overlap": (
        "overlap data/bank.parquet data/shop.parquet --on email --epsilon 1 \\\n"
        "  --match email --hashed right"
    ),
    "plan": "plan --epsilon 4 --rows 200000 200000 --distinct 10 10 --out p.json",
    "sketch": "sketch data/visits.parquet --key product --protocol p.json --out v1.sketch",
    "perturb": "perturb data/purchases.parquet --key product --protocol p.json --out reports",
    "aggregate": "aggregate reports --protocol p.json --out purchases.sketch",
    "merge": "merge v*.sketch --out all-visits.sketch",
    "estimate": "estimate v1.sketch purchases.sketch",
    "frequent": "frequent v1.sketch --range 1:100 --top 3",
    "inspect": "inspect v1.sketch",
    "refine": (
        "plan --method lookup --epsilon 4 --out 1.json\n"
        "ldpjoin sketch data/visits.parquet --key product --protocol 1.json --out 1.sketch\n"
        "ldpjoin refine 1.sketch --out 2.json"
    ),
    "budget": "budget budget.db --allow data/visits.parquet=10",
    "evaluate": (
        "evaluate data/visits.parquet data/purchases.parquet --on product \\\n"
        "  --epsilon 1,4 --method auto --out results"
    ),
    "audit": "audit --route local",
}
# The examples whose files each one reads.
_AFTER = {
    **dict.fromkeys(("join", "sql", "overlap", "refine", "budget", "evaluate"), "sample"),
    **dict.fromkeys(("sketch", "perturb"), "sample and plan"),
    **dict.fromkeys(("merge", "frequent", "inspect"), "sketch"),
    "aggregate": "perturb",
    "estimate": "sketch and aggregate",
}


def _write(formatter: Any, title: str, rows: Iterable[tuple[str, str]]) -> None:
    if rows := list(rows):
        with formatter.section(title):
            formatter.write_dl(rows)


def _name(flag: Any) -> str:
    return str(flag.opts[0].lstrip("-"))


def _among(lists: Mapping[str, str], flag: Any) -> str | None:
    return next((title for title, names in lists.items() if _name(flag) in names.split()), None)


def _described(flag: Any) -> tuple[str, str]:
    text = flag.help or ""
    if flag.param_type_name == "argument":
        return flag.name.upper(), text
    if flag.is_flag:
        # The other form of a switch that is off only serves to override a job file.
        return ", ".join(flag.opts + flag.secondary_opts * (flag.default is not False)), text
    if flag.required:
        text += " Required."
    elif flag.default is not None and not callable(flag.default):
        text += f" Default: {flag.default}."
    value = flag.metavar or _among(_VALUES, flag) or _name(flag).split("-")[-1].upper()
    return f"{flag.opts[0]} {value}", text


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        after = _AFTER.get(self.name or "")
        with formatter.section(f"Example, on the files from {after}" if after else "Example"):
            for line in f"ldpjoin {EXAMPLES[self.name or '']}".splitlines():
                formatter.write(f"  {line}\n")
        own = _OWN.get(self.name or "", {})

        def heading(flag: Any) -> str:
            if flag.param_type_name == "argument":
                return "Arguments"
            return _FIRST if flag.required else _among(own, flag) or _among(_FLAGS, flag) or _FIRST

        for title in dict.fromkeys(["Arguments", _FIRST, *own, *_FLAGS]):
            _write(formatter, title, (_described(x) for x in self.params if heading(x) == title))


class Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, names in _COMMANDS.items():
            _write(formatter, title, ((x, self.commands[x].help or "") for x in names.split()))
