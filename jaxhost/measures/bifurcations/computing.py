"""Survey the swept parameters for bifurcations."""

from dataclasses import replace

import numpy as np

from jaxhost.dynamics.bifurcations.conditions import Kind, Plane, Sweep
from jaxhost.dynamics.bifurcations.description import Points
from jaxhost.dynamics.bifurcations.survey import survey
from jaxhost.errors import InputError
from jaxhost.kernels.lanes import Driver
from jaxhost.measures.bifurcations import Options, columns, swept_axes
from jaxhost.measures.declaration import Rounds
from jaxhost.measures.tile import search_of
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Arrays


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


def count_parts(scan: Scan, earlier: Rounds) -> int:
    return 0 if earlier else 1


def compute_part(scan: Scan, driver: Driver, earlier: Rounds, index: int) -> Arrays:
    windows = {
        name: (a.values.min(), a.values.max(), a.is_log) for name, a in swept_axes(scan).items()
    }
    found = _survey(scan, driver, windows, scan.options_of(Options).max_period)
    values = (
        *found[:3],
        *found.swept,
        *found.state,
        found.coefficient,
        found.criticality,
        found.attracting,
    )
    return {field.name: column for field, column in zip(columns(scan), values, strict=True)}


def tabulate(scan: Scan, driver: Driver, rounds: Rounds) -> dict[str, Arrays]:
    return {"bifurcations": rounds[0][0]}


def with_sought_values(scan: Scan, driver: Driver) -> Scan:
    """Resolve `r = { at = "fold", near = 1.35 }` to the nearest such bifurcation."""
    (name, kind), *others = scan.sought.items()
    if others or swept_axes(scan):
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
