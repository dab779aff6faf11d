"""The privacy and accuracy checks, on Parquet files that the Pandas UDF reads itself."""

from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ldp_udfs as ldp
from ldp_udfs.core.mechanism import Encoder, Randomiser
from ldp_udfs.core.projection import Projection
from ldp_udfs.core.randomness import Randomness, Slice
from ldp_udfs.core.scan import Scan
from ldp_udfs.core.sketch import Kind
from ldp_udfs.engines.spark.datasets import bind
from ldp_udfs.evaluation.datasets import Pair, zipf_keys
from ldp_udfs.inputs.files import FileDataset
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.inputs.source import describe
from ldp_udfs.keys.scalar import fingerprint
from tests import reference
from tests.checks import (
    assert_follows,
    assert_unbiased,
    assert_within_epsilon,
    coverage,
    relative_error,
)

ROWS = 600_000  # several batches in each of two files


def write(folder, keys, **options):
    folder.mkdir()
    half = len(keys) // 2
    for index, part in enumerate((keys[:half], keys[half:])):
        pq.write_table(pa.table({"key": part}), folder / f"{index}.parquet", **options)
    return folder


@pytest.mark.parametrize(
    "protocol", [ldp.Protocol(1, 3, 4, 2, 11, "paper"), ldp.Protocol(4, 3, 1, 16, 11)], ids=str
)
def test_both_slices_report_with_the_stated_probabilities(spark, tmp_path, protocol):
    """On the cryptographic sampler. See `checks.CHANCE` for the odds of a false alarm."""
    kind, pilot, samples = Kind(protocol, protocol.epsilon), Slice(7, 0.3), []
    for key, type_ in ((1, pa.int64()), ("Ada", pa.string()), (None, pa.int64())):
        folder = write(tmp_path / str(key), pa.repeat(pa.scalar(key, type_), ROWS))
        dataset = FileDataset(describe(str(folder)))
        table = bind(spark, dataset, Selection((("key", ("key",)),)), ExitStack())
        assert table.route == "direct path"
        stream = Randomness().stream()
        parts = [
            table.only(x)
            .reduce(Scan(Projection((0,)), Randomiser(Encoder(kind)), stream), None)
            .counts()
            for x in (pilot, pilot.rest)
        ]
        for counts in parts:
            assert_follows(counts, reference.chances(protocol, key and {"key": fingerprint(key)}))
        samples.append(sum(parts))
        assert samples[-1].sum() == ROWS
    assert_within_epsilon(samples, protocol.epsilon)


@pytest.mark.parametrize(("method", "runs", "error"), [("auto", 30, 0.01), ("paper", 20, 0.02)])
@pytest.mark.slow
def test_no_bias_and_honest_intervals(spark, tmp_path, method, runs, error):
    """Sorted keys would expose a slice or a piece that lost or repeated a run of rows.

    The sides spell their keys differently: integers, and text in dictionaries. With so few
    runs, the bar for coverage allows a few misses.
    """
    generator = np.random.default_rng(0)
    left, right = (np.sort(zipf_keys(1.3, ROWS, 5000, generator)) for _ in range(2))
    paths = (
        write(tmp_path / "left", pa.array(left), row_group_size=70_000),
        write(tmp_path / "right", pa.array(right).cast(pa.string()), row_group_size=70_000),
    )
    results = [
        ldp.join_size(*paths, "key", 4, method=method, engine="spark", seed=seed)
        for seed in range(runs)
    ]
    assert {(result.routes, result.rows) for result in results} == {
        (("direct path", "direct path"), (ROWS, ROWS))
    }
    exact = Pair("", left, right).exact
    assert_unbiased([result.mean_of_rows for result in results], exact)
    assert coverage(results, exact) >= 0.85
    assert relative_error(results, exact) < error
