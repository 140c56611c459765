"""The eigenvalues of a real matrix.

Beyond two rows: balancing, reduction to Hessenberg form and Francis's double-shift QR iteration
(Golub and Van Loan, Matrix Computations, sections 7.4 and 7.5). They are exact for a matrix within
rounding of the balanced one. If it holds NaN or infinity, or the iteration fails, they are NaN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhost.dynamics.matrices.basic import identity, in_order, places, ranks, times
from jaxhost.dynamics.matrices.reflections import reflection
from jaxhost.kernels.floats import binary_exponent, shifted
from jaxhost.kernels.loops import any_lane, as_long_as, choose, entry, repeat, span, with_span

_ROUNDING = 2.0**-52
_MOST_BALANCINGS = 64  # sweeps; a chain of 32 rows is isolated one row at a time
_MOST_SWEEPS = 100  # for one eigenvalue, where two or three are usual
_STALLED = 10  # sweeps after which an odd shift breaks a symmetry, such as a ring's


class Eigenvalues(NamedTuple):
    """By falling modulus. Of a complex pair the upper comes first."""

    real: Array
    imag: Array

    @property
    def moduli(self) -> Array:
        real, imag = jnp.abs(self.real), jnp.abs(self.imag)
        size = jnp.maximum(real, imag)  # so that the squares neither overflow nor vanish
        modulus = size * jnp.sqrt((real / size) ** 2 + (imag / size) ** 2)
        return jnp.where((imag == 0) | (size == jnp.inf), size, modulus)


def _of_block(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array]:
    """Of [[a, b], [c, d]]: the two real parts, larger modulus first, and the imaginary part."""
    middle, discriminant = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
    root, real = jnp.sqrt(jnp.abs(discriminant)), discriminant >= 0
    first = middle + jnp.where(middle < 0, -root, root)
    second = jnp.where(first == 0, 0, (a * d - b * c) / first)
    return jnp.where(real, first, middle), jnp.where(real, second, middle), jnp.where(real, 0, root)


@jax.jit
def eigenvalues(matrix: Array) -> Eigenvalues:
    if len(matrix) == 1:
        return Eigenvalues(real=matrix[0], imag=jnp.zeros(1))
    if len(matrix) == 2:
        first, second, imag = _of_block(*jnp.unstack(matrix.ravel()))
        return Eigenvalues(real=jnp.stack([first, second]), imag=jnp.stack([imag, 0 - imag]))
    finite = jnp.isfinite(matrix).all()
    balanced = _balanced(jnp.where(finite, matrix, 0))
    scale = binary_exponent(jnp.abs(balanced).max())
    found, converged = _of_blocks(_blocks(_hessenberg(shifted(balanced, -scale))))
    order = ranks(found.moduli, found.imag)
    real, imag = (shifted(in_order(part, order), scale) for part in found)
    return Eigenvalues(
        real=jnp.where(finite & converged, real, jnp.nan), imag=jnp.where(finite, imag, 0)
    )


def radius(matrix: Array) -> Array:
    """The spectral radius."""
    return eigenvalues(matrix).moduli[0]


def _balanced(matrix: Array) -> Array:
    """Change the units so that each row is as large as its column.

    A row or column that is empty off the diagonal holds an eigenvalue, and the other is then
    cleared too. That keeps the zeros of a triangular matrix exact.
    """
    size = len(matrix)
    index, outside = places(size), identity(size) == 0

    def balance(k: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, changed = now
        row, column = (
            jnp.where(index == k, 0, jnp.abs(entry(matrix, k, axis))).max() for axis in (0, 1)
        )
        isolated = (row == 0) | (column == 0)
        gap = binary_exponent(row) - binary_exponent(column)
        shift = jnp.where(jnp.abs(gap) > 1, jnp.floor(gap / 2), 0)
        by_column, by_row = (
            jnp.where(index == k, jnp.where(isolated, 0, shifted(jnp.ones(()), x)), 1)
            for x in (shift, -shift)
        )
        new = jnp.where(outside, matrix * by_row[:, None] * by_column, matrix)
        return new, changed | jnp.where(isolated, row != column, shift != 0)

    return as_long_as(
        lambda sweep, now: any_lane(now[1]) & (sweep < _MOST_BALANCINGS),
        lambda _, now: repeat(size, balance, (now[0], jnp.array(False))),
        (matrix, jnp.array(True)),
    )[0]


def _hessenberg(matrix: Array) -> Array:
    index = places(len(matrix))

    def clear(k: Array, matrix: Array) -> Array:
        v, beta = reflection(jnp.where(index > k, entry(matrix, k, 1), 0), index == k + 1)
        matrix = matrix - (beta * v)[:, None] * times(matrix.T, v)
        matrix = matrix - times(matrix, v)[:, None] * (beta * v)
        return jnp.where((index[:, None] > k + 1) & (index == k), 0, matrix)

    return repeat(len(matrix) - 2, clear, matrix)


def _band(matrix: Array, offset: int) -> Array:
    """Entry (i, i + offset) of each row i, or 0 where there is none."""
    index = places(len(matrix))
    return jnp.where(index == index[:, None] + offset, matrix, 0).sum(1)


def _rolled(values: Array, by: int) -> Array:
    return jnp.concatenate([values[-by:], values[:-by]])


def _blocks(hessenberg: Array) -> Array:
    """Iterate until the diagonal holds blocks of one or two rows. It gets a border of zeros."""
    size = len(hessenberg)
    side, top = jnp.zeros((size, 1)), jnp.zeros((1, size + 2))
    matrix = jnp.concatenate([top, jnp.concatenate([side, hessenberg, side], 1), top])
    index = places(size + 2)

    def deflated(matrix: Array, last: Array, sweep: Array | int) -> tuple[Array, Array]:
        """The matrix with its negligible links cut, and where the block up to `last` begins."""
        diagonal = jnp.abs(_band(matrix, 0))
        beside = diagonal + _rolled(diagonal, 1)
        cut = jnp.abs(_band(matrix, -1)) <= _ROUNDING * (1 + sweep) * (beside + _ROUNDING)
        cut_matrix = jnp.where(cut[:, None] & (index == index[:, None] - 1), 0, matrix)
        return cut_matrix, jnp.where(cut & (index <= last), index, 0).max()

    def settle(done: Array, matrix: Array) -> Array:
        last = size - done

        def iterate(sweep: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            matrix, first = now
            new = deflated(_swept(matrix, first, last, sweep), last, sweep)
            return choose(first < last - 1, new, now)

        return as_long_as(
            lambda sweep, now: any_lane(now[1] < last - 1) & (sweep < _MOST_SWEEPS),
            iterate,
            deflated(matrix, last, 0),
        )[0]

    return repeat(size - 2, settle, matrix)


def _swept(matrix: Array, first: Array, last: Array, sweep: Array) -> Array:
    """Chase a bulge from row `first`, which is each lane's own, to row `last`."""
    a, b, c, d = jnp.unstack(span(span(matrix, last - 1, 2), last - 1, 2, 1).ravel())
    stalled = (sweep + 1.0) % _STALLED == 0
    odd = jnp.abs(c) + jnp.abs(entry(entry(matrix, last - 1), last - 2))
    a, d = jnp.where(stalled, d + 0.75 * odd, a), jnp.where(stalled, d + 0.75 * odd, d)
    across = jnp.where(stalled, -0.4375 * odd * odd, b * c)
    three, index = places(3), places(len(matrix))

    def chase(turn: Array, matrix: Array) -> Array:
        k = turn + 1
        rows = span(matrix, k, 3)
        h = span(rows, k - 1, 3, 1)  # columns k - 1 to k + 1
        shifts = jnp.stack(
            [
                (h[0, 1] - a) * (h[0, 1] - d) - across + h[0, 2] * h[1, 1],
                h[1, 1] * ((h[0, 1] - a) + (h[1, 2] - d)),
                h[1, 1] * h[2, 2],
            ]
        )
        bulge = jnp.where(k == first, shifts, h[:, 0])
        v, beta = reflection(jnp.where((k >= first) & (k + three <= last), bulge, 0), three == 0)
        rows = rows - (beta * v)[:, None] * times(rows.T, v)
        rows = jnp.where((three[:, None] > 0) & (index == k - 1), 0, rows)
        matrix = with_span(matrix, k, rows)
        columns = span(matrix, k, 3, 1)
        return with_span(matrix, k, columns - times(columns, v)[:, None] * (beta * v), 1)

    return repeat(last - 1, chase, matrix)


def _of_blocks(bordered: Array) -> tuple[Eigenvalues, Array]:
    """The eigenvalues in no order, and whether no block has more than two rows."""
    diagonal, below, above = (_band(bordered, offset) for offset in (0, -1, 1))
    opens, closes = _rolled(below, -1) != 0, below != 0
    first, second, imag = _of_block(diagonal, above, _rolled(below, -1), _rolled(diagonal, -1))
    real = jnp.where(opens, first, jnp.where(closes, _rolled(second, 1), diagonal))
    imag = jnp.where(opens, imag, jnp.where(closes, 0 - _rolled(imag, 1), 0))
    return Eigenvalues(real=real[1:-1], imag=imag[1:-1]), ~(opens & closes).any()
