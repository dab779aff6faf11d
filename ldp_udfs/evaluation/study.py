"""`ldpjoin evaluate`: the paper's experiments, or the error against ε on a user's own tables.

Each run is one line of a journal, so that an interrupted study resumes.
"""

import hashlib
import importlib.util
import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from ldp_udfs.core.errors import InputError
from ldp_udfs.evaluation import experiments
from ldp_udfs.evaluation.datasets import Pair
from ldp_udfs.evaluation.experiments import PAPER_SIZE, QUICK_SIZE, Experiment, Size
from ldp_udfs.evaluation.extras import missing
from ldp_udfs.methods.base import Progress

_JOURNAL = "journal.jsonl"

NOT_PRIVATE = "Not private: this simulation read the raw keys. Do not share it as a private result."
_OWN_RUNS = 20


def _resume(path: Path, identity: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The finished runs by name. A line that a crash cut short is dropped."""
    text = path.read_text() if path.exists() else ""
    lines = text[: text.rfind("\n") + 1].splitlines()
    try:
        first, *runs = map(json.loads, lines or [json.dumps(identity)])
        same = all(first[name] == value for name, value in identity.items() if name in first)
    except (ValueError, TypeError):
        same = False
    if not same:
        raise InputError(f"{path.parent} holds runs on other data. Choose another --out folder.")
    fresh = path.with_suffix(".new")
    fresh.write_text("".join(json.dumps(each) + "\n" for each in [first | identity, *runs]))
    fresh.replace(path)
    return {each["run"]: each["outcome"] for each in runs}


def _run(
    experiments: Sequence[Experiment],
    runs: int,
    load: Callable[[str], Any],
    folder: Path,
    identity: dict[str, Any],
    progress: Progress,
) -> pd.DataFrame:
    """One row for each run. `identity` describes the data, which a resumed run must share."""
    finished, load, rows = _resume(folder / _JOURNAL, identity), lru_cache(maxsize=1)(load), []
    with (folder / _JOURNAL).open("a") as journal:
        for each in experiments:
            points = [
                (d, x, m, r)
                for d in each.data
                for x in each.values
                for m in each.methods
                for r in range(runs)
            ]
            for done, (data, value, method, number) in enumerate(points):
                progress(each.title, done / len(points))
                setting = each.setting(method, value)
                values = " ".join(f"{x:g}" for x in asdict(setting).values())
                name = f"{each.trial.__name__} {data} {method} {values} {number}"
                if name not in finished:
                    outcome = each.trial(method, load(data), setting, zlib.crc32(name.encode()))
                    finished[name] = asdict(outcome)
                    print(
                        json.dumps({"run": name, "outcome": finished[name]}),
                        file=journal,
                        flush=True,
                    )
                place = {
                    "experiment": each.name,
                    "data": data,
                    "varies": each.varies,
                    "value": value,
                }
                rows.append(place | {"method": method, "run": number} | finished[name])
            progress(each.title, 1.0)
    return pd.DataFrame(rows)


def _summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """The mean over the runs of each point: AE and RE as the paper defines them, and the costs."""
    measures = ["mse", "cells", "bits", "offline_seconds", "online_seconds"]
    runs = runs.astype(dict.fromkeys(["estimate", *measures], float))
    errors = (runs["estimate"] - runs["exact"]).abs()
    runs = runs.assign(ae=errors, re=errors / runs["exact"].where(runs["exact"] > 0))
    points = runs.groupby(["experiment", "data", "varies", "value", "method"], sort=False)
    return (
        points[["exact", "ae", "re", *measures]]
        .mean()
        .join(points.size().rename("runs"))
        .reset_index()
    )


def _study(
    chosen: Sequence[Experiment],
    size: Size,
    pairs: Mapping[str, Pair],
    folder: Path,
    progress: Progress,
    note: str,
) -> pd.DataFrame:
    if importlib.util.find_spec("matplotlib") is None:
        raise missing("Plots")
    from ldp_udfs.evaluation import report

    if size.runs < 1:
        raise InputError("--runs must be at least 1.")
    identity = {"size": asdict(replace(size, runs=0))}
    for name, pair in pairs.items():
        if not pair.exact:
            raise InputError(
                f"The join of {name} is empty, so it has no relative error. Check the columns."
            )
        identity[f"data {name}"] = {
            side: hashlib.sha256(keys.tobytes()).hexdigest()
            for side, keys in (("left", pair.left), ("right", pair.right))
        }
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make {folder}: {error.strerror}. Choose another --out.") from None
    runs = _run(
        chosen, size.runs, experiments.loader(size, folder, pairs), folder, identity, progress
    )
    summary = _summarise(runs)
    for name, table in (("runs", runs), ("summary", summary)):
        table.assign(private=False).to_csv(folder / f"{name}.csv", index=False)
    report.write(
        chosen,
        summary,
        folder,
        [NOT_PRIVATE, f"{note} Each point is the mean of {size.runs} runs."],
    )
    return summary


def reproduce(
    folder: Path,
    quick: bool,
    runs: int | None,
    only: Sequence[str],
    extra: Mapping[str, Pair],
    progress: Progress,
) -> pd.DataFrame:
    """Run the paper's experiments, or those named in `only`, with `extra` data sets besides."""
    size = QUICK_SIZE if quick else PAPER_SIZE
    size = size if runs is None else replace(size, runs=runs)
    known = experiments.paper_experiments(size, list(extra))
    names = [each.name for each in known]
    if unknown := set(only) - set(names):
        raise InputError(
            f"There is no experiment {min(unknown)!r}. Choose from: {', '.join(names)}."
        )
    chosen = [each for each in known if not only or each.name in only]
    note = f"Zipf and Gaussian tables have {size.rows:,} rows, and chains {size.chain_rows:,}."
    return _study(chosen, size, extra, folder, progress, note)


def simulate(
    pair: Pair, folder: Path, quick: bool, runs: int | None, progress: Progress
) -> pd.DataFrame:
    """The error of `auto` and `paper` on two tables, from ε = 0.5 to 10."""
    size = replace(
        PAPER_SIZE, runs=runs if runs is not None else QUICK_SIZE.runs if quick else _OWN_RUNS
    )
    note = f"{len(pair.left):,} and {len(pair.right):,} rows join to {pair.exact:,}."
    return _study(
        [experiments.own_experiment(pair.name)], size, {pair.name: pair}, folder, progress, note
    )
