"""A lane's linear algebra, against LAPACK and closed forms."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from support import in_lanes

from jaxhost.dynamics.matrices.basic import solve
from jaxhost.dynamics.matrices.eigenvalues import eigenvalues
from jaxhost.engine.hardware import choose

CORE = choose("cpu", 1).drivers[0]


def spectrum(_, matrix):
    return eigenvalues(matrix)


def found(matrices, driver=CORE):
    values = in_lanes(driver, spectrum, None, np.stack(matrices, axis=-1))
    return (values.real + 1j * values.imag).T


def gap(ours, theirs):
    distances = np.abs(ours[:, None] - theirs)
    return distances[linear_sum_assignment(distances)].max()


def examples(size):
    random, ring = np.random.default_rng(size), np.roll(np.eye(size), 1, 0)
    turn = np.linalg.qr(random.normal(size=(size, size)))[0]
    return [
        *random.normal(size=(12, size, size)),
        ring,  # every modulus is 1, so ordinary shifts stall
        0.3 * np.eye(size) + 0.1 * (ring + ring.T),  # double eigenvalues
        0.5 * turn @ turn.T,  # one eigenvalue, but for rounding
        np.ones((size, size)),
        np.zeros((size, size)),
        turn,
    ]


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 12, 32])
def test_eigenvalues_in_any_units(size):
    matrices, units = examples(size), 10 ** np.random.default_rng(0).uniform(-60, 60, size)
    scaled = [matrix * units[:, None] / units for matrix in matrices]
    for ours, matrix, given in zip(found(matrices + scaled), matrices * 2, matrices + scaled):
        # Balancing by powers of two cannot undo the units of a long ring, here or in LAPACK.
        exact = np.linalg.eigvals(matrix)
        assert gap(ours, exact) < 1e-11 + 10 * gap(np.linalg.eigvals(given), exact)
        assert (np.diff(np.abs(ours)) < 1e-15).all()


@pytest.mark.parametrize("size", [3, 12])
def test_a_triangular_matrix_in_any_order_is_exact(size):
    """Rounding would spread the zeros of a delay's chain over a circle of radius eps**(1/size)."""
    random = np.random.default_rng(0)
    diagonal, order = np.append(0.5, np.zeros(size - 1)), random.permutation(size)
    matrix = np.triu(random.normal(size=(size, size)), 1) + np.diag(diagonal)
    np.testing.assert_array_equal(found([matrix[order][:, order]])[0], diagonal)


def test_a_lane_depends_on_no_other():
    good, bad = examples(5)[0], np.full((5, 5), np.inf)
    together = found([good, bad, *examples(5)[-7:]])
    np.testing.assert_array_equal(together[0], found([good])[0])
    assert np.isnan(together[1]).all()


def test_the_back_ends_agree():
    for ours, theirs in zip(found(examples(5)), found(examples(5), choose("xla", 1).drivers[0])):
        assert gap(ours, theirs) < 1e-12


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 32])
def test_linear_systems(size):
    matrices = np.array(examples(size)[:13])
    right = np.random.default_rng(1).normal(size=(13, size, 2))
    solution = in_lanes(
        CORE,
        lambda _, *system: solve(*system),
        None,
        *(np.moveaxis(x, 0, -1) for x in (matrices, right)),
    )
    np.testing.assert_allclose(
        np.moveaxis(solution.columns, -1, 0), np.linalg.solve(matrices, right), rtol=1e-9
    )
    np.testing.assert_allclose(solution.determinant, np.linalg.det(matrices), rtol=1e-11)
