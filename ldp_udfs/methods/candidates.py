"""Public lists of keys that might be frequent. They never come from a private column."""

import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.keys import Fingerprints
from ldp_udfs.core.mechanism import CHUNK

_HASHES_A_SECOND = 1e8
_MINUTE, _HOUR = 60, 3600
_MOST_HOURS = 12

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


def check_effort(candidates: Candidates | None, hashes: int) -> None:
    """Say how long a long range will take at so many `hashes` a key, and refuse a hopeless one."""
    if not isinstance(candidates, Integers):
        return
    seconds = len(candidates.keys) * hashes / _HASHES_A_SECOND
    minutes, hours = seconds / _MINUTE, seconds / _HOUR
    time = f"{hours:,.0f} hours" if hours >= 2 else f"{minutes:.0f} min"
    text = f"Trying the {len(candidates.keys):,} keys of this range takes roughly {time}."
    cure = "Narrow it, or list the keys that can occur with --candidates FILE."
    if hours > _MOST_HOURS:
        raise InputError(f"{text} {cure}")
    if minutes > 0.5:
        log.warning(f"{text} {cure}")
