"""Opening inputs, and choosing the engine that reads them."""

import glob
import importlib.util
import os
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from ldp_udfs.api.options import TableOptions
from ldp_udfs.api.stores import is_remote, running_session, under_spark
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.inputs.source import describe
from ldp_udfs.local.datasets import Dataset, FileDataset, FrameDataset
from ldp_udfs.local.readers import hiding_lines
from ldp_udfs.methods.selection import Selection
from ldp_udfs.methods.table import Table

CATALOGUE = "table:"
_SPARK_FROM_BYTES = 256 << 20


def spark_obstacle() -> str | None:
    """Why Spark cannot run here, if it cannot."""
    if running_session() is not None:
        return None
    if importlib.util.find_spec("pyspark") is None:
        return "pyspark is not installed (it is the extra [spark])"
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    return None if java or under_spark() else "Java was not found (Spark needs Java 17)"


def _is_a(value: object, package: str) -> bool:
    return any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith(package)
        for kind in type(value).__mro__
    )


class Engines(ExitStack):
    """One run's inputs. It starts Spark only when it must, and cleans up on exit."""

    def __init__(self, options: TableOptions) -> None:
        super().__init__()
        self._options = options
        self._spark: Any = None
        self.name = "local"

    def spark(self, need: str) -> Any:
        if self._options.engine == "local":
            raise InputError(f"{need} needs Spark. Use --engine spark, or leave --engine out.")
        if self._spark is None:
            if obstacle := spark_obstacle():
                raise InputError(
                    f"{need} needs Spark, but {obstacle}. Install it, or use local files with "
                    "--engine local."
                )
            from ldp_udfs.spark.session import get_session

            self._options.progress("Starting Spark", 0.0)
            self._spark = get_session()
            self._options.progress("Starting Spark", 1.0)
        return self._spark

    def reach(self, *paths: object) -> None:
        """Start Spark now if it is wanted anyway, so that it can serve these small files."""
        remote = any(isinstance(path, str) and is_remote(path) for path in paths)
        if remote and self._options.engine != "local" and not spark_obstacle():
            self.spark("A URI")

    def open(self, table: object, label: str, wanted: list[str]) -> Dataset:
        """A path or DataFrame. `label` names it if it has no name, and `wanted` finds a header."""
        if _is_a(table, "pandas"):
            return FrameDataset(table, label)
        if _is_a(table, "pyspark.sql"):
            from ldp_udfs.spark.datasets import SparkDataset

            self._spark = self._spark or table.sparkSession  # type: ignore[attr-defined]
            self.spark("A Spark DataFrame")
            return SparkDataset(table, label)  # type: ignore[arg-type]
        if not isinstance(table, str | os.PathLike):
            raise InputError(
                f"{label} is a {type(table).__name__}. Pass a Spark or pandas DataFrame, or a path."
            )
        with hiding_lines(bool(getattr(self._options, "user", None))):
            return self._open_path(os.fspath(table), wanted)

    def only_spark_sees(self, path: str) -> bool:
        if is_remote(path):
            return True
        # On a cluster a bare path may be on the default file system.
        missing = os.path.isabs(path) and not os.path.lexists(path) and not glob.glob(path)
        if not (under_spark() and missing and "{" not in path) or self._options.engine == "local":
            return False
        from ldp_udfs.spark.hadoop import HadoopStore

        store = HadoopStore.of(self.spark(path))
        return store is None or store.scheme(path) != "file"

    def _open_path(self, path: str, wanted: list[str]) -> Dataset:
        read, source = self._options.read, None
        if not path.startswith(CATALOGUE) and not self.only_spark_sees(path):
            source = describe(path, read, wanted=wanted)
            if source.files:
                return FileDataset(source)
        spark = self.spark(path)
        from ldp_udfs.spark import datasets

        if source:
            return datasets.open_source(spark, source, read)
        if path.startswith(CATALOGUE):
            return datasets.open_table(spark, path.removeprefix(CATALOGUE))
        return datasets.open_path(spark, path, read, wanted)

    def _wants_spark(self, datasets: Sequence[Dataset]) -> bool:
        if any(each.needs_spark for each in datasets):
            return True
        return self.prefers_spark(
            sum({f.path: f.size for each in datasets for f in each.files}.values())
        )

    def prefers_spark(self, size: int) -> bool:
        """Whether this many bytes of local files go to Spark."""
        if self._options.engine != "auto":
            return self._options.engine == "spark"
        return size >= _SPARK_FROM_BYTES and not spark_obstacle()

    def bind(self, inputs: Sequence[tuple[Dataset, Selection]]) -> list[Table]:
        """The tables, all on one engine."""
        for doubt in dict.fromkeys(
            x for data, chosen in inputs for x in data.doubts(chosen.columns)
        ):
            log.warning(doubt)
        identified = [(x, Selection((("id", (s.row_id,)),))) for x, s in inputs if s.row_id]
        tables = self._tables([*inputs, *identified])
        for (dataset, selection), ids in zip(identified, tables[len(inputs) :], strict=True):
            if ids.repeats():
                raise InputError(
                    f"Column {selection.columns[0]!r} of {dataset.label} is not unique, so it "
                    "cannot be --row-id. Name another, or leave the option out."
                )
        return tables[: len(inputs)]

    def _tables(self, inputs: Sequence[tuple[Dataset, Selection]]) -> list[Any]:
        if not self._wants_spark([dataset for dataset, _ in inputs]):
            return [dataset.table(selection) for dataset, selection in inputs]  # type: ignore[attr-defined]
        spark, options = self.spark("--engine spark"), self._options
        from ldp_udfs.spark.datasets import bind

        self.name = "spark"
        scratch = None if options.scratch is None else os.fspath(options.scratch)
        return [bind(spark, *each, self, options.direct, scratch) for each in inputs]

    def exact(self, tables: Sequence[Any]) -> tuple[int, float]:
        """The join's true count and sum."""
        if self.name == "spark":
            from ldp_udfs.spark.exact import exact as on_spark

            return on_spark(tables)
        from ldp_udfs.local.exact import exact as in_process

        return in_process(tables)
