"""What a result holds, as plain data."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxhost.measures import MEASURES
from jaxhost.measures.declaration import Summary
from jaxhost.store.reading import axes_of, blocks, meanings_of, scan_of, states_of, tables_of

if TYPE_CHECKING:
    import xarray as xr


def overflow_warnings(datasets: Mapping[Any, Any]) -> list[str]:
    """`datasets` is a Dataset or an open HDF5 file."""
    messages = []
    for name, measure in MEASURES.items():
        if measure.overflow is None or measure.overflow.dataset not in datasets:
            continue
        if count := sum(int((b == 1).sum()) for b in blocks(datasets[measure.overflow.dataset])):
            messages.append(
                f"{count:,} cell(s) have more {measure.overflow.things} than there is room for. "
                f"Raise capacity under [{name}], or narrow its box."
            )
    return messages


def of_one_cell(cell: "xr.Dataset") -> Summary:
    """Every measure's report. Several measures may add to one table of it."""
    report: Summary = {}
    for measure in MEASURES.values():
        for key, entry in measure.cell_report(cell).items():
            if entry != {}:
                report[key] = report[key] | entry if key in report else entry
    return report


def summarise(result: "xr.Dataset") -> Summary:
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
            if name != "computed" and tables_of(result).isdisjoint(result[name].dims)
        },
        "warnings": overflow_warnings(result),
    }
    for measure in MEASURES.values():
        summary |= measure.grid_report(result)
    if not axes and done:
        summary |= of_one_cell(result)
    return summary


def _is_count(variable: "xr.DataArray") -> bool:
    name = str(variable.name)
    return variable.dtype.kind == "i" and (name == "period" or name.endswith("_count"))


def _described(variable: "xr.DataArray") -> Summary:
    description: dict[str, Any] = {"dimensions": list(variable.dims)}
    meanings = meanings_of(variable)
    if meanings or _is_count(variable):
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
