"""The vectorised functions and the wide arithmetic, against NumPy and mpmath."""

import jax
import mpmath
import numpy as np
import pytest

from jaxhost.algebra.graph import NUMPY
from jaxhost.kernels.elementary import JAX
from jaxhost.kernels.wide import WIDE, Wide, normal

random = np.random.default_rng(0)
SIGNED = random.choice([-1, 1], 4000) * 10 ** random.uniform(-20, 2.8, 4000)
POSITIVE = np.concatenate([10 ** random.uniform(-300, 300, 2000), 1 + SIGNED[np.abs(SIGNED) < 1]])
SPECIAL = np.array([0, 1, -1, -2, 2, 800, -800, np.inf, -np.inf, np.nan])


@pytest.fixture(autouse=True)
def strict():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize(
    ("name", "values"), [("exp", SIGNED), ("expm1", SIGNED), ("log", POSITIVE), ("log1p", SIGNED)]
)
def test_accuracy(name, values):
    error = np.abs(np.asarray(JAX[name](values)) / NUMPY[name](values) - 1)
    # An exponential magnifies the rounding of its argument by the argument.
    assert np.nanmax(error / (1 + np.abs(values) * name.startswith("exp"))) < 1e-15
    np.testing.assert_allclose(JAX[name](SPECIAL), NUMPY[name](SPECIAL), rtol=1e-15)


def test_powers():
    base, power = (
        grid.ravel()
        for grid in np.meshgrid([0, 1e-9, 0.3, 7, -2], [0, 1, 2, 3, -1, 0.5, -2.7, 11.5])
    )
    np.testing.assert_allclose(JAX["pow"](base, power), base**power, rtol=1e-13)


EXACT = {
    **{
        name: getattr(mpmath, name)
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh", "sin", "cos", "erf")
    },
    **{name: NUMPY[name] for name in ("add", "sub", "mul")},
    "div": mpmath.fdiv,
    "pow": mpmath.power,
    "min": min,
    "max": max,
}


@pytest.mark.parametrize("name", EXACT)
def test_wide_numbers(name):
    mantissas = random.uniform(1, 2, (2, 8))
    exponents = np.array(
        [[-5000.0, -5001, -70, -3, 0, 2, 5, -101], [-4990, 1, -69, 0, -1, -9000, 1, 0]]
    )
    count = 2 if name in ("add", "sub", "mul", "div", "pow", "min", "max") else 1
    result = normal(*WIDE[name](*map(Wide, mantissas[:count], exponents)))
    for lane, (mantissa, exponent) in enumerate(zip(*map(np.asarray, result))):
        exact = EXACT[name](
            *(mpmath.ldexp(m[lane], int(e[lane])) for m, e in zip(mantissas[:count], exponents))
        )
        assert abs(mpmath.ldexp(mantissa, int(exponent)) / exact - 1) < 1e-11
