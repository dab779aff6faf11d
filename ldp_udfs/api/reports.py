"""`perturb`, which writes a table's reports as files."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ldp_udfs.api.contribution import Contribution
from ldp_udfs.api.engines import Engines
from ldp_udfs.api.files import inspect
from ldp_udfs.api.public import BoundTables
from ldp_udfs.api.run import run
from ldp_udfs.core.errors import log
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.formats import batches
from ldp_udfs.inputs.options import ReadOptions
from ldp_udfs.methods.roles import Progress
from ldp_udfs.query.calls import one_table
from ldp_udfs.query.options import (
    Bounds,
    Key,
    Options,
    ProtocolLike,
    Texts,
)
from ldp_udfs.storage.paths import PathLike


class _Perturbing(Contribution):
    step, folder_of = "perturb", "reports-"

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.protocol.for_reports()

    def conclude(
        self, sketches: Sequence[Sequence[Sketch]], bound: BoundTables, engines: Engines
    ) -> Sketch:
        batch = batches.Batch(sketches[0][0], Randomness(self.options.seed))
        advance = partial(self.options.progress, "Writing reports")
        shared = engines.name == "spark" and len(batch.names) > 1
        advance(0.0)
        with self.output.folder() as (store, folder):
            if shared:
                from ldp_udfs.engines.spark.writing import write_batch

                write_batch(engines.spark("perturb"), batch, store, folder, advance)
            written = set(store.names(folder) or ())
            for stray in written - set(batch.names):
                store.remove(f"{folder}/{stray}")
            missing = [(i, name) for i, name in enumerate(batch.names) if name not in written]
            if shared and missing:
                log.warning(
                    f"Not all executors can write to {self.output.path}, so the driver does, "
                    "which is slower. Give --out a folder or URI that they share."
                )
            for done, (number, name) in enumerate(missing, 1):
                store.write(f"{folder}/{name}", batch.file(number), overwrite=True)
                advance(done / len(missing))
        advance(1.0)
        return sketches[0][0]


def perturb(
    table: Any,
    key: Key,
    protocol: ProtocolLike,
    *,
    out: PathLike,
    overwrite: bool = False,
    agreed: ProtocolLike | None = None,
    epsilon: float | None = None,
    state: PathLike | None = None,
    hashed: bool = False,
    region: str | None = None,
    where: Texts = None,
    sum: str | None = None,
    avg: str | None = None,
    public: Texts = None,
    bounds: Bounds | None = None,
    user: Texts = None,
    max_rows_per_user: int | None = None,
    ledger: PathLike | None = None,
    account: PathLike | None = None,
    purpose: str | None = None,
    engine: str = "auto",
    seed: int | None = None,
    read: ReadOptions | None = None,
    row_id: Texts = None,
    scratch: PathLike | None = None,
    direct: bool = True,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Like `sketch`, but write one report for each row, shuffled. Every call spends ε again.

    It returns no DataFrame: a lazy one would draw new noise at each action.

    Args:
        table, key, protocol, agreed, epsilon, state, hashed, region: As in `sketch`.
        out: The folder for the Parquet files.
        overwrite: Replace `out` if it holds earlier reports.
        where, sum, avg, public, bounds, user, max_rows_per_user: As in `join_size`.
        account: The name of a DataFrame's account in the ledger.
        ledger, purpose, engine, seed, read, row_id, scratch, direct, progress: As in `join_size`.

    Returns:
        What `inspect(out)` does.

    Example:
        >>> protocol = ldp_udfs.plan(4, rows=[100_000, 100_000], distinct=[2, 2])
        >>> table = pandas.DataFrame({"city": ["Oslo", "Lima", "Oslo", "Oslo"] * 25_000})
        >>> ldp_udfs.perturb(table, "city", protocol, out="reports")["reports"]
        100000
    """
    out = out or ""  # None would mean that nothing is written
    run(partial(one_table, table, key), _Perturbing, Options.of(locals()))
    return inspect(out)
