"""The attractors of one cell, in `info`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxhost.measures.declaration import Summary
from jaxhost.measures.wording import pairs, words
from jaxhost.store.reading import by_state, picked

if TYPE_CHECKING:
    import xarray as xr


def of_cell(cell: "xr.Dataset") -> Summary:
    if "basin_fraction" not in cell:
        return {}
    found = [cell.isel(found=slot) for slot in np.flatnonzero(cell.basin_fraction.values)]
    names = {"kind": "basin_attractor", "period": "basin_period", "fraction": "basin_fraction"}
    return {
        "basins": [picked(one, **names) | {"mean": by_state(one, "basin_mean")} for one in found]
    }


def lines(summary: Summary) -> Iterator[str]:
    if "basins" not in summary:
        return
    yield from ("", "Attractors found, by share of the starts")
    for one in summary["basins"]:
        period = f", period {one['period']}" if one.get("period", 0) > 1 else ""
        kind = words(one.get("kind", ""))
        yield f"  {one['fraction']:7.2%}  {kind}{period}; mean {pairs(one['mean'])}"
