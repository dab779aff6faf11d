"""Flags that several commands share. Each group turns its flags into the API's options."""

import functools
import inspect
import re
from collections.abc import Callable, Sequence
from typing import Annotated, Any

from typer import Argument, Option

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.rules import RULES
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.registry import DEFAULT_METHOD, METHODS

Options = dict[str, Any]
Text = str | None
Texts = list[str] | None

Table = Annotated[str, Argument(help="A file, folder, glob, URI, or table:NAME in the catalogue.")]
Tables = Annotated[Texts, Option(help="NAME=PATH. Repeat for each table.")]
ProtocolFile = Annotated[str, Option(help="The protocol file that all parties share.")]
# Each switch has a --no- form, so that the command line can override a job file.
Overwrite = Annotated[bool, Option(help="Replace the output if it exists.")]
Json = Annotated[bool, Option("--json/--no-json", help="Print one JSON object, and nothing else.")]
Verbose = Annotated[bool, Option(help="Also show the method, its sizes and the route.")]
Confidence = Annotated[float, Option(help="The chance that the interval holds the truth.")]
Epsilon = Annotated[
    float | None,
    Option(help="ε for each table, up to 20. A smaller one is more private, and less accurate."),
]
Engine = Annotated[str, Option(help="spark, local (this process), or auto, which goes by size.")]
Seed = Annotated[int | None, Option(help="Repeat a run. The result is not private.")]
Bound = Annotated[bool, Option(help="Under method paper, add the error bound of its Theorem 5.")]
Where = Annotated[Texts, Option(help="A condition on one table's columns, in SQL.")]
Public = Annotated[Texts, Option(help="A column that is no secret, so filters drop rows.")]
Direct = Annotated[bool, Option(help="Let Spark's tasks read Parquet themselves.")]
Disjoint = Annotated[bool, Option(help="No row, person or distinct key is in two of the inputs.")]
Region = Annotated[Text, Option(help="The country of phones that name none, such as US.")]
On = Annotated[
    list[str], Option(help="The join column, or LEFT_COL=RIGHT_COL. Repeat for several.")
]

Out = Annotated[
    Texts,
    Option(
        help="Also write the result: .html to hand on, .csv, .parquet, or else JSON. Repeat it."
    ),
]
Plot = Annotated[Text, Option(help="Draw the groups and their intervals: .png, .svg or .pdf.")]

_ITEM = r'(?: *"(?:[^"]|"")*" *| *[^,"\s][^,"]*)'
_LIST_FILE = re.compile(r"(?i)\.(txt|csv|tsv|jsonl?|parquet|orc|feather)(\.(gz|bz2|zst))?$")


def signed(run: Callable[..., None], parameters: list[inspect.Parameter]) -> Callable[..., None]:
    """`run`, showing these parameters to the parser."""
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def taking(*groups: Callable[..., Options]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of `groups`. It receives their results as `options`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        names = {group: inspect.signature(group).parameters for group in groups}
        own = [p for p in inspect.signature(command).parameters.values() if p.name != "options"]
        every = [*own, *(parameter for each in names.values() for parameter in each.values())]

        @functools.wraps(command)
        def run(**flags: Any) -> None:
            options: Options = {}
            for group, parameters in names.items():
                options |= group(**{name: flags.pop(name) for name in parameters})
            command(**flags, options=options)

        return signed(run, every)

    return decorate


def spread(arguments: Sequence[str]) -> list[str]:
    """`--rows 1 2` as `--rows 1 --rows 2`, since the parser takes no lists of open length."""
    result: list[str] = []
    flag = None
    for argument in arguments:
        if argument.startswith("-"):
            flag = argument if argument in ("--rows", "--distinct", "--like") else None
        elif flag and result[-1] != flag:
            result.append(flag)
        result.append(argument)
    return result


def split(text: str, flag: str, form: str) -> tuple[Text, str]:
    r"""The sides of `A=B`, or None and `B`. A name writes its own equals sign as `\=`."""
    *before, after = (part.replace(r"\=", "=") for part in re.split(r"(?<!\\)=", text, maxsplit=1))
    if not after or before == [""]:
        raise InputError(f"{flag} takes {form}, not {text!r}.")
    return (before[0] if before else None), after


def named_tables(tables: list[str]) -> dict[str, str]:
    named: dict[str, str] = {}
    for each in tables:
        name, path = split(each, "--table", "NAME=PATH")
        if name is None or name in named:
            raise InputError(f"--table takes NAME=PATH, with each name once, not {each!r}.")
        named[name] = path
    return named


def column_pairs(on: list[str]) -> list[tuple[str, str]]:
    pairs = (split(each, "--on", "COL or LEFT_COL=RIGHT_COL") for each in on)
    return [(left or right, right) for left, right in pairs]


def shape(
    method: Annotated[
        Text, Option(help=f"One of {', '.join(METHODS)}. Default: {DEFAULT_METHOD}.")
    ] = None,
    noise: Annotated[
        Text,
        Option(help="rows (local privacy, the default), or holder (trusts each table's holder)."),
    ] = None,
    k: Annotated[int | None, Option("-k", help="Hash rows. Default: planned, or 18.")] = None,
    m: Annotated[int | None, Option("-m", help="Columns, a power of two. Default: 1024.")] = None,
    sample_rate: Annotated[
        float | None,
        Option(help="The share of rows in phase 1 of plus (0.1), or in a lookup's probe."),
    ] = None,
) -> Options:
    return dict(locals())


def _rules(texts: list[str]) -> str | dict[str, str]:
    found = dict(split(text, "--match", "RULE or COL=RULE") for text in texts)
    if len(found) < len(texts) or (None in found and len(found) > 1):
        raise InputError("Give --match RULE once, or --match COL=RULE once for each column.")
    return found.get(None) or {str(name): rule for name, rule in found.items()}


def matching(
    ignore_case: Annotated[bool, Option(help="Match keys whatever their case.")] = False,
    match: Annotated[
        Texts, Option(help=f"How keys are cleaned, as RULE or COL=RULE: {', '.join(RULES)}.")
    ] = None,
    region: Region = None,
) -> Options:
    return dict(locals()) | {"match": _rules(match) if match else None}


def estimating(
    epsilon: Epsilon = None,
    protocol: Annotated[
        Text, Option(help="Run under this protocol file, in place of planning one.")
    ] = None,
    confidence: Confidence = 0.95,
    exact: Annotated[
        bool, Option(help="Also compute the true answer. The result is not private.")
    ] = False,
    public_tables: Annotated[
        Texts, Option("--public-table", help="A table that is no secret, and gets no protection.")
    ] = None,
    hashed: Annotated[Texts, Option(help="A table whose keys are SHA-256 digests.")] = None,
    disjoint: Disjoint = False,
) -> Options:
    return dict(locals())


def tuning(
    bound: Bound = False,
    threshold: Annotated[
        float | None,
        Option(help="The share above which plus calls a key frequent. Default: 0.001."),
    ] = None,
) -> Options:
    return dict(locals())


def asking(
    where: Where = None,
    sum: Annotated[Text, Option(help="Sum this column over the join.")] = None,
    avg: Annotated[Text, Option(help="Average this column over the join.")] = None,
) -> Options:
    return dict(locals())


def _values(text: str) -> list[str | None] | str:
    """The items of a list as in CSV, where a bare NULL is missing. Or a file's path."""
    if text.startswith("@") or ("," not in text and _LIST_FILE.search(text)):
        return text.removeprefix("@")
    if not re.fullmatch(f"{_ITEM}(,{_ITEM})*", text):
        raise InputError(
            f"--groups cannot read {text!r}. Put a value that is empty, or has a comma or a quote, "
            'in "quotes", and double its own.'
        )
    items = (item.strip() for item in re.findall(f"({_ITEM})(?:,|$)", text))
    return [
        None if x == "NULL" else x[1:-1].replace('""', '"') if x[0] == '"' else x for x in items
    ]


def listing(
    groups: Annotated[
        Texts, Option(help="A column's public groups: COL=a,b,c, COL=@FILE, or a FILE of them all.")
    ] = None,
) -> Options:
    pairs = (split(each, "--groups", "COL=a,b,c or COL=@FILE") for each in groups or [])
    return {"groups": [x if name is None else {name: _values(x)} for name, x in pairs] or None}


def grouping(
    by: Annotated[Texts, Option(help="A column to group by. Repeat for several.")] = None,
) -> Options:
    return dict(locals())


def paying(
    ledger: Annotated[
        Text, Option(help="The ledger to charge first. Default: $LDPJOIN_LEDGER.")
    ] = None,
    purpose: Annotated[Text, Option(help="Why you ask, for the ledger and the report.")] = None,
) -> Options:
    return dict(locals())


def _bounds(texts: list[str]) -> tuple[float, float] | dict[str, tuple[float, float]]:
    found = {}
    for text in texts:
        column, _, ends = text.rpartition("=")
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise InputError(
                f"--bounds takes COL=LO:HI, such as price=0:100, not {text!r}."
            ) from None
        found[column] = low, high
    return found[""] if list(found) == [""] else found


def protecting(
    public: Public = None,
    bounds: Annotated[Texts, Option(help="COL=LO:HI, the public range of a summed column.")] = None,
    user: Annotated[Texts, Option(help="The column of the person whom ε protects.")] = None,
    max_rows_per_user: Annotated[
        int | None, Option(help="Cap a person at so many rows. Default: chosen privately.")
    ] = None,
) -> Options:
    return dict(locals()) | {"bounds": _bounds(bounds) if bounds else None}


def candidates(
    candidates: Annotated[Text, Option(help="A file of public keys.")] = None,
    column: Annotated[Text, Option(help="Their column, if the file has several.")] = None,
    integers: Annotated[Text, Option("--range", help="Integer keys A:B, both included.")] = None,
) -> Options:
    if integers is None:
        return {"candidates": candidates, "column": column}
    ends = re.fullmatch(r"(-?[0-9]{1,19}):(-?[0-9]{1,19})", integers)
    if not ends or candidates:
        raise InputError("Give either --candidates FILE, or --range A:B with two whole numbers.")
    return {"candidates": range(int(ends[1]), int(ends[2]) + 1), "column": column}


def writing(
    out: Annotated[str, Option(help="Where to write.")], overwrite: Overwrite = False
) -> Options:
    return dict(locals())


def running(
    engine: Engine = "auto",
    seed: Seed = None,
    row_id: Annotated[
        Texts, Option(help="A unique column, so that Spark need not keep rows between rounds.")
    ] = None,
    scratch: Annotated[
        Text, Option(help="A private folder where Spark may keep rows between rounds.")
    ] = None,
    direct: Direct = True,
) -> Options:
    return dict(locals())


def reading(
    format: Annotated[Text, Option(help="parquet, orc, feather, csv, tsv, jsonl or edges.")] = None,
    delimiter: Annotated[Text, Option(help="A character, or comma, tab, space and so on.")] = None,
    header: Annotated[
        bool | None, Option("--header/--no-header", help="Whether text has a header.")
    ] = None,
    encoding: Annotated[Text, Option(help="If it is not UTF-8: cp1252, utf-16 or another.")] = None,
    skip_lines: Annotated[int | None, Option(help="Lines above the header.")] = None,
    comment: Annotated[Text, Option(help="What starts a comment line, or '' for none.")] = None,
    quote: Annotated[Text, Option(help="The quote character, or '' for none.")] = None,
    decimal: Annotated[Text, Option(help="The decimal mark: '.' or ','.")] = None,
    null_value: Annotated[
        list[str] | None,
        Option(help="Text that means missing, in place of NULL, N/A and the like."),
    ] = None,
) -> Options:
    given = dict(locals())
    return {"read": ReadOptions(null_values=tuple(given.pop("null_value") or ()), **given)}
