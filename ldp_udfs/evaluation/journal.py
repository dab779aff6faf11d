"""Each finished run is one line of a journal, so that an interrupted study resumes."""

import json
import zlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ldp_udfs.core.errors import InputError
from ldp_udfs.evaluation.trials import Outcome

# Raise this when a run's name comes to mean something else. Older runs are then made again.
_EDITION = 2
_OUTPUTS = ("runs.csv", "summary.csv", "report.html", "journal.new", "*.png")


class Journal:
    """`identity` describes the data, which a resumed study must share."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self._path = path = folder / "journal.jsonl"
        folder.mkdir(parents=True, exist_ok=True)
        if not path.exists() and (others := [x for name in _OUTPUTS for x in folder.glob(name)]):
            raise InputError(
                f"{others[0]} is not from an evaluation, and might be replaced. Give --out a "
                "folder of its own."
            )
        try:
            text = path.read_text() if path.exists() else ""
            # A line that a crash cut short is dropped.
            lines = text[: text.rfind("\n") + 1].splitlines()
            first, *runs = map(json.loads, lines or [json.dumps(identity)])
            same = all(first[name] == value for name, value in identity.items() if name in first)
            self._finished = {each["run"]: each["outcome"] for each in runs}
        except (ValueError, TypeError, KeyError):
            same = False
        if not same:
            raise InputError(f"{folder} holds runs on other data. Choose another --out folder.")
        fresh = path.with_suffix(".new")
        fresh.write_text("".join(json.dumps(each) + "\n" for each in [first | identity, *runs]))
        fresh.replace(path)

    def outcome(self, name: str, trial: Callable[[int], Outcome]) -> dict[str, Any]:
        """The name alone seeds the trial, so a run gives the same in any study that has it."""
        if (key := f"{_EDITION} {name}") not in self._finished:
            self._finished[key] = asdict(trial(zlib.crc32(name.encode())))
            with self._path.open("a") as file:
                print(json.dumps({"run": key, "outcome": self._finished[key]}), file=file)
        return dict(self._finished[key])
