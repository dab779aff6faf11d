"""What can be told of where a DataFrame's rows come from, without reading them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from pyspark.sql import DataFrame

from ldp_udfs.inputs.dataset import Origins, origins_named, origins_of_files, origins_of_folders
from ldp_udfs.spark.keys import column

_CLOCK = re.compile(r"\b(current_|now\(|localtimestamp|unix_timestamp\()")
_PYTHON_STEP = re.compile(
    r"^[\W\d]*\w*(Python|InPandas|InArrow)|BatchScan .*\(Python\)", re.MULTILINE
)
_DRAWN = re.compile(
    r"\b(monotonically_increasing_id|spark_partition_id|rand|randn|random|randstr|uniform|uuid"
    r"|shuffle|row_number|ntile|reflect|java_method|input_file_block_start)\("
)
_HIDDEN_STEP = re.compile(
    r"^[\W\d]*\w*(RDD|Window|Aggregate|MapPartitions|Python|InPandas|InArrow)", re.MULTILINE
)
_NAMED_RELATION = re.compile(
    r"^[\W\d]*(?:RelationV2\[.*?\] +(?:\S+ )?|Relation |HiveTableRelation \[)([^\s\[]+)",
    re.MULTILINE,
)
_LEAF_IN_MEMORY = re.compile(r"^\W*((?:Range|LocalRelation) .*)$", re.MULTILINE)
# Two of these with equal contents are still two tables, unless one derives from the other.
_BUILT_IN_MEMORY = ("LocalRelation", "LogicalRDD", "Range", "OneRowRelation")


def _items(sequence: Any) -> Iterator[Any]:
    return (sequence.apply(index) for index in range(sequence.size()))


def _plan(frame: DataFrame) -> Any:
    return frame._jdf.queryExecution().analyzed()


def _leaves(frame: DataFrame) -> list[Any]:
    """The sources of the plan and of its sub-queries. Spark Connect shows none."""
    with suppress(Exception):
        plan = _plan(frame)
        plans = [plan, *_items(plan.subqueriesAll())]
        return [leaf for each in plans for leaf in _items(each.collectLeaves())]
    return []


def _stage(frame: DataFrame, stage: str) -> Any:
    return _plan(frame) if stage == "Analyzed" else frame._jdf.queryExecution().optimizedPlan()


def _explained(frame: Any, stage: str) -> str:
    """The `Analyzed` or the `Optimized` plan as text, which Connect gives too."""
    with suppress(Exception):
        return str(_stage(frame, stage).treeString(True, False, 2**31 - 1, False))
    with suppress(Exception):
        return str(_stage(frame, stage).treeString())
    with suppress(Exception):
        text = frame._explain_string(extended=True)
        return str(text.partition(f"== {stage} Logical Plan ==")[2].partition("\n== ")[0])
    return ""


def input_files(frame: DataFrame) -> list[str]:
    files: set[str] = set()
    with suppress(Exception):
        files.update(frame.inputFiles())
    # A cached DataFrame lists no files, but its plan still knows them.
    for leaf in _leaves(frame) if not files else ():
        with suppress(Exception):
            files.update(leaf.relation().inputFiles())
    return sorted(map(unquote, files))


def _draws(frame: DataFrame, stage: str) -> bool:
    with suppress(Exception):
        if not _stage(frame, stage).deterministic():
            return True
    return bool(_DRAWN.search(_explained(frame, stage)))


def is_drawn(frame: DataFrame, *names: str) -> bool:
    """Whether these columns depend on chance, or on the order or the partitions of the rows."""
    chosen = frame.select(*map(column, names))
    # The optimiser drops the other columns' steps, but also hides what it has computed or cached.
    computed = re.search("LocalRelation|InMemoryRelation", _explained(chosen, "Optimized"))
    return _draws(chosen, "Analyzed" if computed else "Optimized")


def is_stored(frame: DataFrame, name: str) -> bool:
    """Whether a column plainly follows from stored values, with no step that hides its source."""
    text = _explained(frame.select(column(name)), "Optimized")
    return bool(text) and not _HIDDEN_STEP.search(text) and not is_drawn(frame, name)


def is_deterministic(frame: DataFrame) -> bool:
    """Whether Spark vouches that no column changes between scans. Connect does not say."""
    with suppress(Exception):
        plan = _plan(frame)
        return bool(plan.deterministic()) and not _CLOCK.search(plan.treeString())
    return False


def runs_python(frame: DataFrame) -> bool:
    """Whether computing the rows may call a Python UDF or data source.

    Pass a DataFrame of this package's: once planned, it would ignore a later `cache()`.
    """
    with suppress(Exception):
        return bool(_PYTHON_STEP.search(frame._jdf.queryExecution().sparkPlan().treeString()))
    with suppress(Exception):
        connected: Any = frame
        return bool(_PYTHON_STEP.search(connected._explain_string()))
    return True


def _folders_of(leaf: Any) -> Iterator[str]:
    """Another version of a table has other files, and Iceberg lists none."""
    with suppress(Exception):
        yield from (path.toString() for path in _items(leaf.relation().location().rootPaths()))
    with suppress(Exception):
        yield leaf.table().table().location()
    with suppress(Exception):
        yield unquote(leaf.tableMeta().location().toString())


def _column_ids(text: str) -> list[str]:
    """A checkpoint keeps the ids of its columns, and so does all that derives from a table."""
    return [f"column {each}" for each in re.findall(r"#(\d+)", text)]


def _ancestry(rdd: Any) -> Iterator[str]:
    """The RDDs that this one derives from, and the files that they scan."""
    seen, waiting = set(), [rdd]
    while waiting:
        if (number := (rdd := waiting.pop()).id()) in seen:
            continue
        seen.add(number)
        yield f"rdd {number}"
        waiting += [each.rdd() for each in _items(rdd.dependencies())]
        if rdd.getClass().getSimpleName() == "FileScanRDD":
            files = (file for part in _items(rdd.filePartitions()) for file in part.files())
            yield from origins_of_files(unquote(file.urlEncodedPath()) for file in files).names


def _names_of(leaf: Any) -> Iterator[str]:
    yield from _column_ids(leaf.output().mkString(" "))
    if leaf.nodeName() == "LogicalRDD":
        yield from _ancestry(leaf.rdd())
    elif leaf.nodeName() not in (*_BUILT_IN_MEMORY, "CTERelationRef"):
        yield f"relation {leaf.semanticHash()}"
    with suppress(Exception):
        yield f"table {leaf.table().name()}"
    with suppress(Exception):
        yield f"database {leaf.relation().jdbcOptions().tableOrQuery().lower()}"


def _remote_leaves(plan: Any) -> Iterator[str]:
    """Connect numbers each step that the client builds."""
    steps = [x for x in vars(plan).values() if hasattr(x, "_plan_id") and hasattr(x, "plan")]
    yield from (name for step in steps for name in _remote_leaves(step))
    if not steps:
        yield f"step {plan._plan_id}"


def relations(frame: DataFrame) -> list[str]:
    """The full names of the catalogue's tables that it reads, also through views."""
    return _NAMED_RELATION.findall(_explained(frame, "Analyzed"))


def _remote_sources(frame: DataFrame) -> Origins:
    """What the text of the plan shows, and the steps that this client built."""
    text = _explained(frame, "Analyzed")
    names = set(_column_ids(text))
    # A table's folder usually has the table's name, and nothing else here links the two.
    for name in _NAMED_RELATION.findall(text):
        name = name.partition("/metadata/")[0].rstrip("/,").replace("`", "")
        names.add(f"called {re.split('[./]', name)[-1].lower()}")
    with suppress(Exception):
        names.update(_remote_leaves(frame._plan))
    # A view's ids are new, so it stands over every table in memory that looks like its own.
    looks = {re.sub(r"#\d+L?", "", leaf) for leaf in _LEAF_IN_MEMORY.findall(text)}
    viewed = looks if re.search(r"^\W*View ", text, re.MULTILINE) else ()
    return origins_named(*names, *looks) | origins_of_folders(viewed)


def sources(frame: DataFrame) -> Origins:
    """The relations that a DataFrame reads."""
    if not (leaves := _leaves(frame)):
        return _remote_sources(frame)
    names, folders = set(_column_ids(_plan(frame).output().mkString(" "))), set[str]()
    for leaf in leaves:
        folders.update(_folders_of(leaf))
        with suppress(Exception):
            names.update(_names_of(leaf))
    return origins_named(*names) | origins_of_folders(folders)


def same_rows(one: DataFrame, other: DataFrame) -> bool:
    """Spark's own test overlooks the columns' names, and which version of a table was read."""
    with suppress(Exception):
        versioned = "RelationV2" in _explained(one, "Analyzed")
        return one.schema == other.schema and not versioned and one.sameSemantics(other)
    return False
