"""The constants, functions and operators that a typed equation may use."""

import math
from collections.abc import Callable
from enum import IntEnum, auto
from functools import partial, reduce
from typing import NamedTuple

from jaxhost.algebra import composites
from jaxhost.algebra.graph import Node, apply
from jaxhost.algebra.operations import Op


class Function(NamedTuple):
    build: Callable[..., Node]
    fewest: int = 1  # arguments
    most: float = 1


class Binding(IntEnum):
    """How tightly an operator holds its operands, loosest first."""

    ANY = auto()
    OR = auto()
    AND = auto()
    COMPARISON = auto()
    SUM = auto()
    PRODUCT = auto()
    R_MODULO = auto()  # R reads 2*x %% 1 as 2*(x %% 1)
    SIGN = auto()
    POWER = auto()


class Operator(NamedTuple):
    binding: Binding
    build: Callable[[Node, Node], Node]


def _plain(op: Op, count: int = 1) -> Function:
    return Function(partial(apply, op), fewest=count, most=count)


def _extreme(op: Op) -> Function:
    return Function(lambda *args: reduce(partial(apply, op), args), fewest=2, most=math.inf)


def _heaviside(a: Node, at_zero: Node | float = 0.5) -> Node:
    return apply(Op.SELECT, apply(Op.EQ, a, 0), at_zero, apply(Op.LT, 0, a))


def _logarithm_base_first(*args: Node) -> Node:
    logarithm = apply(Op.LOG, args[-1])
    return logarithm / apply(Op.LOG, args[0]) if len(args) == 2 else logarithm


def _mod_from(a: Node, modulus: Node, low: Node | float = 0) -> Node:
    return apply(Op.MOD, a - low, modulus) + low


CONSTANTS = {"e": math.e, "pi": math.pi, "π": math.pi, "Pi": math.pi}

_OWN_NAME = (
    *(Op.SIN, Op.COS, Op.TAN, Op.SINH, Op.COSH, Op.TANH, Op.ASIN, Op.ACOS, Op.ATAN),
    *(Op.EXP, Op.EXPM1, Op.LOG, Op.LOG1P, Op.SQRT, Op.ABS, Op.FLOOR, Op.ERF),
)
FUNCTIONS: dict[str, Function] = {
    **{op.value: _plain(op) for op in _OWN_NAME},
    "arcsin": _plain(Op.ASIN),
    "arccos": _plain(Op.ACOS),
    "arctan": _plain(Op.ATAN),
    "ln": _plain(Op.LOG),
    "log2": Function(lambda a: apply(Op.LOG, a) / math.log(2)),
    "log10": Function(lambda a: apply(Op.LOG, a) / math.log(10)),
    "ceil": Function(composites.ceiling),
    "round": Function(composites.rounded),
    "sign": Function(composites.sign),
    "heaviside": Function(_heaviside, most=2),
    "min": _extreme(Op.MIN),
    "max": _extreme(Op.MAX),
    "mod": _plain(Op.MOD, 2),
    "pow": _plain(Op.POW, 2),
    "where": _plain(Op.SELECT, 3),
}

_CAPITALISED = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log2", "log10", "sqrt", "abs"),
    *("floor", "round", "sign", "erf", "min", "max"),
)
# The names of MATLAB, R, NumPy and Mathematica. A state or parameter of that name comes first.
PASTED_FUNCTIONS: dict[str, Function] = {
    **{name.capitalize(): FUNCTIONS[name] for name in _CAPITALISED},
    **{f"Arc{name.capitalize()}": FUNCTIONS[f"arc{name}"] for name in ("sin", "cos", "tan")},
    **dict.fromkeys(["ifelse", "If"], FUNCTIONS["where"]),
    **dict.fromkeys(["power", "Power"], FUNCTIONS["pow"]),
    **dict.fromkeys(["ceiling", "Ceiling"], FUNCTIONS["ceil"]),
    **dict.fromkeys(["pmin", "minimum"], FUNCTIONS["min"]),
    **dict.fromkeys(["pmax", "maximum"], FUNCTIONS["max"]),
    **dict.fromkeys(["fix", "trunc", "IntegerPart"], Function(composites.truncated)),
    **dict.fromkeys(["rem", "fmod"], Function(composites.remainder, fewest=2, most=2)),
    "Log": Function(_logarithm_base_first, most=2),
    "Mod": Function(_mod_from, fewest=2, most=3),
    "HeavisideTheta": Function(_heaviside),
    "UnitStep": Function(partial(apply, Op.LE, 0)),
    "Boole": Function(lambda a: apply(Op.SELECT, a, 1, 0)),
}

OPERATORS: dict[str, Operator] = {
    **dict.fromkeys(["|", "||"], Operator(Binding.OR, partial(apply, Op.OR))),
    **dict.fromkeys(["&", "&&"], Operator(Binding.AND, partial(apply, Op.AND))),
    "<": Operator(Binding.COMPARISON, partial(apply, Op.LT)),
    "<=": Operator(Binding.COMPARISON, partial(apply, Op.LE)),
    ">": Operator(Binding.COMPARISON, lambda a, b: apply(Op.LT, b, a)),
    ">=": Operator(Binding.COMPARISON, lambda a, b: apply(Op.LE, b, a)),
    "==": Operator(Binding.COMPARISON, partial(apply, Op.EQ)),
    **dict.fromkeys(["!=", "~="], Operator(Binding.COMPARISON, partial(apply, Op.NE))),
    "+": Operator(Binding.SUM, partial(apply, Op.ADD)),
    "-": Operator(Binding.SUM, partial(apply, Op.SUB)),
    **dict.fromkeys(["*", ".*"], Operator(Binding.PRODUCT, partial(apply, Op.MUL))),
    **dict.fromkeys(["/", "./"], Operator(Binding.PRODUCT, partial(apply, Op.DIV))),
    "%": Operator(Binding.PRODUCT, partial(apply, Op.MOD)),
    "%%": Operator(Binding.R_MODULO, partial(apply, Op.MOD)),
    **dict.fromkeys(["^", "**", ".^"], Operator(Binding.POWER, partial(apply, Op.POW))),
}
