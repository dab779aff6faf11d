"""The commands that show or test the product: `sample`, `demo`, `evaluate` and `audit`."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import ldp_udfs
from ldp_udfs.cli import flags, render
from ldp_udfs.cli.flags import Engine, Options, Texts
from ldp_udfs.core.errors import InputError
from ldp_udfs.core.protocol import check_fraction
from ldp_udfs.methods.formatting import aligned, error_of, number, span
from ldp_udfs.methods.frequent import FrequentItems, key_words
from ldp_udfs.methods.result import Result
from ldp_udfs.query.options import LEDGER_VARIABLE, warn_idle
from ldp_udfs.storage.paths import masked, without_file_scheme

if TYPE_CHECKING:
    import pandas as pd

_MOST_COLUMNS = 4
_DATASET = "NAME=PATH:LEFT_COL:RIGHT_COL"


@contextmanager
def off_the_books() -> Iterator[None]:
    """These commands publish nothing private, so they charge no ledger."""
    ledger = os.environ.pop(LEDGER_VARIABLE, None)
    try:
        yield
    finally:
        if ledger is not None:
            os.environ[LEDGER_VARIABLE] = ledger


def _local(path: str) -> Path:
    if "://" in (plain := without_file_scheme(path)):
        raise InputError(f"{masked(path)} is not on this machine's disk. Give a local path.")
    return Path(plain).expanduser()


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {error.filename or folder}: {error.strerror}. Mend that, and run again."
        ) from None


def sample(
    folder: Annotated[str, Argument(help="Where to write them. Default: data.")] = "data",
    overwrite: Annotated[bool, Option(help="Replace other files that have their names.")] = False,
) -> None:
    """Write the made-up tables that the examples use."""
    from ldp_udfs.evaluation.sample import write

    tables = write(_local(folder), overwrite).items()
    rows = [[str(path), f"{x.num_rows:,}", ", ".join(x.column_names)] for path, x in tables]
    print("\n".join(aligned([["table", "rows", "columns"], *rows], 3)))


def _print_beside(results: Mapping[str, Result], exact: int, unit: str) -> None:
    rows = [
        (name, number(x.estimate), span(x.low, x.high), error_of(x.estimate, exact))
        for name, x in results.items()
    ]
    rows.append(("exact", number(exact), "not private", ""))
    render.print_table(["method", unit, "95% interval", "error"], rows)
    render.warn(dict.fromkeys(warning for x in results.values() for warning in x.warnings))


def _print_names(found: FrequentItems, exact: Mapping[str, int]) -> None:
    rows = [
        (key_words(x), number(x.count), number(x.standard_error), number(exact.get(str(x.key), 0)))
        for x in found.items
    ]
    if rows:
        render.print_table(["name", "babies", "standard error", "exact"], rows)
    else:
        print("No name stands out from the noise at this ε.")


def demo(
    epsilon: Annotated[float, Option(help="ε under local privacy. The overlap's is 1.")] = 4.0,
    engine: Engine = "auto",
) -> None:
    """Join two years' first names, find their overlap, and find the commonest with no list."""
    from ldp_udfs.api.engines import spark_obstacle
    from ldp_udfs.evaluation.demo import names

    obstacle = spark_obstacle() if engine == "auto" else None
    if engine == "auto":
        engine = "local" if obstacle else "spark"
    with names() as years:
        tables = years.left, years.right, "name"
        print("1. How many pairs of people born in the US in 1990 and in 2017 share a first name?")
        with render.progress_bar() as progress:
            join = partial(ldp_udfs.join_size, *tables, epsilon, engine=engine, progress=progress)
            pairs = {"the default": join(), "the paper's": join(method="paper")}
        left, right = pairs["the default"].rows
        rows = f"{left:,} and {right:,}"
        print(f"   Local privacy: each of {rows} names is randomised, with ε = {epsilon:g}.\n")
        _print_beside(pairs, years.pairs, "pairs")
        print("\n2. How many different names were given in both years?")
        print("   Holder noise: each year's holder sees its own list, and adds noise with ε = 1.\n")
        with render.progress_bar() as progress:
            shared = ldp_udfs.overlap(*tables, 1, engine=engine, progress=progress)
        _print_beside({"overlap": shared}, years.shared, "names")
        print("\n3. Which names were commonest in 2017? The collector has no list of names.")
        print(f"   Local privacy: each name is one device's report, with ε = {epsilon:g}.\n")
        protocol = ldp_udfs.plan(epsilon, purpose="discovery")
        with render.progress_bar() as progress:
            sketch = ldp_udfs.sketch(
                years.right, "name", protocol, engine=engine, progress=progress
            )
        _print_names(ldp_udfs.frequent(sketch, top=5), years.younger)
    where = "on Spark" if engine == "spark" else "in process"
    print(f"\nIt ran {where}" + (f", because {obstacle}." if obstacle else "."), end=" ")
    print("A smaller ε is more private. Every run spends ε again.")
    print("Data: US Social Security Administration (CC0).")


def _named_columns(text: str) -> tuple[str, list[tuple[str, list[str]]]]:
    name, rest = flags.split(text, "--dataset", _DATASET)
    path, *columns = rest.rsplit(":", 2)
    if name is None or len(columns) != 2:
        raise InputError(f"--dataset takes {_DATASET}, not {text!r}.")
    return name, [(path, [column]) for column in columns]


def _items(given: Texts) -> list[str]:
    return [item for each in given or [] for item in each.split(",")]


def _epsilons(given: Texts) -> list[float]:
    try:
        return sorted(set(map(float, _items(given))))
    except ValueError:
        raise InputError("--epsilon takes numbers, such as 1,4.") from None


def _print(table: "pd.DataFrame", title: str) -> None:
    print(title)
    render.print_table(list(table.columns), table.to_numpy().tolist())
    print()


def _print_errors(figures: "pd.DataFrame") -> None:
    from ldp_udfs.evaluation import summary

    for name, rows in figures.groupby("experiment", sort=False):
        measure = "mse" if name == "frequency" else "re"
        title = f"Mean {'squared' if measure == 'mse' else 'relative'} error in {name}"
        table = summary.table(rows, measure)
        varies = table.columns[1]
        if rows["value"].nunique() <= _MOST_COLUMNS < rows["method"].nunique():
            for value, part in table.groupby(varies, sort=False):
                turned = part.drop(columns=varies).set_index("data").T
                _print(turned.rename_axis(f"{varies} = {value}").reset_index(), title)
        else:
            for first in range(2, len(table.columns), _MOST_COLUMNS):
                _print(table[["data", varies, *table.columns[first:][:_MOST_COLUMNS]]], title)
    if wins := summary.wins(figures):
        print("Where a competitor wins", *wins, "", sep="\n")


def _print_need(figures: "pd.DataFrame", error: float) -> None:
    from ldp_udfs.evaluation import summary

    _print(summary.table(figures, "re").drop(columns="data"), "Mean relative error")
    method, rows = next(iter(figures.groupby("method", sort=False)))
    means, margins = rows["re"], rows["re_margin"].fillna(math.inf)
    hoped, likely, sure = (
        rows["value"][x <= error].tolist()[:1] for x in (means - margins, means, means + margins)
    )
    answer = f"no ε up to {rows['value'].max():g} is enough for method {method}"
    if likely:
        answer = f"method {method} needs ε = {likely[0]:g}"
    print(f"For a mean error of {error * 100:g}%, {answer}.")
    if hoped != sure:
        print("These runs are too few to be sure of that. Add more with --runs.")


def _without_query(options: Options, noise: str | None) -> Options:
    own = {"groups", "disjoint", *flags.protecting()}
    if noise or any(options[name] for name in own):
        raise InputError(
            "The flags for noise, persons, sums and groups need QUERY --table NAME=PATH."
        )
    return {name: value for name, value in options.items() if name not in own}


def _querying(
    table: flags.Tables = None,
    noise: Annotated[flags.Text, Option(help="Of a query: rows, the default, or holder.")] = None,
    disjoint: flags.Disjoint = False,
) -> Options:
    return dict(locals())


@flags.taking(flags.matching, flags.reading, _querying, flags.listing, flags.protecting)
def evaluate(
    out: Annotated[str, Option(help="A folder for the results. Run again to resume.")],
    options: Options,
    tables: Annotated[
        Texts,
        Argument(help="A QUERY with --table, LEFT RIGHT with --on, or a FOLDER with --queries."),
    ] = None,
    on: Annotated[Texts, Option(help="With two tables: the column, or LEFT_COL=RIGHT_COL.")] = None,
    error: Annotated[float, Option(help="With a query or two tables: the error to reach.")] = 0.05,
    queries: Annotated[str | None, Option(help="With a folder: a file of COUNT queries.")] = None,
    public_tables: Annotated[
        Texts, Option("--public-table", help="One of them that is no secret.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Small data and few runs.")] = False,
    runs: Annotated[
        int | None, Option(help="Runs for each point. Default: 20; of queries, 5.")
    ] = None,
    epsilon: Annotated[Texts, Option(help="The values of ε to try, such as 1,4.")] = None,
    method: Annotated[Texts, Option(help="The methods to try, such as auto,paper,FLH.")] = None,
    only: Annotated[Texts, Option(help="The experiments to run, such as accuracy,keys.")] = None,
    data: Annotated[Texts, Option(help="The data sets to keep to, such as first-names.")] = None,
    dataset: Annotated[Texts, Option(help=f"One more data set: {_DATASET}.")] = None,
) -> None:
    """Measure errors against exact answers, on built-in data or your own. Not private."""
    from ldp_udfs.evaluation import datasets, study, summary, workload

    check_fraction(error, "The wanted error", 0.05)
    tables, public, folder = tables or [], public_tables or [], _local(out)
    named, noise = flags.named_tables(options.pop("table") or []), options.pop("noise")
    if (
        len(tables) != bool(queries) + bool(named) + 2 * bool(on)
        or sum(map(bool, (queries, named, on))) > 1
    ):
        raise InputError(
            "For your own tables, give QUERY --table NAME=PATH, or LEFT RIGHT --on COL, or FOLDER "
            "--queries FILE."
        )
    if not named:
        options = _without_query(options, noise)
    if tables and (only or data or dataset):
        raise InputError("--only, --data and --dataset are for the built-in experiments alone.")
    if not tables and (public or any(options[x] for x in ("ignore_case", "match", "region"))):
        raise InputError("--public-table, --ignore-case and --match are for your own tables alone.")
    warn_idle("without a query or two tables", error=error != 0.05 and not (on or named))
    remarks: list[str] = []
    with render.progress_bar() as progress, _writing_to(folder):
        asked = study.Study(folder, progress, quick, runs, _items(method), _epsilons(epsilon))
        if queries:
            given = _local(tables[0]), _local(queries)
            figures, remarks = workload.evaluate(asked, *given, options, public)
        elif on:
            options |= {"public_tables": public}
            figures = study.simulate(asked, tables, flags.column_pairs(on), options)
        elif named:
            options |= {"public_tables": public}
            figures = study.simulate_query(asked, tables[0], named, noise or "rows", options)
        else:
            sets = map(_named_columns, dataset or [])
            extra = {name: datasets.from_files(name, x, options["read"]) for name, x in sets}
            figures = study.reproduce(asked, _items(only), _items(data), extra)
    if queries:
        _print(summary.query_table(figures), "Error over the queries")
    elif on or named:
        _print_need(figures, error)
    else:
        _print_errors(figures)
    print(summary.LEGEND)
    print(f"Plots and numbers: {folder / 'report.html'}")
    render.warn([*remarks, study.NOT_PRIVATE])


def audit(
    route: Annotated[
        Texts, Option(help="client, local, spark or direct. Default: all that can run.")
    ] = None,
    risk: Annotated[float, Option(help="The chance that a bound is above the true ε.")] = 1e-4,
) -> None:
    """Attack this installation, and bound from below the ε that it really has."""
    from ldp_udfs.api.engines import spark_obstacle
    from ldp_udfs.evaluation import audit as attacks

    check_fraction(risk, "The risk", 1e-4)
    routes = route or (attacks.WITHOUT_SPARK if spark_obstacle() else attacks.ROUTES)
    rows, failed = [], False
    with render.progress_bar() as progress:
        for way, name, bounds in attacks.audit(routes, risk, progress):
            leaks = any(
                bound > limit for bound, limit in zip(bounds, attacks.EPSILONS, strict=True)
            )
            rows.append(
                [way, name, *(f"{bound:.3f}" for bound in bounds), "LEAKS" if leaks else ""]
            )
            failed |= leaks
    render.print_table(["route", "mechanism", *(f"ε = {x:g}" for x in attacks.EPSILONS), ""], rows)
    for way in (each for each in routes if each != "client"):
        independent = attacks.noise_is_independent(way)
        print(f"{way}: partitions draw {'independent' if independent else 'SHARED'} noise.")
        failed |= not independent
    if failed:
        raise Exit(1)
