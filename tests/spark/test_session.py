import os
from types import SimpleNamespace

import pytest

from ldp_udfs.core.errors import JobError
from ldp_udfs.engines.spark.session import _start_quietly


def test_a_failed_start_shows_both_what_python_and_what_the_jvm_said():
    def start():
        os.write(2, b"a banner of the JVM\n")
        raise ImportError("protobuf is too old")

    with pytest.raises(JobError, match=r"local\.\nprotobuf is too old\na banner of the JVM"):
        _start_quietly(SimpleNamespace(getOrCreate=start))
