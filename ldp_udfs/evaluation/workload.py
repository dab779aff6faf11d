"""`ldpjoin evaluate FOLDER --queries FILE`: many queries, each against its exact answer."""

import csv
import hashlib
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from itertools import product, takewhile
from pathlib import Path
from typing import Any

import pandas as pd
import sqlglot
from sqlglot import exp
from sqlglot.tokenizer_core import Token, TokenType

from ldp_udfs.api.joins import sql
from ldp_udfs.core.errors import InputError
from ldp_udfs.evaluation import summary
from ldp_udfs.evaluation.contenders import ASKED_AS, HOLDER_LOOKUP, chosen
from ldp_udfs.evaluation.journal import Journal
from ldp_udfs.evaluation.study import NOT_PRIVATE, Study, each_warning_once
from ldp_udfs.evaluation.trials import Outcome
from ldp_udfs.expressions.parsing import parse
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.formats import format_by_name
from ldp_udfs.query.opening import names_read
from ldp_udfs.query.relations import unwrapped

_ONLY_COUNTS = "Only a COUNT with no GROUP BY is evaluated in a file. Give another as the argument."

_METHODS, _EPSILONS, _PASSES = ("auto", HOLDER_LOOKUP), (1.0, 4.0), 5
_LISTED = 8
_MARKS = (TokenType.NUMBER, TokenType.DPIPE)
_COMBINING = (TokenType.UNION, TokenType.INTERSECT, TokenType.EXCEPT)


@dataclass(frozen=True)
class NumberedQuery:
    line: int
    text: str
    stated: int | None = None  # the answer, if the file gives one


def _ends_in_answer(tokens: Sequence[Token]) -> bool:
    return tuple(token.token_type for token in tokens[-2:]) == _MARKS


def _statements(text: str) -> Iterator[list[Token]]:
    """Each ends at a semicolon, or where a SELECT can only begin the next."""
    tokens: list[Token] = []
    depth, whole = 0, False
    for token in sqlglot.tokenize(text, "spark"):
        kind = token.token_type
        if kind == TokenType.SEMICOLON or (kind == TokenType.SELECT and whole and not depth):
            end = len(tokens) - 2 * (kind == TokenType.SELECT and _ends_in_answer(tokens))
            yield tokens[:end]
            tokens, depth, whole = tokens[end:], 0, False
        if kind != TokenType.SEMICOLON:
            tokens.append(token)
        depth += (kind == TokenType.L_PAREN) - (kind == TokenType.R_PAREN)
        if not depth and kind in (TokenType.SELECT, *_COMBINING):
            whole = kind == TokenType.SELECT
    yield tokens


def _stated(text: str, line: int) -> int | None:
    if not (text := text.strip()):
        return None
    spelled = re.fullmatch(
        r"[0-9]{1,3}(,[0-9]{3})+|[0-9]{1,38}(\.[0-9]*)?([eE]\+?[0-9]{1,2})?", text
    )
    if not spelled or (value := Fraction(text.replace(",", ""))).denominator != 1:
        raise ValueError(f"the exact answer on line {line} is not a whole number")
    return int(value)


def _from_sql(text: str) -> Iterator[NumberedQuery]:
    """STATS-CEB puts `ANSWER||` before a query, or `||NUMBER` after its semicolon."""
    for tokens in _statements(text):
        marks = list(takewhile(lambda token: token.token_type in _MARKS, tokens))
        if body := tokens[len(marks) :]:
            line, stated = text.count("\n", 0, body[0].start) + 1, None
            if _ends_in_answer(marks):
                stated = _stated(marks[-2].text, line)
            yield NumberedQuery(line, text[body[0].start : body[-1].end + 1], stated)


def _header(text: str) -> tuple[int, str] | None:
    """The lines above a table's header, and its delimiter."""
    above = takewhile(lambda line: "select" not in line.lower(), text.split("\n"))
    for (index, line), delimiter in product(enumerate(above), "\t,;"):
        if "query" in (fold(name.strip(' "')) for name in line.split(delimiter)):
            return index, delimiter
    return None


def _from_table(text: str, above: int, delimiter: str) -> Iterator[NumberedQuery]:
    blanked = "\n" * above + text.split("\n", above)[-1]
    rows = csv.reader(io.StringIO(blanked), delimiter=delimiter, strict=True)
    names = list(map(fold, next(filter(None, rows))))
    if "query" not in names:
        raise ValueError(f"the header on line {above + 1} has stray quotes or spaces")
    for row in filter(lambda row: "".join(row).strip(), rows):
        if len(row) != len(names):
            raise ValueError(f"line {rows.line_num} has {len(row)} fields, not {len(names)}")
        fields = dict(zip(names, row, strict=True))
        # The reader has counted to the record's last line.
        line = rows.line_num - "".join(row[names.index("query") :]).count("\n")
        yield NumberedQuery(line, fields["query"], _stated(fields.get("exact", ""), line))


def read_queries(path: Path) -> list[NumberedQuery]:
    """From SQL, or from a table with the column `query` and perhaps `exact`."""
    try:
        text = path.read_text("utf-8-sig")
        queries = list(_from_table(text, *head) if (head := _header(text)) else _from_sql(text))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check --queries.") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text. Save the queries as that.") from None
    except sqlglot.errors.TokenError:
        raise InputError(f"{path} has a quote or a comment that is never closed.") from None
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} cannot be read as queries: {error}. Mend that line.") from None
    if not queries:
        raise InputError(f"{path} holds no query. Write each as SELECT COUNT(*) FROM …;")
    return queries


@dataclass
class _TableFolder:
    """Each file or folder in it is the table of that name."""

    path: Path
    options: Mapping[str, Any]  # how its files are read, and their keys matched
    public: Sequence[str]
    entries: dict[str, list[Path]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.path.is_dir():
            raise InputError(f"{self.path} is no folder. With --queries, give a folder of tables.")
        for entry in sorted(self.path.iterdir()):
            name = Path(entry.name.removesuffix(".gz")).stem
            if entry.is_dir() and not format_by_name(entry.name):
                name = entry.name
            elif not (format_by_name(entry.name) or self.options["read"].format):
                continue
            self.entries.setdefault(fold(name), []).append(entry)
        for name in self.public:
            self.table(name)

    def table(self, name: str) -> Path:
        if not (found := self.entries.get(fold(name))):
            raise InputError(f"{self.path} has no table {name}, such as {name}.csv or .parquet.")
        if len(found) > 1:
            raise InputError(f"{found[0]} and {found[1]} are both the table {name}. Move one.")
        return found[0]

    def tables_of(self, query: NumberedQuery) -> dict[str, Path]:
        # Blank lines above it make an error name the line of the file.
        parsed = unwrapped(parse("\n" * (query.line - 1) + query.text), _ONLY_COUNTS)
        items = [item.unalias() for item in parsed.expressions]
        if [type(item) for item in items] != [exp.Count] or parsed.args.get("group"):
            raise InputError(_ONLY_COUNTS)
        names = names_read(parsed)
        return {name: self.table(name) for name in sorted(names)}

    def trial(
        self, query: NumberedQuery, method: str, epsilon: float, exact: bool, seed: int
    ) -> Outcome:
        tables = self.tables_of(query)
        public = [name for name in self.public if fold(name) in tables]
        options = ASKED_AS[method].copy()
        options.update(self.options, public_tables=public, exact=exact)
        return Outcome.of(sql(query.text, tables, epsilon, engine="local", seed=seed, **options))


def _digest(table: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(table.rglob("*")) if table.is_dir() else [table]:
        if path.is_file():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
            digest.update(bytes(path.relative_to(table)))
    return digest.hexdigest()


def _remarks(
    queries: Sequence[NumberedQuery],
    runs: pd.DataFrame,
    refusals: Mapping[str, Mapping[NumberedQuery, str]],
) -> list[str]:
    remarks: list[str] = []
    for who, refused in refusals.items():
        reasons: dict[str, list[int]] = {}
        for query, reason in refused.items():
            reasons.setdefault(reason, []).append(query.line)
        for why, lines in reasons.items():
            where = f"line{('s' if len(lines) > 1 else '')} {', '.join(map(str, lines[:_LISTED]))}"
            where += " and more" if len(lines) > _LISTED else ""
            cure = why.replace("Add --noise holder", f"Use --method {HOLDER_LOOKUP}")
            remarks.append(
                f"{who} left out {len(lines)} of {len(queries)} queries, on {where}: {cure}"
            )
    truths = dict(zip(runs["query"], runs["exact"], strict=True))
    if wrong := [
        x for x in queries if x.stated is not None and truths.get(x.text, x.stated) != x.stated
    ]:
        remarks.append(
            f"{len(wrong)} of the stated answers differ from the tables' own, which were used. "
            f"Line {wrong[0].line} states {wrong[0].stated:,}, and the tables give "
            f"{truths[wrong[0].text]:,.0f}. Check that these are the right tables."
        )
    return remarks


def evaluate(
    study: Study, tables: Path, file: Path, options: Mapping[str, Any], public: Sequence[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The figures of each method and ε, and remarks on what they leave out."""
    from ldp_udfs.evaluation import report

    folder, queries = _TableFolder(tables, options, public), read_queries(file)
    methods = chosen(study.methods, ASKED_AS, "method") if study.methods else _METHODS
    used: dict[str, Path] = {}
    unfit = {}
    for query in queries:
        try:
            used |= folder.tables_of(query)
        except InputError as error:
            unfit[query] = str(error)
    journal = Journal(study.folder, {f"table {name}": _digest(path) for name, path in used.items()})
    passes, refusals = study.runs_or(_PASSES), {"Every method": unfit}
    rows: list[dict[str, Any]] = []
    with each_warning_once():
        for method, epsilon in product(methods, study.epsilons or _EPSILONS):
            step, refused = f"{method} at ε = {epsilon:g}", refusals.setdefault(method, {})
            for index, query in enumerate(queries):
                study.progress(step, index / len(queries))
                if query in unfit:
                    continue
                asked = hashlib.sha256(repr((query.text, options, sorted(public))).encode())
                name = f"query {asked.hexdigest()[:16]} {method} {epsilon:.15g}"
                trial = partial(folder.trial, query, method, epsilon)
                try:
                    found = [
                        journal.outcome(f"{name} {run}", partial(trial, run == 0))
                        for run in range(passes)
                    ]
                except InputError as error:
                    refused[query] = str(error)
                    continue
                place = {"line": query.line, "query": query.text, "method": method}
                rows += (
                    place
                    | {"epsilon": epsilon, "run": run, "exact": found[0]["exact"]}
                    | {end: each[end] for end in ("estimate", "low", "high")}
                    for run, each in enumerate(found)
                )
            study.progress(step, 1.0)
    if not rows:
        query, why = next(x for refused in refusals.values() for x in refused.items())
        raise InputError(f"No query of {file} could be run. Line {query.line}: {why}")
    runs = pd.DataFrame(rows).assign(q=summary.q_errors)
    study.save(runs, figures := summary.of_queries(runs))
    remarks = _remarks(queries, runs, refusals)
    note = f"Each figure is the mean of {passes} passes over the queries. {summary.LEGEND}"
    report.of_queries(runs, figures, study.folder, [NOT_PRIVATE, note, *remarks])
    return figures, remarks
