import contextlib
import math
import operator
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhost import InputError
from jaxhost.algebra import graph
from jaxhost.algebra.derivatives import jacobian
from jaxhost.models.equations import parse
from jaxhost.models.spelling import normal_name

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
        ("lambda*x*e⁻ˣ", LAMBDA * X * math.exp(-X)),
        ("e⁻²ᵝˣ + 2ᵝ⁽¹⁻ˣ⁾", math.exp(-2 * BETA * X) + 2 ** (BETA * (1 - X))),
        ("x⁽²⁺¹⁾ + x²⁻¹ + 2^x²", X**3 + X + 2 ** (X**2)),
        ("x^½ + 1/¾ + 2½*x", X**0.5 + 4 / 3 + 2.5 * X),
        ("x^1⁄2 + x⁄2", X**0.5 + X / 2),
        ("log₂(x) + log₁₀(x) + ﬂoor(β)", math.log2(X) + math.log10(X) + 2),
        ("（ｘ＋１）\u00a0*\u2009ϐ", (X + 1) * BETA),
        ("2·10⁻³ + 2·x", 0.002 + 2 * X),
        ("lambda.*x.^2./(1 + 2.*x);", LAMBDA * X**2 / (1 + 2 * X)),
        ("~(x > 1).*3 + (x ~= 1) + rem(-x, 0.5) + fix(-β)", 3 + 1 - 0.2 - 2),
        ("heaviside(x) + heaviside(-x) + heaviside(x - x) + heaviside(x - x, 4)", 5.5),
        ("round(x) + round(β) + round(-β - 1) + round(0.49999999999999994 + 0*x)", 1 + 2 - 4),
        ("2*x % 1", 0.4),
        ("2*x %% 1 + -x %% 1", 1.4 + 0.3),
        ("ifelse(x > 0 && x < 1 || x > 9, 2, 3) + (x > 9 & x > 0 | x > 0)", 3),
        ("ifelse(!(x > 1) & x > 0, pmin(x, 1), ceiling(x))", X),
        ("Exp[-x]*E^x + Log[2, 8] + Sqrt[Abs[-x]] + 1.5*^-1", 4.15 + X**0.5),
        (r"If[x < Pi, \[Beta], 0] + UnitStep[x - x] + Mod[x, 1, 1]", BETA + 2 + X),
        ("(x<-1) + (x == x)", 1),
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
        ("1e-400*x", "too small"),
        ("exp(-800)*x", "too small"),
        ("x[n-1]", r"x\[t-1\]"),
        ("x(t - 2)", r"x\[t-2\]"),
        ("x_{t-1}", r"x\[t-1\]"),
        ("xₜ₋₁", r"x\[t-1\]"),
        ("x(t)", "plain x"),
        ("x_t", "plain x"),
        ("x(2)", "such as x2"),
        ("x[[2]]", "such as x2"),
        ("x(1 - x)", r"x\*\("),
        ("sin(t)", 'time = "t"'),
        ("x + randn", "noise"),
        ("x + rnorm(1)", "noise"),
        ("np.exp(x)", "leave out 'np.'"),
        ("x <- lambda*x", "left-hand side"),
        ("key == lambda*x", "left-hand side"),
        ("x' = x", "right-hand side"),
        ("|x|", r"abs\(x\)"),
        ("√x", r"sqrt\(x\)"),
        ("x // 2", r"floor\(a/b\)"),
        ("x*5%", "0.05"),
        ("log(x, 2)", r"log\(x\)/log\(base\)"),
        ("x.^2.^3", "MATLAB"),
        ("x.^x.^3", "MATLAB"),
        ("!x < 1", "how far"),
        ("x²^3", "another power"),
        ("x² ³", "another power"),
        ("e⁻ˣ²", "raised"),
        ("x⁻", "raised"),
        ("(x⁾", "raised"),
        ("sin²(x)", r"sin\(x\)\^2"),
        ("x½", "operator is missing"),
        ("½x", "operator is missing"),
        ("10₂", "subscript"),
        ("x*②", "circled digit two"),
        ("0·5*x", "decimal or a product"),
        ("E*x", "undefined symbol 'E'"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=f"^key: .*{message}"):
        value(text)


def test_names_with_subscripts_and_raised_letters():
    assert [normal_name(name) for name in ("x₁", "Kᵐ", "µ", "𝑥")] == ["x1", "Km", "μ", "x"]
    assert not any(normal_name(name).isidentifier() for name in ("x²", "x½", "x①", "㎡"))
    one, two = graph.parameter(0), graph.parameter(1)
    assert value("x₁²*Kᵐ", {"x1": one, "Km": two}) == pytest.approx(LAMBDA**2 * BETA)
    with pytest.raises(InputError, match=r"Write Km or K\^\(m\)"):
        value("Kᵐ", {"K": one, "m": one, "Km": two})
    with pytest.raises(InputError, match="raised"):
        value("eᵃᵇ", {"a": one, "b": one, "ab": two})


def test_no_character_is_flattened_into_something_else():
    """By Unicode's own account of each character that normalisation changes."""
    read = set()
    for character in map(chr, range(0x80, 0x1FC00)):
        flat = unicodedata.normalize("NFKC", character)
        tag = unicodedata.decomposition(character).partition(" ")[0]
        if flat == character or not tag.startswith("<"):
            continue
        try:
            found = value(f"3{character}+x")
        except InputError:
            continue
        read.add(tag)
        if tag == "<super>":
            expected = 3 ** float({"x": X, "β": BETA, "e": math.e}.get(flat, flat)) + X
        elif tag == "<fraction>":
            expected = 3 + unicodedata.numeric(character) + X
        else:
            assert tag in ("<font>", "<wide>", "<small>", "<noBreak>") or flat.isspace(), character
            expected = value(f"3{flat}+x")
        assert found == pytest.approx(expected), character
    assert {"<super>", "<fraction>", "<font>"} <= read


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
    | st.lists(
        st.sampled_from([*"x()[]+-*/^,<9.e²ˣ⁻⁽₁½%!&| ", "max", "where", "exp", "0"]), max_size=20
    ).map("".join)
)
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert isinstance(value(text), float)
