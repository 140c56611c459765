"""The cycles of a result, in `info`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxhost.measures.declaration import Summary
from jaxhost.measures.wording import complex_numbers, pairs, words
from jaxhost.store.reading import axes_of, blocks, by_state, picked

if TYPE_CHECKING:
    import xarray as xr

_MOST_LINES = 40


def of_cell(cell: "xr.Dataset") -> Summary:
    report: Summary = {}
    if "cycle_count" in cell:
        lengths, counts = (np.ravel(x).tolist() for x in (cell.cycle_length, cell.cycle_count))
        report["cycle_counts"] = [{"period": p, "count": n} for p, n in zip(lengths, counts)]
    if "cycle_period" in cell and "cycle" in cell.dims:
        slots = np.flatnonzero(cell.cycle_period.values > 0)
        report["cycles"] = [_cycle(cell.isel(cycle=slot)) for slot in slots]
    return report


def of_grid(result: "xr.Dataset") -> Summary:
    if not axes_of(result) or "cycle_count" not in result or "cycle_length" not in result.dims:
        return {}
    counts = []
    for period in result.cycle_length.values.tolist():
        parts = blocks(result.cycle_count.sel(cycle_length=period))
        most = max((int(part.max(initial=0, where=part > 0)) for part in parts), default=0)
        counts.append({"period": period, "count": most})
    return {"most_cycles": counts}


def _cycle(one: "xr.Dataset") -> Summary:
    parts = picked(one, real="cycle_multiplier_real", imag="cycle_multiplier_imag")
    return picked(one, period="cycle_period", type="cycle_type", radius="cycle_radius") | {
        "state": by_state(one, "cycle"),
        "multipliers": [dict(zip(parts, pair)) for pair in zip(*parts.values())],
    }


def lines(summary: Summary) -> Iterator[str]:
    for name, title in ("cycle_counts", "Cycles found"), ("most_cycles", "Most cycles in a cell"):
        if counts := summary.get(name):
            steps = summary["environment"].get("period")
            yield from ("", f"{title}, of the map over {steps} steps" if steps else title)
            for key in "period", "count":
                yield f"  {key:7}" + "".join(f" {one[key]:4}" for one in counts)
    cycles = summary.get("cycles", [])
    if cycles:
        yield ""
    for one in cycles[:_MOST_LINES]:
        multipliers = complex_numbers(one["multipliers"])
        parts = pairs(one["state"]), multipliers and f"multipliers {multipliers}"
        kind = words(one.get("type", ""))
        yield f"  period {one['period']:<3}{kind:16} {'; '.join(filter(None, parts))}"
    if len(cycles) > _MOST_LINES:
        yield f"  and {len(cycles) - _MOST_LINES} more, which `export --variable cycles` lists"
