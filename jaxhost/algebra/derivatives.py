"""Forward-mode automatic differentiation of a graph.

The rules are written on the graph, so a Jacobian is itself a graph: it keeps its structural
zeros and can be evaluated with a wide exponent, which `jax.jvp` cannot do.
"""

import math
from collections.abc import Callable, Sequence

from jaxhost.algebra.graph import CONDITIONS, ONE, ZERO, Node, apply, intern, ordered

# The slope of each function, from its argument x and its value y.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: apply("exp", x),
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sqrt": lambda x, y: 0.5 / y,
    "abs": lambda x, y: apply("select", apply("lt", x, 0), -1, 1),
    "floor": lambda x, y: ZERO,
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: apply("pow", 1 / apply("cosh", x), 2),
    "asin": lambda x, y: 1 / apply("sqrt", 1 - x * x),
    "acos": lambda x, y: -1 / apply("sqrt", 1 - x * x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("exp", -(x * x)),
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
        elif coarse and node.op == "expm1":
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
        case "add" | "sub" | "neg":
            return apply(node.op, *moves)
        case "mul":
            return da * b + a * db
        case "div":
            return (da - node * db) / b
        case "mod":
            return da - apply("floor", a / b) * db
        case "select":
            return apply("select", a, *moves[1:])
        case "min":
            return apply("select", apply("le", a, b), da, db)
        case "max":
            return apply("select", apply("le", b, a), da, db)
        case "pow":
            at_zero = apply("eq", a, 0)
            limit = apply("select", apply("eq", b, 0), 0, b * intern("pow", (ZERO, b - 1)))
            by_base = apply("select", at_zero, limit, b * node / a)
            return by_base * da + apply("select", at_zero, 0, node * apply("log", a)) * db
        case "call":
            terms = (
                intern("call", node.args, node.value.partial(index)) * move
                for index, move in enumerate(moves)
            )
            return sum(terms, ZERO)
    return _SLOPES[node.op](a, node) * da
