"""Repeating an estimate, and summing the runs up against the exact answer."""

from collections.abc import Callable, Sequence

import numpy as np

from ldp_udfs import Result
from ldp_udfs.evaluation.summary import margin, spelled

HEAD = (
    "| case | runs | mean relative error | coverage | width / needed | bias, in standard errors |\n"
    "| --- | --- | --- | --- | --- | --- |"
)


def line(case: str, results: Sequence[Result], exact: float) -> str:
    """A Markdown row. The width that is needed holds 95% of the errors."""
    errors = np.abs([result.estimate / exact - 1 for result in results])
    covered = np.mean([result.low <= exact <= result.high for result in results])
    half = np.mean([result.high - result.low for result in results]) / 2 / abs(exact)
    means = np.array([result.mean_of_rows for result in results])
    bias = (means.mean() - exact) / (means.std(ddof=1) / np.sqrt(len(means)))
    return (
        f"| {case} | {len(results)} | {spelled(errors.mean(), margin(errors))} | {covered:.1%} "
        f"| {half / np.quantile(errors, 0.95):.2f} | {bias:+.1f} |"
    )


def measure(case: str, estimate: Callable[[], Result], exact: float, runs: int) -> None:
    print(line(case, [estimate() for _ in range(runs)], exact), flush=True)
