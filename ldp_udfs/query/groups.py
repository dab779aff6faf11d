"""The columns of GROUP BY, and the public lists of their values."""

import os
import re
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import pyarrow as pa

from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.fingerprints import Fingerprints
from ldp_udfs.core.hashing import CHUNK
from ldp_udfs.expressions.constants import results
from ldp_udfs.expressions.tree import (
    BOOLEAN,
    CHAR,
    DATE,
    DOUBLE,
    FLOAT,
    INSTANT,
    INTEGER,
    NULL,
    TEXT,
    TIMESTAMP,
    Node,
    Type,
    literal,
)
from ldp_udfs.expressions.typing import typed_value
from ldp_udfs.inputs.columns import fold
from ldp_udfs.inputs.dataset import Dataset, Origins, memory_of, origins_of_files
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.inputs.reading import Piece, read_piece
from ldp_udfs.inputs.selection import KeyColumn, Selection
from ldp_udfs.inputs.source import describe
from ldp_udfs.inputs.spelling import mismatch, spelling_of_value
from ldp_udfs.inputs.text.files import Form
from ldp_udfs.inputs.text.values import as_keys
from ldp_udfs.keys.scalar import common_reading
from ldp_udfs.methods.groups import FIGURES, check_size
from ldp_udfs.query.options import Options
from ldp_udfs.query.scope import Column, Item, Scope
from ldp_udfs.storage import stores
from ldp_udfs.storage.paths import is_remote, local_path, split_query

_MOST_BYTES = 64 << 20
_NUMERAL = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")  # 007 is a code

# How the types of keys behave in an expression. Only the kind of its result matters here.
_TYPES = {
    **{x.kind: x for x in (BOOLEAN, TEXT, CHAR, INTEGER, FLOAT, DOUBLE, DATE, TIMESTAMP, INSTANT)},
    "decimal": Type("decimal", 20, 6),
    "mixed": TEXT,
}

_Listed = tuple[Sequence[str], list[tuple[Any, ...]], Origins]  # names, rows, and their source


@dataclass(frozen=True)
class By:
    """One expression of GROUP BY, at `position` there.

    It has a list of `values`, or else it is `public`. Columns of one `listing` pair their values.
    """

    position: int
    title: str
    node: Node
    public: bool
    values: Sequence[object] | None = None
    listing: int = 0
    origins: Origins = Origins()  # of the values
    delimited: bool = False  # whether the column is in delimited text, where 7.0 is the key 7
    constants: bool = False  # whether the values are all that the expression can give

    @property
    def column(self) -> str | None:
        """Its name, if it is a plain column."""
        return self.node.value[1] if self.node.op == "column" else None

    def _own_types(self, dataset: Dataset, zone: str) -> set[str]:
        if self.column is not None:
            return dataset.types(self.column)
        kinds = {
            x: _TYPES.get(max(dataset.types(x[1]), default=""), NULL) for x in self.node.columns()
        }
        node = self.node.rewritten(lambda x: literal(True) if x.op == "member" else None)
        kind = typed_value(node, kinds, zone).type.kind
        return {{"whole": "decimal", "float": "double", "char": "text"}.get(kind, kind)} - {"null"}

    def is_text(self, dataset: Dataset, zone: str) -> bool:
        """A file with no types may hold numbers as text."""
        as_written = self.column is not None and dataset.untyped
        return not as_written and self._own_types(dataset, zone) == {"text"}

    def _listed(self, kind: type | None = None) -> Dataset:
        """The values that are not NULL, or those of one `kind`, in the one column `value`."""
        import pandas as pd

        from ldp_udfs.inputs.frames import FrameDataset

        values = [x for x in self.values or () if x is not None and kind in (None, type(x))]
        column = pd.Series(values, dtype=object)
        if all(isinstance(x, int | float) for x in values):
            column = column.infer_objects()
        return FrameDataset(pd.DataFrame({"value": column}), "the list")

    def _types(self, untyped: bool) -> set[str]:
        """Beside an `untyped` column fractions count as numbers, so that 2.5 meets 2.50."""
        values = {x for x in self.values or () if x is not None}
        numerals = [x for x in values if isinstance(x, str) and _NUMERAL.fullmatch(x)]
        fractions = any("." in each for each in numerals)
        if untyped and fractions and len(set(map(Decimal, numerals))) == len(values):
            return {"decimal"}
        kinds = set(map(type, self.values or ()))
        types = {name for kind in kinds for name in self._listed(kind).types("value")}
        # Only a decimal holds both 0.1 and a large integer.
        return {"decimal"} if types == {"integer", "double"} else types

    def hashed(
        self, own: KeyColumn, dataset: Dataset, selection: Selection, zone: str
    ) -> KeyColumn:
        """A group's column meets its list as two joined columns do. A key keeps its own rule."""
        key = (x for parts in selection.parts for x in parts if not x.rule.digests)
        part = next((x for x in key if x.column == self.column), own)
        if self.constants:
            return part
        types = self._own_types(dataset, zone)
        if self.values is not None and "mixed" in types:
            # One value more or less would give it a type, and so change how the list is read.
            raise InputError(f"Column {self.title!r} mixes types. Convert it to one type first.")
        if self.values is not None:
            types = types | ({"text"} if "float" in types else self._types(dataset.untyped))
        reading = common_reading(types, zone) if part.rule.is_default and len(types) > 1 else None
        return replace(part, reading=reading or part.reading)

    def fingerprints(self, part: KeyColumn) -> Fingerprints:
        import pandas as pd

        from ldp_udfs.keys.arrow_rules import matched
        from ldp_udfs.keys.pandas_columns import key_array

        column = pd.Series(self.values, dtype=object)
        if self.delimited and (texts := column.map(type).eq(str)).any():
            column[texts] = as_keys(pa.array(list(column[texts])), ".", ",").to_pylist()
        if part.reading and part.reading.type == "float":
            # 0.1 in a list means the nearest value that the column can hold.
            column = column.map(lambda x: repr(float(x)) if isinstance(x, float) else x, "ignore")
        return matched(key_array(column, part.rule, part.reading), part.rule, part.reading)

    def spelling_warning(self, dataset: Dataset, part: KeyColumn) -> str | None:
        """A warning for the holder, if the list seems to be spelled unlike the column."""
        if self.values is None or self.column is None or not part.rule.is_default:
            return None
        names, listed = (f"column {self.title!r}", "its groups"), self._listed().profile("value")
        own, texts = dataset.profile(self.column), (str(x) for x in self.values if x is not None)
        # A frame's type may follow from one row, and so must not stop the run.
        is_integer = dataset.files and not dataset.untyped and own.type == "integer"
        if is_integer and {spelling_of_value(x.strip()) for x in texts} == {"text"}:
            raise InputError(
                f"Column {self.title!r} holds integers, and none of its listed groups is one. List "
                f"each value, as in --groups {self.title}=1,2,3 or --groups {self.title}=@FILE."
            )
        said = mismatch(names, own, listed, part.rule.fold_case)
        return said and f"{said} A group that is spelled unlike its rows comes out empty."


def _lines(data: bytes, path: str, name: str) -> Iterator[tuple[str]]:
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as that.") from None
    lines = filter(None, (line[0].strip() for line in re.finditer("[^\r\n]+", text)))
    return ((x,) for index, x in enumerate(lines) if index or fold(x) != fold(name))


def _values(array: Any) -> Iterator[Any]:
    """Those of an Arrow array, converted only as far as they are read."""
    return (x for start in range(0, len(array), CHUNK) for x in array[start:][:CHUNK].to_pylist())


def _as_listed(piece: Piece, columns: list[str]) -> Iterator[pa.RecordBatch]:
    """A list keeps its spelling, except for JSON's numbers and for decimal commas."""
    form: Form = "key" if piece.dialect and piece.dialect.delimiter in ("", ";") else "text"
    return (batch for _, batch in read_piece(piece, columns, forms=[form] * len(columns)))


def _table(path: str, names: Sequence[str], every: bool, read: ReadOptions) -> _Listed:
    """With `every`, those of the `names` that the file has. Else the one, or its only column."""
    source = describe(path, read, wanted=names)
    found = {x: x for x in source.columns if fold(x) in map(fold, names)}
    if not found and not every and len(source.columns) == 1:
        # Its first line names no column of ours, so it may well be a group.
        if source.format in ("csv", "tsv", "edges"):
            source = describe(path, replace(read, header=False))
        found = {names[0]: source.columns[0]}
    if not found or not source.files:
        raise InputError(
            f"{path} has no column {' or '.join(map(repr, names))}. Give a file with that header, "
            "or a .txt file with one value on each line."
        )
    for warning in source.warnings(found.values()):
        log.warning(warning)
    batches = (x for piece in source.pieces() for x in _as_listed(piece, [*found.values()]))
    rows = (row for batch in batches for row in zip(*map(_values, batch.columns), strict=True))
    return list(found), _distinct(rows), origins_of_files(file.path for file in source.files)


def _from_file(path: str, names: Sequence[str], every: bool, read: ReadOptions) -> _Listed:
    name = os.path.basename(split_query(path)[0])
    as_lines = not every and os.path.splitext(name)[1].lower() in (".txt", "")
    if not is_remote(path) and not (as_lines and os.path.isfile(os.path.expanduser(path))):
        return _table(path, names, every, read)
    if len(data := stores.read(path, _MOST_BYTES + 1)) > _MOST_BYTES:
        raise InputError(f"{path} is too large for a list of groups. Check the path.")
    origins = origins_of_files([path if is_remote(path) else local_path(path)])
    if as_lines:
        return names, _distinct(_lines(data, path, names[0])), origins
    with tempfile.TemporaryDirectory() as folder:
        with open(copy := os.path.join(folder, name), "wb") as file:
            file.write(data)
        return *_table(copy, names, every, read)[:2], origins


def _distinct(rows: Iterable[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """It stops reading as soon as there are too many."""
    found: dict[str, tuple[Any, ...]] = {}
    for row in rows:
        found.setdefault(repr(row), row)
        check_size(len(found))
    return list(found.values())


def _listings(given: Any, names: Sequence[str], read: ReadOptions) -> Iterator[_Listed]:
    """`names` are those of the columns of GROUP BY."""
    import pandas as pd

    from ldp_udfs.inputs.frames import FrameDataset

    if isinstance(given, list):
        yield from (found for each in given for found in _listings(each, names, read))
    elif isinstance(given, str | os.PathLike):
        yield _from_file(os.fspath(given), names, True, read)
    elif isinstance(given, pd.DataFrame):
        frame = FrameDataset(given, "")
        yield frame.columns, _distinct(given.itertuples(index=False, name=None)), frame.origins
    elif isinstance(given, Mapping) and all(isinstance(name, str) for name in given):
        for name, values in given.items():
            if isinstance(values, str | os.PathLike):
                own = next((x for x in names if fold(name).endswith(f".{fold(x)}")), name)
                yield [name], *_from_file(os.fspath(values), [own], False, read)[1:]
            elif isinstance(values, pd.Series):
                yield from _listings(values.to_frame(name), names, read)
            elif isinstance(values, Iterable) and not hasattr(values, "columns"):
                rows = _distinct(zip(_values(values) if hasattr(values, "to_pylist") else values))
                rows = sorted(rows, key=repr) if isinstance(values, set | frozenset) else rows
                # An array may be a private table's own column.
                yield [name], rows, Origins(memory=frozenset(memory_of(values)))
            else:
                raise InputError(f"The groups of {name} are a list of values, or a file's path.")
    else:
        raise InputError(
            'groups= takes {"COL": [values]}, {"COL": path}, or a file or a pandas DataFrame whose '
            "rows are the groups. Each list must be public."
        )


def _plain(value: Any) -> object:
    """NumPy's scalars as Python's, and every kind of missing value as None."""
    import numpy as np
    import pandas as pd

    if isinstance(value, tuple | list | dict | set | np.ndarray):
        raise InputError("A group is one value. To list pairs, give groups= a DataFrame or a file.")
    if pd.isna(value):
        return None
    value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value
    return value.item() if isinstance(value, np.generic) else value


def _titles(scope: Scope, asked: Sequence[Item]) -> list[str]:
    """A column's own name, unless that would be taken for another's."""
    names = [item.name for item in asked]
    titles = [
        f"{scope.aliases[x.node.columns()[0][0]]}.{x.name}"
        if names.count(x.name) > 1 or x.name in FIGURES
        else x.name
        for x in asked
    ]
    if len(set(titles)) < len(titles):
        raise InputError("Two columns of GROUP BY have one name. Give each its own with AS.")
    return titles


def _lists(
    scope: Scope, asked: Sequence[Item], options: Options, public_tables: Collection[int]
) -> dict[int, tuple[list[object], int, Origins]]:
    """By a position in GROUP BY: the user's values, their listing, and their source."""
    given, titles, sizes = options.groups, _titles(scope, asked), 1
    if given is not None and not asked:
        raise InputError("--groups lists the values of a column in GROUP BY or --by. Name one.")
    listed: dict[int, tuple[list[object], int, Origins]] = {}
    private = [x for index, x in enumerate(scope.datasets) if index not in public_tables]
    wanted = [x.node.value[1] if x.node.op == "column" else x.name for x in asked]
    listings = () if given is None else _listings(given, wanted, options.read_lists)
    for number, (names, rows, origins) in enumerate(listings):
        is_shown = any(scope.datasets[index].origins.meet(origins) for index in public_tables)
        if not is_shown and (table := next((x for x in private if x.origins.meet(origins)), None)):
            raise InputError(
                f"The list of groups comes from {table.label}, which is private, so it would show "
                "which values occur there. Give a public list, or declare the column --public."
            )
        for place, name in enumerate(names):
            meant = [index for index, title in enumerate(titles) if fold(title) == fold(name)]
            meant = meant or [i for i, x in enumerate(asked) if x.node.value in scope.every(name)]
            if not meant:
                raise InputError(f"--groups names {name}, which is not in GROUP BY or --by.")
            if not rows or any(position in listed for position in meant):
                raise InputError(f"Give {name} one list of groups, with at least one value.")
            plain = [_plain(row[place]) for row in rows]
            for index, position in enumerate(meant):
                listed[position] = plain, number + index * 2**16, origins
        sizes *= len(rows)
    check_size(sizes)
    return listed


def resolved(
    scope: Scope,
    asked: Sequence[Item],
    options: Options,
    public: Collection[Column],
    public_tables: Collection[int],
) -> list[By]:
    listed, groups = _lists(scope, asked, options, public_tables), []
    for position, (item, title) in enumerate(zip(asked, _titles(scope, asked), strict=True)):
        node, columns = item.node, item.node.columns()
        is_public = not node.has("member") and all(
            column in public or column[0] in public_tables for column in columns
        )
        by, dataset = By(position, title, node, is_public), scope.datasets[columns[0][0]]
        if position in listed:
            by = By(position, title, node, is_public, *listed[position])
        elif not is_public and (values := results(node)):
            by = replace(by, values=values, listing=-1 - position, constants=True)
        elif not is_public:
            name = title if item.aliased or by.column else "ALIAS"
            scope.problems.append(
                f"{title} is private, so its groups cannot come from the data: the mere presence "
                f"of a group would reveal a row. List them with --groups {name}=a,b,c or --groups "
                f"{name}=@FILE (groups={{{name!r}: [...]}}). If the column is no secret, declare "
                "it --public, or its table with --public-table."
            )
        if by.column is not None and dataset.untyped:
            by = replace(by, delimited=dataset.profile(by.column).delimited)
        groups.append(by)
    return groups
