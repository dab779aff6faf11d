"""The hash and Algorithms 1 and 2, transcribed literally and slowly. Nothing here is shared with
the package, so the two check each other."""

import base64
import math
from types import SimpleNamespace

import numpy as np
import xxhash

MASK = 2**64 - 1
GAMMA = 0x9E3779B97F4A7C15


def mix(z):
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & MASK
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & MASK
    return z ^ (z >> 31)


def z(protocol, j, key, name="key"):
    base = xxhash.xxh64(name.encode(), seed=protocol.seed).intdigest()
    return mix((key * GAMMA + mix((base + (j + 1) * GAMMA) & MASK)) & MASK)


def h(protocol, j, key, name="key"):
    return z(protocol, j, key, name) & (protocol.m - 1)


def symbol(protocol, j, key, name="key"):
    return (z(protocol, j, key, name) >> 48) & (protocol.g - 1)


def xi(protocol, j, key, name="key"):
    return -1 if symbol(protocol, j, key, name) else 1


def hadamard(m):
    matrix = np.array([[1]])
    while len(matrix) < m:
        matrix = np.block([[matrix, matrix], [matrix, -matrix]])
    return matrix


def algorithm_1(protocol, key, generator):
    j, column = int(generator.integers(protocol.k)), int(generator.integers(protocol.m))
    v = np.zeros(protocol.m)
    v[h(protocol, j, key)] = xi(protocol, j, key)
    w = v @ hadamard(protocol.m)
    b = -1 if generator.random() < 1 / (math.exp(protocol.epsilon) + 1) else 1
    return b * w[column], j, column


def algorithm_2(protocol, reports):
    matrix = np.zeros((protocol.k, protocol.m))
    c = (math.exp(protocol.epsilon) + 1) / (math.exp(protocol.epsilon) - 1)
    for y, j, column in reports:
        matrix[j, column] += protocol.k * c * y
    return matrix @ hadamard(protocol.m).T


def chances(protocol, keys):
    """P(j, l, y) as the docs state it, for {name: key}, or for a blank if `keys` is None."""
    k, m, g = protocol.k, protocol.m, protocol.g
    columns = m ** len(keys or [0])
    table = np.full((k, columns, g), 1 / (k * columns * g))
    if keys is None:
        return table
    keep = math.expm1(protocol.epsilon) / (math.exp(protocol.epsilon) + g - 1)
    table *= 1 - keep
    for j in range(k):
        bucket = sign = 0
        for name in sorted(keys):
            bucket = bucket * m + h(protocol, j, keys[name], name)
            sign ^= symbol(protocol, j, keys[name], name)
        for column in range(columns):
            table[j, column, sign ^ ((bucket & column).bit_count() & 1)] += keep / (k * columns)
    return table


POLYNOMIALS = {2: 0x3, 4: 0x7, 8: 0xB, 16: 0x13, 32: 0x25, 2**15: 0x8003}


def cell(seed, cells, key):
    state = xxhash.xxh64(seed.to_bytes(8, "little"), seed=42).intdigest()
    return xxhash.xxh64((key & MASK).to_bytes(8, "little"), seed=state).intdigest() % cells


def lookup_symbol(m, g, own, column):
    bucket, y = divmod(own, g)
    for bit in range(g.bit_length() - 1):
        y ^= ((bucket & column).bit_count() & 1) << bit
        column = 2 * column ^ (POLYNOMIALS[m] if 2 * column >= m else 0)
    return y


def responded(truth, epsilon):
    """Randomised response on a distribution of inputs."""
    odds = math.expm1(epsilon)
    return (odds * np.asarray(truth) + 1) / (odds + len(truth))


def round_1_chances(protocol, key):
    m, g = protocol.m, protocol.g
    if key is None:
        return np.full((m, g), 1 / (m * g))
    own = cell(protocol.seed, m * g, key)
    symbols = (np.eye(g)[lookup_symbol(m, g, own, column)] for column in range(m))
    return np.array([responded(truth, protocol.epsilon) for truth in symbols]) / m


def round_2_chances(protocol, table, key):
    """P(l, y) for a row that counts 1. `table` is the object that the protocol's file holds."""
    rate, levels, cells = protocol.sample_rate, table["levels"], table["cells"]
    runs = np.frombuffer(base64.b64decode(table["entries"]), "<i2").reshape(-1, cells)
    lanes = []
    for entries in runs:
        value = 0 if key is None else entries[cell(int(table["seed"], 16), cells, key)]
        lanes += [np.interp(value, levels, hat) for hat in np.eye(len(levels))]
    answers = responded(np.array(lanes) / len(runs), protocol.epsilon)
    folded = SimpleNamespace(
        epsilon=protocol.epsilon, k=protocol.k, m=1, g=protocol.g, seed=protocol.seed
    )
    probe = chances(folded, key and {"key": key}).ravel()
    return np.tile(np.r_[answers * (1 - rate), probe * rate], (protocol.m, 1)) / protocol.m
