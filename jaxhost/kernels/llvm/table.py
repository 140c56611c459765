"""What each of JAX's elementwise primitives becomes.

Sums and products are never fused or reordered, so a map rounds as it does in a plain loop.
"""

import math
import operator
from collections.abc import Callable

from jaxhost.kernels.llvm import functions
from jaxhost.kernels.llvm.code import BOOL, BYTES, DOUBLE, Value

Rule = Callable[..., Value]


def _in_doubles(function: Rule) -> Rule:
    def rule(*operands: Value) -> Value:
        result = function(*(operand.cast("fpext", DOUBLE) for operand in operands))
        return result.cast("fptrunc", operands[0].kind)

    return rule


def _library(name: str) -> Rule:
    return _in_doubles(lambda x: x.code.library(name, x))


def _extreme(first: Callable[[Value, Value], Value]) -> Rule:
    """NaN in either operand gives NaN."""

    def rule(a: Value, b: Value) -> Value:
        chosen = first(a, b).select(a, b)
        return a.differs(a).select(a, chosen) if a.is_real else chosen

    return rule


def converted(value: Value, kind: str) -> Value:
    widens = BYTES[kind] > BYTES[value.kind]
    if kind == BOOL:
        return value if value.kind == BOOL else value.differs(0)
    zero, one = value.code.constant(0, kind), value.code.constant(1, kind)
    if value.kind == BOOL:
        return value.select(one, zero)
    if value.is_real and zero.is_real:
        return value.cast("fpext" if widens else "fptrunc", kind)
    if value.is_real:  # NaN has no whole number, and must not poison a loop's count
        return value.code.emit(kind, "freeze {0}", value.cast("fptosi", kind))
    if zero.is_real:
        return value.cast("sitofp", kind)
    return value.cast("sext" if widens else "trunc", kind)


PRIMITIVES: dict[str, Rule] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "square": lambda x: x * x,
    "max": _extreme(operator.gt),
    "min": _extreme(operator.lt),
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "floor": lambda x: x.intrinsic("floor"),
    "round": lambda x: x.intrinsic("roundeven"),
    "is_finite": lambda x: abs(x) < math.inf,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": Value.equals,
    "ne": Value.differs,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": operator.lshift,
    "shift_right_logical": operator.rshift,
    "select_n": lambda which, otherwise, chosen: which.select(chosen, otherwise),
    "pmax": lambda x: x.code.largest(x),
    "exp": _in_doubles(functions.exp),
    "expm1": _in_doubles(functions.expm1),
    "log": _in_doubles(functions.log),
    "log1p": _in_doubles(functions.log1p),
    "pow": _in_doubles(functions.power),
    "sin": _in_doubles(functions.sin),
    "cos": _in_doubles(functions.cos),
    "tanh": _in_doubles(functions.tanh),
    "cosh": _in_doubles(functions.cosh),
    "atan": _in_doubles(lambda x: functions.atan2(x, x.like(1))),
    "atan2": _in_doubles(functions.atan2),
    "rem": _in_doubles(functions.remainder),
    **{name: _library(name) for name in ("tan", "sinh", "asin", "acos", "erf")},
}

# These also take the kind of their result.
CONVERSIONS: dict[str, Callable[[Value, str], Value]] = {
    "convert_element_type": converted,
    "bitcast_convert_type": lambda value, kind: value.cast("bitcast", kind),
}
