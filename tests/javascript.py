"""Runs clients/client.mjs, and reads the vectors that bind it and the package."""

import json
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest

from tests.stored import protocol_fields

HERE = Path(__file__).parent
VECTORS = json.loads((HERE.parent / "docs" / "vectors.json").read_text("utf-8"))
SECTIONS = ["fingerprints", "hashes", "thresholds", "membership", "reports", "cells", "entries"]


def node(task, entries):
    if not shutil.which("node"):
        pytest.skip("node is not installed")
    request = json.dumps([task, entries], default=cache(protocol_fields))
    command = ["node", HERE / "formats" / "driver.mjs"]
    done = subprocess.run(command, input=request, capture_output=True, encoding="utf-8", timeout=60)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def vectors(section):
    return [
        entry | {"protocol": VECTORS["protocols"][entry["protocol"]]}
        if "protocol" in entry
        else entry
        for entry in VECTORS[section]
    ]
