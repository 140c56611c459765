"""Orbits, cycles, exponents and rare populations, by plain loops and differences."""
