"""Limits at missing species on the host, against those worked out on paper."""

import math

import numpy as np
import pytest

from jaxhost.algebra.derivatives import directional
from jaxhost.algebra.graph import ONE, Program
from jaxhost.models.model import Model, Parameter

INF, NAN, E50 = math.inf, math.nan, math.exp(-50)


def planar(text, positive=True):
    equations = {"x": text, "y": "k*y"}
    return Model("test", ("x", "y"), {"k": Parameter()}, positive, equations=equations).to_map()


@pytest.mark.parametrize(
    "text, point, k, wanted",
    [
        ("3*x^2/(k + x)", (0, 1), 0, (0, 3, 0)),
        ("y*0.7*x/(k + 0.3*x)", (0, 3), 0, (7, 0, 7 / 3)),
        ("x*y/(x + y)", (0, 0), 1, (0, NAN, NAN)),
        ("x*y/(x + y)", (2, 0), 1, (0, 0, 1)),
        ("x*x*y/(x + y)", (0, 0), 1, (0, 0, 0)),
        ("x/(x + y)", (0, 0), 1, (NAN, None, None)),
        ("min(x, y)", (0, 0), 1, (0, NAN, NAN)),
        ("sqrt(x*y)", (0, 0), 1, (0, NAN, NAN)),
        ("x*(1 - exp(-y^k))", (0, 0), 0.8, (0, 0, 0)),
        ("x*(1 - exp(-y^k))", (1, 0), 0.8, (0, 0, INF)),
        ("x*(1 - exp(-(k*y)^0.8))", (1, 0), 0, (0, 0, 0)),
        ("sqrt(max(0, x - 1)) + y", (0.5, 1), 1, (1, 0, 1)),
        ("x*exp(1 - y^k/x)", (0, 0), 0.8, (0, NAN, 0)),
        ("x^0.8*exp(-y^k/x)", (0, 0), 0.5, (0, NAN, 0)),
        ("x*exp(-y/x)", (0, 0), 1, (0, NAN, NAN)),
        ("x*exp(-y*x^-k)", (0, 0), 1, (0, NAN, NAN)),
        ("x*exp(-y/x)", (0, 1), 1, (0, 0, 0)),
        ("x*exp(2*(1 - log(x)/k))", (0, 1), 4, (0, INF, 0)),
        ("x*exp(2*(1 - log(x)/k))", (0, 1), 2, (math.exp(2), 0, 0)),
        ("x*log(k/x)", (0, 1), 2, (0, INF, 0)),
        ("x*(1 - min(1, exp(-k*y)))", (3, 0), 2, (0, 0, 6)),
        ("where(x > 0, 2*x, 0)", (0, 1), 1, (0, 2, 0)),
        ("x*(1 - exp(-k*y))/y", (1, 0), 3, (3, 3, -4.5)),
        ("x/y*(1 - exp(-k*y))", (1, 1e-20), 3, (3, 3, -4.5)),
        ("x*(1 - (1 - exp(-k*y))/(k*y))", (2, 1e-30), 3, (3e-30, 1.5e-30, 3)),
        ("x - x*log(1 + k*y/7)/(k*y/7)", (2, 1e-30), 21, (3e-30, 1.5e-30, 3)),
        ("1 - (1 - exp(-y))/y", (2, 1), 3, (1 / math.e, 0, 1 - 2 / math.e)),
        ("(1 - (1 + y/k)^-k)/y", (1, 0), 2, (1, 0, -0.75)),
        ("x/(x + 2*y)*(1 - exp(-x - 2*y))", (0, 0), 1, (0, 1, 0)),
        ("x - x*(1 - exp(-k*y))", (2, 50), 1, (2 * E50, E50, -2 * E50)),
        ("1 - max(0, 1 - k/x)*(1 - exp(-y))", (2, 50), 0, (E50, 0, -E50)),
        ("1 - max(0, 1 - k/x)*(1 - exp(-y))", (2, 50), 1, (0.5, -0.25, -E50 / 2)),
        ("exp(k*x)/(1 + exp(k*x)) + y", (900, 1), 2, (2, 0, 1)),
        ("log(1 + exp(x))", (900, 1), 1, (900, 1, 0)),
        ("x^k/(2^k + x^k)", (1e5, 1), 100, (1, 0, 0)),
        ("x*(1 + exp(x))^-k + y", (900, 1), 1.5, (1, 0, 1)),
    ],
)
def test_the_value_and_the_slopes(text, point, k, wanted):
    image, jacobian = planar(text).linearise(np.array(point, float), np.array([k], float))
    for found, expected in zip([image[0], *jacobian[0]], wanted):
        if expected is not None:
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-300)


def test_a_plain_map_has_no_value_where_its_formula_has_none():
    assert np.isnan(planar("x*x/(k + x)", positive=False).image(np.zeros(2), np.zeros(1))[0])


@pytest.mark.parametrize(
    "text, k, wanted",
    [
        ("x^k", 1, (1, 0, 0)),
        ("x^k/(1 + x^k)", 2, (0, 2, 0)),
        ("x^k", 2.5, (0, 0, INF)),
        ("x^k", 3, (0, 0, 6)),
        ("(1 - exp(-k*x))/x", 1, (-1 / 2, 1 / 3, -1 / 4)),
        ("x*x/(k + x)*exp(x)", 0, (1, 2, 3)),
    ],
)
def test_higher_derivatives_at_zero(text, k, wanted):
    map = planar(text)
    derivatives = [map.outputs[0]]
    for _ in range(3):
        derivatives += directional(derivatives[-1:], {map.leaves[0]: ONE, map.leaves[1]: ONE * 0})
    found = map.with_limits(Program(derivatives[1:]), np.array([0.0, 1.0]), np.array([k], float))
    np.testing.assert_allclose(found, wanted, rtol=1e-12)
