import mpmath
import numpy as np
import pytest
from mpmath import cos, exp, log, sqrt

from jaxhost.models.model import Model, Parameter

K = 0.8
FORMS = {
    "1 - exp(-k*y)": lambda x, y: 1 - exp(-K * y),
    "k*x - k*x*exp(-y)": lambda x, y: K * x - K * x * exp(-y),
    "1 - (1 + y/k)^(-k)": lambda x, y: 1 - (1 + y / K) ** -K,
    "1 - 1/(1 + k*y)": lambda x, y: 1 - 1 / (1 + K * y),
    "1 - exp(-y/(1 + k*x))": lambda x, y: 1 - exp(-y / (1 + K * x)),
    "1 - exp(-y^k)": lambda x, y: 1 - exp(-(y**K)),
    "1 - exp(-k*x*y)": lambda x, y: 1 - exp(-K * x * y),
    "1 - k*exp(-y) - (1 - k)*exp(-2*y)": lambda x, y: 1 - K * exp(-y) - (1 - K) * exp(-2 * y),
    "x + k*y - x*exp(-y)": lambda x, y: x + K * y - x * exp(-y),
    "exp(-y) - exp(-y - k*y)": lambda x, y: exp(-y) - exp(-y - K * y),
    "k*ln(1 + y/k)": lambda x, y: K * log(1 + y / K),
    "sqrt(1 + k*y) - 1": lambda x, y: sqrt(1 + K * y) - 1,
    "1 - cos(k*sqrt(y))": lambda x, y: 1 - cos(K * sqrt(y)),
    "1 - exp(-x*y*y^-k)": lambda x, y: 1 - exp(-x * y * y**-K),
    "1 - k^y": lambda x, y: 1 - mpmath.mpf(K) ** y,
}


@pytest.mark.parametrize("text", FORMS)
def test_a_rare_species_keeps_every_digit(text):
    map = Model("", ("x", "y"), {"k": Parameter()}, True, equations={"x": "x", "y": text}).to_map()
    densities = np.array([1e-200, 1e-30, 1e-12, 1e-3, 1, 60])
    computed = map.image(np.array([0.3 + 0 * densities, densities]), np.array([[K]]))[1]
    with mpmath.workdps(400):
        exact = [float(FORMS[text](mpmath.mpf(0.3), mpmath.mpf(y))) for y in densities]
    np.testing.assert_allclose(computed, exact, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("x - max(x - y, k)", lambda x, y, k: x - max(x - y, k)),
        ("x + y - abs(x)", lambda x, y, k: x + y - abs(x)),
        ("x - sqrt(x^2 + y)", lambda x, y, k: x - (x * x + y) ** 0.5),
        ("1 - k/(k + y)", lambda x, y, k: 1 - k / (k + y)),
    ],
)
def test_what_cancels_only_sometimes_keeps_its_value(text, function):
    map = Model(
        "", ("x", "y"), {"k": Parameter()}, False, equations={"x": "x + k", "y": text}
    ).to_map()
    for x, y, k in (-2, 0.1, 0), (2, 0.1, 5), (0.3, 1, -5):
        assert map.image(np.array([x, y]), np.array([k]))[1] == pytest.approx(function(x, y, k))
