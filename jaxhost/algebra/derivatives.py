"""Forward-mode automatic differentiation of a graph.

The rules are written on the graph, so a Jacobian is itself a graph: it keeps its structural
zeros and can be evaluated with a wide exponent, which `jax.jvp` cannot do.
"""

import math
from collections.abc import Callable, Sequence

from jaxhost.algebra.graph import CONDITIONS, ONE, ZERO, Node, apply, intern, ordered
from jaxhost.algebra.operations import Op

# The slope of each function, from its argument x and its value y.
_SLOPES: dict[Op, Callable[[Node, Node], Node]] = {
    Op.EXP: lambda x, y: y,
    Op.EXPM1: lambda x, y: apply(Op.EXP, x),
    Op.LOG: lambda x, y: 1 / x,
    Op.LOG1P: lambda x, y: 1 / (1 + x),
    Op.SQRT: lambda x, y: 0.5 / y,
    Op.ABS: lambda x, y: apply(Op.SELECT, apply(Op.LT, x, 0), -1, 1),
    Op.FLOOR: lambda x, y: ZERO,
    Op.SIN: lambda x, y: apply(Op.COS, x),
    Op.COS: lambda x, y: -apply(Op.SIN, x),
    Op.TAN: lambda x, y: 1 + y * y,
    Op.SINH: lambda x, y: apply(Op.COSH, x),
    Op.COSH: lambda x, y: apply(Op.SINH, x),
    Op.TANH: lambda x, y: apply(Op.POW, 1 / apply(Op.COSH, x), 2),
    Op.ASIN: lambda x, y: 1 / apply(Op.SQRT, 1 - x * x),
    Op.ACOS: lambda x, y: -1 / apply(Op.SQRT, 1 - x * x),
    Op.ATAN: lambda x, y: 1 / (1 + x * x),
    Op.ERF: lambda x, y: 2 / math.sqrt(math.pi) * apply(Op.EXP, -(x * x)),
}


def directional(
    outputs: Sequence[Node], direction: dict[Node, Node], *, coarse: bool = False
) -> list[Node]:
    """Derivatives of the outputs when each leaf in `direction` moves at the rate given.

    `coarse` takes exp(x) from expm1(x) + 1, which saves an exponential and errs by 1e-16 in
    absolute terms.
    """
    rates = dict(direction)
    for node in ordered(outputs):
        if node in rates:
            continue
        moves = [rates[arg] for arg in node.args]
        if node.op in CONDITIONS or all(move is ZERO for move in moves):
            rates[node] = ZERO
        elif coarse and node.op == Op.EXPM1:
            rates[node] = (node + 1) * moves[0]
        else:
            rates[node] = _chain_rule(node, moves)
    return [rates[node] for node in outputs]


def jacobian(outputs: Sequence[Node], leaves: Sequence[Node]) -> list[Node]:
    """All partial derivatives, row by row."""
    columns = [directional(outputs, {leaf: ONE}) for leaf in leaves]
    return [entry for row in zip(*columns) for entry in row]


def _chain_rule(node: Node, moves: list[Node]) -> Node:
    a, b, da, db = node.args[0], node.args[-1], moves[0], moves[-1]
    match node.op:
        case Op.ADD | Op.SUB | Op.NEG:
            return apply(node.op, *moves)
        case Op.MUL:
            return da * b + a * db
        case Op.DIV:
            return (da - node * db) / b
        case Op.MOD:
            return da - apply(Op.FLOOR, a / b) * db
        case Op.SELECT:
            return apply(Op.SELECT, a, *moves[1:])
        case Op.MIN:
            return apply(Op.SELECT, apply(Op.LE, a, b), da, db)
        case Op.MAX:
            return apply(Op.SELECT, apply(Op.LE, b, a), da, db)
        case Op.POW:
            at_zero = apply(Op.EQ, a, 0)
            limit = apply(Op.SELECT, apply(Op.EQ, b, 0), 0, b * intern(Op.POW, (ZERO, b - 1)))
            by_base = apply(Op.SELECT, at_zero, limit, b * node / a)
            return by_base * da + apply(Op.SELECT, at_zero, 0, node * apply(Op.LOG, a)) * db
        case Op.CALL:
            terms = (
                intern(Op.CALL, node.args, node.value.partial(index)) * move
                for index, move in enumerate(moves)
            )
            return sum(terms, ZERO)
    return _SLOPES[node.op](a, node) * da
