"""Compute each cell's spectrum."""

import numpy as np

from jaxhost.dynamics.orbits.spectrum import kaplan_yorke, spectrum
from jaxhost.measures.tile import Tile, schedule_of


def compute(tile: Tile) -> dict[str, np.ndarray]:
    exponents = spectrum(
        tile.driver, tile.scan.map, schedule_of(tile.scan), tile.fate(), tile.parameters
    )
    return {
        "lyapunov_spectrum": exponents,
        "kaplan_yorke": kaplan_yorke(exponents, tile.fate(), tile.scan.run.steps),
    }
