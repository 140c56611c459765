"""Find and classify each cell's equilibria."""

import numpy as np

from jaxhost.dynamics import linear
from jaxhost.dynamics.equilibria.stability import Type, classify
from jaxhost.measures.equilibria import REGIONS, Options
from jaxhost.measures.tile import Tile


def compute(tile: Tile) -> dict[str, np.ndarray]:
    scan, found = tile.scan, tile.equilibria()
    capacity, count = scan.options_of(Options).capacity, len(found.number)
    slots, cells = np.nonzero(np.arange(len(found.points))[:, None] < found.number)
    points = np.array([rows[slots, cells] for rows in np.moveaxis(found.points, 1, 0)])
    with np.errstate(all="ignore"):
        jacobian = scan.map.linearise(points, tile.parameters.take(cells, axis=1))[1]
        multipliers = linear.eigenvalues(jacobian)
        types = classify(multipliers, found.errors[slots, cells])
    kept = np.flatnonzero(slots < capacity)
    places = slots[kept] * count + cells[kept]

    def padded(values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        result = np.full((*values.shape[:-1], capacity * count), fill)
        for index in np.ndindex(values.shape[:-1]):
            result[index][places] = values[index][kept]
        return np.moveaxis(result.reshape(*values.shape[:-1], capacity, count), -2, 0)

    stable = (types == Type.STABLE_NODE) | (types == Type.STABLE_FOCUS)
    present = (points > 0).sum(0)
    kinds = present == 0, (present > 0) & (present < len(points)), present == len(points)
    return {
        "equilibrium_count": found.number,
        "equilibrium_overflow": found.incomplete | (found.number > capacity),
        **tile.by_state("equilibrium", np.moveaxis(padded(points), 1, 0)),
        "equilibrium_radius": padded(np.abs(multipliers[0])),
        "equilibrium_type": padded(types, Type.NONE),
        "equilibrium_multiplier_real": padded(multipliers.real),
        "equilibrium_multiplier_imag": padded(multipliers.imag),
        **({} if scan.axes else {"equilibrium_jacobian": padded(jacobian)}),
        **{
            f"stable_{name}": np.bincount(cells[stable & kind], minlength=count) > 0
            for name, kind in zip(REGIONS, kinds)
        },
    }
