"""Isoclines, invariant manifolds and centre manifolds of a planar map."""

import numpy as np

from jaxhost.dynamics import linear
from jaxhost.dynamics.bifurcations.normal_forms import Local, Verdict, centre_manifold
from jaxhost.dynamics.equilibria.stability import unit_tolerance
from jaxhost.dynamics.orbits.trajectory import sample
from jaxhost.dynamics.portraits import manifolds
from jaxhost.errors import InputError
from jaxhost.measures.tile import Tile, state_fields
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Field, flags_of

_VERTICES = 4096
_MOST_CELLS = 10_000


def fields(scan: Scan) -> list[Field]:
    if scan.map.dimension != 2:
        raise InputError(
            "run.measure: portrait is for maps with two states, and this has "
            f"{scan.map.dimension}. "
            'Use "orbit" and "equilibria".'
        )
    if scan.cells > _MOST_CELLS:
        raise InputError(
            f"run.measure: portrait takes about a second a cell. Use at most {_MOST_CELLS:,} cells."
        )
    slots = {"equilibrium": scan.options["equilibria"]["capacity"]}
    paths, series = slots | {"vertex": _VERTICES}, slots | {"order": 4}
    return [
        *state_fields(scan, "portrait_box", "range of {}", "f8", {"end": 2}),
        *state_fields(
            scan, "isocline", "{} along an isocline", "f8", {"isocline": 2, "vertex": _VERTICES}
        ),
        *state_fields(scan, "stable_manifold", "{} along a stable manifold", "f8", paths),
        *state_fields(scan, "unstable_manifold", "{} along an unstable manifold", "f8", paths),
        *state_fields(
            scan,
            "centre_basis",
            "{} of the critical and the other eigenvector",
            "f8",
            slots | {"basis": 2},
        ),
        Field("centre_manifold", "Taylor coefficient of the centre manifold", "f8", series),
        Field("centre_map", "Taylor coefficient of the map on the centre manifold", "f8", series),
        Field("centre_verdict", "stability on the centre manifold", "i1", slots, flags_of(Verdict)),
    ]


def work(scan: Scan) -> int:
    return 2**28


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


def _box(tile: Tile, cell: int, equilibria: np.ndarray) -> np.ndarray:
    """The user's, or else one that holds the equilibria and the orbit from the start."""
    scan = tile.scan
    orbit = sample(
        tile.driver, scan.map, tile.start[:, [cell]], tile.parameters[:, [cell]], 0, 1000
    )[..., 0]
    bounded = orbit.T if np.isfinite(orbit).all() else orbit.T[:1]
    seen = np.vstack([equilibria, bounded])
    low, high = 0 * seen[0] if scan.map.positive else seen.min(0), seen.max(0)
    margin = 0.2 * np.where(high > low, high - low, 5.0)
    box = np.array([low - margin * (not scan.map.positive), high + margin]).T
    return np.array(
        [scan.options["portrait"]["box"].get(n, row) for n, row in zip(scan.model.states, box)]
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
        stride = 1 + sum(map(len, paths)) // (_VERTICES - 100)
        parts = [
            part
            for path in paths
            for part in (path[:-1:stride], path[-1:], np.full((1, 2), np.nan))
        ]
        store(prefix, slot, view.states(np.vstack([np.empty((0, 2)), *parts]))[:_VERTICES].T)

    store("portrait_box", slice(None), box)
    for index in range(2):
        store_paths("isocline", index, manifolds.isocline(view, index))
    for slot, point in enumerate(points[: scan.options["equilibria"]["capacity"]]):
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
