"""What happens at a bifurcation point, and the points of codimension two on a curve."""

from collections.abc import Callable, Iterator
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxhost.dynamics import linear
from jaxhost.dynamics.bifurcations import normal_forms
from jaxhost.dynamics.bifurcations.conditions import Condition, Kind, critical_pair
from jaxhost.dynamics.bifurcations.continuation import crossing

_RESONANCES = {
    Kind.RESONANCE_1_1: 1,
    Kind.RESONANCE_1_2: -1,
    Kind.RESONANCE_1_3: -0.5,
    Kind.RESONANCE_1_4: 0,
}
_DEGENERATE = 1e-7


class Criticality(IntEnum):
    NONE = 0
    SUPERCRITICAL = 1
    SUBCRITICAL = 2
    DEGENERATE = 3


class Points(NamedTuple):
    kind: np.ndarray
    period: np.ndarray
    curve: np.ndarray
    swept: np.ndarray
    state: np.ndarray
    coefficient: np.ndarray
    criticality: np.ndarray
    attracting: np.ndarray  # the multipliers that are not critical are inside the unit circle


def _coefficient(condition: Condition, unknowns: np.ndarray) -> np.ndarray:
    family = condition.family
    turn = family.turn(unknowns)
    invasion = condition.kind == Kind.TRANSCRITICAL
    local = family.local(turn, invasion)
    if condition.kind == Kind.FLIP:
        return normal_forms.flip(local)
    if condition.kind == Kind.NEIMARK_SACKER:
        return normal_forms.neimark_sacker(local, critical_pair(family.multipliers(turn)))
    return normal_forms.quadratic(local, np.array(family.missing) if invasion else None)


def describe(condition: Condition, unknowns: np.ndarray, curve: int = -1) -> Points:
    family, count = condition.family, unknowns.shape[1]
    turn, coefficient = family.turn(unknowns), _coefficient(condition, unknowns)
    scale = float(np.max(family.unit)) if family.face else 1.0
    kind = np.full(count, condition.kind)
    growth = coefficient * scale ** (2 if condition.kind in (Kind.FLIP, Kind.NEIMARK_SACKER) else 1)
    directed = np.full(count, condition.kind != Kind.FOLD)
    if condition.kind == Kind.FLIP:
        growth = -growth
    if condition.kind == Kind.PITCHFORK:
        directed[:] = np.median(np.abs(growth)) < 10 * _DEGENERATE
        if directed[0]:
            coefficient = normal_forms.pitchfork(family.local(turn))
            growth = coefficient * scale**2
        else:
            kind[:] = Kind.TRANSCRITICAL
    if (
        condition.kind == Kind.NEIMARK_SACKER
    ):  # at a strong resonance this normal form does not hold
        cosine = critical_pair(family.multipliers(turn))
        resonant = np.abs(cosine - np.array(list(_RESONANCES.values()))[:, None]).min(0) < 1e-8
        coefficient[resonant] = growth[resonant] = np.nan
    criticality = np.select(
        [~directed, growth < -_DEGENERATE, growth > _DEGENERATE],
        [Criticality.NONE, Criticality.SUPERCRITICAL, Criticality.SUBCRITICAL],
        Criticality.DEGENERATE,
    )
    first = turn.states[:, 0].argmin(0)  # a cycle is named by its least first state
    return Points(
        kind,
        np.full(count, family.period),
        np.full(count, curve),
        turn.parameters[[sweep.parameter for sweep in family.plane.sweeps]],
        turn.states[first, :, range(count)].T,
        coefficient,
        criticality,
        linear.radius(turn.matrix) < 1 + 1e-5,
    )


def _tests(
    condition: Condition, curve: np.ndarray
) -> dict[Kind, Callable[[np.ndarray], np.ndarray]]:
    """Functions on a curve that vanish at each kind of point."""
    family = condition.family

    def other_multiplier(critical: float, wanted: float) -> Callable[[np.ndarray], np.ndarray]:
        def test(unknowns: np.ndarray) -> np.ndarray:
            values = family.multipliers(family.turn(unknowns))
            if critical != wanted:
                return np.prod(values - wanted, axis=0).real
            # The characteristic polynomial's slope, which is smooth through a double root.
            terms = [np.prod(np.delete(values, i, 0) - wanted, axis=0) for i in range(len(values))]
            return np.sum(terms, axis=0).real

        return test

    def cosine(wanted: float) -> Callable[[np.ndarray], np.ndarray]:
        return lambda unknowns: critical_pair(family.multipliers(family.turn(unknowns))) - wanted

    def coefficient(unknowns: np.ndarray) -> np.ndarray:
        return _coefficient(condition, unknowns)

    match condition.kind:
        case Kind.FOLD:
            double, pair = other_multiplier(1, 1), other_multiplier(1, -1)
            return {
                Kind.CUSP: _cusp_test(condition, curve),
                Kind.RESONANCE_1_1: double,
                Kind.FOLD_FLIP: pair,
            }
        case Kind.FLIP:
            double, pair = other_multiplier(-1, -1), other_multiplier(-1, 1)
            return {
                Kind.GENERALISED_FLIP: coefficient,
                Kind.RESONANCE_1_2: double,
                Kind.FOLD_FLIP: pair,
            }
        case Kind.NEIMARK_SACKER:
            return {Kind.CHENCINER: coefficient, **{k: cosine(v) for k, v in _RESONANCES.items()}}
    return {}


def _cusp_test(condition: Condition, curve: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The fold coefficient without its normalisation, and with a sign that is continuous."""
    family = condition.family
    along = family.local(family.turn(curve)).null_vectors(1.0)[1]
    along[1:] *= np.cumprod(np.sign(normal_forms.dot(along[1:], along[:-1])))[:, None]

    def test(unknowns: np.ndarray) -> np.ndarray:
        local = family.local(family.turn(unknowns))
        q, p = local.null_vectors(1.0)
        nearest = [np.abs(curve.T - point).max(1).argmin() for point in unknowns.T]
        return np.sign(normal_forms.dot(p, along[nearest])) * normal_forms.dot(
            p, local.second(q, q)
        )

    return test


def special_points(condition: Condition, curve: np.ndarray) -> Iterator[Points]:
    for kind, test in _tests(condition, curve).items():
        values = test(curve)
        noise = 1e-9 * min(1, np.nanmax(np.abs(values), initial=0))
        if not np.nanmax(np.abs(values), initial=0) > 1e-11:  # degenerate along the whole curve
            continue
        found = []
        if kind in _RESONANCES:  # a Neimark-Sacker curve ends at two of them
            found = [curve[:, end] for end in (0, -1) if abs(values[end]) < 1e-8]
        signed = np.flatnonzero(np.abs(values) > noise)
        for first, second in pairwise(signed):
            if values[first] * values[second] < 0:
                point = crossing(condition, curve[:, first], curve[:, second], test)
                # A coefficient also changes sign through infinity.
                if abs(test(point[:, None])[0]) < 1e-4 * abs(values[first] - values[second]):
                    found.append(point)
        for point in found:
            described = describe(condition, point[:, None])
            yield described._replace(
                kind=np.array([kind]),
                coefficient=np.array([np.nan]),
                criticality=np.array([Criticality.NONE]),
            )
