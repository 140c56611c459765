"""Distances to a polygonal path."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Nearest(NamedTuple):
    distance: np.ndarray
    segment: np.ndarray  # the number of the one that holds the nearest point
    offset: np.ndarray  # from the path to the point


def nearest_on_path(
    path: np.ndarray, points: np.ndarray, shortest: Callable[[np.ndarray], np.ndarray]
) -> Nearest:
    """Both have one row for each point. `shortest` takes whole laps of a circle off a move."""
    starts, chords = (path[:-1], np.diff(path, axis=0)) if len(path) > 1 else (path, 0 * path)
    gaps = shortest(points[:, None] - starts)
    along = np.einsum("psk,sk->ps", gaps, chords) / np.maximum((chords**2).sum(1), 1e-300)
    gaps -= np.clip(along, 0, 1)[..., None] * chords
    squares = np.einsum("psk,psk->ps", gaps, gaps)
    segment, each = squares.argmin(1), np.arange(len(points))
    return Nearest(np.sqrt(squares[each, segment]), segment, gaps[each, segment])
