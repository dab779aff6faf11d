"""What the package sends to executors, and what it tells users to install."""

import io
import tomllib
import zipfile
from pathlib import Path

import ldp_udfs as ldp
from ldp_udfs.engines.spark import shipping
from ldp_udfs.evaluation import extras


def test_hints_name_the_packages_of_the_extras():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    listed = {x.split(">=")[0] for x in project["optional-dependencies"]["evaluate"]}
    assert {name for names in extras.PACKAGES.values() for name in names} == listed
    assert str(extras.missing("The audit")).endswith("pip install scipy")


def test_executors_are_sent_every_module():
    with zipfile.ZipFile(io.BytesIO(shipping._archive(("ldp_udfs",)))) as archive:
        root = Path(ldp.__file__).parent
        modules = {path.relative_to(root.parent).as_posix() for path in root.rglob("*.py")}
        assert set(archive.namelist()) == modules
