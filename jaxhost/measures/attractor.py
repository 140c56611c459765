"""The attractor that each cell's orbit reaches."""

import numpy as np

from jaxhost.dynamics.orbits.fate import Attractor
from jaxhost.measures.tile import Tile, state_fields
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field, flags_of

SURVIVAL = {-1: "unknown", 0: "dies_out", 1: "survives"}


def fields(scan: Scan) -> list[Field]:
    survives = state_fields(scan, "survives", "survival of {}", "i1", {}, SURVIVAL)
    return [
        Field("attractor", "attractor", "i1", flags=flags_of(Attractor)),
        Field("lyapunov", "largest Lyapunov exponent"),
        Field("period", "period", "i4"),
        *state_fields(scan, "mean", "mean of {}"),
        *state_fields(scan, "min", "minimum of {}"),
        *state_fields(scan, "max", "maximum of {}"),
        *state_fields(scan, "final", "final {}"),
        *(survives if scan.map.positive else []),
    ]


def work(scan: Scan) -> int:
    return scan.run["transient"] + scan.run["steps"]


def compute(tile: Tile) -> dict[str, np.ndarray]:
    fate = tile.fate()
    return {
        "attractor": fate.attractor,
        "lyapunov": fate.lyapunov,
        "period": fate.period,
        **tile.by_state("mean", fate.mean),
        **tile.by_state("min", fate.low),
        **tile.by_state("max", fate.high),
        **tile.by_state("final", fate.final),
        **tile.by_state("survives", fate.survives),
    }
