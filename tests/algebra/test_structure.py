"""What a map tells of itself: the states that wrap, and what vanishes with what."""

import itertools
import math
import pickle
import random

import jax.numpy as jnp
import numpy as np
import pytest

from jaxhost.algebra.derivatives import directional, jacobian
from jaxhost.algebra.graph import ONE, Program
from jaxhost.models.functions import from_function
from jaxhost.models.model import Model, Parameter

PI, X, W = math.pi, 0.7, 9.4


def typed(parameters=("w",), **equations):
    scanned = dict.fromkeys(parameters, Parameter())
    return Model("", tuple(equations), scanned, True, equations=equations).to_map()


def map_of(formula):
    return typed(x=formula) if isinstance(formula, str) else from_function(formula, "x").to_map()


@pytest.mark.parametrize(
    ("formula", "unwrapped", "low", "length"),
    [
        ("mod(x + w, 1)", X + W, 0, 1),
        ("(x + w) % 2", X + W, 0, 2),
        ("mod(x + w + pi, 2*pi) - pi", X + W, -PI, 2 * PI),
        ("mod(x + pi, 2*pi) - pi + 0*w", X, -PI, 2 * PI),
        ("Mod[x + w, 2*Pi, -Pi]", X + W, -PI, 2 * PI),
        ("2*pi*mod((x + w)/(2*pi), 1)", X + W, 0, 2 * PI),
        ("(mod(x*w + 1, 2) - 1)/w", X, -1 / W, 2 / W),
        ("1 - mod(w - x, 1)", 1 - W + X, 0, 1),
        ("mod(x + 20, -w)", X + 20, -W, W),
        ("x + w - floor(w + x)", X + W, 0, 1),
        ("x + w*sin(x) - floor(x + w*sin(x) + 0.5)", X + W * math.sin(X), -0.5, 1),
        ("x + w - 2*pi*floor((x + w + pi)/(2*pi))", X + W, -PI, 2 * PI),
        ("20*x - w*floor(20*x/w)", 20 * X, 0, W),
        ("x + w - ceil(x + w)", X + W, -1, 1),
        ("x + w - round(x + w)", X + W, -0.5, 1),
        (lambda x, w: (x + w) % 1, X + W, 0, 1),
        (lambda x, w: jnp.mod(x + w + PI, 2 * PI) - PI, X + W, -PI, 2 * PI),
        (lambda x, w: jnp.remainder(20 * x, w), 20 * X, 0, W),
        (lambda x, w: x + w - jnp.round(x + w), X + W, -0.5, 1),
    ],
)
def test_a_state_that_wraps(formula, unwrapped, low, length):
    map = pickle.loads(pickle.dumps(map_of(formula)))
    point, parameters = np.array([X]), np.array([W])
    circle = map.circles[0]
    assert Program(circle).on_host(point, parameters) == pytest.approx([unwrapped, low, length])
    assert not circle.low.states and not circle.length.states
    assert map.image(point, parameters)[0] == pytest.approx(low + (unwrapped - low) % length)


@pytest.mark.parametrize(
    "formula",
    [
        "mod(w, x)",
        "x + mod(x, w)",
        "x*mod(x, w)",
        "mod(x, 1) + mod(x, w)",
        "floor(w*x)",
        "w*x - floor(x)",
        "x + w - 1.000001*floor(x)",
        "x + w - floor(x + sin(x))",
        "x + mod(w, 1)",
    ],
)
def test_a_state_that_does_not(formula):
    assert map_of(formula).circles == {}


def test_a_vector_wraps_in_every_dimension():
    lengths = np.array([1.0, 2.0, 3.0])
    map = from_function(lambda v, w: (v + w * jnp.roll(v, 1)) % lengths, "abc").to_map()
    assert [circle.length.value for circle in map.circles.values()] == [1, 2, 3]


def test_smooth_at_zero():
    map = typed(a="a/(1 + b)", b="sqrt(b) + w/(1 - exp(-c))", c="c^2*log(1 + a)", d="a/(w*d)")
    assert map.smooth_at_zero == (True, False, False, False)


@pytest.mark.parametrize("size", [5, 14])
def test_who_can_persist_is_who_has_a_term_left(size):
    draw, names = random.Random(size), [f"n{index}" for index in range(size)]
    terms = [[draw.sample(range(size), draw.randint(1, 3)) for _ in range(size)] for _ in names]
    texts = [" + ".join("w*" + "*".join(names[i] for i in term) for term in row) for row in terms]
    map, answers = typed(**dict(zip(names, texts))), set()
    for _ in range(200):
        face = sorted(draw.sample(range(size), draw.randint(0, size)))
        expected = all(any(set(term) <= set(face) for term in terms[i]) for i in face)
        assert map.can_persist(face) == expected
        answers.add(expected)
    assert answers == {True, False}


@pytest.mark.parametrize("bystanders", [0, 12])
def test_nothing_over_nothing_is_not_certain_to_vanish(bystanders):
    others = {f"n{index}": f"n{index}" for index in range(bystanders)}
    map = typed(a="w*a*b/(b + c)", b="b", c="c", **others)
    assert map.can_persist([0]) and not map.can_persist([0, 2])


def test_the_largest_map():
    draw, names = random.Random(0), [f"n{index}" for index in range(32)]
    parameters, terms = [f"p{index}" for index in range(500)], []
    for parameter in itertools.cycle(parameters):
        terms.append((parameter, *draw.sample(names, 2)))
        text = "+".join(f"{p}*{a}*(1-e^-{b})" for p, a, b in terms)
        if len(text) > 9980:
            break
    map = typed(parameters, **{name: name for name in names} | {"n0": text})
    assert len(terms) >= 500 and map.smooth_at_zero == (True,) * 32
    assert map.linearised.outputs[32 + 5] is directional(map.outputs, {map.leaves[5]: ONE})[0]
    assert len(jacobian(map.outputs, map.leaves)) == 32 * 32
    rare = map.image(np.full(32, 1e-100), np.ones(500))[0]
    np.testing.assert_allclose(rare, len(terms) * 1e-200, rtol=1e-12)
