"""Every equilibrium of each cell, its stability, and the stability regions."""

import numpy as np

from jaxhost.dynamics import linear
from jaxhost.dynamics.equilibria.stability import Type, classify
from jaxhost.errors import InputError
from jaxhost.measures.tile import YES_NO, Tile, state_fields
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field, flags_of

_MOST_SPECIES = 12
_REGIONS = ("extinction", "exclusion", "coexistence")


def check_size(scan: Scan) -> None:
    if scan.map.positive and scan.map.dimension > _MOST_SPECIES:
        raise InputError(
            f"run.measure: equilibria are sought for every set of species, so for at most "
            f"{_MOST_SPECIES}. Leave out the measures that need them, or set positive = false."
        )


def fields(scan: Scan) -> list[Field]:
    check_size(scan)
    size, slots = scan.map.dimension, {"equilibrium": scan.options["equilibria"]["capacity"]}
    multipliers, matrix = slots | {"multiplier": size}, slots | {"row": size, "column": size}
    regions = [Field(f"stable_{name}", f"stable {name}", "i1", flags=YES_NO) for name in _REGIONS]
    return [
        Field("equilibrium_count", "number of equilibria", "i4"),
        Field("equilibrium_overflow", "more equilibria than are stored", "i1", flags=YES_NO),
        *state_fields(scan, "equilibrium", "{} at equilibrium", "f8", slots),
        Field("equilibrium_radius", "spectral radius", "f8", slots),
        Field("equilibrium_type", "type of equilibrium", "i1", slots, flags_of(Type)),
        Field("equilibrium_multiplier_real", "real part of the multiplier", "f8", multipliers),
        Field("equilibrium_multiplier_imag", "imaginary part of the multiplier", "f8", multipliers),
        *([] if scan.axes else [Field("equilibrium_jacobian", "Jacobian", "f8", matrix)]),
        *(regions if scan.map.positive else []),
    ]


def work(scan: Scan) -> int:
    size = scan.map.dimension
    return (
        500
        * size
        * (2**size if scan.map.positive else 2 * size)
        * scan.options["equilibria"]["effort"]
    )


def compute(tile: Tile) -> dict[str, np.ndarray]:
    scan, found = tile.scan, tile.equilibria()
    capacity, count = scan.options["equilibria"]["capacity"], len(found.number)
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
            for name, kind in zip(_REGIONS, kinds)
        },
    }
