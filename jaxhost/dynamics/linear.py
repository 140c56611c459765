"""Small dense linear algebra, lane by lane. Matrices have shape (d, d, lanes)."""

from typing import Any

import numpy as np


def solve(matrix: Any, right: Any, xp: Any = np) -> list[Any]:
    """Gaussian elimination with partial pivoting, in NumPy or inside a kernel.

    A singular lane gives infinities or NaN and does not disturb the others, as LAPACK would.
    """
    size = len(right)
    if size == 2:
        (a, b), (c, d) = matrix
        scale = 1 / (a * d - b * c)
        return [(right[0] * d - b * right[1]) * scale, (a * right[1] - c * right[0]) * scale]
    rows = [[*matrix[i], right[i]] for i in range(size)]
    for k in range(size):
        for i in range(k + 1, size):
            swap = abs(rows[i][k]) > abs(rows[k][k])
            for j in range(k, size + 1):
                top, low = rows[k][j], rows[i][j]
                rows[k][j], rows[i][j] = xp.where(swap, low, top), xp.where(swap, top, low)
        for j in range(k + 1, size + 1):
            rows[k][j] = rows[k][j] / rows[k][k]
            for i in range(k + 1, size):
                rows[i][j] = rows[i][j] - rows[i][k] * rows[k][j]
    solution: list[Any] = [None] * size
    for i in reversed(range(size)):
        solution[i] = rows[i][size] - sum(rows[i][j] * solution[j] for j in range(i + 1, size))
    return solution


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Shape (d, lanes), by falling modulus; of a complex pair the upper comes first."""
    if len(matrix) == 1:
        return matrix[0].astype(complex)
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        middle, discriminant = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
        root, real = np.sqrt(np.abs(discriminant)), discriminant >= 0
        first = middle + np.copysign(root, middle)
        second = np.where(first == 0, 0, (a * d - b * c) / first)
        values = np.empty((2, *a.shape), complex)
        values.real = np.where(real, [first, second], middle)
        values.imag = np.where(real, 0, [root, -root])
        return values
    finite = np.isfinite(matrix).all((0, 1))
    values = np.linalg.eigvals(np.moveaxis(np.where(finite, matrix, 0), -1, 0)).T
    order = np.lexsort((-values.imag, -np.abs(values)), axis=0)
    return np.where(finite, np.take_along_axis(values, order, 0), np.nan).astype(complex)


def radius(matrix: np.ndarray) -> np.ndarray:
    """The spectral radius."""
    if len(matrix) != 2:
        return np.abs(eigenvalues(matrix)[0])
    (a, b), (c, d) = matrix
    middle, discriminant = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
    root = np.sqrt(np.abs(discriminant))
    return np.where(discriminant >= 0, np.abs(middle) + root, np.sqrt(middle**2 + root**2))


def identity(size: int, lanes: int) -> np.ndarray:
    return np.broadcast_to(np.eye(size)[..., None], (size, size, lanes))
