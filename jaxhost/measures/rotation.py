"""The rotation number of each cell's attractor."""

import numpy as np

from jaxhost.dynamics.orbits.rotation import rotation
from jaxhost.measures import attractor
from jaxhost.measures.tile import Tile, schedule_of
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field


def fields(scan: Scan) -> list[Field]:
    return [Field("rotation_number", "rotation number")]


def work(scan: Scan) -> int:
    return 4 * attractor.work(scan)


def compute(tile: Tile) -> dict[str, np.ndarray]:
    scan = tile.scan
    return {
        "rotation_number": rotation(
            tile.driver, scan.map, schedule_of(scan), tile.fate(), tile.parameters
        )
    }
