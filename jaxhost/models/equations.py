"""Read an equation typed as text. Only its vocabulary is understood; nothing is run."""

import math
import re
import sys
from collections.abc import Callable, Mapping
from itertools import takewhile

from jaxhost.algebra.graph import ZERO, Node, apply, as_number, const
from jaxhost.algebra.operations import Op
from jaxhost.errors import InputError, quoted
from jaxhost.models import remedies
from jaxhost.models.delays import History
from jaxhost.models.spelling import NAME, normal_name, plain_text
from jaxhost.models.vocabulary import (
    CONSTANTS,
    FUNCTIONS,
    OPERATORS,
    PASTED_FUNCTIONS,
    Binding,
    Function,
)

__all__ = ["MAX_DEPTH", "MAX_LENGTH", "normal_name", "parse"]

MAX_LENGTH = 10_000
MAX_DEPTH = 100

_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:(?:[eE]|\*\^)[-+]?[0-9]+)?"  # 1*^-3 is Mathematica's
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|[<>=!~]=|\.[*/^]|%[*/]?%|&&|\|\||//|\S")
_NEVER_ZERO = ("*", ".*", "/", "./", "^", "**", ".^", "exp", "Exp", "pow", "power", "Power")


def parse(
    text: str, symbols: Mapping[str, Node], key: str, history: History | None = None
) -> tuple[Node, set[str]]:
    """The equation as a graph, and the symbols that it mentions.

    Errors start with `key`, whose last part is the name of the equation's own state. Earlier
    values, such as x[t-1], come from the `history`.
    """
    try:
        if len(text) > MAX_LENGTH:
            raise InputError(f"longer than {MAX_LENGTH:,} characters. Use a Python function.")
        plain = plain_text(text, {*symbols, *CONSTANTS}).strip().removesuffix(";")
        _refuse_left_hand_side(plain, key.rpartition(".")[2])
        parser = _Parser(_TOKEN.findall(plain), symbols, history)
        node = parser.expression(Binding.ANY, 0)
        if parser.tokens:
            raise parser.unexpected()
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return as_number(node), parser.used


def _refuse_left_hand_side(text: str, own: str) -> None:
    """R's x <- f(x) and Mathematica's x == f(x) would pass for comparisons."""
    if start := re.match(rf"{NAME}\s*<-|{re.escape(own)}\s*==", text):
        raise InputError(
            f"{quoted(start[0])} looks like a left-hand side. Give the right-hand side alone, or "
            "put a comparison in brackets."
        )


class _Parser:
    """Precedence climbing over the tokens, which are kept in reverse."""

    def __init__(
        self, tokens: list[str], symbols: Mapping[str, Node], history: History | None
    ) -> None:
        self.tokens, self.symbols, self.history = tokens[::-1], symbols, history
        self.used: set[str] = set()
        self.previous = ""

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self) -> str:
        self.previous = self.tokens.pop()
        return self.previous

    def next_binding(self) -> int:
        return OPERATORS[self.peek()].binding if self.peek() in OPERATORS else 0

    def unexpected(self) -> InputError:
        token, before = self.peek(), self.previous
        if before == "%" and token in ("", ")", "*", "/"):
            return InputError("% is a remainder, and needs a divisor. Write 0.05 for 5%.")
        if not token:
            remedy = remedies.for_token("|") if before == "|" else None
            return InputError(
                f"the equation ends too soon. {remedy or 'Check for a missing term or bracket.'}"
            )
        if remedy := remedies.for_token(token):
            return InputError(f"unexpected {quoted(token)}. {remedy}")
        if before in self.symbols and (remedy := self.remedy_for_index(before)):
            return InputError(f"cannot read the index of {before}. {remedy}")
        if token.isidentifier() or token in _BRACKETS or re.match(_NUMBER, token):
            product = quoted(f"{before}*{token}")
            return InputError(f"an operator is missing before {quoted(token)}. Write {product}.")
        return InputError(
            f"unexpected {quoted(token)}. Equations hold numbers, names, + - * / ^, comparisons, "
            "matching brackets and functions, with no left-hand side."
        )

    def remedy_for_index(self, name: str) -> str | None:
        if self.peek() not in _BRACKETS:
            return None
        closing = _BRACKETS[self.peek()]
        inside = list(takewhile(closing.__ne__, reversed(self.tokens[:-1])))
        clock = self.history.clock if self.history else "t"
        is_state = self.symbols[name].op is Op.STATE
        return remedies.for_index(name, inside, self.symbols, clock, is_state)

    def earlier(self, name: str) -> Node | None:
        """The value of x[t-2], x[t-T] or x[t], if that is what follows a state's name."""
        if self.history is None or name not in self.history.states:
            return None
        ahead, clock = self.tokens[:-6:-1], self.history.clock
        if ahead[:3] == ["[", clock, "]"]:
            length, delay = 3, "0"
        elif ahead[:3] == ["[", clock, "-"] and ahead[4:] == ["]"]:
            length, delay = 5, ahead[3].replace("*^", "e")
        else:
            return None
        if delay.isidentifier():
            if delay not in self.symbols:
                raise InputError(remedies.for_unknown(delay, "]", self.symbols))
            self.used.add(delay)
        elif not re.match(_NUMBER, delay):
            return None
        for _ in range(length):
            self.take()
        return self.history.earlier(name, self.history.steps(delay))

    def expression(self, weakest: int, depth: int, after: str = "") -> Node:
        """`after` is the operator whose right operand this is."""
        if depth > MAX_DEPTH:
            raise InputError(f"nested more than {MAX_DEPTH} deep. Use a Python function.")
        left, last = self.operand(depth, after), Binding.ANY
        while self.next_binding() >= weakest:
            sign = self.take()
            binding, build = OPERATORS[sign]
            if binding is Binding.COMPARISON and last is binding:
                raise InputError("comparisons cannot be chained. Write a < x && x < b.")
            if binding is Binding.POWER and after and ".^" in (sign, after):
                raise InputError("MATLAB reads a.^b.^c from the left, unlike others. Add brackets.")
            last = binding
            if binding is Binding.POWER:
                right = self.expression(binding, depth + 1, after=sign)
            else:
                right = self.expression(binding + 1, depth + 1)
            left = _built(sign, build, left, right)
        return left

    def operand(self, depth: int, after: str) -> Node:
        token = self.peek()
        if token in ("+", "-"):
            self.take()
            value = self.expression(Binding.SIGN, depth + 1, after)
            return -value if token == "-" else value
        if token in ("!", "~"):
            return self.negation(depth)
        if token in _BRACKETS:
            return self.bracketed(depth, commas=False)[0]
        if re.match(_NUMBER, token):
            return _number(self.take())
        if not token.isidentifier():
            raise self.unexpected()
        return self.named(self.take(), depth)

    def negation(self, depth: int) -> Node:
        sign = self.take()
        value = self.expression(Binding.SIGN, depth + 1)
        if sign == "!" and self.next_binding() > Binding.AND:
            raise InputError("R and C differ on how far ! reaches. Write (!(x < 1)).")
        return apply(Op.NOT, value)

    def named(self, name: str, depth: int) -> Node:
        is_called = self.peek() in _BRACKETS
        if earlier := self.earlier(name):
            self.used.add(name)
            return earlier
        if name in FUNCTIONS and is_called:
            return self.call(name, FUNCTIONS[name], depth)
        if name in self.symbols:
            self.used.add(name)
            return self.symbols[name]
        if name in PASTED_FUNCTIONS and is_called:
            return self.call(name, PASTED_FUNCTIONS[name], depth)
        if name in CONSTANTS:
            return const(CONSTANTS[name])
        if name == "E" and self.peek() == "^":  # alone, it is likelier a forgotten parameter
            return const(math.e)
        if name in FUNCTIONS:
            raise InputError(f"{name} needs brackets, as in {name}(x) or {name}(x)^2.")
        stem = name.removesuffix("_")
        if stem in self.symbols and (remedy := self.remedy_for_index(stem)):
            raise InputError(f"cannot read the index of {stem}. {remedy}")
        raise InputError(remedies.for_unknown(name, self.peek(), self.symbols))

    def call(self, name: str, function: Function, depth: int) -> Node:
        args = self.bracketed(depth, commas=True)
        if not function.fewest <= len(args) <= function.most:
            if function.most == math.inf:
                count = "two or more"
            else:
                count = " or ".join(map(str, sorted({function.fewest, function.most})))
            raise InputError(
                f"{name} takes {count} argument(s), not {len(args)}. "
                f"{remedies.for_argument_count(name, len(args))}"
            )
        return _built(name, function.build, *args)

    def bracketed(self, depth: int, *, commas: bool) -> list[Node]:
        closing = _BRACKETS[self.take()]
        items = [self.expression(Binding.ANY, depth + 1)]
        while commas and self.peek() == ",":
            self.take()
            items.append(self.expression(Binding.ANY, depth + 1))
        if self.peek() != closing:
            raise self.unexpected()
        self.take()
        return items


def _number(token: str) -> Node:
    digits = token.replace("*^", "e").lower()
    return _in_range(const(float(digits)), may_be_zero=not digits.partition("e")[0].strip("0."))


def _built(name: str, build: Callable[..., Node], *args: Node) -> Node:
    return _in_range(build(*args), may_be_zero=name not in _NEVER_ZERO or ZERO in args)


def _in_range(node: Node, *, may_be_zero: bool) -> Node:
    if node.op is Op.CONST and not math.isfinite(node.value):
        raise InputError("a constant in it is too large or undefined. Keep it below 1e308.")
    if node.op is Op.CONST and abs(node.value) < sys.float_info.min and not may_be_zero:
        raise InputError(
            "a constant in it is too small, and would be read as 0. Keep it above 1e-307."
        )
    return node
