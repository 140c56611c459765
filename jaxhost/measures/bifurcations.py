"""Bifurcation points along one parameter, or curves over two: a table for the whole grid."""

from dataclasses import replace

import numpy as np

from jaxhost.dynamics.bifurcations.conditions import Kind, Plane, Sweep
from jaxhost.dynamics.bifurcations.description import Criticality, Points
from jaxhost.dynamics.bifurcations.survey import survey
from jaxhost.errors import InputError
from jaxhost.kernels.lanes import Driver
from jaxhost.measures.equilibria import check_size
from jaxhost.measures.tile import YES_NO, search_of
from jaxhost.spec.scan import Scan
from jaxhost.spec.values import Axis
from jaxhost.store.layout import Field, Table, flags_of


def _swept(scan: Scan) -> dict[str, Axis]:
    return {name: axis for name, axis in scan.axes.items() if name in scan.model.parameters}


def columns(scan: Scan) -> list[Field]:
    check_size(scan)
    swept = _swept(scan)
    if len(swept) not in (1, 2) or any(len(axis.values) < 2 for axis in swept.values()):
        raise InputError(
            f"run.measure: bifurcations needs one or two swept parameters, each with at least two "
            f"values, and this scan sweeps {len(swept)}. Change [parameters], or leave it out."
        )
    if "point" in (*swept, *scan.model.states):
        raise InputError(
            "model: the table of bifurcations has a dimension named point. Rename yours."
        )
    return [
        Field("kind", "kind of bifurcation", "i1", flags=flags_of(Kind)),
        Field("period", "period of the cycle", "i4"),
        Field("curve", "number of the curve, or -1 for a single point", "i4"),
        *(Field(name, name) for name in (*swept, *scan.model.states)),
        Field("coefficient", "normal-form coefficient"),
        Field("criticality", "criticality", "i1", flags=flags_of(Criticality)),
        Field("attracting", "the other multipliers are inside the unit circle", "i1", flags=YES_NO),
    ]


def _survey(
    scan: Scan, driver: Driver, windows: dict[str, tuple[float, float, bool]], max_period: int
) -> Points:
    middle = {name: np.median(axis.values) for name, axis in scan.axes.items()}
    start, parameters = scan.columns(middle, 1)
    names = list(scan.model.parameters)
    sweeps = tuple(Sweep(names.index(name), *window) for name, window in windows.items())
    return survey(
        driver, Plane(scan.map, parameters[:, 0], sweeps), search_of(scan), start[:, 0], max_period
    )


def tabulate(scan: Scan, driver: Driver) -> Table:
    windows = {name: (a.values.min(), a.values.max(), a.is_log) for name, a in _swept(scan).items()}
    found = _survey(scan, driver, windows, scan.options["bifurcations"]["max_period"])
    values = (
        *found[:3],
        *found.swept,
        *found.state,
        found.coefficient,
        found.criticality,
        found.attracting,
    )
    return list(zip(columns(scan), values, strict=True))


def with_sought_values(scan: Scan, driver: Driver) -> Scan:
    """Resolve `r = { at = "fold", near = 1.35 }` to the nearest such bifurcation."""
    (name, kind), *others = scan.sought.items()
    if others or _swept(scan):
        raise InputError(f"parameters.{name}: with `at`, every other parameter must be one number.")
    near = scan.parameters[name]
    assert isinstance(near, float)
    width = 0.25 * abs(near) or 0.25
    low, high = max(near - width, scan.model.parameters[name].low), near + width
    found = _survey(scan, driver, {name: (low, high, False)}, 1)
    values = found.swept[0, found.kind == Kind[kind.upper()]]
    if not len(values):
        raise InputError(
            f"parameters.{name}: there is no {kind} point from {low:g} to {high:g}. Scan {name} "
            'with measure = ["bifurcations"] to see where they are.'
        )
    nearest = float(values[np.abs(values - near).argmin()])
    return replace(scan, parameters=scan.parameters | {name: nearest}, sought={})
