"""A module for each comparison. To cover a new dataset, add one and list it here."""

from jaxhost.checker.measures import (
    attractor,
    cycles,
    equilibria,
    exponents,
    invasion,
    orbit,
    risk,
    statistics,
    survival,
)

COMPARISONS = (
    attractor.COMPARISON,
    exponents.COMPARISON,
    statistics.COMPARISON,
    survival.COMPARISON,
    orbit.COMPARISON,
    equilibria.COMPARISON,
    cycles.COMPARISON,
    invasion.COMPARISON,
    risk.COMPARISON,
)
