"""`ldpjoin evaluate`: the paper's experiments, or the error against ε on a user's own tables."""

import hashlib
import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd

from ldp_udfs.core.errors import InputError
from ldp_udfs.evaluation import experiments, runner
from ldp_udfs.evaluation.datasets import Pair
from ldp_udfs.evaluation.experiments import PAPER_SIZE, QUICK_SIZE, Experiment, Size
from ldp_udfs.evaluation.extras import missing
from ldp_udfs.methods.table import Progress

NOT_PRIVATE = "Not private: this simulation read the raw keys. Do not share it as a private result."
_OWN_RUNS = 20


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
    runs = runner.run(
        chosen, size.runs, experiments.loader(size, folder, pairs), folder, identity, progress
    )
    summary = runner.summarise(runs)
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
