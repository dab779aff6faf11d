"""Running experiments, one line of a journal at a time, so that an interrupted run resumes."""

import json
import zlib
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from ldp_udfs.core.errors import InputError
from ldp_udfs.evaluation.experiments import Experiment
from ldp_udfs.methods.table import Progress

_JOURNAL = "journal.jsonl"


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


def run(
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


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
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
