"""`ldpjoin evaluate`: the built-in experiments, or the error against ε on a user's own tables."""

import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from ldp_udfs.api.joins import join_size, sql
from ldp_udfs.core.epsilon import MAX_EPSILON, checked_epsilon
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.protocol import check_noise
from ldp_udfs.evaluation import experiments, extras, summary
from ldp_udfs.evaluation.contenders import ASKED_AS, CONTENDERS, HOLDER_LOOKUP, chosen
from ldp_udfs.evaluation.datasets import Pair
from ldp_udfs.evaluation.experiments import PAPER_SIZE, QUICK_SIZE, Experiment
from ldp_udfs.evaluation.journal import Journal
from ldp_udfs.evaluation.trials import Outcome, OwnJoin, Setting, query_trial
from ldp_udfs.methods.roles import Progress

NOT_PRIVATE = "Not private: this simulation read the raw keys. Do not share it as a private result."


@dataclass(frozen=True)
class Study:
    """What the user asked of an evaluation. An empty choice means the usual one."""

    folder: Path
    progress: Progress
    quick: bool = False
    runs: int | None = None
    methods: Sequence[str] = ()
    epsilons: Sequence[float] = ()

    def __post_init__(self) -> None:
        extras.require("Plots")
        if self.runs is not None and self.runs < 1:
            raise InputError("--runs must be at least 1.")
        for epsilon in self.epsilons:
            checked_epsilon(epsilon)

    def runs_or(self, usual: int) -> int:
        return self.runs or (QUICK_SIZE.runs if self.quick else usual)

    def save(self, runs: pd.DataFrame, figures: pd.DataFrame) -> None:
        for name, table in (("runs", runs), ("summary", figures)):
            trust = table["method"].map(lambda method: CONTENDERS[method].trust)
            table.assign(private=False, trust=trust).to_csv(
                self.folder / f"{name}.csv", index=False
            )


@contextmanager
def each_warning_once() -> Iterator[None]:
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        before = len(seen)
        seen.add(record.getMessage())
        return len(seen) > before

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def _narrowed(known: Sequence[Experiment], study: Study, data: Sequence[str]) -> list[Experiment]:
    methods = chosen(study.methods, (x for each in known for x in each.methods), "method")
    sets = chosen(data, (x for each in known for x in each.data), "data set")
    left = [
        replace(
            each,
            methods=[x for x in each.methods if x in methods],
            data=[x for x in each.data if x in sets],
            values=(each.varies == "epsilon" and study.epsilons) or each.values,
        )
        for each in known
    ]
    if not (left := [each for each in left if each.methods and each.data]):
        raise InputError("No experiment has such a --method on such --data. Leave one of them out.")
    if study.epsilons and all(each.varies != "epsilon" for each in left):
        raise InputError("These experiments have an ε of their own. Leave out --epsilon.")
    return left


def _run(
    each: Experiment, runs: int, load: Callable[[str], Any], journal: Journal, progress: Progress
) -> list[dict[str, Any]]:
    def trial(data: str, method: str, setting: Setting, seed: int) -> Outcome:
        return each.trial(method, load(data), setting, seed)

    points, rows = list(product(each.data, each.values, each.methods, range(runs))), []
    for done, (data, value, method, number) in enumerate(points):
        progress(each.title, done / len(points))
        runner, setting = each.run_of(method, value)
        values = " ".join(f"{x:.15g}" for x in asdict(setting).values())
        name = f"{each.trial.__name__} {data} {runner} {values} {number}"
        place = dict(zip(summary.POINT, (each.name, data, each.varies, value, method), strict=True))
        outcome = journal.outcome(name, partial(trial, data, runner, setting))
        rows.append(place | {"run": number} | outcome)
    progress(each.title, 1.0)
    return rows


def _conduct(
    wanted: Sequence[Experiment],
    load: Callable[[str], Any],
    identity: dict[str, Any],
    study: Study,
    note: str,
) -> pd.DataFrame:
    from ldp_udfs.evaluation import report

    journal, count = Journal(study.folder, identity), study.runs_or(PAPER_SIZE.runs)
    runs = pd.DataFrame(
        [row for each in wanted for row in _run(each, count, load, journal, study.progress)]
    )
    study.save(runs, figures := summary.of_points(runs))
    note += f" Each point is the mean of {count} runs. {summary.LEGEND}"
    report.of_experiments(wanted, figures, study.folder, [NOT_PRIVATE, note])
    return figures


def _check_not_empty(name: str, exact: float | None) -> None:
    if not exact:
        raise InputError(
            f"The join of {name} is empty, so it has no relative error. Check the columns, and "
            "whether their keys are spelled alike."
        )


def reproduce(
    study: Study, only: Sequence[str], data: Sequence[str], extra: Mapping[str, Pair]
) -> pd.DataFrame:
    """Run the built-in experiments, or those named in `only`, with `extra` data sets besides."""
    size = QUICK_SIZE if study.quick else PAPER_SIZE
    known = experiments.built_in(size, list(extra))
    names = chosen(only, (each.name for each in known), "experiment")
    wanted = _narrowed([each for each in known if each.name in names], study, data)
    if only and (empty := set(names) - {each.name for each in wanted}):
        log.warning(f"Left out, for want of such a --method or --data: {', '.join(sorted(empty))}.")
    identity = {"size": asdict(replace(size, runs=0))}
    for name, pair in extra.items():
        _check_not_empty(name, pair.exact)
        identity[f"data {name}"] = {
            side: hashlib.sha256(keys.tobytes()).hexdigest()
            for side, keys in (("left", pair.left), ("right", pair.right))
        }
    load = lru_cache(maxsize=1)(experiments.loader(size, study.folder, extra))
    note = f"Zipf and Gaussian tables have {size.rows:,} rows, and chains {size.chain_rows:,}."
    return _conduct(wanted, load, identity, study, note)


@each_warning_once()
def simulate(
    study: Study, tables: Sequence[str], on: Sequence[tuple[str, str]], options: Mapping[str, Any]
) -> pd.DataFrame:
    """The error of `join_size` on two tables, with these `options`, from ε = 0.5 to 10."""
    methods = study.methods or ("auto", "paper", HOLDER_LOOKUP)
    wanted = _narrowed([experiments.own_experiment(chosen(methods, ASKED_AS, "method"))], study, ())
    data = OwnJoin(partial(join_size, tables[0], tables[1], list(on), engine="local", **options))
    _check_not_empty(" and ".join(tables), (truth := data.truth).exact)
    identity = {"join": repr((truth.exact, truth.rows, truth.spent, on, options))}
    note = f"{truth.rows[0]:,} and {truth.rows[1]:,} rows join to {truth.exact:,.0f}."
    return _conduct(wanted, lambda _: data, identity, study, note)


@each_warning_once()
def simulate_query(
    study: Study, query: str, tables: Mapping[str, str], noise: str, options: Mapping[str, Any]
) -> pd.DataFrame:
    """The same for `sql`, under one kind of noise."""
    check_noise(noise)
    methods = study.methods or [HOLDER_LOOKUP if noise == "holder" else "auto"]
    experiment = experiments.own_experiment(chosen(methods, ASKED_AS, "method"))
    wanted = _narrowed([replace(experiment, trial=query_trial)], study, ())
    call: Callable[..., Any] = partial(sql, query, tables, engine="local", **options)
    truth = call(MAX_EPSILON, seed=0, exact=True, **ASKED_AS[wanted[0].methods[0]]).to_columns()
    exact = [values for name, values in truth.items() if name.endswith("exact")]
    _check_not_empty("the query", sum(any(values) for values in exact))
    identity = {"query": hashlib.sha256(repr((query, options, exact)).encode()).hexdigest()}
    note = "A run's error is that of its worst item of SELECT, in the median row that is not 0."
    return _conduct(wanted, lambda _: call, identity, study, note)
