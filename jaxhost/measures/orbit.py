"""Consecutive states of each cell's orbit, from the end of the transient."""

import numpy as np

from jaxhost.dynamics.trajectory import sample
from jaxhost.measures.tile import Tile, state_fields
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field


def fields(scan: Scan) -> list[Field]:
    return state_fields(scan, "orbit", "{}", "f8", {"sample": scan.run["keep"]})


def work(scan: Scan) -> int:
    return scan.run["transient"] + 4 * scan.run["keep"]


def compute(tile: Tile) -> dict[str, np.ndarray]:
    settings = (tile.scan.run[key] for key in ("transient", "keep", "precision"))
    return tile.by_state(
        "orbit", sample(tile.driver, tile.scan.map, tile.start, tile.parameters, *settings)
    )
