"""Opening inputs, and choosing the engine that reads them."""

import glob
import importlib.util
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from ldp_udfs.core.errors import InputError, log
from ldp_udfs.engines.exact import ExactJoin
from ldp_udfs.engines.local.exact import LocalJoin
from ldp_udfs.engines.local.table import LocalTable
from ldp_udfs.inputs import foreign
from ldp_udfs.inputs.dataset import Dataset, ReadableDataset
from ldp_udfs.inputs.files import FileDataset, hiding_lines
from ldp_udfs.inputs.selection import Selection
from ldp_udfs.inputs.source import Source, describe
from ldp_udfs.methods.groups import Labels
from ldp_udfs.methods.roles import Table, no_progress
from ldp_udfs.query.options import Options
from ldp_udfs.storage.listing import FileSystem
from ldp_udfs.storage.local import LOCAL
from ldp_udfs.storage.object_stores import ArrowFileSystem
from ldp_udfs.storage.paths import (
    ARROW_SCHEMES,
    CATALOGUE,
    is_remote,
    qualified,
    split_query,
    without_file_scheme,
)
from ldp_udfs.storage.stores import running_session, under_spark

_SPARK_FROM_BYTES = 256 << 20


def spark_obstacle() -> str | None:
    """Why Spark cannot run here, if it cannot."""
    if running_session() is not None:
        return None
    if importlib.util.find_spec("pyspark") is None:
        return "pyspark is not installed (pip install 'pyspark[sql]')"
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    return None if java or under_spark() else "Java was not found (Spark needs Java 17)"


def is_frame(value: object, package: str) -> bool:
    return any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith(package)
        for kind in type(value).__mro__
    )


def _is_large(table: Source) -> bool:
    return (
        is_remote(table.root) or sum(x.size for x in LOCAL.files(table.root)) >= _SPARK_FROM_BYTES
    )


def _in_process(dataset: Dataset, selection: Selection) -> LocalTable:
    assert isinstance(dataset, ReadableDataset)
    return LocalTable.of(dataset, selection)


class Engines(ExitStack):
    """One run's inputs. It starts Spark only when it must, and cleans up on exit."""

    def __init__(self, options: Options) -> None:
        super().__init__()
        self._options = options
        self._spark: Any = None
        self._opened: dict[object, Dataset] = {}
        self.name = "local"
        self.tables: list[Table] = []
        self.read_a_path = self.hides_rows = self._has_dataframe = False
        self._secret: Sequence[str] = ()

    def spark(self, need: str) -> Any:
        if self._options.engine == "local":
            raise InputError(f"{need} needs Spark. Use --engine spark, or leave --engine out.")
        if self._spark is None:
            if obstacle := spark_obstacle():
                raise InputError(
                    f"{need} needs Spark, but {obstacle}. Install it, or use local files with "
                    "--engine local."
                )
            from ldp_udfs.engines.spark.session import get_session

            progress = no_progress if self.chose_by_size else self._options.progress
            progress("Starting Spark", 0.0)
            self._spark = get_session()
            progress("Starting Spark", 1.0)
        return self._spark

    def _may_use_spark(self) -> bool:
        return self._options.engine != "local" and not spark_obstacle()

    def reach(self, *paths: object) -> None:
        """Start Spark now if it is wanted anyway, so that it can serve these small files."""
        remote = any(isinstance(path, str) and is_remote(path) for path in paths)
        if remote and self._may_use_spark():
            self.spark("A URI")

    def open(self, table: object, label: str, wanted: list[str], secret: list[str]) -> Dataset:
        """A path or DataFrame. `label` names it if it has no name, and `wanted` finds a header.

        `secret` holds the columns that any table of the run may read.
        """
        self._secret = secret
        if is_frame(table, "pandas"):
            from ldp_udfs.inputs.frames import FrameDataset

            return FrameDataset(table, label)
        if is_frame(table, "pyspark.sql"):
            from ldp_udfs.engines.spark.datasets import SparkDataset

            self._spark = self._spark or table.sparkSession  # type: ignore[attr-defined]
            self.spark("A Spark DataFrame")
            self._has_dataframe = True
            return SparkDataset(table, label)  # type: ignore[arg-type]
        is_path = isinstance(table, str | os.PathLike)
        if not is_path and not foreign.is_stream(table):
            kind = f"{type(table).__module__.partition('.')[0]}.{type(table).__name__}"
            raise InputError(
                f"{label} is a {kind.removeprefix('builtins.')}. Pass a Spark or pandas DataFrame, "
                "a path, or an Arrow stream such as a collected polars frame or a DuckDB relation."
            )
        # A table named twice is one version of it, and a stream may have only one pass.
        name = os.fspath(table) if isinstance(table, str | os.PathLike) else id(table)
        if name in self._opened:
            return self._opened[name]
        with hiding_lines(bool(self._options.user) or self.hides_rows):
            if isinstance(name, str):
                dataset = self._open_path(name, wanted)
            else:
                dataset = foreign.open_stream(table, label)
        if not dataset.files:
            self._opened[name] = dataset
        return dataset

    def _file_system(self, path: str) -> FileSystem:
        by_arrow = path.partition(":")[0] in ARROW_SCHEMES
        if by_arrow and not self._may_use_spark():
            return ArrowFileSystem(path)
        # On a cluster a bare path may be on the default file system.
        missing = os.path.isabs(path) and not os.path.lexists(path) and not glob.glob(path)
        elsewhere = missing and "{" not in path and under_spark() and self._may_use_spark()
        if not (is_remote(path) or elsewhere):
            return LOCAL
        spark = self.spark(path)
        from ldp_udfs.storage.spark import file_system_of

        system = file_system_of(spark)
        if by_arrow and not system.supports(path):
            return ArrowFileSystem(path)
        return LOCAL if elsewhere and system.is_local(path) else system

    def describe(
        self, path: str, wanted: list[str], footers: bool = False
    ) -> tuple[Source, FileSystem]:
        """What a path holds, and the file system that found it."""
        storage, self.read_a_path = self._file_system(path), True
        if isinstance(storage, ArrowFileSystem):
            path = split_query(path)[0]
        source = describe(
            path, self._options.read, storage, wanted, self._secret, footers, self.hides_rows
        )
        return source, storage

    def _open_path(self, path: str, wanted: list[str]) -> Dataset:
        if path.startswith(CATALOGUE):
            spark = self.spark(path)
            from ldp_udfs.engines.spark.datasets import open_table

            return open_table(spark, path.removeprefix(CATALOGUE))
        source, storage = self.describe(path, wanted)
        if source.root and source.path != path:
            raise InputError(
                f"{path} is a {source.format} table, whose reader takes no options from a URI. "
                "Leave them out, and set variables such as AWS_ENDPOINT_URL and AWS_REGION."
            )
        if source.root:
            return self._open_logged(source, storage)
        if not source.columns:
            # This package's reader takes more types than Spark's, but must fetch whole files.
            if not self._options.read.null_values:
                with suppress(InputError):
                    return self._on_spark(source)
            source, _ = self.describe(path, wanted, footers=True)
        elif storage is LOCAL and self._may_use_spark() and not self._options.read.null_values:
            options = self._options
            asked = source.format == "orc" and options.engine == "spark" and not options.direct
            if asked or source.calls_for_spark(wanted):
                return self._on_spark(source)
        return FileDataset(source, storage.direct, splits=self._options.state is None)

    def _on_spark(self, source: Source) -> Dataset:
        spark = self.spark(source.path)
        from ldp_udfs.engines.spark.datasets import open_source

        return open_source(spark, source)

    def _open_logged(self, source: Source, storage: FileSystem) -> Dataset:
        """Delta, Hudi or Iceberg: by Spark where it is in use and able, and else by a library."""
        in_process = storage.direct and foreign.can_open(source)
        library = foreign.LIBRARIES.get(source.format) if storage.direct else None
        cure = f" To read it without Spark, pip install '{library}[pyarrow]'." if library else ""
        wanted = self._options.engine == "spark" or under_spark() or _is_large(source)
        if in_process and not (wanted and self._may_use_spark()):
            return foreign.open_table(source)
        try:
            return self._on_spark(source)
        except InputError as error:
            refusal = str(error)
        try:
            if in_process:
                return foreign.open_table(source)
        except InputError as error:
            cure = f" {error}"
        raise InputError(refusal + cure)

    def time_zone(self, datasets: Sequence[Dataset]) -> str:
        """The zone in which dates and wall clocks meet instants: the Spark session's, or UTC."""
        # The files' size may choose the engine, but not how a key is read.
        asked = self._options.engine == "spark" or any(each.needs_spark for each in datasets)
        spark = self.spark("--engine spark") if asked else running_session()
        if spark is None:
            return "UTC"
        from ldp_udfs.engines.spark.datasets import SparkDataset
        from ldp_udfs.engines.spark.session import time_zone

        # Spark takes the timestamps of ORC to be local times.
        sources = [each.source for each in datasets if isinstance(each, SparkDataset)]
        return time_zone(spark, any(x is None or x.format == "orc" for x in sources))

    def _wants_spark(self, datasets: Sequence[Dataset]) -> bool:
        if any(each.needs_spark for each in datasets):
            return True
        return self.prefers_spark(
            sum({f.path: f.size for each in datasets for f in each.files}.values())
        )

    @property
    def chose_by_size(self) -> bool:
        """Whether naming the engine could show how large the files are."""
        return self._options.engine == "auto" and self.read_a_path and not self._has_dataframe

    def prefers_spark(self, size: int) -> bool:
        """Whether this many bytes of local files go to Spark."""
        if self._options.engine != "auto":
            return self._options.engine == "spark"
        return size >= _SPARK_FROM_BYTES and not spark_obstacle()

    def bind(self, inputs: Sequence[tuple[Dataset, Selection]]) -> list[Table]:
        """The tables, all on one engine."""
        files = [(data, chosen) for data, chosen in inputs if isinstance(data, FileDataset)]
        for warning in dict.fromkeys(x for data, chosen in files for x in data.first_look(chosen)):
            log.warning(warning)
        identified = [(x, Selection((("id", (s.row_id,)),))) for x, s in inputs if s.row_id]
        tables = self._tables([*inputs, *identified])
        for (dataset, selection), ids in zip(identified, tables[len(inputs) :], strict=True):
            if ids.repeats():
                raise InputError(
                    f"Column {selection.columns[0]!r} of {dataset.label} is not unique, so it "
                    "cannot be --row-id. Name another, or leave the option out."
                )
        self.tables = tables[: len(inputs)]
        return self.tables

    def _tables(self, inputs: Sequence[tuple[Dataset, Selection]]) -> list[Any]:
        if not self._wants_spark([dataset for dataset, _ in inputs]):
            return [_in_process(*each) for each in inputs]
        spark, options = self.spark("--engine spark"), self._options
        from ldp_udfs.engines.spark.datasets import bind

        self.name = "spark"
        scratch = None if options.scratch is None else os.fspath(options.scratch)
        if scratch and scratch != without_file_scheme(scratch):
            scratch = qualified(scratch)  # Hadoop takes no host in a file: URI
        return [bind(spark, *each, self, options.direct, scratch) for each in inputs]

    def at_once(self, work: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        """`map` for scans. In process, one scan already fills the cores.

        On Spark, jobs that run together share the session's settings, so they must want the same.
        """
        tables: list[Any] = self.tables
        if self.name != "spark" or any(x.batching != tables[0].batching for x in tables):
            return map(work, items)
        from ldp_udfs.engines.spark.session import side_by_side

        return side_by_side(self._spark, work, list(items))

    def labels(self, dataset: Dataset, selection: Selection, most: int) -> Labels:
        """The values of public columns. What is in this process's memory is read here."""
        if self.name == "spark" and (dataset.needs_spark or dataset.files):
            from ldp_udfs.engines.spark.datasets import bind

            return bind(self._spark, dataset, selection, self, self._options.direct).labels(most)
        return _in_process(dataset, selection).labels(most)

    def exact(self, selections: Sequence[Selection], clamps: bool) -> ExactJoin[Any]:
        if self.name == "spark":
            from ldp_udfs.engines.spark.exact import SparkJoin

            return SparkJoin(self.tables, selections, clamps)
        return LocalJoin(self.tables, selections, clamps)
