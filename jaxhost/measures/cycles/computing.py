"""Find and classify each cell's cycles."""

import numpy as np

from jaxhost.dynamics.cycles.search import search_periods
from jaxhost.dynamics.equilibria.starts import Search
from jaxhost.measures.cycles import Options, keeps_every_point
from jaxhost.measures.equilibria import bounds
from jaxhost.measures.tile import Tile
from jaxhost.store.layout import Arrays


def compute(tile: Tile) -> Arrays:
    scan, chosen = tile.scan, tile.scan.options_of(Options)
    low, high = zip(*bounds(scan, chosen.box))
    search = Search(capacity=chosen.capacity, effort=chosen.effort, low=low, high=high)
    found = search_periods(
        tile.batch,
        scan.map,
        search,
        *tile.cells,
        longest=chosen.max_period,
        whole=keeps_every_point(scan),
    )
    cycles, total = found.slots, found.counts.sum(0, dtype=np.int32)
    points = np.moveaxis(np.asarray(cycles.points), 2, 0)
    return {
        "cycle_count": found.counts.astype(np.int32),
        "cycle_total": total,
        "cycle_stable_count": found.stable.astype(np.int32),
        "cycle_overflow": found.incomplete | (total > chosen.capacity),
        "cycle_period": np.asarray(cycles.period, np.int32),
        **tile.by_state("cycle", points[:, :, 0]),
        "cycle_radius": np.asarray(cycles.radius),
        "cycle_type": np.asarray(cycles.type),
        "cycle_multiplier_real": np.asarray(cycles.multipliers.real),
        "cycle_multiplier_imag": np.asarray(cycles.multipliers.imag),
        **(tile.by_state("periodic_point", points) if keeps_every_point(scan) else {}),
    }
