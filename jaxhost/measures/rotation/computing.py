"""Compute each cell's rotation number."""

from jaxhost.dynamics.orbits.rotation import rotation
from jaxhost.measures.tile import Tile, schedule_of
from jaxhost.store.layout import Arrays


def compute(tile: Tile) -> Arrays:
    scan, fate = tile.scan, tile.fate()
    turns = rotation(tile.batch, scan.map, schedule_of(scan), fate, tile.cells.parameters)
    return {"rotation_number": tile.batch.fetch(turns)}
