"""`--out`: an answer as a JSON file, for jobs whose standard output is only a log."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from ldp_udfs.cli import render

Out = Annotated[str | None, Option(help="Also write the result to this path or URI, as JSON.")]


@dataclass(frozen=True)
class ResultFile:
    """Where an answer goes, if anywhere."""

    path: str | None
    overwrite: bool

    @classmethod
    def checked(cls, path: str | None, overwrite: bool, engine: str = "local") -> "ResultFile":
        """Fail now, before any ε is spent, unless `engine` can write there."""
        from ldp_udfs.api import stores

        if path is not None and engine != "local":
            from ldp_udfs.api.engines import Engines
            from ldp_udfs.api.options import TableOptions

            Engines(TableOptions(engine)).reach(path)
        stores.check_free(path, overwrite)
        return cls(path, overwrite)

    def write(self, answer: dict[str, Any]) -> None:
        """Print the answer first, so that a failure here does not lose what ε paid for."""
        from ldp_udfs.api import stores

        if self.path is not None:
            stores.write(self.path, f"{render.json_text(answer)}\n".encode(), self.overwrite)
