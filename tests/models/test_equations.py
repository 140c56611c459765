import contextlib
import math
import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhost import InputError
from jaxhost.algebra import graph
from jaxhost.algebra.derivatives import jacobian
from jaxhost.models.equations import parse

SYMBOLS = {"x": graph.state(0), "lambda": graph.parameter(0), "β": graph.parameter(1)}
X, LAMBDA, BETA = 0.7, 1.3, 2.5


def value(text, symbols=SYMBOLS, x=X, slope=False):
    node = parse(text, symbols, "key")[0]
    outputs = jacobian([node], [graph.state(0)]) if slope else [node]
    return graph.Program(outputs).on_host(np.array([x]), np.array([LAMBDA, BETA]))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3**2", 512),
        ("2^-x*3", 2**-X * 3),
        ("1 - x - 2/4/5", 1 - X - 0.1),
        ("e^(-x) + ln(x) + log(x)", math.exp(-X) + 2 * math.log(X)),
        ("lambda × β · x − π", LAMBDA * BETA * X - math.pi),
        ("𝑥² + x⁻¹ + 𝛽", X**2 + 1 / X + BETA),
        ("exp[lambda*(1 – x)] + e^{x}", math.exp(LAMBDA * (1 - X)) + math.exp(X)),
        ("where(x ≥ 0.7, 1e-1, .5) + where(x > 1, 1, 2)", 2.1),
        ("mod(-x, 1) + min(3, 2, x) + max(x, 1) + abs(-x)", 2 + X),
        ("(x > 0)*(x < 1)*pi", math.pi),
        ("x\n  + 1", X + 1),
    ],
)
def test_notation(text, expected):
    assert value(text) == pytest.approx(expected)


def test_a_parameter_named_e_is_the_parameter():
    assert value("e^x", SYMBOLS | {"e": graph.parameter(1)}) == pytest.approx(BETA**X)


@pytest.mark.parametrize(
    "name",
    [
        "exp",
        "expm1",
        "log",
        "log1p",
        "log2",
        "log10",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "asin",
        "acos",
        "atan",
        "erf",
    ],
)
def test_functions_and_their_slopes(name):
    function, h = getattr(math, name), 1e-6
    assert value(f"{name}(x)") == pytest.approx(function(X))
    assert value(f"{name}(x)", slope=True) == pytest.approx(
        (function(X + h) - function(X - h)) / (2 * h)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"Write '2\*x'"),
        ("lambda(1 - x)", r"lambda\*\("),
        ("0,5*x", "decimals"),
        ("exp(0,5)", "decimals"),
        ("lamda*x", "Did you mean 'lambda'"),
        ("exq(x)", "Did you mean 'exp'"),
        ("(x", "ends too soon"),
        ("(x]", "unexpected"),
        ("", "ends too soon"),
        ("0 < x < 1", "chained"),
        ("9^9^9^9", "too large"),
        ("1/0", "undefined"),
        ("(" * 200 + "x" + ")" * 200, "nested"),
        ("-" * 2000 + "x", "nested"),
        ("x+" * 6000 + "x", "longer"),
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=f"^key: .*{message}"):
        value(text)


def test_a_long_sum_needs_no_recursion():
    assert value("+".join(["x"] * 4000), slope=True) == 4000


OPERATORS = {
    "+": (1, operator.add),
    "-": (1, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
}


def combine(left, sign, right):
    """Trees are (text with as few brackets as possible, strength, function of x)."""
    strength, function = OPERATORS[sign]
    first = left[0] if left[1] >= strength else f"({left[0]})"
    second = right[0] if right[1] > strength else f"({right[0]})"
    if sign == "/":  # away from zero
        return f"{first}/(2 + sin({right[0]}))", 2, lambda x: left[2](x) / (2 + np.sin(right[2](x)))
    return f"{first} {sign} {second}", strength, lambda x: function(left[2](x), right[2](x))


LEAVES = st.one_of(
    st.just(("x", 9, lambda x: x)),
    st.just(("β", 9, lambda x: BETA)),
    st.integers(0, 20).map(lambda n: (str(n / 8), 9, lambda x: n / 8)),
)
TREES = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.builds(combine, inner, st.sampled_from(list(OPERATORS)), inner),
        inner.map(lambda t: (f"-({t[0]})^2", 2, lambda x: -(t[2](x) ** 2))),
        inner.map(lambda t: (f"β^cos({t[0]})", 3, lambda x: BETA ** np.cos(t[2](x)))),
    ),
    max_leaves=10,
)


@given(TREES)
def test_a_printed_tree_has_the_trees_value_and_slope(tree):
    text, _, function = tree
    exact = complex(function(X + 1e-30j))
    assert value(text) == pytest.approx(exact.real, rel=1e-9, abs=1e-9)
    assert value(text, slope=True) == pytest.approx(exact.imag * 1e30, rel=1e-8, abs=1e-8)


@given(
    st.text(max_size=30)
    | st.lists(st.sampled_from([*"x()+-*/^,<9.e² ", "max", "where", "exp", "0"]), max_size=20).map(
        "".join
    )
)
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert isinstance(value(text), float)
