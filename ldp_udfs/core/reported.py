"""Reports once they are counted: by period, with each id once."""

from collections.abc import Mapping
from dataclasses import dataclass

from ldp_udfs.core.rows import Integers
from ldp_udfs.core.tally import Histogram, Tally


@dataclass(frozen=True)
class Reported:
    """Each period's `cells` and its least `ids`. Reports without a period have the period 0.

    Of the `valid` reports, repeats included, so many are `unnamed`, which is without an id.
    """

    cells: Mapping[int, Histogram]
    ids: Mapping[int, Integers]
    valid: int
    unnamed: int
    invalid: int


def cells_by_period(tallies: dict[int, Tally]) -> dict[int, Histogram]:
    """Of the periods that have reports. It empties `tallies`, to free each as it goes."""
    found = {period: tallies.pop(period).occupied() for period in sorted(tallies)}
    return {period: cells for period, cells in found.items() if len(cells.places)}
