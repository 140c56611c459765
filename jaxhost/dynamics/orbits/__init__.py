"""Orbits: their fates, cycles, exponents, rotation numbers and basins."""
