"""Compute each cell's spectrum."""

from jaxhost.dynamics.orbits.spectrum import kaplan_yorke, spectrum
from jaxhost.measures.tile import Tile, schedule_of
from jaxhost.store.layout import Arrays


def compute(tile: Tile) -> Arrays:
    scan, fate = tile.scan, tile.fate()
    exponents = spectrum(tile.batch, scan.map, schedule_of(scan), fate, tile.cells.parameters)
    dimension = tile.driver.run(kaplan_yorke, None, exponents, fate, scan.run.steps)
    return {
        "lyapunov_spectrum": tile.batch.fetch(exponents),
        "kaplan_yorke": tile.batch.fetch(dimension),
    }
