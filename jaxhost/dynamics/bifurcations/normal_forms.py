"""Normal-form coefficients and centre manifolds, from exact second and third derivatives.

The formulas are the projection method of Kuznetsov, Elements of Applied Bifurcation Theory,
chapter 5. A is the Jacobian, and B and C the second and third derivatives as multilinear forms.
The critical eigenvector q has length 1, and the adjoint p has p.q = 1.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxhost.algebra import graph
from jaxhost.algebra.derivatives import directional
from jaxhost.algebra.graph import NUMPY, Program
from jaxhost.algebra.map import Map


@lru_cache(maxsize=16)
def _jets(map: Map) -> Program:
    """Maps (x, u, v, uv, w, uw, vw, uvw) forward: the chain rule for three directions."""
    outputs = list(map.outputs)
    for _ in range(3):
        count = len(outputs)
        outputs += directional(
            outputs, {graph.state(i): graph.state(count + i) for i in range(count)}
        )
    return Program(outputs)


@dataclass(frozen=True)
class Local:
    """A map's `period`-th iterate near many points. Vectors have shape (points, state)."""

    map: Map
    point: np.ndarray
    parameters: np.ndarray
    period: int
    matrix: np.ndarray  # (points, state, state)

    def _pushed(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        program, size, zero = _jets(self.map), self.map.dimension, np.zeros_like(u)
        point = self.point
        if (
            self.map.positive
            and not np.isfinite(self.map.linearised.on_host(point, self.parameters)).all()
        ):
            point = np.where(point == 0, 1e-40, point)
        rows = [*point, *(row for part in (u, v, zero, w, zero, zero, zero) for row in part.T)]
        bound = program.bind(self.parameters, NUMPY)
        for _ in range(self.period):
            values = program.values(bound, rows, NUMPY)
            rows = [values[node] + np.zeros(len(u)) for node in program.outputs]
        return np.array(rows).reshape(8, size, -1).swapaxes(1, 2)

    def second(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return self._pushed(u, v, v)[3]

    def third(self, u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._pushed(u, v, w)[7]

    def shifted(self, multiplier: np.ndarray | float) -> np.ndarray:
        return np.multiply.outer(multiplier, np.eye(self.map.dimension)) - self.matrix

    def resolvent(self, multiplier: np.ndarray | float, vector: np.ndarray) -> np.ndarray:
        """(multiplier - A)^-1 vector, or the least solution where that is singular."""
        return (np.linalg.pinv(self.shifted(multiplier), rtol=1e-30) @ vector[..., None])[..., 0]

    def null_vectors(self, multiplier: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """q, with its largest component positive, and the adjoint of length 1."""
        left, _, right = np.linalg.svd(self.shifted(multiplier))
        # Rounding is dropped, so that a vector along an invariant axis stays on it.
        q, p = (np.where(np.abs(v) < 1e-14, 0, v.conj()) for v in (right[:, -1], left[..., -1]))
        largest = np.take_along_axis(q, np.abs(q).argmax(1)[:, None], 1)
        return q * (np.abs(largest) / largest), p

    def eigenvectors(self, multiplier: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        q, p = self.null_vectors(multiplier)
        return q, p / dot(p, q)[:, None]


def dot(p: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (p * vector).sum(1)


def quadratic(local: Local, rising: np.ndarray | None = None) -> np.ndarray:
    """a in w -> w + a w². Along q the `rising` states increase, if any are given."""
    q, p = local.eigenvectors(1.0)
    sign = 1 if rising is None else np.sign(q[:, rising].sum(1))
    return sign * dot(p, local.second(q, q)) / 2


def pitchfork(local: Local) -> np.ndarray:
    """c in w -> w + c w³, where the quadratic coefficient vanishes."""
    q, p = local.eigenvectors(1.0)
    bordered = local.shifted(1.0) + q[:, :, None] * p[:, None]
    bend = (np.linalg.pinv(np.nan_to_num(bordered)) @ local.second(q, q)[..., None])[..., 0]
    return dot(p, local.third(q, q, q) / 6 + local.second(q, bend) / 2)


def flip(local: Local) -> np.ndarray:
    """c in w -> -w + c w³. Positive is supercritical."""
    q, p = local.eigenvectors(-1.0)
    bend = local.resolvent(1.0, local.second(q, q))
    return dot(p, local.third(q, q, q) / 6 + local.second(q, bend) / 2)


def neimark_sacker(local: Local, cosine: np.ndarray) -> np.ndarray:
    """d in |z| -> |z| (1 + d |z|²), for the state z q + conj(z q). Negative is supercritical."""
    turn = np.exp(1j * np.arccos(np.clip(cosine, -1, 1)))
    q, p = local.eigenvectors(turn)
    terms = (
        local.third(q, q, q.conj())
        + 2 * local.second(q, local.resolvent(1.0, local.second(q, q.conj())))
        + local.second(q.conj(), local.resolvent(turn**2, local.second(q, q)))
    )
    return (dot(p, terms) / turn).real / 2


class Verdict(IntEnum):
    NONE = 0
    STABLE = 1
    UNSTABLE = 2
    SEMI_STABLE_FROM_RIGHT = 3
    SEMI_STABLE_FROM_LEFT = 4
    UNDETERMINED = 5


class Centre(NamedTuple):
    """The manifold point + u q + h(u) v, and the map u -> P(u) on it, as Taylor coefficients."""

    directions: np.ndarray  # q, then v
    manifold: np.ndarray
    reduced: np.ndarray
    verdict: Verdict


def centre_manifold(
    local: Local, critical: float, other: float, scale: float, error: float
) -> Centre:
    """For one point of a planar map with a multiplier `critical` of 1 or -1. Right is along q.

    `scale` is a typical size of the states, and `error` the uncertainty of the point.
    """
    (q, p), (v, w) = local.eigenvectors(critical), local.eigenvectors(other)
    invaders = (local.point[:, 0] == 0) & local.map.positive
    if q[0, invaders].sum() < -1e-9:
        q, p = -q, -p
    half = local.second(q, q) / 2
    a2, h2 = dot(p, half)[0], dot(w, half)[0] / (1 - other)
    cubic = local.third(q, q, q) / 6 + h2 * local.second(q, v)
    a3, h3 = dot(p, cubic)[0], (dot(w, cubic)[0] - 2 * critical * a2 * h2) / (critical - other)
    growth = (a3 if critical > 0 else -(a3 + a2**2)) * scale**2
    if abs(other) > 1:
        verdict = Verdict.UNSTABLE
    elif critical > 0 and abs(a2) > 1e-6 / scale + 30 * abs(a3) * error:
        verdict = Verdict.SEMI_STABLE_FROM_RIGHT if a2 < 0 else Verdict.SEMI_STABLE_FROM_LEFT
    elif abs(growth) > 1e-6:
        verdict = Verdict.STABLE if growth < 0 else Verdict.UNSTABLE
    else:
        verdict = Verdict.UNDETERMINED
    return Centre(
        np.vstack([q, v]) + 0.0,
        np.array([0, 0, h2, h3]) + 0.0,
        np.array([0, critical, a2, a3]),
        verdict,
    )
