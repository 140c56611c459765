"""Compute each cell's rotation number."""

import numpy as np

from jaxhost.dynamics.orbits.rotation import rotation
from jaxhost.measures.tile import Tile, schedule_of


def compute(tile: Tile) -> dict[str, np.ndarray]:
    scan = tile.scan
    return {
        "rotation_number": rotation(
            tile.driver, scan.map, schedule_of(scan), tile.fate(), tile.parameters
        )
    }
