"""The table of bifurcations, in `info`."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING

from jaxhost.measures.declaration import Summary
from jaxhost.measures.wording import pairs, words
from jaxhost.store.reading import rows_of

if TYPE_CHECKING:
    import xarray as xr


def of_grid(result: "xr.Dataset") -> Summary:
    return {"bifurcations": rows_of(result, "bifurcation")} if "bifurcation_kind" in result else {}


def lines(summary: Summary) -> Iterator[str]:
    if "bifurcations" in summary:
        yield from ("", "Bifurcations")
        yield from list(_bifurcations(summary)) or ["  none in this range"]


def _bifurcations(summary: Summary) -> Iterator[str]:
    swept = [name for name in summary["axes"] if name in summary["scan"]["parameters"]]
    for curve, group in groupby(summary["bifurcations"], lambda row: row["curve"]):
        rows = list(group)
        if curve >= 0:
            ends = (pairs({name: row[name] for name in swept}, 6) for row in (rows[0], rows[-1]))
            senses = sorted({row["criticality"] for row in rows} - {"none", "degenerate"})
            sense = f", {' and '.join(senses)}" if senses else ""
            yield (
                f"  curve {curve}: {_name(rows[0])}{sense}, from {' to '.join(ends)} "
                f"({len(rows)} points)"
            )
            continue
        for row in rows:
            place, state = (
                pairs({k: row[k] for k in names}, digits)
                for names, digits in ((swept, 10), (summary["states"], 7))
            )
            sense = "" if row["criticality"] == "none" else f", {row['criticality']}"
            coefficient = (
                ""
                if math.isnan(row["coefficient"])
                else f"; coefficient {row['coefficient']:.6g}{sense}"
            )
            yield f"  {_name(row)} at {place} ({state}){coefficient}"


def _name(row: Summary) -> str:
    return words(row["kind"]) + (f" of a {row['period']}-cycle" if row["period"] > 1 else "")
