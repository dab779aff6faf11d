"""The demo's run: the first names of 1990 joined with those of 2017."""

import tempfile
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq

from ldp_udfs.api.engines import spark_obstacle
from ldp_udfs.api.joins import join_size
from ldp_udfs.evaluation.datasets import born_in
from ldp_udfs.methods.base import Progress
from ldp_udfs.methods.result import Result


def run(
    epsilon: float | None, engine: str, progress: Progress
) -> tuple[list[Result], int, str | None]:
    """The results of `auto` and `paper`, the exact answer, and why Spark was not used."""
    obstacle = spark_obstacle() if engine == "auto" else None
    if engine == "auto":
        engine = "local" if obstacle else "spark"
    tables = [born_in(1990), born_in(2017)]
    with tempfile.TemporaryDirectory() as folder:
        left, right = Path(folder, "1990.parquet"), Path(folder, "2017.parquet")
        for table, path in zip(tables, (left, right), strict=True):
            pq.write_table(table, path)
        results = [
            join_size(left, right, "name", epsilon, method=method, engine=engine, progress=progress)
            for method in ("auto", "paper")
        ]
    older, younger = (table.group_by("name").aggregate([("name", "count")]) for table in tables)
    both = older.join(younger, "name", join_type="inner", right_suffix="_2017")
    exact = pc.sum(pc.multiply(both["name_count"], both["name_count_2017"])).as_py()
    return results, exact, obstacle
