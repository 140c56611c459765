"""The attractor of one cell, in `info`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxhost.measures.declaration import Summary
from jaxhost.measures.wording import number, pairs, words
from jaxhost.store.reading import by_state, picked

if TYPE_CHECKING:
    import xarray as xr


def of_cell(cell: "xr.Dataset") -> Summary:
    found = picked(cell, kind="attractor", period="period", lyapunov="lyapunov")
    for prefix in ("mean", "min", "max", "final", "survives"):
        if values := by_state(cell, prefix):
            found[prefix] = values
    return {"attractor": found}


def lines(summary: Summary) -> Iterator[str]:
    if "attractor" not in summary:
        return
    yield from ("", "Attractor reached")
    numbers_first = sorted(summary["attractor"].items(), key=lambda item: isinstance(item[1], dict))
    for key, value in numbers_first:
        yield f"  {words(key):19}{pairs(value) if isinstance(value, dict) else number(value)}"
