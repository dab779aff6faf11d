"""Public lists of keys that might be frequent. They never come from a private column."""

import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ldp_udfs.core.errors import InputError
from ldp_udfs.core.keys import Fingerprints
from ldp_udfs.core.mechanism import CHUNK

# Fingerprints, and a function from a position among them to the key as its user wrote it.
Chunk = tuple[Fingerprints, Callable[[int], object]]


class Candidates(typing.Protocol):
    def chunks(self, fold_case: bool) -> Iterator[Chunk]:
        """The candidates, a bounded number at a time, without NULLs."""


@dataclass(frozen=True)
class Integers:
    """A range of integer keys."""

    keys: range

    def __post_init__(self) -> None:
        keys = self.keys
        if not keys or not all(-(2**63) <= end < 2**63 for end in (keys[0], keys[-1])):
            raise InputError("The range must run upward within 64-bit integers, such as 1:1000.")
        if (keys[-1] - keys[0]) // keys.step >= 2**40:
            raise InputError("The range has over 2^40 keys, which would take days. Narrow it.")

    def chunks(self, fold_case: bool) -> Iterator[Chunk]:
        for start in range(0, len(self.keys), CHUNK):
            part = self.keys[start : start + CHUNK]
            yield np.arange(len(part)) * part.step + part.start, part.__getitem__
