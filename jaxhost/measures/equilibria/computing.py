"""Find and classify each cell's equilibria."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhost.dynamics.certification.proof import certify
from jaxhost.dynamics.equilibria.search import Equilibria, Found, fetched, listed, search_faces
from jaxhost.dynamics.orbits.verdict import Fate
from jaxhost.measures.basins.computing import points_reached
from jaxhost.measures.equilibria import REGIONS, Options
from jaxhost.measures.tile import Tile, search_of
from jaxhost.store.layout import Arrays


def _point_reached(_: None, fate: Fate) -> Array:
    return jnp.where(fate.period == 1, fate.mean, jnp.nan)[None]


def _found(tile: Tile) -> tuple[Found, Array | None]:
    """What the scan's other measures reach is among the starts, so the two never disagree.

    With `certify`, also the cells in which the proof closes.
    """
    scan, seeds = tile.scan, []
    if "attractor" in scan.run.measure:
        seeds.append(tile.driver.run(_point_reached, None, tile.fate()))
    if "basins" in scan.run.measure:
        seeds.append(tile.batch.send(points_reached(tile)))
    map, search = scan.map, search_of(scan)
    found = search_faces(tile.batch, map, search, *tile.cells, seeds)
    if scan.options_of(Options).certify:
        return certify(tile.batch, map, search, tile.cells.parameters, found)
    return found, None


def on_host(tile: Tile) -> Equilibria:
    return fetched(tile.batch, tile.shared(_found)[0])


def compute(tile: Tile) -> Arrays:
    scan, batch, (found, proven) = tile.scan, tile.batch, tile.shared(_found)
    capacity, fetch = scan.options_of(Options).capacity, batch.fetch
    slots, number, regions = listed(
        batch, scan.map, found, tile.cells.parameters, capacity, jacobians=not scan.axes
    )
    count = fetch(number)
    overflow = fetch(found.incomplete) | (count > capacity)
    return {
        "equilibrium_count": count,
        "equilibrium_overflow": overflow,
        **({} if proven is None else {"equilibrium_complete": fetch(proven) & ~overflow}),
        **tile.by_state("equilibrium", np.moveaxis(fetch(slots.point), 1, 0)),
        "equilibrium_radius": fetch(slots.radius),
        "equilibrium_type": fetch(slots.type),
        "equilibrium_multiplier_real": fetch(slots.multipliers.real),
        "equilibrium_multiplier_imag": fetch(slots.multipliers.imag),
        **({} if slots.jacobian is None else {"equilibrium_jacobian": fetch(slots.jacobian)}),
        **{f"stable_{name}": stable for name, stable in zip(REGIONS, fetch(regions))},
    }
