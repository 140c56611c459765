"""The table of bifurcations, in `info`."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from jaxhost.dynamics.bifurcations.kinds import Attracting
from jaxhost.measures.declaration import Summary
from jaxhost.measures.wording import pairs, words
from jaxhost.store.reading import rows_of, swept_parameters

if TYPE_CHECKING:
    import xarray as xr

_MOST_BRANCHES = 20  # that `info` lists


def of_grid(result: "xr.Dataset") -> Summary:
    report = {}
    if "bifurcation_kind" in result:
        report["bifurcations"] = rows_of(result, "bifurcation")
    if "branch_curve" in result:
        report["branches"] = list(_branches(result))
    return report


def _branches(result: "xr.Dataset") -> Iterator[Summary]:
    """For each, the range of the parameter that it spans, and those where it is stable."""
    (name,) = swept_parameters(result)
    curves, periods, places, stable = (
        result[f"branch_{column}"].values for column in ("curve", "period", name, "attracting")
    )
    for first, count in zip(*np.unique(curves, return_index=True, return_counts=True)[1:]):
        rows = slice(first, first + count // periods[first])  # of one point of the cycle
        along = places[rows]
        runs = np.flatnonzero(np.diff(stable[rows] > 0, prepend=False, append=False)).reshape(-1, 2)
        yield {
            "curve": int(curves[first]),
            "period": int(periods[first]),
            "range": [float(along.min()), float(along.max())],
            "stable": [
                [float(along[a:b].min()), float(along[a:b].max())] for a, b in runs if b > a + 1
            ],
            "judged": bool((stable[rows] != Attracting.UNKNOWN).all()),
        }


def lines(summary: Summary) -> Iterator[str]:
    if "bifurcations" in summary:
        yield from ("", "Bifurcations")
        yield from list(_bifurcations(summary)) or ["  none in this range"]
    if branches := summary.get("branches"):
        yield from ("", "Branches")
        # Of thousands, those that are ever stable matter most.
        shown = sorted(branches, key=lambda branch: not branch["stable"])[:_MOST_BRANCHES]
        for branch in sorted(shown, key=lambda branch: branch["curve"]):
            what = "equilibria" if branch["period"] == 1 else f"{branch['period']}-cycles"
            stable = " and ".join(map(_span, branch["stable"]))
            stability = f"stable {stable}" if stable else "unstable"
            if not (stable or branch["judged"]):
                stability = "stability unknown: the map has no Jacobian there"
            yield f"  branch {branch['curve']}: {what} {_span(branch['range'])}, {stability}"
        if len(branches) > len(shown):
            yield f"  and {len(branches) - len(shown):,} more; see `jaxhost export -v branches`"


def _span(ends: list[float]) -> str:
    return f"from {ends[0]:.4g} to {ends[1]:.4g}"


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
