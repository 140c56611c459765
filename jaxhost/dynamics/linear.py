"""Eigenvalues on the host, of matrices with shape (d, d, lanes). For a lane, see `matrices`."""

import numpy as np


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
