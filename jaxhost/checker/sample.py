"""Choose cells from every kind of outcome, and from the borders between them."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxhost.store.layout import COMPUTED

if TYPE_CHECKING:
    import xarray as xr

Index = tuple[int, ...]

_READ_WHOLE = 2**20  # cells. Of a larger grid only some windows are read
_WINDOWS, _WINDOW = 48, 4096
_MOST_TRIES = 100  # windows, for each that is wanted, in an unfinished scan
_COUNTS = ("attractor", "equilibrium_count", "cycle_total")
_LONGEST_OWN_KIND = 4  # longer periods count as one kind


def _windows(
    result: "xr.Dataset", dimensions: Sequence[str], random: np.random.Generator
) -> Iterator[dict[str, slice]]:
    shape = [result.sizes[name] for name in dimensions]
    if math.prod(shape) <= _READ_WHOLE:
        yield {name: slice(0, size) for name, size in zip(dimensions, shape)}
        return
    sides = list(shape)
    while math.prod(sides) > _WINDOW:
        sides[int(np.argmax(sides))] = (max(sides) + 1) // 2

    def anywhere() -> dict[str, slice]:
        corner = [side * int(random.integers(-(-size // side))) for side, size in zip(sides, shape)]
        return {name: slice(at, at + side) for name, at, side in zip(dimensions, corner, sides)}

    first = {name: slice(0, side) for name, side in zip(dimensions, sides)}  # computed first
    windows = itertools.chain([first], (anywhere() for _ in range(_MOST_TRIES * _WINDOWS)))
    done = (one for one in windows if COMPUTED not in result or result[COMPUTED][one].values.any())
    yield from itertools.islice(done, _WINDOWS)


def _traits(part: "xr.Dataset", dimensions: Sequence[str]) -> list[np.ndarray]:
    """What sets cells apart, the class first."""
    traits = {}
    for name in map(str, part.data_vars):
        if set(part[name].dims) != set(dimensions):
            continue
        values = part[name].variable.transpose(*dimensions)
        if name in _COUNTS or name.startswith(("survives_", "stable_")):
            traits[name] = values.values
        elif name == "period":
            traits[name] = np.minimum(values.values, _LONGEST_OWN_KIND)
        elif name.startswith("invasion_") or (name == "lyapunov" and "attractor" not in part):
            traits[name] = np.sign(values.values) * (1 + np.isinf(values.values))
        elif name.startswith("extinction_risk_"):
            traits[name] = np.sign(values.values) + (values.values == 1)
    first = traits.pop("attractor", np.zeros([part.sizes[name] for name in dimensions]))
    return [np.nan_to_num(one, nan=-9).astype(np.int64) for one in (first, *traits.values())]


def _on_borders(kinds: np.ndarray) -> np.ndarray:
    borders = np.zeros(kinds.shape, bool)
    for axis in range(kinds.ndim):
        changes, view = np.diff(kinds, axis=axis).swapaxes(0, axis) != 0, borders.swapaxes(0, axis)
        view[1:] |= changes
        view[:-1] |= changes
    return borders


def _in_turn(groups: Sequence[Sequence[Index]]) -> list[Index]:
    return [one for row in itertools.zip_longest(*groups) for one in row if one is not None]


def choose(result: "xr.Dataset", dimensions: Sequence[str], count: int, seed: int) -> list[Index]:
    """Up to `count` cells. Any first few are spread too: each class takes its turn."""
    random = np.random.default_rng(seed)
    strata: dict[tuple[int, int, bool], list[Index]] = defaultdict(list)
    for window in _windows(result, dimensions, random):
        part = result.isel(window)
        traits = _traits(part, dimensions)
        kinds = np.zeros(traits[0].shape, np.int64)
        for trait in traits:
            kinds = (kinds * 1009 + trait + 9) % (2**50 - 27)  # one number for each combination
        keys = np.ravel(2 * kinds + _on_borders(kinds))
        places = random.permutation(keys.size)
        if COMPUTED in part:
            places = places[part[COMPUTED].transpose(*dimensions).values.ravel()[places] == 1]
        places = places[np.argsort(keys[places], kind="stable")]
        corner = [one.start for one in window.values()]
        for alike in np.split(places, np.flatnonzero(np.diff(keys[places])) + 1):
            for place in alike[:count]:
                index = np.add(np.unravel_index(place, kinds.shape), corner)
                key = int(traits[0].flat[place]), int(keys[place] // 2), bool(keys[place] % 2)
                strata[key].append(tuple(map(int, index)))
    by_class: dict[int, list[list[Index]]] = defaultdict(list)
    keys_in_order = list(strata)
    for place in random.permutation(len(strata)):
        cells = strata[keys_in_order[place]]
        by_class[keys_in_order[place][0]].append([cells[k] for k in random.permutation(len(cells))])
    chosen = _in_turn([_in_turn(groups) for groups in by_class.values()])
    return list(dict.fromkeys(chosen))[:count]
