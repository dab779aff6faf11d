"""The join graph: tables are nodes, and each join key is an edge between two of them."""

from collections.abc import Sequence

from ldp_udfs.core.errors import InputError

MAX_TABLES = 8


def unreached(keys: Sequence[Sequence[str]]) -> list[int]:
    """The tables that no path of keys connects with the first."""
    reached, names = {0}, set(keys[0])
    while more := {i for i, own in enumerate(keys) if i not in reached and names & set(own)}:
        reached |= more
        names.update(name for index in more for name in keys[index])
    return [index for index in range(len(keys)) if index not in reached]


def check_graph(keys: Sequence[Sequence[str]], labels: Sequence[str]) -> None:
    """Refuse sketches whose product is not a join: it would estimate about zero."""
    for name in dict.fromkeys(name for own in keys for name in own):
        holders = [label for label, own in zip(labels, keys, strict=True) if name in own]
        if len(holders) == 1:
            raise InputError(
                f"The join key {name!r} of {holders[0]} has no partner. Add the sketch that it "
                "joins, made with the same name: --key NAME=COL."
            )
        if len(holders) > 2:
            raise InputError(
                f"The join key {name!r} is in {len(holders)} sketches, and must be in two. To "
                "join three tables on one column, give the middle one two names for it: "
                "--key a=COL --key b=COL. To add shards of one table, use merge."
            )
    if apart := unreached(keys):
        raise InputError(
            f"{labels[apart[0]]} is not joined to {labels[0]} by any chain of keys. Estimate "
            "the two joins separately."
        )
