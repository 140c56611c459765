"""Read an equation typed as text. Only what is listed here is understood; nothing is run."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import partial, reduce

from jaxhost.algebra.graph import CIRCULAR, Node, apply, as_number, const
from jaxhost.algebra.operations import Op
from jaxhost.errors import InputError, quoted, suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 100

_CONSTANTS = {"e": math.e, "pi": math.pi, "π": math.pi}
# name: (number of arguments, or 0 for two or more; builder)
_FUNCTIONS: dict[str, tuple[int, Callable[..., Node]]] = {
    **{op: (1, partial(apply, op)) for op in (*CIRCULAR, Op.EXP, Op.EXPM1, Op.LOG, Op.LOG1P)},
    **{op: (1, partial(apply, op)) for op in (Op.SQRT, Op.ABS, Op.FLOOR, Op.ERF)},
    **{f"arc{op[1:]}": (1, partial(apply, op)) for op in (Op.ASIN, Op.ACOS, Op.ATAN)},
    "ln": (1, partial(apply, Op.LOG)),
    "log2": (1, lambda a: apply(Op.LOG, a) / math.log(2)),
    "log10": (1, lambda a: apply(Op.LOG, a) / math.log(10)),
    "ceil": (1, lambda a: -apply(Op.FLOOR, -a)),
    "sign": (1, lambda a: apply(Op.LT, 0, a) - apply(Op.LT, a, 0)),
    "min": (0, lambda *args: reduce(partial(apply, Op.MIN), args)),
    "max": (0, lambda *args: reduce(partial(apply, Op.MAX), args)),
    "mod": (2, partial(apply, Op.MOD)),
    "pow": (2, partial(apply, Op.POW)),
    "where": (3, partial(apply, Op.SELECT)),
}
# sign: (how tightly it binds; builder)
_OPERATORS: dict[str, tuple[int, Callable[..., Node]]] = {
    "<": (1, partial(apply, Op.LT)),
    "<=": (1, partial(apply, Op.LE)),
    ">": (1, lambda a, b: apply(Op.LT, b, a)),
    ">=": (1, lambda a, b: apply(Op.LE, b, a)),
    "==": (1, partial(apply, Op.EQ)),
    "!=": (1, partial(apply, Op.NE)),
    "+": (2, partial(apply, Op.ADD)),
    "-": (2, partial(apply, Op.SUB)),
    "*": (3, partial(apply, Op.MUL)),
    "/": (3, partial(apply, Op.DIV)),
    "^": (5, partial(apply, Op.POW)),
}
_COMPARISON, _SIGN, _POWER = 1, 4, 5
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_PASTED = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑‒", "-"),
        **dict.fromkeys("×·⋅∗∙•✕", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("\u200b\u2061\ufeff", ""),
        **{"≤": "<=", "≥": ">=", "≠": "!=", "\u2062": "*"},
    }
)
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S")


def normal_name(name: str) -> str:
    """One spelling for look-alikes, such as the micro sign and mu, or an italic x from a PDF."""
    return unicodedata.normalize("NFKC", name).strip()


def parse(text: str, symbols: Mapping[str, Node], key: str) -> tuple[Node, set[str]]:
    """The equation as a graph, and the symbols that it mentions. Errors start with `key`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key}: longer than {MAX_LENGTH:,} characters. Use a Python function.")
    raised = re.sub("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda match: f"^({match[0]})", text)
    parser = _Parser(_TOKEN.findall(normal_name(raised).translate(_PASTED)), symbols, key)
    node = parser.expression(0, 0)
    if parser.tokens:
        raise parser.unexpected()
    return as_number(node), parser.used


class _Parser:
    """Precedence climbing over the tokens, which are kept in reverse."""

    def __init__(self, tokens: list[str], symbols: Mapping[str, Node], key: str) -> None:
        self.tokens = ["^" if token == "**" else token for token in reversed(tokens)]
        self.symbols, self.key = symbols, key
        self.used: set[str] = set()
        self.previous = ""

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self) -> str:
        self.previous = self.tokens.pop()
        return self.previous

    def error(self, message: str) -> InputError:
        return InputError(f"{self.key}: {message}")

    def unexpected(self) -> InputError:
        token, before = self.peek(), self.previous
        if not token:
            return self.error("the equation ends too soon. Check for a missing term or bracket.")
        if token == ",":
            return self.error("unexpected comma. Write decimals with a point, as in 0.5.")
        if token[0].isalnum() or token in _BRACKETS:
            product = quoted(f"{before}*{token}")
            return self.error(f"an operator is missing before {quoted(token)}. Write {product}.")
        return self.error(
            f"unexpected {quoted(token)}. Equations hold numbers, names, + - * / ^, comparisons, "
            "matching brackets and functions, with no left-hand side."
        )

    def finite(self, node: Node) -> Node:
        if node.op == Op.CONST and not math.isfinite(node.value):
            raise self.error("a constant in it is too large or undefined. Keep it below 1e308.")
        return node

    def expression(self, weakest: int, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise self.error(f"nested more than {MAX_DEPTH} deep. Use a Python function.")
        left, compared = self.operand(depth), False
        while self.peek() in _OPERATORS and _OPERATORS[self.peek()][0] >= weakest:
            strength, build = _OPERATORS[self.take()]
            if strength == _COMPARISON and compared:
                raise self.error("comparisons cannot be chained. Write (a < x)*(x < b).")
            compared = strength == _COMPARISON
            right = self.expression(strength + (strength != _POWER), depth + 1)
            left = self.finite(build(left, right))
        return left

    def operand(self, depth: int) -> Node:
        token = self.peek()
        if token in ("+", "-"):
            self.take()
            value = self.expression(_SIGN, depth + 1)
            return -value if token == "-" else value
        if token in _BRACKETS:
            return self.bracketed(depth, commas=False)[0]
        if re.match(r"\.?[0-9]", token):
            return self.finite(const(float(self.take())))
        if not token.isidentifier():
            raise self.unexpected()
        self.take()
        if token in _FUNCTIONS and self.peek() in _BRACKETS:
            return self.call(token, depth)
        if token in self.symbols:
            self.used.add(token)
            return self.symbols[token]
        if token in _CONSTANTS:
            return const(_CONSTANTS[token])
        if token in _FUNCTIONS:
            raise self.error(f"{token} needs brackets, as in {token}(x).")
        if self.peek() in _BRACKETS:
            raise self.error(f"unknown function {quoted(token)}. {suggest(token, _FUNCTIONS)}")
        raise self.error(
            f"undefined symbol {quoted(token)}. Give it a value under [parameters], or write "
            f"products with *. {suggest(token, self.symbols)}"
        )

    def call(self, name: str, depth: int) -> Node:
        count, build = _FUNCTIONS[name]
        args = self.bracketed(depth, commas=True)
        if len(args) != count and (count or len(args) < 2):
            raise self.error(
                f"{name} takes {count or 'two or more'} argument(s), not {len(args)}. "
                "Write decimals with a point, not a comma."
            )
        return self.finite(build(*args))

    def bracketed(self, depth: int, *, commas: bool) -> list[Node]:
        closing = _BRACKETS[self.take()]
        items = [self.expression(0, depth + 1)]
        while commas and self.peek() == ",":
            self.take()
            items.append(self.expression(0, depth + 1))
        if self.peek() != closing:
            raise self.unexpected()
        self.take()
        return items
