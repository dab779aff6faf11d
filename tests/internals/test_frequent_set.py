"""The package's own test of whether a key is in the frequent set of LDPJoinSketch+."""

import numpy as np

import ldp_udfs as ldp
from ldp_udfs import Protocol
from ldp_udfs.core.spectrum import Frequencies
from tests.checks import frame


def test_a_client_s_test_is_the_median_in_either_table(tmp_path):
    odd = Protocol(4, 17, 256, 2, 1, "plus", sample_rate=0.1)
    tables = [frame(key=np.arange(40_000) % 2 + start, id=range(40_000)) for start in (10, 20)]
    samples = [
        ldp.sketch(table, "key", odd, row_id="id", state=tmp_path / str(i), seed=1)
        for i, table in enumerate(tables)
    ]
    low = ldp.refine(samples[0], threshold=1e-6).frequent
    keys = np.arange(200_000)
    passes = Frequencies(samples[0]).median(keys) > low.thresholds[0] * 40_000
    assert np.array_equal(low.holds(keys), passes)
    assert 2 <= passes.sum() < 30
    both = ldp.refine(samples, threshold=0.1).frequent
    assert both.holds(np.array([10, 21, 30])).tolist() == [True, True, False]
