"""The prefix extending method of `pure-ldp`, on the names that benchmarks/devices.py uses.

It needs an environment of its own, with pure-ldp, numpy 2.2, xxhash below 4, scikit-learn,
statsmodels and bitstring. Give it a file with one name on each line:

python benchmarks/pem.py NAMES.txt [RUNS]
"""

import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
from pure_ldp.frequency_oracles.apple_cms import CMSClient, CMSServer
from pure_ldp.heavy_hitters.prefix_extending import PEMClient, PEMServer

_EPSILON, _LENGTH, _BEAM, _TOP = 4, 16, 2000, 100
_SHAPE = {"start_length": 2, "max_string_length": _LENGTH, "fragment_length": 1}


def run(names: list[str]) -> list[str]:
    """It is told the alphabet, and to list a hundred keys."""
    terms = {"alphabet": sorted({*"".join(names), "*"}), **_SHAPE}
    oracle = CMSServer(_EPSILON, 16, 1024)
    server = PEMServer(_EPSILON, fo_server=oracle, **terms)
    client = PEMClient(
        _EPSILON, fo_client=CMSClient(_EPSILON, oracle.get_hash_funcs(), 1024), **terms
    )
    for name in names:
        server.aggregate(client.privatise(name))
    return [key.rstrip("*") for key in server.find_heavy_hitters(k=_BEAM)[0][:_TOP]]


def main() -> None:
    names, figures = Path(sys.argv[1]).read_text("utf-8").split(), []
    counts = Counter(names)
    for _ in range(int(sys.argv[2]) if sys.argv[2:] else 3):
        start, keys = time.time(), set(run(names))
        tops = (len(keys & dict(counts.most_common(top)).keys()) for top in (10, 100))
        figures.append([*tops, len(keys), len(keys - counts.keys()), time.time() - start])
    print("of the top 10, of the top 100, listed, invented, seconds:", np.mean(figures, axis=0))


if __name__ == "__main__":
    main()
