"""Trace each cell's portrait."""

import numpy as np

from jaxhost.dynamics import linear
from jaxhost.dynamics.bifurcations.normal_forms import Local, centre_manifold
from jaxhost.dynamics.equilibria.stability import unit_tolerance
from jaxhost.dynamics.orbits.trajectory import sample
from jaxhost.dynamics.portraits import manifolds
from jaxhost.measures import equilibria
from jaxhost.measures.portrait import VERTICES, Options, fields
from jaxhost.measures.tile import Tile


def compute(tile: Tile) -> dict[str, np.ndarray]:
    cells = tile.start.shape[1]
    result = {
        field.name: np.full((*field.dimensions.values(), cells), 0 if field.flags else np.nan)
        for field in fields(tile.scan)
    }
    with np.errstate(all="ignore"):
        for cell in range(cells):
            _draw(tile, cell, {name: values[..., cell] for name, values in result.items()})
    return result


def _box(tile: Tile, cell: int, points: np.ndarray) -> np.ndarray:
    """The user's, or else one that holds the equilibria and the orbit from the start."""
    scan = tile.scan
    orbit = sample(
        tile.driver, scan.map, tile.start[:, [cell]], tile.parameters[:, [cell]], 0, 1000
    )[..., 0]
    bounded = orbit.T if np.isfinite(orbit).all() else orbit.T[:1]
    seen = np.vstack([points, bounded])
    low, high = 0 * seen[0] if scan.map.positive else seen.min(0), seen.max(0)
    margin = 0.2 * np.where(high > low, high - low, 5.0)
    box = np.array([low - margin * (not scan.map.positive), high + margin]).T
    return np.array(
        [scan.options_of(Options).box.get(n, row) for n, row in zip(scan.model.states, box)]
    )


def _draw(tile: Tile, cell: int, out: dict[str, np.ndarray]) -> None:
    scan, found, parameters = tile.scan, tile.equilibria(), tile.parameters[:, [cell]]
    points = found.points[: found.number[cell], :, cell]
    box = _box(tile, cell, points)
    view = manifolds.View(scan.map, parameters, box[:, 0], box[:, 1] - box[:, 0])

    def store(prefix: str, slot: int | slice, rows: np.ndarray) -> None:
        for name, row in tile.by_state(prefix, rows).items():
            out[name][slot][: len(row)] = row

    def store_paths(prefix: str, slot: int, paths: list[np.ndarray]) -> None:
        stride = 1 + sum(map(len, paths)) // (VERTICES - 100)
        parts = [
            part
            for path in paths
            for part in (path[:-1:stride], path[-1:], np.full((1, 2), np.nan))
        ]
        store(prefix, slot, view.states(np.vstack([np.empty((0, 2)), *parts]))[:VERTICES].T)

    store("portrait_box", slice(None), box)
    for index in range(2):
        store_paths("isocline", index, manifolds.isocline(view, index))
    for slot, point in enumerate(points[: scan.options_of(equilibria.Options).capacity]):
        tile.driver.check_stop()
        jacobian = scan.map.linearise(point[:, None], parameters)[1]
        multipliers = linear.eigenvalues(jacobian)[:, 0]
        excess, tolerance = np.abs(multipliers) - 1, unit_tolerance(found.errors[slot, cell])
        sides = np.sign(excess) * (np.abs(excess) > tolerance)
        if sides[0] == sides[1] or np.isnan(excess).any():
            continue
        local = Local(scan.map, point[:, None], parameters, 1, np.moveaxis(jacobian, -1, 0))
        for multiplier, other, side in zip(multipliers.real, multipliers.real[::-1], sides):
            direction = local.null_vectors(multiplier)[0][0] / view.size
            at = view.points(point), direction / np.hypot(*direction)
            if side > 0:
                store_paths(
                    "unstable_manifold", slot, manifolds.unstable_manifold(view, *at, multiplier)
                )
            elif side < 0:
                store_paths(
                    "stable_manifold", slot, manifolds.stable_manifold(view, *at, multiplier, other)
                )
            else:
                error = found.errors[slot, cell] * np.abs(point).max()
                centre = centre_manifold(local, np.sign(multiplier), other, view.size.max(), error)
                store("centre_basis", slot, centre.directions.T)
                out["centre_manifold"][slot], out["centre_map"][slot] = (
                    centre.manifold,
                    centre.reduced,
                )
                out["centre_verdict"][slot] = centre.verdict
