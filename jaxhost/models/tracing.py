"""Turn a JAX function of scalars into a graph, by reading its jaxpr."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxhost.algebra.graph import ZERO, Node, apply, as_number, const, intern
from jaxhost.algebra.operations import COMPUTED, Op

_LONGEST_UNROLLED = 64
_MOVERS = {
    *("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split"),
    *("squeeze", "stack", "tile", "transpose", "unstack", "stop_gradient"),
}
# For these, the operands that are data; the others are indices.
_INDEXED = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "scatter": (0, 2),
    "dynamic_update_slice": (0, 1),
}
_WRAPPERS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}
_REDUCTIONS = {
    "sum": Op.ADD,
    "prod": Op.MUL,
    "max": Op.MAX,
    "min": Op.MIN,
    "and": Op.AND,
    "or": Op.OR,
}
_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{op: partial(apply, op) for op in COMPUTED - {Op.CONST, Op.CALL, Op.SELECT, Op.MOD}},
    "add_any": partial(apply, Op.ADD),
    "gt": lambda a, b: apply(Op.LT, b, a),
    "ge": lambda a, b: apply(Op.LE, b, a),
    "square": lambda a: a * a,
    "rsqrt": lambda a: 1 / apply(Op.SQRT, a),
    "exp2": lambda a: apply(Op.POW, 2, a),
    "logistic": lambda a: 1 / (1 + apply(Op.EXP, -a)),
    "ceil": lambda a: -apply(Op.FLOOR, -a),
    "sign": lambda a: apply(Op.LT, 0, a) - apply(Op.LT, a, 0),
    "clamp": lambda low, a, high: apply(Op.MIN, apply(Op.MAX, a, low), high),
    "rem": lambda a, b: apply(
        Op.SELECT,
        apply(Op.LT, a, 0),
        -apply(Op.MOD, -a, apply(Op.ABS, b)),
        apply(Op.MOD, a, apply(Op.ABS, b)),
    ),
}


@dataclass(frozen=True)
class Opaque:
    """One output of a function that has no graph, or a derivative of it by `jax.jvp`."""

    function: Callable[..., Sequence[Any]] = field(repr=False)
    digest: str
    output: int
    by: tuple[int, ...] = ()

    def partial(self, index: int) -> "Opaque":
        return replace(self, by=(*self.by, index))

    def __call__(self, *args: Any) -> Any:
        def scalar(*point: Any) -> Any:
            return jnp.asarray(self.function(*point)[self.output], point[0].dtype)

        derivative: Callable[..., Any] = scalar
        for index in self.by:
            derivative = jax.jacfwd(derivative, argnums=index)
        return jnp.vectorize(derivative)(*args)

    @cached_property
    def _compiled(self) -> Any:
        return jax.jit(self.__call__)

    def on_host(self, *args: Any) -> np.ndarray:
        arrays = np.broadcast_arrays(*args)
        size = arrays[0].size
        padded = max(8, 4 ** int(np.ceil(np.log2(max(size, 1)) / 2)))  # few shapes, few compiles
        with jax.enable_x64(True):
            result = self._compiled(*(np.resize(array, padded) for array in arrays))
        return np.asarray(result)[:size].reshape(arrays[0].shape)


class _NoRule(Exception):
    """The jaxpr uses something that the graph cannot express."""


def trace(function: Callable[..., Sequence[Any]], leaves: Sequence[Node]) -> list[Node]:
    """The function's outputs as nodes. What cannot be read is kept whole, as `Opaque` calls."""
    with jax.enable_x64(True):
        closed = jax.make_jaxpr(function)(*[np.float64(0.5)] * len(leaves))
        try:
            outputs = _read(closed, [np.array(leaf, object) for leaf in leaves])
        except _NoRule:
            text = re.sub(r"0x[0-9a-f]+", "", str(closed)).encode()
            data = b"".join(np.asarray(value).tobytes() for value in closed.consts)
            digest = hashlib.sha256(text + data).hexdigest()
            count = len(closed.out_avals)
            return [
                intern(Op.CALL, tuple(leaves), Opaque(function, digest, i)) for i in range(count)
            ]
    return [as_number(_nodes(output).item()) for output in outputs]


def _each(function: Callable[..., Node], *arrays: np.ndarray) -> np.ndarray:
    operands = np.broadcast_arrays(*arrays)
    result = np.empty(operands[0].shape, object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(operand[index] for operand in operands))
    return result


def _is_known(value: Any) -> bool:
    return np.asarray(value).dtype != object


def _nodes(value: Any) -> np.ndarray:
    return _each(const, np.asarray(value)) if _is_known(value) else value


def _read(closed: Any, args: Sequence[Any]) -> list[Any]:
    """Run a jaxpr on values that are either plain arrays or arrays of nodes."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *args]))

    def lookup(atom: Any) -> Any:
        kind = atom.aval.dtype
        return np.asarray(atom.val, kind) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _equation(equation, [lookup(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results))
    return [lookup(atom) for atom in jaxpr.outvars]


def _bind(equation: Any, args: Sequence[Any], **changes: Any) -> list[np.ndarray]:
    result = equation.primitive.bind(*args, **{**equation.params, **changes})
    return [np.asarray(x) for x in (result if equation.primitive.multiple_results else [result])]


def _equation(equation: Any, args: list[Any]) -> list[Any]:
    name, options = equation.primitive.name, equation.params
    if name in _WRAPPERS:
        return _read(options.get("jaxpr") or options["call_jaxpr"], args)
    if name == "scan":
        return _unrolled(equation, args)
    if all(map(_is_known, args)):
        return _bind(equation, args)
    if name in _MOVERS or name in _INDEXED:
        return _moved(equation, args, _INDEXED.get(name, range(len(args))))
    if name == "scatter-add" and _is_known(args[1]):
        return [_scattered_sum(equation, args)]
    args = [_nodes(arg) for arg in args]
    if name == "cond":
        branches = [map(_nodes, _read(branch, args[1:])) for branch in options["branches"]]
        return [_each(_chosen, args[0], *cases) for cases in zip(*branches)]
    return [_computed(name, options, args, equation)]


def _computed(name: str, options: Any, args: list[np.ndarray], equation: Any) -> np.ndarray:
    source, target = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if target.kind == "c" or (target.kind in "iu" and name in ("div", "and", "or", "not")):
        raise _NoRule
    if name == "convert_element_type":
        if target.kind == "b":
            return _each(lambda a: apply(Op.NE, a, 0), args[0])
        if source.kind == "f" and target.kind != "f":
            return _each(lambda a: a - _ELEMENTWISE["rem"](a, const(1)), args[0])
        return args[0]
    if name == "integer_pow":
        return _each(lambda a: apply(Op.POW, a, options["y"]), args[0])
    if name == "select_n":
        return _each(_chosen, *args)
    if name in _ELEMENTWISE:
        return _each(_ELEMENTWISE[name], *args)
    if name.removeprefix("reduce_") in _REDUCTIONS:
        return _reduced(_REDUCTIONS[name.removeprefix("reduce_")], args[0], options["axes"])
    if name == "dot_general" and not options["dimension_numbers"][1][0]:
        return np.asarray(np.tensordot(args[0], args[1], options["dimension_numbers"][0]), object)
    raise _NoRule


def _chosen(which: Node, *cases: Node) -> Node:
    if len(cases) == 2:
        return apply(Op.SELECT, which, cases[1], cases[0])
    return apply(Op.SELECT, which, _chosen(which - 1, *cases[1:]), cases[0])


def _reduced(op: Op, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    moved = np.moveaxis(array, axes, range(len(axes)))
    layers = moved.reshape(-1, *moved.shape[len(axes) :])
    return _each(lambda *terms: reduce(partial(apply, op), terms), *map(np.asarray, layers))


def _moved(equation: Any, args: list[Any], data: Sequence[int]) -> list[np.ndarray]:
    """Rearrange nodes by letting JAX rearrange their numbers."""
    if not all(_is_known(arg) for index, arg in enumerate(args) if index not in data):
        raise _NoRule
    pool: list[Node] = []
    numbered = list(args)
    for index in data:
        nodes = _nodes(args[index])
        numbered[index] = len(pool) + np.arange(nodes.size, dtype=float).reshape(nodes.shape)
        pool.extend(nodes.flat)
    results = _bind(equation, numbered)
    if not all(np.isfinite(result).all() for result in results):
        raise _NoRule
    return [_each(lambda number: pool[int(number)], result) for result in results]


def _scattered_sum(equation: Any, args: list[Any]) -> np.ndarray:
    total, updates = _nodes(args[0]), _nodes(args[2])
    for unit, update in zip(np.eye(updates.size), updates.flat):
        (hits,) = _bind(equation, [np.zeros(total.shape), args[1], unit.reshape(updates.shape)])
        total = _each(lambda a, hit, update=update: a + (update if hit else ZERO), total, hits)
    return total


def _unrolled(equation: Any, args: list[Any]) -> list[Any]:
    options = equation.params
    if not 0 < options["length"] <= _LONGEST_UNROLLED:
        raise _NoRule
    # An operand that is scanned over, or stacked, has one more axis outside the loop than inside.
    body = options["jaxpr"]
    scanned = sum(np.ndim(arg) > inner.ndim for arg, inner in zip(args, body.in_avals))
    carried = sum(
        out.aval.ndim == inner.ndim for out, inner in zip(equation.outvars, body.out_avals)
    )
    end = len(args) - scanned
    fixed, carry, rows = args[: end - carried], args[end - carried : end], []
    order = slice(None, None, -1 if options["reverse"] else 1)
    for step in range(options["length"])[order]:
        results = _read(body, [*fixed, *carry, *(np.asarray(arg)[step, ...] for arg in args[end:])])
        carry = results[:carried]
        rows.append([_nodes(result) for result in results[carried:]])
    return [*carry, *(np.stack(column) for column in zip(*rows[order]))]
