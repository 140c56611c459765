"""Forward-mode automatic differentiation of a graph.

The rules are written on the graph, so a Jacobian is itself a graph: it keeps its structural
zeros and can be evaluated with a wide exponent, which `jax.jvp` cannot do.
"""

import math
from collections.abc import Callable, Sequence

from jaxhost.algebra.graph import CONDITIONS, ONE, ZERO, Node, apply, guarded, intern, ordered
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
_STEEP = frozenset({Op.EXP, Op.EXPM1, Op.SINH, Op.COSH, Op.POW})


def directional(
    outputs: Sequence[Node], direction: dict[Node, Node], *, coarse: bool = False
) -> list[Node]:
    """Derivatives of the outputs when each leaf in `direction` moves at the rate given.

    `coarse` takes exp(x) from expm1(x) + 1, which saves an exponential and errs by 1e-16 in
    absolute terms.
    """
    nodes = ordered(outputs)
    switches = _switches(nodes)
    rates = dict(direction)
    for node in nodes:
        if node in rates:
            continue
        moves = [rates[arg] for arg in node.args]
        if node.op in CONDITIONS or all(move is ZERO for move in moves):
            rates[node] = ZERO
        elif coarse and node.op == Op.EXPM1:
            rates[node] = (node + 1) * moves[0]
        else:
            rates[node] = _chain_rule(node, moves, node in switches)
    return [rates[node] for node in outputs]


def jacobian(outputs: Sequence[Node], leaves: Sequence[Node]) -> list[Node]:
    """All partial derivatives, row by row. Each node pays only for the leaves that move it."""
    nodes = ordered(outputs)
    switches = _switches(nodes)
    partials: dict[Node, dict[Node, Node]] = {leaf: {leaf: ONE} for leaf in leaves}
    for node in nodes:
        if node in partials:
            continue
        operands = [partials[arg] for arg in node.args]
        own: dict[Node, Node] = {}
        if node.op in CONDITIONS:
            moving = []
        elif node.op in (Op.ADD, Op.SUB):  # in a long sum, most of them pass straight through
            own, moving = dict(operands[0]), list(operands[1])
        else:
            moving = list({leaf: None for operand in operands for leaf in operand})
        for leaf in moving:
            moves = [operand.get(leaf, ZERO) for operand in operands]
            own[leaf] = _chain_rule(node, moves, node in switches)
        partials[node] = {leaf: rate for leaf, rate in own.items() if rate is not ZERO}
    return [partials[node].get(leaf, ZERO) for node in outputs for leaf in leaves]


def _switches(nodes: Sequence[Node]) -> set[Node]:
    """Quotients such as 1/(1 + exp(k*(x - c))), whose divisor overflows in ordinary use.

    Crowding, as in x/(1 + exp(b*x)), is left out to save its test: where that overflows the
    population underflows, and the orbit is run again with a wide exponent.
    """
    summed: set[Node] = set()  # holds a sum with a state in it
    steep: set[Node] = set()  # holds an exponential or a power
    offset: set[Node] = set()  # holds an exponential with a threshold
    found = set()
    for node in (node for node in nodes if node.states):
        if node.op in (Op.ADD, Op.SUB) or not summed.isdisjoint(node.args):
            summed.add(node)
        if node.op in _STEEP or not steep.isdisjoint(node.args):
            steep.add(node)
        if (node.op in _STEEP and node.args[-1] in summed) or not offset.isdisjoint(node.args):
            offset.add(node)
        if node.op is Op.DIV and node.args[1] in steep:
            dividend, divisor = node.args
            if divisor in offset or not divisor.states <= dividend.states:
                found.add(node)
    return found


def _chain_rule(node: Node, moves: list[Node], is_switch: bool) -> Node:
    a, b, da, db = node.args[0], node.args[-1], moves[0], moves[-1]
    match node.op:
        case Op.ADD | Op.SUB | Op.NEG:
            return apply(node.op, *moves)
        case Op.MUL:
            return da * b + a * db
        case Op.DIV if is_switch:
            overflowed = apply(Op.EQ, b + b, b)  # in any precision; the product would be 0 * inf
            return (da - apply(Op.SELECT, overflowed, 0, node * db)) / b
        case Op.DIV:
            return (da - node * db) / b
        case Op.SELECT if node.is_guard:
            return guarded(a, *moves[1:])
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
