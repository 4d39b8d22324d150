"""Threefry 2x32 (Salmon et al. 2011), JAX's default generator, in plain integer arithmetic."""

from typing import TypeVar

import numpy as np
from jax import Array

Words = TypeVar("Words", Array, np.ndarray)
_ROTATIONS = (17, 29, 16, 24), (13, 15, 26, 6)


def threefry(key: tuple[Words, Words], high: Words | int, low: Words) -> tuple[Words, Words]:
    """Two random words for each counter, which has two words too. All broadcast."""
    first, second = key
    keys = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    a, b = first + high, second + low
    for turn in range(1, 6):
        for bits in _ROTATIONS[turn % 2]:
            a = a + b
            b = a ^ ((b << bits) | (b >> (32 - bits)))
        a, b = a + keys[turn % 3], b + (keys[(turn + 1) % 3] + turn)
    return a, b
