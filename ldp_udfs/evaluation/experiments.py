"""The experiments of the paper's section VII, and those on key/foreign-key joins and overlaps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ldp_udfs.evaluation import datasets, trials
from ldp_udfs.evaluation.contenders import (
    BY_HOLDER,
    COMPASS,
    FAGMS,
    HCMS_PRODUCT,
    HOLDER_LOOKUP,
    LAPLACE,
    ORACLES,
    OURS,
    PUBLIC_TABLE,
    ROW_COUNT,
    SHAPED,
    TUNED_VOC,
    VOC,
)
from ldp_udfs.evaluation.datasets import Pair
from ldp_udfs.evaluation.trials import Chain, Domain, Outcome, Setting
from ldp_udfs.methods.auto import ALWAYS_LOOKUP

_LOCAL = (*OURS, *ORACLES, HCMS_PRODUCT)
_EVERY = (*_LOCAL, *BY_HOLDER, LAPLACE, FAGMS)
_CURVES = (*_LOCAL, HOLDER_LOOKUP, FAGMS)
_SKETCHES = (*OURS, "HCMS", HCMS_PRODUCT, FAGMS)
_SEGMENTS = {
    "TPC-DS preferred": (
        "ss_customer_sk",
        "customer",
        "c_customer_sk",
        "c_preferred_cust_flag",
        "Y",
    ),
    "TPC-DS books": ("ss_item_sk", "item", "i_item_sk", "i_category", "Books"),
}
_SKEWS = (1.1, 1.3, 1.5, 1.7, 1.9)


@dataclass(frozen=True)
class Size:
    """How large the generated data is, and how many runs each point takes."""

    rows: int
    domain: int
    chain_rows: int
    runs: int
    quick: bool


PAPER_SIZE = Size(40_000_000, 2_800_000, 1_000_000, 20, quick=False)
QUICK_SIZE = Size(50_000, 5000, 20_000, 2, quick=True)


@dataclass(frozen=True)
class Experiment:
    """Every method on every data set, at each of `values` of the setting `varies`."""

    name: str
    title: str
    data: Sequence[str]
    methods: Sequence[str]
    varies: str = "epsilon"
    values: Sequence[float] = (4,)
    base: Setting = Setting()
    trial: Callable[[str, Any, Setting, int], Outcome] = trials.join_trial
    by_data: bool = False  # it compares data sets, and not values

    def run_of(self, method: str, value: float) -> tuple[str, Setting]:
        """What really runs, and on what that depends, so that equal runs are made once."""
        setting = replace(self.base, **{self.varies: value})  # type: ignore[arg-type]
        two_tables = self.trial in (trials.join_trial, trials.overlap_trial)
        if method == "auto" and two_tables and setting.epsilon <= ALWAYS_LOOKUP:
            method = "lookup"
        if method not in SHAPED:
            return method, Setting(setting.epsilon)
        if method != "plus":
            setting = Setting(setting.epsilon, setting.k, setting.m)
        return method, replace(setting, epsilon=4) if method in (FAGMS, COMPASS) else setting


def built_in(size: Size, extra: Sequence[str] = ()) -> list[Experiment]:
    def some(*values: float) -> Sequence[float]:
        return (values[0], values[len(values) // 2], values[-1]) if size.quick else values

    zipf, real = ["Zipf 1.1"], [] if size.quick else ["TPC-DS items"]
    epsilons, loud = some(0.1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10), Setting(epsilon=10)
    chains = Setting(m=64) if size.quick else Setting()
    return [
        Experiment(
            "accuracy",
            "Accuracy by data set",
            [*zipf, "Gaussian", *real, "First names", *extra],
            _EVERY,
            by_data=True,
        ),
        Experiment(
            "keys",
            "Foreign keys with their keys",
            ["Orders"] if size.quick else ["TPC-DS customers", *_SEGMENTS],
            (*_LOCAL, ROW_COUNT, PUBLIC_TABLE, *BY_HOLDER, LAPLACE, FAGMS),
            by_data=True,
        ),
        Experiment(
            "overlap",
            "The overlap of two lists",
            ["Large lists", "Small lists", "Lopsided lists"],
            ("auto", *BY_HOLDER, VOC, TUNED_VOC),
            values=(1,),
            trial=trials.overlap_trial,
            by_data=True,
        ),
        Experiment(
            "epsilon",
            "Error against ε",
            [*zipf, *real, "First names", *extra],
            _CURVES,
            values=epsilons,
        ),
        Experiment(
            "space",
            "Error against space, at ε = 10",
            ["Zipf 2"],
            _SKETCHES[:-1],
            "m",
            some(256, 1024, 4096),
            loud,
        ),
        Experiment(
            "m",
            "Error against m, at ε = 10",
            zipf,
            _SKETCHES,
            "m",
            some(256, 512, 1024, 2048, 4096),
            loud,
        ),
        Experiment(
            "k",
            "Error against k, at ε = 10",
            zipf,
            _SKETCHES,
            "k",
            some(9, 12, 18, 21, 28, 30, 36),
            loud,
        ),
        Experiment(
            "rate",
            "Error against phase 1's rate r",
            zipf,
            OURS,
            "rate",
            some(0.1, 0.15, 0.2, 0.25, 0.3),
        ),
        Experiment(
            "threshold",
            "Error against the threshold θ",
            zipf,
            OURS,
            "threshold",
            some(5e-5, 1e-3, 5e-3, 0.01, 0.05, 0.1),
        ),
        Experiment(
            "skew",
            "Error against skew",
            [f"Zipf {skew:g}" for skew in some(*_SKEWS)],
            _CURVES,
            by_data=True,
        ),
        Experiment(
            "frequency",
            "Mean squared error of frequencies",
            ["Zipf 1.5", *real, *extra],
            ("auto", "paper", *ORACLES),
            values=some(0.1, 1, 2, 4, 6, 8, 10),
            trial=trials.frequency_trial,
        ),
        Experiment(
            "chains",
            "Chains of Zipf 1.5 tables",
            ["3-way chain", "4-way chain"],
            ("auto", "paper", HOLDER_LOOKUP, COMPASS),
            values=some(0.1, 1, 2, 4, 10),
            base=chains,
            trial=trials.chain_trial,
        ),
    ]


def own_experiment(methods: Sequence[str]) -> Experiment:
    values = (0.5, 1, 2, 3, 4, 5, 6, 8, 10)
    return Experiment(
        "epsilon",
        "Error against ε",
        ["Your tables"],
        methods,
        values=values,
        trial=trials.own_trial,
    )


def _first_names(size: Size) -> Pair:
    pair = datasets.first_names()
    step = 64 if size.quick else 1
    return Pair(pair.name, pair.left[::step], pair.right[::step])


def loader(size: Size, folder: Path, extra: Mapping[str, Pair]) -> Callable[[str], Domain | Chain]:
    """A function that makes a data set from its name."""
    tpcds, large, small = folder / "tpcds", size.chain_rows, size.chain_rows // 100
    pairs: dict[str, Callable[[], Pair]] = {
        "Gaussian": partial(datasets.gaussian, size.rows, 100 if size.quick else 9000),
        "TPC-DS items": partial(datasets.tpcds, tpcds),
        "TPC-DS customers": partial(datasets.customers, tpcds),
        **{name: partial(datasets.segment, tpcds, *each) for name, each in _SEGMENTS.items()},
        "Orders": partial(datasets.orders, size.rows, size.domain // 5),
        "Large lists": partial(datasets.lists, large, large, large // 2),
        "Small lists": partial(datasets.lists, small, small, small // 2),
        "Lopsided lists": partial(datasets.lists, large, small, small // 2),
        "First names": partial(_first_names, size),
        **{f"Zipf {x:g}": partial(datasets.zipf, x, size.rows, size.domain) for x in (*_SKEWS, 2)},
    }

    def load(name: str) -> Domain | Chain:
        if name in extra or name in pairs:
            return Domain(extra[name] if name in extra else pairs[name]())
        return Chain(
            *datasets.linked_tables(int(name[0]), 1.5, size.chain_rows, min(size.domain, 100_000))
        )

    return load
