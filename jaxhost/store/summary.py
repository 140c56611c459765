"""What a result holds, as plain data."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxhost.store import report
from jaxhost.store.reading import axes_of, blocks, meanings_of, scan_of, states_of

if TYPE_CHECKING:
    import xarray as xr

_OVERFLOWS = {"equilibrium_overflow": "equilibria", "basin_overflow": "basins"}
_COUNTED = ("period", "equilibrium_count", "attractor_count")


def overflow_warnings(datasets: Mapping[Any, Any]) -> list[str]:
    """`datasets` is a Dataset or an open HDF5 file."""
    counts = {
        table: sum(int((block == 1).sum()) for block in blocks(datasets[name]))
        for name, table in _OVERFLOWS.items()
        if name in datasets
    }
    return [
        f"{count:,} cell(s) have more {'attractors' if table == 'basins' else table} than there "
        "is room for. "
        f"Raise capacity under [{table}], or narrow its box."
        for table, count in counts.items()
        if count
    ]


def summarise(result: "xr.Dataset") -> dict[str, Any]:
    attributes, axes = result.attrs, axes_of(result)
    cells = math.prod(result.sizes[name] for name in axes)
    done = int(attributes.get("cells_done", cells))
    summary = {
        **{
            key: attributes.get(key, "")
            for key in ("model", "title", "equations", "device", "precision")
        },
        "states": states_of(result),
        "format_version": int(attributes["format_version"]),
        "versions": {
            key.removesuffix("_version"): value
            for key, value in attributes.items()
            if key.endswith("_version") and key != "format_version"
        },
        "scan": scan_of(result),
        "axes": {
            name: {
                "points": result.sizes[name],
                "from": float(result[name][0]),
                "to": float(result[name][-1]),
            }
            for name in axes
        },
        "cells": cells,
        "cells_missing": cells - done,
        "complete": "cells_done" not in attributes,
        "datasets": {
            str(name): _described(result[name])
            for name in result.data_vars
            if name != "computed" and "bifurcation" not in result[name].dims
        },
        "warnings": overflow_warnings(result),
    }
    if "bifurcation_kind" in result:
        summary["bifurcations"] = report.bifurcations(result)
    if not axes and done:
        summary |= report.of_one_cell(result)
    return summary


def _described(variable: "xr.DataArray") -> dict[str, Any]:
    description: dict[str, Any] = {"dimensions": list(variable.dims)}
    meanings = meanings_of(variable)
    if meanings or variable.name in _COUNTED:
        counts: Counter[int] = Counter()
        for block in blocks(variable):
            tally = np.bincount(block.ravel().astype(np.intp) + 1)
            counts.update({int(code) - 1: int(tally[code]) for code in np.flatnonzero(tally)})
        named = {code: meanings.get(code, "missing" if code < 0 else str(code)) for code in counts}
        return description | {"counts": {named[code]: counts[code] for code in sorted(counts)}}
    low, high = math.inf, -math.inf
    for block in blocks(variable):
        finite = np.isfinite(block)
        low = min(low, np.min(block.astype(float, copy=False), initial=math.inf, where=finite))
        high = max(high, np.max(block.astype(float, copy=False), initial=-math.inf, where=finite))
    return description | ({"min": float(low), "max": float(high)} if low <= high else {})
