"""What can be told of where a DataFrame's rows come from, without reading them."""

import operator
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from itertools import groupby, pairwise
from typing import Any
from urllib.parse import unquote

from pyspark.sql import DataFrame

from ldp_udfs.engines.spark.session import settings
from ldp_udfs.inputs.dataset import (
    Origins,
    origins_named,
    origins_of_files,
    origins_of_folders,
    table_folder,
)
from ldp_udfs.keys.spark import column

_CLOCK = re.compile(r"\b(current_|now\(|localtimestamp|unix_timestamp\()")
_PYTHON_STEP = re.compile(
    r"^[\W\d]*\w*(Python|InPandas|InArrow)|BatchScan .*\(Python\)", re.MULTILINE
)
_DRAWN = re.compile(
    r"\b(monotonically_increasing_id|spark_partition_id|rand|randn|random|randstr|uniform|uuid"
    r"|shuffle|row_number|ntile|reflect|java_method|input_file_block_start)\("
)
# Connect cuts long lists short, and a draw may be among what it left out.
_CUT_SHORT = re.compile(r"^[\W\d]*Project .*\.\.\. \d+ more fields|more characters$", re.MULTILINE)
_COMPUTES = re.compile(r"^[\W\d]*(Project|Generate|Expand) .*(?<!cast)\(", re.MULTILINE)
_HIDDEN_STEP = re.compile(
    r"^[\W\d]*\w*(RDD|Window|Aggregate|MapPartitions|Python|InPandas|InArrow)", re.MULTILINE
)
_NAMED_RELATION = re.compile(
    r"^[\W\d]*(?:RelationV2\[.*?\] +(?:\S+ )?|Relation |HiveTableRelation \[)([^\s\[,]+)",
    re.MULTILINE,
)
_VIEW = re.compile(r"^View \(((?:`[^`]*`\.?)+|[^\s,]+)")
_FILES = re.compile(r"Relation .*\] \w+$|HiveTableRelation ")
_IN_MEMORY = re.compile(r"\w*(LocalRelation|RDD)\b")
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
        if " more fields" in (text := frame._explain_string(extended=True)):
            with settings(frame.sparkSession, {"spark.sql.debug.maxToStringFields": str(2**30)}):
                text = frame._explain_string(extended=True)
        plan = text.partition(f"== {stage} Logical Plan ==\n")[2].partition("\n== ")[0]
        # The analysed plan starts with a line of its columns.
        return str(plan.partition("\n")[2] if stage == "Analyzed" else plan)
    return ""


def branches(frame: DataFrame) -> list[list[str]]:
    """For each source in the plan, the steps from the top down to it, as text."""
    lines = (
        re.split(r"(?=\w)", line, maxsplit=1) for line in _explained(frame, "Analyzed").split("\n")
    )
    steps = [(len(indent), text) for indent, *rest in lines for text in rest]
    above, found = list[tuple[int, str]](), []
    for (depth, text), (below, _) in pairwise([*steps, (0, "")]):
        above = [*(step for step in above if step[0] < depth), (depth, text)]
        if below <= depth and not text.startswith("CTERelationRef"):
            found.append([text for _, text in above])
    return found or [[""]]


def names_on(branch: list[str]) -> list[str]:
    """The full names of its views, and of its table in the catalogue."""
    return [name for step in branch for x in (_VIEW, _NAMED_RELATION) for name in x.findall(step)]


def reads_files(branch: list[str]) -> bool:
    return bool(_FILES.match(branch[-1]))


def reads_memory(branch: list[str]) -> bool:
    return not branch[-1] or bool(_IN_MEMORY.match(branch[-1]))


def chosen_by(branch: list[str]) -> str:
    """The steps that may leave rows out, as text that is the same in every session."""
    keeping = ("Project ", "SubqueryAlias ", "View ", "Repartition", "Sort ", "ResolvedHint ")
    if all(step.startswith(keeping) for step in branch[:-1]):
        return ""
    return re.sub(r"#\d+L?", "", "\n".join(branch))


def is_cached(frame: DataFrame) -> bool:
    """Whether any part of it is. Spark lists no files for that part."""
    return "InMemoryRelation" in _explained(frame, "Optimized")


def hides_files(frame: DataFrame) -> bool:
    return not _leaves(frame) and is_cached(frame)


def input_files(frame: DataFrame) -> list[str]:
    files: set[str] = set()
    with suppress(Exception):
        files.update(frame.inputFiles())
    for leaf in _leaves(frame) if not files or is_cached(frame) else ():
        with suppress(Exception):
            files.update(leaf.relation().inputFiles())
    return sorted(map(unquote, files))


def _steps_to(frame: DataFrame, *names: str) -> tuple[bool, str]:
    """Whether these columns may be drawn, and the text of the steps that give them."""
    chosen, stage = frame.select(*map(column, names)), "Optimized"
    # The optimiser drops the other columns' steps, but also hides what it has computed or cached.
    if re.search("LocalRelation|InMemoryRelation", text := _explained(chosen, stage)):
        text += _explained(chosen, stage := "Analyzed")
    with suppress(Exception):
        if not _stage(chosen, stage).deterministic():
            return True, text
    return bool(_DRAWN.search(text) or _CUT_SHORT.search(text)), text


def is_drawn(frame: DataFrame, *names: str) -> bool:
    """Whether these columns may depend on chance, or on the order or partitions of the rows."""
    return _steps_to(frame, *names)[0]


def is_stored(frame: DataFrame, name: str) -> bool:
    """Whether a column is proved to follow from stored values: as it is, or on Spark's word."""
    drawn, text = _steps_to(frame, name)
    if drawn or not text or _HIDDEN_STEP.search(text):
        return False
    return not _COMPUTES.search(text) or is_deterministic(frame)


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


def _remote_parts(frame: DataFrame) -> tuple[set[str], set[str], str]:
    """From the plan's text: the names of its tables, the looks of those in memory, and the text."""
    text, names = _explained(frame, "Analyzed"), set()
    # A table's folder usually has the table's name, and nothing else here links the two.
    for name in _NAMED_RELATION.findall(text):
        name = name.partition("/metadata/")[0].rstrip("/").replace("`", "")
        names.add(f"called {re.split('[./]', name)[-1].lower()}")
    return names, {re.sub(r"#\d+L?", "", leaf) for leaf in _LEAF_IN_MEMORY.findall(text)}, text


def _remote_origins(frame: DataFrame) -> Origins:
    """What the text of the plan shows, and the steps that this client built."""
    names, looks, text = _remote_parts(frame)
    names.update(_column_ids(text), (f"{look}/{id(frame)}" for look in looks))
    with suppress(Exception):
        names.update(_remote_leaves(frame._plan))
    # A view's ids are new, so it stands over every table in memory that looks like its own.
    viewed = looks if re.search(r"^\W*View ", text, re.MULTILINE) else ()
    return origins_named(*names) | origins_of_folders(viewed)


def _origins_of(leaf: Any) -> Origins:
    names = set[str]()
    with suppress(Exception):
        names.update(_names_of(leaf))
    return origins_named(*names) | origins_of_folders(_folders_of(leaf))


def origins(frame: DataFrame) -> Origins:
    """The relations that a DataFrame reads."""
    if not (leaves := _leaves(frame)):
        return _remote_origins(frame)
    own = origins_named(*_column_ids(_plan(frame).output().mkString(" ")))
    return reduce(operator.or_, map(_origins_of, leaves), own)


def sources(frame: DataFrame, files: list[str]) -> list[Origins]:
    """Each of those by itself. Connect does not say which table has which of the `files`."""
    if leaves := _leaves(frame):
        return [_origins_of(leaf) for leaf in leaves if leaf.nodeName() != "CTERelationRef"]
    names, looks, _ = _remote_parts(frame)
    stored = [origins_of_files(x) for _, x in groupby(files, table_folder)] or map(
        origins_named, names
    )
    return [*stored, *(origins_of_folders([look]) for look in looks)]


def same_rows(one: DataFrame, other: DataFrame) -> bool:
    """Spark's own test overlooks the columns' names, and which version of a table was read."""
    with suppress(Exception):
        versioned = "RelationV2" in _explained(one, "Analyzed")
        return one.schema == other.schema and not versioned and one.sameSemantics(other)
    return False
