"""Small helpers for reading a result, in bounded memory."""

import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxhost.errors import InputError, quoted, suggest
from jaxhost.store.layout import Tiling

if TYPE_CHECKING:
    import xarray as xr

_VALUES_AT_ONCE = 2**22


def scan_of(result: "xr.Dataset") -> dict[str, Any]:
    return json.loads(result.attrs["scan"])


def states_of(result: "xr.Dataset") -> list[str]:
    return result.attrs["states"].split()


def settings_of(result: "xr.Dataset") -> dict[str, Any]:
    """The scan's parameters, then its starts under their axis names."""
    scan = scan_of(result)
    starts = {f"{name}0": value for name, value in scan["start"].items()}
    return scan["parameters"] | {
        k: v for k, v in starts.items() if k not in scan["parameters"] or _swept(v)
    }


def _swept(value: Any) -> bool:
    return isinstance(value, dict | list)


def swept_parameters(result: "xr.Dataset") -> list[str]:
    """The parameters that the scan swept, whether or not the Dataset has since been sliced."""
    return [name for name, value in scan_of(result)["parameters"].items() if _swept(value)]


def axes_of(result: "xr.Dataset") -> list[str]:
    """The grid's axes that the Dataset still has."""
    return [
        name for name, value in settings_of(result).items() if _swept(value) and name in result.dims
    ]


def meanings_of(variable: "xr.DataArray | xr.Variable") -> dict[int, str]:
    """A category's names by code. Empty for a variable that is no category."""
    codes = np.atleast_1d(variable.attrs.get("flag_values", []))
    return dict(zip(map(int, codes), variable.attrs.get("flag_meanings", "").split()))


def blocks(variable: Any) -> Iterator[np.ndarray]:
    """All the values of a DataArray or an HDF5 dataset, a few million at a time."""
    if variable.size:
        tiling = Tiling.of_at_most(variable.shape, _VALUES_AT_ONCE)
        for index in range(len(tiling)):
            yield np.asarray(variable[tiling.slices(index)])


def select(result: "xr.Dataset", at: Mapping[str, Any]) -> "xr.Dataset":
    """Cut the grid: a number takes the nearest value of an axis, and (low, high) a window."""
    axes = axes_of(result)
    for name, wanted in at.items():
        if name not in axes:
            raise InputError(f"{quoted(name)} is not an axis of this result. {suggest(name, axes)}")
        values = result[name].values
        if np.ndim(wanted):
            inside = np.flatnonzero((values >= min(wanted)) & (values <= max(wanted)))
            place: Any = (
                inside
                if np.any(np.diff(inside) > 1) or not len(inside)
                else slice(inside[0], inside[-1] + 1)
            )
            missed = not len(inside)
        else:
            place = int(np.abs(values - wanted).argmin())
            slack = np.ptp(values) / len(values) + 1e-9 * abs(wanted)
            missed = not values.min() - slack <= wanted <= values.max() + slack
        if missed:
            raise InputError(
                f"{name}: the result has no value there. It runs from {values.min():g} to "
                f"{values.max():g}."
            )
        result = result.isel({name: place})
    return result
