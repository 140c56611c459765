"""Check a sample of cells, and gather the findings into a Dataset."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxhost.checker import longer, sample
from jaxhost.checker.cell import Cell
from jaxhost.checker.findings import Finding, Outcome, unjudged, worst
from jaxhost.checker.maps.equations import Equations
from jaxhost.checker.maps.map import Map
from jaxhost.checker.measures import COMPARISONS
from jaxhost.checker.stored import Stored
from jaxhost.checker.work import SECOND, Work

DEFAULT_CELLS = 48  # at most: by default no cell is begun once the work is spent
_DEFAULT_WORK = 24 * SECOND
_ALLOWANCE = 6 * SECOND  # for any one orbit or search
_MOST_FOR_LONGER = 10 * SECOND  # for the longer run of one cell, by default


class Checked(NamedTuple):
    place: dict[str, float]
    kind: str  # the stored class
    findings: dict[str, Finding]
    later: str


def _findings(cell: Cell, datasets: Sequence[str]) -> dict[str, Finding]:
    found = [
        finding
        for comparison in COMPARISONS
        if any(name in datasets for name in comparison.names(cell.map.names))
        for finding in comparison.compare(cell)
    ]
    return worst(finding for finding in found if finding.dataset in datasets)


def check(
    stored: Stored,
    equations: Equations | str,
    *,
    cells: int | None,
    seed: int,
    runs_longer: bool,
    report: Callable[[float], None],
) -> xr.Dataset:
    """In place of `equations` comes the reason why there are none. `report` gets the share done."""
    dimension = len(stored.setting.states if isinstance(equations, str) else equations.states)
    datasets = stored.datasets_among(dimension)
    chosen = sample.choose(stored.result, stored.dimensions, cells or DEFAULT_CELLS, seed)
    follows = runs_longer and "attractor" in stored.scan["run"]["measure"]
    done: list[Checked] = []

    def progress() -> None:
        report(max(len(done) / len(chosen), 0 if cells else work.spent / _DEFAULT_WORK))

    work = Work(progress)
    for index in chosen if datasets else ():
        if cells is None and work.spent > _DEFAULT_WORK:
            break
        values, later = stored.values(index, datasets), longer.NOT_RUN
        if isinstance(equations, str):
            findings = {name: unjudged(name, "", equations) for name in datasets}
        else:
            map = Map(
                equations=equations,
                parameters=stored.parameters(index),
                work=work,
                seed=stored.scan["run"].get("seed", 0),
            )
            start = map.state(stored.start(index))
            cell = Cell(map=map, start=start, scan=stored.scan, stored=values, allowance=_ALLOWANCE)
            with np.errstate(all="ignore"):  # infinity and NaN are answers like any other
                findings = _findings(cell, datasets)
                later = longer.change(cell) if follows else later
        done.append(Checked(stored.place(index), values.get("attractor", ""), findings, later))
    return _gathered(stored, datasets, done)


def _gathered(stored: Stored, datasets: list[str], done: list[Checked]) -> xr.Dataset:
    def table(part: str) -> tuple[tuple[str, str], np.ndarray]:
        rows = [[str(getattr(one.findings.get(k), part, "")) for k in datasets] for one in done]
        return ("cell", "dataset"), np.array(rows, str).reshape(len(done), len(datasets))

    def column(values: list[str]) -> tuple[str, np.ndarray]:
        return "cell", np.array(values, str)

    outcomes = [{finding.outcome for finding in one.findings.values()} for one in done]
    verdicts = [max(found, key=list(Outcome).index, default=Outcome.UNJUDGED) for found in outcomes]
    return xr.Dataset(
        {
            **{part: table(part) for part in ("outcome", "stored", "found", "reason")},
            "verdict": column([str(one) for one in verdicts]),
            "attractor": column([one.kind for one in done]),
            "longer": column([one.later for one in done]),
        },
        {
            "dataset": np.array(datasets, str),
            **{f"at_{k}": ("cell", [one.place[k] for one in done]) for k in stored.axes},
        },
        {
            "contradicted": verdicts.count(Outcome.CONTRADICTED),
            "not_covered": ", ".join(stored.other_datasets(datasets)),
            "model": stored.result.attrs["model"],
        },
    )
