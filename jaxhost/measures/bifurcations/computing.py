"""Survey the swept parameters for bifurcations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxhost.algebra.graph import ordered
from jaxhost.algebra.operations import Op
from jaxhost.dynamics.bifurcations.kinds import Kind
from jaxhost.dynamics.bifurcations.plane import Plane, Sweep
from jaxhost.dynamics.bifurcations.survey import Survey
from jaxhost.dynamics.equilibria.search import find
from jaxhost.errors import InputError
from jaxhost.kernels.lanes import Driver
from jaxhost.measures import equilibria
from jaxhost.measures.bifurcations import Options, branch_columns, columns, interpreters, swept_axes
from jaxhost.measures.declaration import Rounds
from jaxhost.measures.tile import search_of
from jaxhost.spec.scan import Scan
from jaxhost.store.layout import Arrays

_SOUGHT_WITHIN = 0.25  # of `near`, on either side


def _survey(scan: Scan, sweeps: Sequence[Sweep], max_period: int, earlier: Rounds) -> Survey:
    middle = {name: np.median(axis.values) for name, axis in scan.axes.items()}
    start, parameters = scan.columns(middle, 1)
    return Survey(
        plane=Plane(map=scan.map.autonomous, fixed=parameters[:, 0], sweeps=tuple(sweeps)),
        start=start[:, 0],
        box=np.array(equilibria.bounds(scan, scan.options_of(equilibria.Options).box)).T,
        max_period=max_period,
        earlier=earlier,
    )


def _of_grid(scan: Scan, earlier: Rounds) -> Survey:
    sweeps = [
        Sweep(
            parameter=list(scan.model.parameters).index(name),
            low=axis.values.min(),
            high=axis.values.max(),
            log=axis.is_log,
        )
        for name, axis in swept_axes(scan).items()
    ]
    return _survey(scan, sweeps, scan.options_of(Options).max_period, earlier)


def _part(scan: Scan, driver: Driver, survey: Survey, index: int) -> Arrays:
    if survey.earlier:
        opaque = Op.CALL in {node.op for node in ordered(scan.map.outputs)}  # it needs JAX
        return interpreters.computed(survey.part(index), driver.check_stop, portable=not opaque)
    return survey.equilibria(
        index, lambda at: find(driver, survey.plane.map, at, search_of(scan), survey.start).points
    )


def count_parts(scan: Scan, earlier: Rounds) -> int:
    return _of_grid(scan, earlier).count_parts()


def compute_part(scan: Scan, driver: Driver, earlier: Rounds, index: int) -> Arrays:
    return _part(scan, driver, _of_grid(scan, earlier), index)


def tabulate(scan: Scan, driver: Driver, rounds: Rounds) -> dict[str, Arrays]:
    survey = _of_grid(scan, rounds)
    points, branches = survey.tables()

    def places(fractions: np.ndarray) -> list[np.ndarray]:
        return [sweep.value(column) for sweep, column in zip(survey.plane.sweeps, fractions.T)]

    of_points = [
        *(points.kind, points.period, points.curve),
        *(*places(points.fractions), *points.state.T[: scan.map.visible]),
        *(points.coefficient, points.criticality, points.attracting),
    ]
    of_branches = [
        *(branches.curve, branches.period, branches.phase),
        *(*places(branches.fractions), *branches.state.T[: scan.map.visible]),
        *(branches.radius, branches.attracting),
    ]
    return {
        "bifurcations": {field.name: values for field, values in zip(columns(scan), of_points)},
        "branches": {f.name: values for f, values in zip(branch_columns(scan), of_branches)},
    }


def with_sought_values(scan: Scan, driver: Driver) -> Scan:
    """Resolve `r = { at = "fold", near = 1.35 }` to the nearest such bifurcation."""
    (name, kind), *others = scan.sought.items()
    if others or swept_axes(scan):
        raise InputError(f"parameters.{name}: with `at`, every other parameter must be one number.")
    near = scan.parameters[name]
    assert isinstance(near, float)
    width = _SOUGHT_WITHIN * (abs(near) or 1)
    low, high = max(near - width, scan.model.parameters[name].low), near + width
    sweep = Sweep(parameter=list(scan.model.parameters).index(name), low=low, high=high, log=False)
    survey = _survey(scan, [sweep], 1, [])
    while count := survey.count_parts():
        parts = [_part(scan, driver, survey, index) for index in range(count)]
        survey = replace(survey, earlier=[*survey.earlier, parts])
    found = survey.tables().points
    values = sweep.value(found.fractions[found.kind == Kind[kind.upper()], 0])
    if not len(values):
        raise InputError(
            f"parameters.{name}: there is no {kind} point from {low:g} to {high:g}. Scan {name} "
            'with measure = ["bifurcations"] to see where they are.'
        )
    nearest = float(values[np.abs(values - near).argmin()])
    return replace(scan, parameters=scan.parameters | {name: nearest})
