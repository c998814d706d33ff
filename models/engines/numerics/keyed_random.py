"""Normal draws as a function of a key, in vector instructions.

A `Generator` yields one number a call, which would be most of a filter's time. Keyed draws also make a filter's
whole random state one seed and its count of steps.
"""

import math

import numpy as np

from shiftzoo.models.engines.numerics import Array, Generator, inlined, vector_kernel, vector_math

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _bits(key: int, counter: int) -> np.uint64:
    """Output ``counter`` of the SplitMix64 generator that starts at ``key``."""
    x = np.uint64(key) + np.uint64(counter + 1) * _GOLDEN
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inlined
def subkey(key: int, counter: int) -> int:
    return np.int64(_bits(key, counter))  # type: ignore[return-value]


@inlined
def uniform(key: int) -> float:
    return np.int64(_bits(key, 0) >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


@inlined
def _pair(key: int, counter: int) -> tuple[float, float]:
    """Box-Muller: 32 bits give the radius, 31 an angle in the right half-plane, and one the side."""
    bits = _bits(key, counter)
    radius = math.sqrt(-2 * vector_math.log((np.int32(bits >> np.uint64(32)) + (2.0**31 + 0.5)) * 2.0**-32))
    x = (np.int32(bits | np.uint64(1)) * 2.0**-32) * math.pi
    q = x * x
    # Constant coefficients, since a division costs as much as the whole series.
    later = 1 / 362880 + q * (-1 / 39916800 + q * (1 / 6227020800 + q * (-1 / 1307674368000)))
    sine = x * (1 + q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040 + q * later))))
    cosine = math.sqrt(abs(1 - sine * sine))
    return radius * sine, radius * (cosine if bits & np.uint64(1) else -cosine)


@vector_kernel
def fill_normal(out: Array, key: int) -> None:
    flat = out.reshape(-1)
    half = len(flat) // 2
    first = flat[:half]
    second = flat[half:]
    for i in range(half):
        first[i], second[i] = _pair(key, i)
    if len(flat) % 2:
        flat[-1] = _pair(key, half)[0]


@vector_kernel
def normal_rows(keys: Array, width: int) -> Array:
    """A row of standard normals for each key."""
    out = np.empty((len(keys), width))
    for i in range(len(keys)):
        fill_normal(out[i], keys[i])
    return out


@inlined
def new_key(rng: Generator) -> int:
    return int(rng.random() * 2.0**53)


def new_keys(count: int, rng: Generator) -> Array:
    return rng.integers(2**63, size=count)
