"""Isoclines and invariant manifolds of a planar map, as paths of shape (points, 2)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxhost.algebra.map import Map
from jaxhost.dynamics.geometry import nearest_on_path

_GRID = 400
_FIRST_STEP = 1e-5  # all lengths are in units of the box
_SPACING = 2e-3
_LONGEST_UNSTABLE = 12.0
_MOST_ITERATES = 20_000
_SEARCH_STEP = 6e-3
_MOST_SEARCHES = 700
_FAN = np.linspace(-1, 1, 9)


@dataclass(frozen=True)
class View:
    """The map in coordinates that run from 0 to 1 across a box."""

    map: Map
    parameters: np.ndarray  # one column
    low: np.ndarray
    size: np.ndarray

    def states(self, points: np.ndarray) -> np.ndarray:
        return self.low + points * self.size

    def points(self, states: np.ndarray) -> np.ndarray:
        return (states - self.low) / self.size

    def image(self, points: np.ndarray) -> np.ndarray:
        return self.points(self.map.image(self.states(points).T, self.parameters).T)

    def allows(self, points: np.ndarray, margin: float) -> np.ndarray:
        inside = (np.abs(points - 0.5) < 0.5 + margin).all(-1)
        return inside & ((self.states(points) >= 0).all(-1) | (not self.map.positive))


def isocline(view: View, index: int) -> list[np.ndarray]:
    """Where state `index` does not change in a step, with every vertex refined onto the curve."""
    from contourpy import contour_generator

    def change(points: np.ndarray) -> np.ndarray:
        now = view.states(points)[:, index]
        after = view.states(view.image(points))[:, index]
        return after / now - 1 if view.map.positive else (after - now) / view.size[index]

    line = np.linspace(1e-9, 1, _GRID)
    grid = np.stack(np.meshgrid(line, line), axis=-1)
    values = change(grid.reshape(-1, 2)).reshape(_GRID, _GRID)
    paths = []
    for path in contour_generator(
        line, line, np.ma.masked_invalid(values), corner_mask=False
    ).lines(0):
        points = np.asarray(path)
        # A vertex lies on an edge of the grid, so bisect along that edge.
        off_grid = np.abs(points - line[np.rint(points * (_GRID - 1)).astype(int)])
        upright = off_grid[:, :1] < off_grid[:, 1:]
        below = line[np.clip(np.searchsorted(line, points) - 1, 0, _GRID - 2)]
        ends = [
            np.where(upright == [False, True], below + reach, points)
            for reach in (0, line[1] - line[0])
        ]
        sign = np.sign(change(ends[0]))
        for _ in range(40):
            middle = (ends[0] + ends[1]) / 2
            same = (np.sign(change(middle)) == sign)[:, None]
            ends = [np.where(same, middle, ends[0]), np.where(same, ends[1], middle)]
        # The sign also changes across a pole or a jump.
        paths.append(np.where(np.abs(change(middle))[:, None] < 1e-6, middle, np.nan))
    axis = np.outer(np.linspace(0, 1, 50), np.eye(2)[1 - index])
    if view.map.positive and view.low[index] == 0 and not view.image(axis)[:, index].any():
        paths.append(axis)
    return paths


def unstable_manifold(
    view: View, point: np.ndarray, direction: np.ndarray, multiplier: float
) -> list[np.ndarray]:
    """Both branches, as the images of a short piece along the eigenvector."""
    step = view.image if multiplier > 0 else lambda points: view.image(view.image(points))
    starts = [point + sign * _FIRST_STEP * direction for sign in (1, -1)]
    return [
        np.vstack([point, _grown(view, step, start)]) for start in starts if view.allows(start, 1)
    ]


def _grown(view: View, step: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    piece, length = np.vstack([start, step(start[None])]), 0.0
    path = [piece]
    for _ in range(_MOST_ITERATES):
        image = step(piece)
        for _ in range(12):  # add points where the image has been stretched
            wide = np.flatnonzero(np.hypot(*np.diff(image, axis=0).T) > _SPACING / 2)
            if not len(wide) or len(piece) > 20_000:
                break
            piece = np.insert(piece, wide + 1, (piece[wide] + piece[wide + 1]) / 2, axis=0)
            image = step(piece)
        gaps = np.hypot(*np.diff(image, axis=0).T)
        good = (
            view.allows(image[1:], 3)
            & (gaps < 4 * _SPACING)
            & (length + gaps.cumsum() < _LONGEST_UNSTABLE)
        )
        kept = len(good) if good.all() else good.argmin()
        path.append(image[1 : kept + 1])
        length += gaps.sum()
        if kept < len(good) or gaps.sum() < 1e-7 * min(length, 1):
            break
        piece = image
    return _thinned(np.vstack(path))


def _thinned(path: np.ndarray) -> np.ndarray:
    """A point for each `_SPACING` of length, or each twentieth of a radian of turning."""
    chords = np.diff(path, axis=0) @ [1, 1j]
    turning = np.abs(np.angle(chords[1:] * chords[:-1].conj())) * (np.abs(chords[1:]) > 1e-6)
    cost = np.cumsum([0, *(np.abs(chords) / (4 * _SPACING) + 20 * np.append(0, turning))])
    return path[np.unique([*np.unique(cost.astype(int), return_index=True)[1], len(path) - 1])]


def stable_manifold(
    view: View, point: np.ndarray, direction: np.ndarray, multiplier: float, other: float
) -> list[np.ndarray]:
    """The piece through the point, grown without an inverse.

    Each new point is the one, on an arc ahead, whose image lies on the path so far: the search
    circle of England, Krauskopf and Osinga (2004). Preimages not joined to it are left out.
    """
    branches = [[point, point + sign * _FIRST_STEP * direction] for sign in (1, -1)]
    steps = [_FIRST_STEP / 2] * 2
    # A slow point must be mapped several times for its image to land well back on the path.
    repeats = int(np.clip(min(-0.7 / np.log(abs(multiplier)), 3 / abs(np.log(abs(other)))), 1, 64))
    for _ in range(_MOST_SEARCHES):
        advanced = False
        for side, branch in enumerate(branches):
            if not view.allows(branch[-1], 0.02):
                continue
            path = np.array([*branches[1][:0:-1], *branches[0]])
            for tries in range(9):  # ever shorter, and free to turn more sharply
                step, fan = steps[side] / 2**tries, 0.06 * 1.35**tries
                if (new := _next_point(view, repeats, path, branch, step, fan)) is not None:
                    branch.append(new)
                    steps[side], advanced = min(1.5 * step, _SEARCH_STEP), True
                    break
        if not advanced:
            break
    paths = [np.array(branch) for branch in branches]
    return [path[view.allows(path, 1)] for path in paths if view.allows(path[1], 1)]


def _next_point(
    view: View, repeats: int, path: np.ndarray, branch: list[np.ndarray], step: float, fan: float
) -> np.ndarray | None:
    heading = (branch[-1] - branch[-2]) / np.hypot(*(branch[-1] - branch[-2]))

    def ahead(angles: np.ndarray) -> np.ndarray:
        turned = np.outer(np.cos(angles), heading) + np.outer(
            np.sin(angles), [-heading[1], heading[0]]
        )
        return branch[-1] + step * turned

    def sides(angles: np.ndarray) -> np.ndarray:
        images = ahead(angles)
        for _ in range(repeats):
            images = view.image(images)
        nearest = nearest_on_path(path, images)
        chord = path[nearest.segment + 1] - path[nearest.segment]
        return np.copysign(
            nearest.distance,
            chord[:, 0] * nearest.offset[:, 1] - chord[:, 1] * nearest.offset[:, 0],
        )

    angles = fan * _FAN
    for zoom in range(2):
        side = sides(angles)
        if zoom == 0 and abs(side[4]) < 1e-14:  # along an axis
            return ahead(angles)[4]
        changes = np.flatnonzero(side[:-1] * side[1:] <= 0)
        if not len(changes):
            return None
        at = changes[np.abs(changes - 3.5).argmin()]
        root = angles[at] + (angles[at + 1] - angles[at]) * side[at] / (side[at] - side[at + 1])
        angles = np.linspace(angles[at], angles[at + 1], len(_FAN))
    return ahead(np.array([root]))[0] if abs(sides(np.array([root]))[0]) < 1e-3 * step else None
