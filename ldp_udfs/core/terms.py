"""What one table adds to one measure. A measure is a count or a sum over the whole join."""

from dataclasses import dataclass

from ldp_udfs.core.measure import Measure


@dataclass(frozen=True)
class Case:
    """What a row adds if its tests of membership, such as NOT IN, turn out one way.

    Attributes:
        found: For each test, whether the row's key is in the other table.
        number: Its value's place in `Rows.numbers`. Where that is NULL, the row adds nothing.
        by: Pairs of a position in GROUP BY and its place in `Rows.by`. The columns of
            COUNT(DISTINCT) have the positions after those.
    """

    found: tuple[bool, ...] = ()
    number: int | None = None
    by: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True)
class Term:
    """A table's factor in a measure.

    Attributes:
        cases: Those in which a row can count.
        copies: A private table's membership is noisy, so a row counts in all its cases at once,
            each with a weight. This is the number of those.
        summed: The columns of its value, for messages.
        counted: The positions whose distinct values count once. With none, the join key does.
            It is None where every row counts.
        counts_nulls: Whether a NULL there is a value like any other.
        regroups: Whether several units may have one of those values.
        loads_known: Whether a person has at most one of them.
        chooses_rows, chooses_bounds: Whether the user left open a unit's rows, or a sum's bounds.
    """

    measure: Measure = Measure()
    cases: tuple[Case, ...] = (Case(),)
    copies: int = 1
    summed: tuple[str, ...] = ()
    counted: tuple[int, ...] | None = None
    regroups: bool = False
    loads_known: bool = False
    chooses_rows: bool = False
    chooses_bounds: bool = False
    counts_nulls: bool = False

    @property
    def chooses_cap(self) -> bool:
        return self.chooses_rows or self.chooses_bounds

    @property
    def is_capped(self) -> bool:
        """Whether a unit could add more than one row within the bounds does."""
        return bool(self.measure.unit) or self.chooses_cap or self.copies > 1

    @property
    def has_loads(self) -> bool:
        """Whether a cap or bounds may cut something, which a histogram of loads would show."""
        varies = bool(self.measure.unit) and not self.loads_known
        return varies or self.chooses_cap or self.measure.bounds is not None
