"""The competitors, trials and figures behind `evaluate`."""

import math

import numpy as np
import pandas as pd
import pytest

import ldp_udfs as ldp
from ldp_udfs.evaluation import competitors, contenders, datasets, experiments, summary, trials
from ldp_udfs.evaluation.trials import Chain, Domain, Setting
from tests.checks import assert_unbiased

ROWS, KEYS = 40_000, 4000
CODES = np.arange(ROWS) % KEYS


@pytest.mark.parametrize("epsilon", [1, 4])
@pytest.mark.parametrize("oracle", [competitors.KRR, competitors.FLH, competitors.HCMS])
def test_each_competitor_has_its_published_variance(oracle, epsilon):
    e, f2 = math.exp(epsilon), ROWS**2 / KEYS
    published = {
        # Wang, Blocki, Li and Jha (2017): direct encoding, and optimal local hashing.
        competitors.KRR: ROWS * (KEYS - 2 + e) / (e - 1) ** 2 + ROWS / KEYS * (KEYS - 2) / (e - 1),
        competitors.FLH: ROWS * 4 * e / (e - 1) ** 2 + ROWS / KEYS + f2 / (256 * round(e)),
        # Apple's Differential Privacy Team (2017).
        competitors.HCMS: (1024 / 1023) ** 2 * (ROWS * ((e + 1) / (e - 1)) ** 2 + f2 / (18 * 1024)),
    }
    runs = [oracle(CODES, KEYS, epsilon, np.random.default_rng(s)).frequencies() for s in range(20)]
    errors = np.array(runs) - ROWS / KEYS
    assert np.mean(errors**2) == pytest.approx(published[oracle], rel=0.06)
    assert_unbiased(errors[:, :100].mean(axis=1), 0)


@pytest.mark.parametrize("method", [*contenders.ORACLES, "HCMS product", "Fast-AGMS"])
def test_each_competitor_estimates_the_join(method):
    data = Domain(datasets.zipf(1.5, ROWS, 50))
    found = [trials.join_trial(method, data, Setting(), seed).estimate for seed in range(30)]
    assert np.mean(found) == pytest.approx(data.exact, rel=0.02)


def test_compass_is_exact_without_collisions():
    chain = Chain(*datasets.linked_tables(4, 1.5, 1000, 3))
    assert trials.chain_trial("COMPASS", chain, Setting(m=256), 0).estimate == chain.exact


@pytest.mark.parametrize(
    ("method", "width"), [("Laplace", None), ("VoC", 4096), ("VoC-tuned", 1024)]
)
def test_each_holder_competitor_has_its_published_variance(method, width):
    size, shared = 2000, 1000
    data = Domain(datasets.lists(size, size, shared))
    found = [trials.join_trial(method, data, Setting(1), seed).unclipped for seed in range(1000)]
    noise = 2 * math.e / (math.e - 1) ** 2
    variance = 2 * size * noise + (2 * size - shared) * noise**2
    if width:
        variance = (size**2 + shared**2) / width + 4 * size + 4 * width
    assert data.exact == shared
    assert np.var(found) == pytest.approx(variance, rel=0.12)
    assert_unbiased(found, shared)


def test_the_default_on_two_tables_is_run_once_as_the_lookup_that_it_is():
    each, data = (
        experiments.built_in(experiments.QUICK_SIZE)[0],
        Domain(datasets.zipf(1.5, ROWS, 50)),
    )
    assert [each.run_of("auto", epsilon)[0] for epsilon in (10, 11)] == ["lookup", "auto"]
    auto, lookup = (trials.join_trial(x, data, Setting(10), 1) for x in ("auto", "lookup"))
    assert (auto.estimate, auto.low, auto.high) == (lookup.estimate, lookup.low, lookup.high)


def test_an_estimate_below_zero_is_clipped_as_a_user_gets_it():
    data = Domain(datasets.lists(ROWS, ROWS, 1))
    for method in ("paper", "HCMS product"):
        found = [trials.join_trial(method, data, Setting(1), seed) for seed in range(10)]
        assert min(x.unclipped for x in found) < 0
        assert all(x.estimate == max(x.unclipped, 0) for x in found)


@pytest.mark.parametrize("runs", [3, 30])
def test_the_margin_of_a_mean_error_holds_about_as_often_as_it_says(runs):
    errors = np.abs(np.random.default_rng(0).normal(size=(2000, runs)))
    held = [abs(x.mean() - math.sqrt(2 / math.pi)) <= summary.margin(x) for x in errors]
    assert 0.91 < np.mean(held) < 0.96


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((0.00512, 0.00071), "0.51 ± 0.07%"),
        ((0.00512, 0.00012), "0.512 ± 0.012%"),
        ((15.31, 3.1), "1,500 ± 300%"),
        ((0.004, 3), "~0.4%"),
        ((0.0471, 1e-18), "4.71%"),
        ((0.5, math.nan), "~50%"),
        ((3.21e12, 4e11, False), "(3.2 ± 0.4)e12"),
    ],
)
def test_a_figure_has_the_digits_that_its_margin_supports(figures, text):
    assert summary.spelled(*figures) == text


def test_a_competitor_wins_only_clearly_and_under_the_same_trust():
    errors = {
        "auto": 5,
        "FLH": 2,
        "k-RR": 4,
        "paper": 1,
        "holder-lookup": 2,
        "Laplace": 2,
        "COMPASS": 1,
    }
    point = {"experiment": "keys", "data": "D", "varies": "epsilon", "value": 4, "re_margin": 0.006}
    figures = pd.DataFrame([point | {"method": name, "re": x / 100} for name, x in errors.items()])
    assert summary.wins(figures) == ["D at ε = 4: FLH errs by 2.0 ± 0.6%, and auto by 5.0 ± 0.6%."]


@pytest.mark.parametrize("name", ["Zipf 1.1", "Gaussian", "Orders", "Small lists"])
def test_the_two_sides_of_a_built_in_join_do_not_split_epsilon(name, tmp_path):
    data = experiments.loader(experiments.QUICK_SIZE, tmp_path, {})(name)
    assert ldp.join_size(*data.frames, "key", 4).spent == (4, 4)
