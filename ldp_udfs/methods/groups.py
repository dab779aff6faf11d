"""The public list of a GROUP BY's groups."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.fingerprints import Fingerprints, combine_groups
from ldp_udfs.core.projection import GroupIndex
from ldp_udfs.core.rows import Indexes

MOST_GROUPS = 100_000
MOST_APART = 1000  # where each group takes a product of sketches
FIGURES = ("estimate", "low", "high", "swamped", "unclipped", "exact")  # beside a group's labels

Labels = dict[tuple[int, ...], tuple[object, ...]]  # some columns' values, by their fingerprints


def check_size(size: int, most: int = MOST_GROUPS, where: str = "") -> None:
    if size > most:
        raise InputError(
            f"There would be more than {most:,} groups, which is the limit{where}. Several "
            "columns give every combination of their values. Group by fewer or coarser columns, "
            "or list fewer values with --groups."
        )


@dataclass(frozen=True)
class GroupAxis:
    """Columns whose values are listed together. The groups are the product of the axes.

    It is `clear` if they are public columns of the hub, so that a row may say where it belongs.
    """

    positions: tuple[int, ...]
    keys: tuple[Fingerprints, ...]
    labels: Sequence[tuple[object, ...]]
    clear: bool = False


@dataclass(frozen=True)
class Groups:
    """`titles` name the columns, and `axes` are in the order of their first ones."""

    titles: tuple[str, ...]
    axes: tuple[GroupAxis, ...]

    def __post_init__(self) -> None:
        check_size(self.size)

    @property
    def size(self) -> int:
        return math.prod(len(axis.labels) for axis in self.axes)

    def _numbers(self) -> list[Indexes]:
        numbers, stride = {}, 1
        for index in sorted(range(len(self.axes)), key=lambda i: self.axes[i].clear):
            numbers[index] = np.arange(size := len(self.axes[index].labels)) * stride
            stride *= size
        return [numbers[index] for index in range(len(self.axes))]

    def index(self) -> GroupIndex:
        axes = []
        for axis, numbers in zip(self.axes, self._numbers(), strict=True):
            order = np.argsort(keys := combine_groups(axis.keys))
            axes.append((axis.positions, keys[order], numbers[order]))
        parts = math.prod(len(axis.labels) for axis in self.axes if axis.clear)
        return GroupIndex(tuple(axes), self.size, parts)

    def __iter__(self) -> Iterator[tuple[int, dict[str, object], dict[int, int]]]:
        """In the order of the result: each group's number, its labels and its fingerprints."""
        numbers = [each.tolist() for each in self._numbers()]
        keys = [list(zip(*(x.tolist() for x in axis.keys), strict=True)) for axis in self.axes]
        positions = [position for axis in self.axes for position in axis.positions]
        for chosen in product(*(range(len(axis.labels)) for axis in self.axes)):
            labels = (x for axis, i in zip(self.axes, chosen, strict=True) for x in axis.labels[i])
            found = (x for own, i in zip(keys, chosen, strict=True) for x in own[i])
            named = dict(zip(positions, labels, strict=True))
            yield (
                sum(own[i] for own, i in zip(numbers, chosen, strict=True)),
                {title: named[index] for index, title in enumerate(self.titles)},
                dict(zip(positions, found, strict=True)),
            )
