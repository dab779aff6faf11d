"""The demo's tables: the first names of 1990 and of 2017."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq

from ldp_udfs.evaluation.datasets import born_in


@dataclass(frozen=True)
class Names:
    """Two Parquet files with a row for each person, and the exact answers."""

    left: Path
    right: Path
    pairs: int
    shared: int
    younger: dict[str, int]  # how many got each name in 2017


@contextmanager
def names() -> Iterator[Names]:
    tables = [born_in(1990), born_in(2017)]
    older, younger = (table.group_by("name").aggregate([("name", "count")]) for table in tables)
    both = older.join(younger, "name", join_type="inner", right_suffix="_2017")
    pairs = both["name_count"].to_numpy() @ both["name_count_2017"].to_numpy()
    with tempfile.TemporaryDirectory() as folder:
        left, right = Path(folder, "1990.parquet"), Path(folder, "2017.parquet")
        for table, path in zip(tables, (left, right), strict=True):
            pq.write_table(table, path)
        counts = zip(younger["name"].to_pylist(), younger["name_count"].to_pylist(), strict=True)
        yield Names(left, right, int(pairs), both.num_rows, dict(counts))
