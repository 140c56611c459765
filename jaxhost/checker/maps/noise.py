"""The random draws, written from their description in docs/environments.md."""

from functools import lru_cache

import numpy as np

_ROTATIONS = ((16, 42, 12, 31), (16, 32, 24, 21))
_PARITY = 0x1BD11BDAA9FC1A22
_BLOCK = 512  # steps that are drawn at once


def threefry(key: tuple[int, int], first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """Threefry-2x64 with 20 rounds, of the counters (first, second)."""
    keys = [np.uint64(word) for word in (*key, key[0] ^ key[1] ^ _PARITY)]
    a, b = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = (b << bits | b >> 64 - bits) ^ a
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + group
    return [a, b]


@lru_cache(maxsize=1024)
def _block(distribution: str, seed: int, replicate: int, place: int, block: int) -> np.ndarray:
    times = np.arange(block * _BLOCK, (block + 1) * _BLOCK, dtype=np.uint64)
    words = threefry((seed, replicate), times, np.full_like(times, place))
    u, v = (((word >> 12) + 0.5) / 2.0**52 for word in words)
    return u if distribution == "uniform" else np.sqrt(-2 * np.log(u)) * np.cos(2 * np.pi * v)


def draw(distribution: str, seed: int, replicate: int, place: int, time: int) -> float:
    return float(_block(distribution, seed, replicate, place, time // _BLOCK)[time % _BLOCK])
