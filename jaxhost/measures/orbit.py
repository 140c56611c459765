"""Consecutive states of each cell's orbit, from the end of the transient."""

import numpy as np

from jaxhost.dynamics.orbits.trajectory import sample
from jaxhost.measures.tile import Tile, state_fields
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field

_NODES = 500
_MOST_GRAPHS = 1024


def _has_graph(scan: Scan) -> bool:
    """A cobweb needs the graph of the map, which is kept for small scans of one state."""
    return scan.map.dimension == 1 and scan.cells <= _MOST_GRAPHS


def fields(scan: Scan) -> list[Field]:
    graph = [
        Field(f"graph_{end}", f"{end} of the map", dimensions={"node": _NODES})
        for end in ("input", "output")
    ]
    return state_fields(
        scan, "orbit", "{}", "f8", {"sample": scan.run["keep"]}
    ) + graph * _has_graph(scan)


def work(scan: Scan) -> int:
    return scan.run["transient"] + 4 * scan.run["keep"]


def compute(tile: Tile) -> dict[str, np.ndarray]:
    scan = tile.scan
    settings = (scan.run[key] for key in ("transient", "keep", "precision"))
    orbit = sample(tile.driver, scan.map, tile.start, tile.parameters, *settings)
    result = tile.by_state("orbit", orbit)
    if _has_graph(scan):
        seen = np.vstack([orbit[0], tile.start])
        low, high = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
        margin = 0.15 * np.where(high > low, high - low, np.abs(high) + 1)
        ends = (
            (0 * low, 1.2 * high + (high == 0))
            if scan.map.positive
            else (low - margin, high + margin)
        )
        nodes = np.linspace(*ends, _NODES)
        result |= {
            "graph_input": nodes,
            "graph_output": scan.map.image(nodes[None], tile.parameters[:, None])[0],
        }
    return result
