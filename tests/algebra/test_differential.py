"""Random formulas, from the text or the function to each arithmetic, against mpmath.

The reference evaluates a formula as it is written, with its slopes, and with a first-order bound
on what rounding each step may cost. No form of the map may err by much more than that.
"""

import operator
import random
from typing import NamedTuple

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from mpmath import mpf

from jaxhost.engine.hardware import choose
from jaxhost.kernels.floats import FLOATS
from jaxhost.kernels.wide import WIDE, normal, to_float
from jaxhost.models.model import Model, Parameter

FORMULAS, POINTS = 40, 12  # for each seed
EPSILON, ALLOWANCE = mpf(2) ** -53, 200
NAMES = ("x", "y", "k")


def in_floats(program, columns):
    x, y, k = columns
    values = program.values(program.bind([k], FLOATS), [x, y], FLOATS)
    return jnp.stack([jnp.broadcast_to(values[node], x.shape) for node in program.outputs])


def in_wide_numbers(program, columns):
    x, y, k = map(normal, columns)
    values = program.values(program.bind([k], WIDE), [x, y], WIDE)
    rows = (to_float(values[node]) for node in program.outputs)
    return jnp.stack([jnp.broadcast_to(row, columns[0].shape) for row in rows])


def evaluations(program, columns):
    """The program's outputs in each arithmetic, on each back end."""
    batch = choose("cpu", 1).drivers[0].batch(POINTS)
    yield "numpy", program.on_host(columns[:2], columns[2:])
    for stage in in_floats, in_wide_numbers:
        yield f"{stage.__name__}, XLA", np.asarray(stage(program, jnp.asarray(columns)))
        yield (
            f"{stage.__name__}, LLVM",
            batch.fetch(batch.driver.run(stage, program, batch.send(columns))),
        )


class Undecided(Exception):
    """The formula has no value here, leaves the range of floats, or is at a branch."""


class Ball(NamedTuple):
    value: mpf
    error: mpf = mpf(0)

    @staticmethod
    def rounded(value, error):
        return Ball(value, error + EPSILON * abs(value))

    def __add__(self, other):
        return Ball.rounded(self.value + other.value, self.error + other.error)

    def __neg__(self):
        return Ball(-self.value, self.error)

    def __sub__(self, other):
        return self + -other

    def __mul__(self, other):
        error = self.error * (abs(other.value) + other.error) + other.error * abs(self.value)
        return Ball.rounded(self.value * other.value, error)

    def __truediv__(self, other):
        return self * other.sure().through(lambda v: 1 / v, lambda v: 1 / v**2)

    def sure(self):
        """Itself, if even its sign is beyond doubt."""
        if not 1e3 * self.error < abs(self.value):
            raise Undecided
        return self

    def through(self, function, slope):
        value = function(self.value)
        if not isinstance(value, mpf):
            raise Undecided
        return Ball.rounded(value, abs(slope(self.value)) * self.error)

    def exp(self):
        if self.error > 1e-3 or abs(self.value) > 1e9:
            raise Undecided
        widened = Ball.rounded(*self)  # kernels take whole powers of two off first
        return widened.through(mpmath.exp, mpmath.exp)

    def log(self):
        return self.sure().through(mpmath.log, lambda v: 1 / v)

    def wave(self, function):
        return self.through(function, lambda v: 1)


ZERO, ONE, HALF = Ball(mpf(0)), Ball(mpf(1)), Ball(mpf(0.5))
# name: (value, slope from the operand and the value)
UNARY = {
    "exp": (Ball.exp, lambda a, v: v),
    "log": (Ball.log, lambda a, v: ONE / a),
    "sqrt": (lambda a: a.sure().through(mpmath.sqrt, lambda v: v**-0.5), lambda a, v: HALF / v),
    "sin": (lambda a: a.wave(mpmath.sin), lambda a, v: a.wave(mpmath.cos)),
    "cos": (lambda a: a.wave(mpmath.cos), lambda a, v: -a.wave(mpmath.sin)),
    "cosh": (lambda a: HALF * (a.exp() + (-a).exp()), lambda a, v: HALF * (a.exp() - (-a).exp())),
    "tanh": (lambda a: a.wave(mpmath.tanh), lambda a, v: ONE - v * v),
    "abs": (lambda a: a if a.sure().value > 0 else -a, lambda a, v: ONE if a.value > 0 else -ONE),
}
SIGNS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def reference(tree, point):
    """Balls for the value and for the slopes by x and y."""
    if isinstance(tree, str):
        return Ball(mpf(point[tree])), *(ONE if tree == name else ZERO for name in "xy")
    if not isinstance(tree, tuple):
        return Ball.rounded(mpf(repr(tree)), 0), ZERO, ZERO
    kind, *parts = tree
    (a, *da), (b, *db) = (reference(part, point) for part in (parts[0], parts[-1]))
    if kind in UNARY:
        value = UNARY[kind][0](a)
        slopes = [UNARY[kind][1](a, value) * d for d in da]
    elif kind == "switch":  # its exponential may overflow, and it must not mind
        if 600 < a.value < 720:
            raise Undecided
        value = ONE / (ONE + a.exp())
        slopes = [-value * value * a.exp() * d for d in da]
        return [Ball(one.value, one.error + mpf(1e-270)) for one in (value, *slopes)]
    elif kind in ("min", "max"):
        return (a, *da) if ((a - b).sure().value < 0) == (kind == "min") else (b, *db)
    elif kind == "^":
        size = a if a.value > 0 else -a
        if a.value < 0 and not (
            isinstance(parts[1], str | int) and b.value % 1 == 0 == db[0].value
        ):
            raise Undecided
        value = (b * size.log()).exp() * (-ONE if a.value < 0 and b.value % 2 else ONE)
        slopes = [value * (b * d / a + size.log() * e) for d, e in zip(da, db)]
    else:
        value = SIGNS[kind](a, b)
        slopes = [
            d * b + a * e
            if kind == "*"
            else (d - value * e) / b
            if kind == "/"
            else SIGNS[kind](d, e)
            for d, e in zip(da, db)
        ]
    if any(abs(one.value) > 1e100 for one in (value, *slopes)):
        raise Undecided
    return [Ball(one.value, one.error + mpf(1e-270)) for one in (value, *slopes)]


def text(tree):
    if not isinstance(tree, tuple):
        return str(tree)
    kind, *parts = tree
    if kind == "switch":
        return f"(1/(1 + exp({text(parts[0])})))"
    if kind.isalpha():
        return f"{kind}({', '.join(map(text, parts))})"
    return f"({text(parts[0])} {kind} {text(parts[1])})"


def in_jax(tree, values):
    if not isinstance(tree, tuple):
        return values[tree] if tree in NAMES else tree
    functions = SIGNS | {"^": jnp.power, "min": jnp.minimum, "max": jnp.maximum}
    functions["switch"] = lambda a: jax.nn.sigmoid(-1.0 * a)
    function = functions.get(tree[0]) or getattr(jnp, tree[0])
    return function(*(in_jax(part, values) for part in tree[1:]))


def magnitude(draw):
    return float(f"{10 ** draw.uniform(*draw.choice([(-12, 12), (-3, 3), (-1, 1)])):.3g}")


def anything(draw, depth):
    if depth <= 0 or draw.random() < 0.2:
        return draw.choice(["x", "x", "y", "y", "k", magnitude(draw), magnitude(draw)])
    a, b = anything(draw, depth - 1), anything(draw, depth - 1)
    kind = draw.choice([*"+-**//^", "min", "max", *UNARY, "cancels", "cancels", "cancels"])
    if kind == "cancels":
        return cancelling(draw, depth - 1)
    if kind == "^":
        return kind, ("*", "x", a), draw.choice(["k", 2, 6, -3, 0.5, 1.5, b])
    return (kind, a) if kind in UNARY else (kind, ("+", a, "y") if kind == "/" else a, b)


def near_one(draw, depth):
    """A factor that is 1, or very nearly, for small states."""
    state, c = draw.choice("xy"), magnitude(draw)
    small = ("*", state, anything(draw, depth - 1))
    choices = [
        ("exp", ("-", 0, small)),
        ("exp", small),
        ("/", 1, ("+", 1, ("^", ("/", state, c), draw.choice([1, 2, 6, 20])))),
        ("switch", ("*", magnitude(draw), ("-", state, c))),
        ("switch", ("-", state, c)),
        ("^", (draw.choice("+-"), 1, small), draw.choice(["k", ("-", 0, "k"), -c])),
        ("/", c, ("+", c, small)),
        ("/", "k", ("+", "k", small)),
        (draw.choice(["cos", "cosh"]), small),
        ("sqrt", ("+", 1, small)),
        ("min", 1, ("/", c, ("+", state, 1))),
    ]
    if depth > 0 and draw.random() < 0.5:
        return draw.choice("*/"), near_one(draw, depth - 1), near_one(draw, depth - 1)
    return draw.choice(choices)


def cancelling(draw, depth):
    factor, scale = near_one(draw, depth), anything(draw, depth - 1)
    return draw.choice(
        [
            ("-", 1, factor),
            ("log", factor),
            ("-", factor, near_one(draw, depth)),
            ("-", scale, ("*", scale, factor)),
            ("-", ("exp", scale), ("exp", ("+", scale, ("-", 1, factor)))),
        ]
    )


def disagreements(tree, draw, is_typed):
    """Each value or slope that errs too much, and how many were compared."""

    def function(x, y, k):
        return in_jax(tree, {"x": x, "y": y, "k": k}), k * y

    given = {"equations": {"x": text(tree), "y": "k*y"}} if is_typed else {"function": function}
    positive = draw.random() < 0.5
    points, expected = [], []
    for _ in range(POINTS):
        signs = [1 if positive else draw.choice([1, 1, -1]) for _ in "xy"]
        k = draw.choice([magnitude(draw), -magnitude(draw), 3.0, -2.0])
        point = dict(zip(NAMES, [*(sign * magnitude(draw) for sign in signs), k]))
        try:
            expected.append(reference(tree, point))
        except Undecided:
            continue
        points.append(list(point.values()))
    if not points:
        return [], 0
    program = Model("random", ("x", "y"), {"k": Parameter()}, positive, **given).to_map().linearised
    columns, wrong = np.resize(points, (POINTS, 3)).T, []
    for name, outputs in evaluations(program, columns):
        for part, found in enumerate(outputs[[0, 2, 3]]):
            for point, balls, value in zip(points, expected, found):
                if not abs(mpf(float(value)) - balls[part].value) <= ALLOWANCE * balls[part].error:
                    wrong.append((text(tree), name, part, point, value, float(balls[part].value)))
    return wrong, len(points)


@pytest.mark.parametrize("is_typed", [True, False], ids=["typed", "traced"])
@pytest.mark.parametrize("seed", [0, 1])
def test_every_form_of_a_formula_agrees_with_mpmath(seed, is_typed):
    draw, compared = random.Random(2 * seed + is_typed), 0
    with mpmath.workdps(60), jax.enable_x64(True), np.errstate(all="ignore"):
        for _ in range(FORMULAS):
            wrong, count = disagreements(
                draw.choice([anything, cancelling])(draw, 2), draw, is_typed
            )
            assert not wrong
            compared += count
    assert compared > FORMULAS * POINTS / 2
