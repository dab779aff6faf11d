"""What a table's holder runs: `sketch` and `perturb`. Only their outputs may be shared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ldp_udfs.api import matching, phases, stores
from ldp_udfs.api.engines import Engines
from ldp_udfs.api.options import QuestionOptions
from ldp_udfs.api.question import Question, places
from ldp_udfs.api.saved import ProtocolLike, as_protocol, inspect, save
from ldp_udfs.api.scope import Scope, wanted_by
from ldp_udfs.api.stores import PathLike
from ldp_udfs.core.errors import InputError, log
from ldp_udfs.core.kind import DEFAULT_KEY, Kind
from ldp_udfs.core.randomness import Randomness
from ldp_udfs.core.sketch import Sketch
from ldp_udfs.formats import batches
from ldp_udfs.methods.table import Role

Key = str | Sequence[str] | Mapping[str, str | Sequence[str]]
_REPORT_FILES = "reports-"


@dataclass(frozen=True)
class HolderOptions(QuestionOptions):
    """`epsilon` may be below the protocol's, which is a ceiling. `plus` needs a `state` file."""

    epsilon: float | None = None
    state: PathLike | None = None


def _named(key: Key) -> dict[str, tuple[str, ...]]:
    named = key if isinstance(key, Mapping) else {DEFAULT_KEY: key}
    keys = {name: tuple(x) if isinstance(x, list | tuple) else (x,) for name, x in named.items()}
    if not all(columns and all(isinstance(x, str) for x in columns) for columns in keys.values()):
        raise InputError("key= takes a column, a list of columns, or a dict from names to those.")
    return keys


def _report(
    step: str,
    table: Any,
    key: Key,
    protocol: ProtocolLike,
    options: HolderOptions,
    out: PathLike | None,
    overwrite: bool,
) -> Sketch:
    keys, question = _named(key), Question.of(options)
    with Engines(options) as engines:
        engines.reach(protocol, out, options.state)
        agreed = as_protocol(protocol)
        epsilon = agreed.epsilon if options.epsilon is None else options.epsilon
        Kind(agreed, epsilon, tuple(keys))
        stores.check_free(out, overwrite, _REPORT_FILES if step == "perturb" else None)
        phases.check_state(agreed, options.state, overwrite)
        wanted = [column for columns in keys.values() for column in columns]
        dataset = engines.open(table, "table", wanted + wanted_by("table", question.references()))
        resolved = {name: tuple(map(dataset.resolve, x)) for name, x in keys.items()}
        (place,) = places(Scope(["table"], [dataset]), [resolved], question, agreed.fold_case)
        selection = place.selection
        Kind(agreed, epsilon, selection.names, selection.measure)
        for doubt in matching.doubts([place], engines.time_zone([dataset])):
            log.warning(doubt)
        (bound,) = engines.bind([(dataset, selection)])
        role = Role(dataset.label, bound, epsilon, Randomness(options.seed), options.progress)
        if options.state is None:
            return role.sketch(step, agreed)
        phase = phases.first_phase if agreed.phase == 1 else phases.second_phase
        return phase(role, dataset, selection, agreed, step, options.state)


def sketch(
    table: Any,
    key: Key,
    protocol: ProtocolLike,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Sketch:
    """Randomise every row of `table` under `protocol`, and sum the reports.

    `key` is a column, a list of columns that make one key, or a dict from join keys' names to
    either. Every call spends ε again.
    """
    made = _report("sketch", table, key, protocol, HolderOptions.of(options), out, overwrite)
    if out is not None:
        save(made, out, overwrite=overwrite)
    return made


def perturb(
    table: Any,
    key: Key,
    protocol: ProtocolLike,
    *,
    out: PathLike,
    overwrite: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Like `sketch`, but write one report a row to the folder `out`. Returns `inspect(out)`.

    It returns no DataFrame: a lazy one would draw new noise at each action.
    """
    chosen = HolderOptions.of(options)
    made = _report("perturb", table, key, protocol, chosen, out or "", overwrite)
    chosen.progress("Writing reports", 0.0)
    stores.write_folder(out, batches.encode(made, Randomness(chosen.seed)))
    chosen.progress("Writing reports", 1.0)
    return inspect(out)
