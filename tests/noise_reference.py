"""The generator as the manual describes it, in Python's own integers."""

import math

MASK = 2**64 - 1


def threefry(key, counter):
    schedule = [*key, 0x1BD11BDAA9FC1A22 ^ key[0] ^ key[1]]
    a, b = counter
    for injection in range(6):
        a = (a + schedule[injection % 3]) & MASK
        b = (b + schedule[(injection + 1) % 3] + injection) & MASK
        if injection == 5:
            return a, b
        for bits in [(16, 42, 12, 31), (16, 32, 24, 21)][injection % 2]:
            a = (a + b) & MASK
            b = ((b << bits) & MASK | b >> (64 - bits)) ^ a


def uniforms(step, seed=0, replicate=0, index=0):
    return [((word >> 12) + 0.5) / 2**52 for word in threefry((seed, replicate), (step, index))]


def normal(step, **key):
    u, v = uniforms(step, **key)
    return math.sqrt(-2 * math.log(u)) * math.cos(2 * math.pi * v)
