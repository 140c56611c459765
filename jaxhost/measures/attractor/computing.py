"""Follow each cell's orbit."""

import numpy as np

from jaxhost.measures.tile import Tile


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
