"""A result as a file: HTML, CSV or Parquet by its extension, and otherwise JSON."""

import csv
import io
import math
import os
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from ldp_udfs.api.files import flattened
from ldp_udfs.api.sketches import Ranking
from ldp_udfs.cli import plot as plots
from ldp_udfs.cli.render import json_line
from ldp_udfs.core.errors import InputError, escaped_controls
from ldp_udfs.methods.formatting import for_json
from ldp_udfs.methods.frequent import FrequentItems
from ldp_udfs.methods.result import Result
from ldp_udfs.query.options import warn_idle
from ldp_udfs.storage.outputs import Output
from ldp_udfs.storage.paths import split_query

TABLES = (".csv", ".parquet")
_Encoder = Callable[[Any], bytes]
# A spreadsheet would run these as formulas, even in quotes. A plain negative number is none.
# Some start a new cell at a semicolon.
_FORMULA = re.compile(r"(\A|;)(?!-[0-9]+(\.[0-9]+)?\Z)(?=\s*[-=+@\t])")


def _cell(value: object) -> object:
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", escaped_controls(value))
    return value if isinstance(value, float) else for_json(value)


def _csv(columns: dict[str, list[Any]]) -> bytes:
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(text := io.StringIO()).writerows(map(_cell, row) for row in rows)
    # Excel needs the mark to read other letters, and some programs stumble on it.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig", "replace")


def _parquet(columns: dict[str, list[Any]]) -> bytes:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def array(values: list[Any]) -> pa.Array:
        """A list of groups may mix types, which Parquet cannot."""
        if len({type(value) for value in values if value is not None}) > 1:
            values = [None if x is None else str(for_json(x)) for x in values]
        return pa.array(values, from_pandas=True)

    pq.write_table(pa.table({x: array(y) for x, y in columns.items()}), data := io.BytesIO())
    return data.getvalue()


def _columns(result: Result | FrequentItems) -> dict[str, list[Any]]:
    """A table has no place for a warning, so a test run's says so in every row."""
    columns = result.to_columns()
    rows = len(next(iter(columns.values())))
    return columns if result.private else columns | {"ldp_private": [False] * rows}


def _extension(path: str) -> str:
    return os.path.splitext(split_query(path)[0])[1].lower()


def _encoded(result: Result | FrequentItems | Ranking, extension: str) -> bytes:
    if extension == ".html" and isinstance(result, Result):
        return result.to_html().encode(errors="replace")
    if extension in TABLES and not isinstance(result, Ranking):
        return (_csv if extension == ".csv" else _parquet)(_columns(result))
    return json_line(result.to_dict())


def _write(file: Output, encode: _Encoder, result: Result | FrequentItems | Ranking) -> None:
    file.write(encode(result))


class ResultFiles:
    """The files of `--out` and `--plot`. They are checked now, before any ε is spent."""

    def __init__(
        self,
        paths: list[str] | None,
        overwrite: bool,
        *inputs: Any,
        plot: str | None = None,
        refused: Sequence[str] = (),
    ) -> None:
        encoders: list[tuple[str, _Encoder]] = []
        for path in paths or []:
            if (extension := _extension(path)) in refused:
                raise InputError(f"This result cannot be written as {extension}. Choose .json.")
            encoders.append((path, partial(_encoded, extension=extension)))
        if plot is not None:
            encoders.append((plot, partial(plots.drawn, format=plots.format_of(plot))))
        warn_idle("without --out", overwrite=overwrite and not encoders)
        self._files: list[tuple[Output, _Encoder]] = []
        for path, encode in encoders:
            others = [*flattened(inputs), *(file.path for file, _ in self._files)]
            self._files.append((Output(path, overwrite, others), encode))

    def write(self, result: Result | FrequentItems | Ranking) -> None:
        """ε is spent by now, so one file's failure does not stop the others."""
        with ExitStack() as writes:
            for file, encode in self._files:
                writes.callback(_write, file, encode, result)
