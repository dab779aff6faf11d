"""What a run tells its user: the answer, and its terms."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from ldp_udfs.core.intervals import Interval
from ldp_udfs.core.measure import MEASURES, Measure
from ldp_udfs.core.protocol import TRUSTED, Protocol
from ldp_udfs.methods import display, page
from ldp_udfs.methods.formatting import for_json
from ldp_udfs.methods.guarantee import Guarantee

_NUMBERS = ("estimate", "low", "high", "unclipped", "mean_of_rows", "exact")


@dataclass(frozen=True)
class Result:
    """An estimate, its interval, and what it spent.

    Attributes:
        estimate, low, high: The answer and its interval, clipped to the values that are possible.
        confidence: The chance that such an interval holds the truth.
        unclipped: The estimate before clipping.
        mean_of_rows: Its unbiased form, which differs from it where a method takes a median.
        method, protocol: The method that ran, and the protocol that the rows reported under.
        epsilon, unit: The budget of each table, and whom it protects.
        private: False after `seed` or `exact`.
        rows, tables, spent, routes: For each table in the join: its rows or persons, its name, its
            ε, which is 0 for a public table, and how it was read. Holder noise hides the rows.
        measure: "count", "sum", "avg", or "formula" for anything else.
        privacy, warnings: Sentences for the reader.
        details: The parts of the answer, and what only its method has to say.
        engine: "spark", "local", or "none" for an estimate from sketches. It is "auto" if the
            files' size chose it, which naming it would show.
        exact: The true answer, if it was asked for.
        noise, trusted: "rows" or "holder", and who had to be trusted under it.
        by, groups: With GROUP BY, its columns' names, and a dict for each group. That has its
            values under those names; `estimate`, `low`, `high` and `unclipped`; whether noise has
            `swamped` it; and `exact` if asked for. Counts and sums are not clipped, and so add up
            to the result's `unclipped`.
        columns, figures, table: The names of the items of SELECT, those of the noisy ones, and a
            dict for each row. Beside each noisy NAME that has NAME_low, NAME_high, NAME_swamped,
            and NAME_exact if asked for. The other fields describe the first noisy item. These are
            empty for one aggregate with no alias.
        query, purpose: What was asked, and why, if that was said. `to_dict` leaves them out.
    """

    estimate: float
    low: float
    high: float
    confidence: float
    unclipped: float
    mean_of_rows: float
    method: str
    epsilon: float
    private: bool
    rows: tuple[int | None, ...]
    protocol: Protocol
    tables: tuple[str, ...]
    spent: tuple[float, ...]
    measure: str
    unit: str
    privacy: tuple[str, ...]
    warnings: tuple[str, ...]
    details: dict[str, Any] = field(default_factory=dict)
    engine: str = "none"
    routes: tuple[str, ...] = ()
    exact: int | float | None = None
    noise: str = "rows"
    by: tuple[str, ...] = ()
    groups: tuple[dict[str, Any], ...] = ()
    columns: tuple[str, ...] = ()
    figures: tuple[str, ...] = ()
    table: tuple[dict[str, Any], ...] = ()
    query: str = field(default="", compare=False)
    purpose: str | None = field(default=None, compare=False)

    @property
    def has_parties(self) -> bool:
        """Whether some table came as a sketch, which its holder had made."""
        return self.engine == "none" or "sketches" in self.details

    @property
    def trusted(self) -> str:
        if self.has_parties:
            return TRUSTED[self.noise]
        return "whoever ran this, as the holder of every table, who sees them exactly"

    @property
    def guarantee(self) -> Guarantee:
        spent = [each for each in zip(self.tables, self.spent, strict=True) if each[1]]
        terms = self.unit, self.epsilon, self.noise, self.private, self.has_parties
        return Guarantee(*terms, spent, self.privacy)

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        values = {name: list(x) if isinstance(x, tuple) else x for name, x in values.items()}
        values |= {name: for_json(values[name]) for name in _NUMBERS}
        for name in ("groups", "table"):
            values[name] = [{key: for_json(x) for key, x in row.items()} for row in values[name]]
        absent = ["exact"] if self.exact is None else []
        absent += [] if self.by else ["by", "groups"]
        absent += [] if self.columns else ["columns", "figures", "table"]
        values = {name: value for name, value in values.items() if name not in absent}
        return values | {"protocol": self.protocol.summary(), "trusted": self.trusted}

    def to_columns(self) -> dict[str, list[Any]]:
        """The columns of `to_pandas`, as lists."""
        rows, found = self.groups or ([vars(self)] if not self.by else []), {}
        if len(self.figures) < 2:
            names = ["estimate", "low", "high", *(["swamped"] if self.by else [])]
            names += ["exact"] if self.exact is not None else []
            rows = rows[: len(self.table)] if self.columns else rows
            found = {name: [row[name] for row in rows] for name in (*self.by, *names)}
        for part in display.reach_of(self).values():
            name = f"at_least_{part['lists']}" if part["lists"] > 1 else "union"
            for end, own in (("", "estimate"), ("_low", "low"), ("_high", "high")):
                found[name + end] = [part[own]] * len(rows)
        has_exact = any(f"{x}_exact" in row for row in self.table[:1] for x in self.figures)
        for column in self.columns:
            ends = ["", "_low", "_high", *(["_exact"] if has_exact else [])]
            for name in (column + end for end in (ends if column in self.figures else [""])):
                found.setdefault(name, [row[name] for row in self.table])
        return found

    def to_pandas(self) -> Any:
        """A row for each group, with each item of SELECT, and NAME_low and NAME_high if noisy.

        One aggregate also has the groups' columns, `estimate`, `low`, `high`, and `swamped`.
        """
        import pandas

        columns: dict[str, Any] = self.to_columns()
        for name in set(columns) & {*self.by, *self.columns} - set(self.figures):
            # Beside a NULL, integers would become floats, and large ones would change.
            whole = all(type(x) is int and abs(x) < 2**63 for x in columns[name] if x is not None)
            if None in columns[name]:
                columns[name] = pandas.Series(columns[name], dtype="Int64" if whole else object)
        return pandas.DataFrame(columns)

    def to_html(self) -> str:
        """One self-contained page, with the query, the figures and the privacy statement."""
        return page.whole(self)

    def __str__(self) -> str:
        return display.as_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return page.for_notebook(self)


def possible(name: str, measure: Measure, rows: float) -> tuple[float, float]:
    """The least and the most of a count, sum or average over at most `rows` joined rows."""
    if name not in MEASURES:
        # A method's own parts add up to `unclipped`.
        return -math.inf, math.inf
    least, most = measure.bounds if measure.bounds and name in ("sum", "avg") else (0.0, 1.0)
    return (least, most) if name == "avg" else (min(least, 0) * rows, max(most, 0) * rows)


def clipped(interval: Interval, name: str, measure: Measure, rows: float) -> dict[str, float]:
    least, most = possible(name, measure, rows)
    ends = {"estimate": interval.centre, "low": interval.low, "high": interval.high}
    raw = {"mean_of_rows": float(interval.mean)}
    return {end: float(min(max(value, least), most)) + 0.0 for end, value in ends.items()} | raw
