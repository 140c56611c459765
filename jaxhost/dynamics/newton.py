"""Newton's method on the host, for many small systems at once."""

from collections.abc import Callable

import numpy as np

from jaxhost.dynamics import linear

# (unknowns with shape (n, lanes), the lanes' numbers) -> residuals with shape (m >= n, lanes)
Equations = Callable[[np.ndarray, np.ndarray], np.ndarray]


def linearised(
    equations: Equations, unknowns: np.ndarray, lanes: np.ndarray, least: np.ndarray | float = 0.01
) -> tuple[np.ndarray, np.ndarray]:
    """Residuals, and their Jacobian by differences: it sets the speed, not the accuracy."""
    size = len(unknowns)
    widths = 1e-7 * np.maximum(np.abs(unknowns), least)
    probes = np.repeat(unknowns[:, None], size + 1, axis=1)
    probes[range(size), range(1, size + 1)] += widths
    values = equations(probes.reshape(size, -1), np.tile(lanes, size + 1))
    values = values.reshape(len(values), size + 1, len(lanes))
    return values[:, 0], (values[:, 1:] - values[:, :1]) / widths


def correction(residual: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Newton's step, or with more equations than unknowns, Gauss-Newton's."""
    if len(residual) > slope.shape[1]:
        residual = np.einsum("ijn,in->jn", slope, residual)
        slope = np.einsum("ijn,ikn->jkn", slope, slope)
    return -np.array(linear.solve(slope, residual))


def solve(
    equations: Equations,
    guess: np.ndarray,
    iterations: int = 20,
    *,
    reach: np.ndarray | float = np.inf,
    least: np.ndarray | float = 0.01,
) -> tuple[np.ndarray, np.ndarray]:
    """The solutions, and which lanes have one. A lane that strays beyond `reach` gives up."""
    unknowns, solved = guess.copy(), np.zeros(guess.shape[1], bool)
    live = np.arange(guess.shape[1])
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            if not len(live):
                break
            residual, slope = linearised(equations, unknowns[:, live], live, least)
            step, error = correction(residual, slope), np.abs(residual).max(0)
            step[:, error < 1e-15] = 0
            unknowns[:, live] += step
            still = (np.abs(step) < 1e-10 * np.maximum(np.abs(unknowns[:, live]), least)).all(0)
            # Least squares can come to rest where there is no root.
            solved[live] = still & (error < (1e-7 if len(residual) > len(step) else 1e-3))
            near = (np.abs(unknowns[:, live] - guess[:, live]) < reach).all(0)
            solved[live[~near]] = False
            live = live[~still & near]
    return unknowns, solved
