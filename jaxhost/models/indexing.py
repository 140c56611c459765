"""Find the results of a function that depend on an index out of range.

JAX cannot raise an error there. It takes the nearest element, or drops the update, and goes on.
So the jaxpr is run with a mark beside each value. A marked value that the function discards, as
in `jnp.where(t < 40, climate[t], 0)`, does no harm.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Var

from jaxhost.models import jaxprs
from jaxhost.models.captures import Captures
from jaxhost.models.jaxprs import AnyJaxpr

Modes = Collection[str]

_SCATTERS = {"scatter", *(f"scatter-{how}" for how in ("add", "sub", "mul", "min", "max"))}
INDEXING = {"gather", "dynamic_slice", "dynamic_update_slice", *_SCATTERS}
_ENTERED = {*jaxprs.WRAPPERS, "cond", "scan", "while"}
# An operand with this value decides the result, whatever the other is.
_DECIDING = {"mul": 0, "and": 0, "or": -1}
# Their operands may have the result's shape, though each element depends on others.
_MIXING = ("cum", "dot", "sort", "fft", "conv_", "reduce", "custom", "scatter", "dynamic")


class _Marked(NamedTuple):
    value: Any
    mark: Any  # booleans of the value's shape


def modes_asked_for(function: object) -> set[str]:
    """Which `mode` the user's code names. A jaxpr does not tell those from JAX's defaults."""
    return Captures(function, with_data=False).texts & {"clip", "drop", "fill"}


def has_indices(closed: AnyJaxpr) -> bool:
    """Other than within JAX's solvers, whose indices are their own."""
    for equation in jaxprs.body_of(closed).eqns:
        name, inner = equation.primitive.name, jaxprs.inner_jaxprs(list(equation.params.values()))
        if name in INDEXING or (name in _ENTERED and any(map(has_indices, inner))):
            return True
    return False


def index_places(equation: JaxprEqn) -> range:
    """Which operands of one of `INDEXING` are indices."""
    name = equation.primitive.name
    if name.startswith("dynamic"):
        return range(1 if name == "dynamic_slice" else 2, len(equation.invars))
    return range(1, 2)


def out_of_range(equation: JaxprEqn, args: Sequence[Any], modes: Modes) -> Array:
    """For one of `INDEXING`: where its result comes of such an index that nobody asked for."""
    name, options, sizes = equation.primitive.name, equation.params, np.shape(args[0])
    indices, found = [args[place] for place in index_places(equation)], jnp.array(False)
    if name == "gather" and not _is_deliberate(equation, modes):
        filled = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        found = equation.primitive.bind(jnp.zeros(sizes, bool), *indices, **(options | filled))
    elif name.startswith("dynamic") and "clip" not in modes:
        window = options["slice_sizes"] if name == "dynamic_slice" else np.shape(args[1])
        for index, size, width in zip(indices, sizes, window):
            found |= (index < 0) | (index > size - width)
    # JAX's own functions, such as `bincount`, drop updates on purpose, but never a single one.
    elif name in _SCATTERS and np.ndim(indices[0]) == 1 and not {"clip", "drop"} & {*modes}:
        for index, axis in zip(indices[0], options["dimension_numbers"][2]):
            found |= (index < 0) | (index >= sizes[axis])
    return jnp.broadcast_to(found, _shape(equation.outvars[0]))


def _is_deliberate(gather: JaxprEqn, modes: Modes) -> bool:
    mode, filling = gather.params["mode"], gather.params["fill_value"]
    if mode != lax.GatherScatterMode.FILL_OR_DROP:
        return mode == lax.GatherScatterMode.CLIP
    dtype = getattr(gather.outvars[0].aval, "dtype", float)
    if jnp.issubdtype(dtype, jnp.signedinteger):
        is_default = filling == jnp.iinfo(dtype).min
    else:
        is_default = not jnp.issubdtype(dtype, jnp.inexact) or np.isnan(filling)
    return not is_default or not {"fill", "drop"}.isdisjoint(modes)


def spoilt_results(closed: AnyJaxpr, point: Sequence[Array], modes: Modes) -> list[Array]:
    """For each result, whether it depends on an index out of range."""
    args = [_unmarked(lax.stop_gradient(x)) for x in point]
    return [result.mark for result in _run(closed, modes, args)]


def _shape(atom: Var | Literal) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def _unmarked(value: Any) -> _Marked:
    return _Marked(value=value, mark=jnp.zeros(np.shape(value), bool))


def _also(marked: Sequence[_Marked], mark: Array) -> list[_Marked]:
    return [one._replace(mark=one.mark | mark) for one in marked]


def _run(closed: AnyJaxpr, modes: Modes, args: Sequence[_Marked]) -> list[_Marked]:
    body = jaxprs.body_of(closed)
    given = [*map(_unmarked, getattr(closed, "consts", ())), *args]
    known = dict(zip([*body.constvars, *body.invars], given))

    def lookup(atom: Var | Literal) -> _Marked:
        return _unmarked(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in body.eqns:
        if equation.outvars:
            operands = [lookup(atom) for atom in equation.invars]
            known.update(zip(equation.outvars, _results(equation, modes, operands)))
    return [lookup(atom) for atom in body.outvars]


def _results(equation: JaxprEqn, modes: Modes, args: list[_Marked]) -> list[_Marked]:
    name, options = equation.primitive.name, equation.params
    if name in jaxprs.WRAPPERS:
        return _run(options.get("jaxpr") or options["call_jaxpr"], modes, args)
    if name == "cond":
        branches = [partial(_run, branch, modes) for branch in options["branches"]]
        return _also(lax.switch(args[0].value, branches, args[1:]), args[0].mark)
    if name == "scan":
        return _scanned(equation, modes, args)
    if name == "while":
        return _repeated(equation, modes, args)
    values = equation.primitive.bind(*(arg.value for arg in args), **options)
    values = values if equation.primitive.multiple_results else [values]
    marks = _marks(equation, modes, args)
    return [
        _Marked(value=value, mark=jnp.broadcast_to(mark, np.shape(value)))
        for value, mark in zip(values, marks)
    ]


def _marks(equation: JaxprEqn, modes: Modes, args: list[_Marked]) -> list[Array]:
    name, options = equation.primitive.name, equation.params
    values, marks = [arg.value for arg in args], [arg.mark for arg in args]
    bind: Callable[..., Any] = equation.primitive.bind
    if name in jaxprs.MOVERS:
        moved = bind(*marks, **options)
        return moved if equation.primitive.multiple_results else [moved]
    if name == "select_n":
        return [marks[0] | lax.select_n(values[0], *marks[1:])]
    if name in _DECIDING:
        a, b = (~x.mark & (x.value == np.array(_DECIDING[name]).astype(_type(x))) for x in args)
        return [(marks[0] | marks[1]) & ~(a | b)]
    if name in ("gather", "dynamic_slice"):
        blank = {"fill_value": False} if name == "gather" else {}
        taken = bind(marks[0], *values[1:], **(options | blank))
        return [taken | _any(marks[1:]) | out_of_range(equation, values, modes)]
    if name in INDEXING:
        return [_any(marks) | out_of_range(equation, values, modes)]
    (shape, *others) = map(_shape, equation.outvars)
    is_elementwise = all(np.shape(mark) in (shape, ()) for mark in marks) and not others
    if is_elementwise and not name.startswith(_MIXING):
        return [reduce(jnp.logical_or, marks, jnp.array(False))]
    return [_any(marks)] * len(equation.outvars)


def _type(marked: _Marked) -> np.dtype:
    return jnp.result_type(marked.value)


def _any(marks: Sequence[Array]) -> Array:
    return reduce(jnp.logical_or, map(jnp.any, marks), jnp.array(False))


def _scanned(equation: JaxprEqn, modes: Modes, args: list[_Marked]) -> list[_Marked]:
    options, (fixed, carried) = equation.params, jaxprs.places_in_scan(equation)

    def step(carry: list[_Marked], row: list[_Marked]) -> tuple[list[_Marked], list[_Marked]]:
        results = _run(options["jaxpr"], modes, [*args[:fixed], *carry, *row])
        return results[:carried], results[carried:]

    carry, rows = args[fixed : fixed + carried], args[fixed + carried :]
    carry, rows = lax.scan(step, carry, rows, options["length"], options["reverse"])
    return [*carry, *rows]


def _repeated(equation: JaxprEqn, modes: Modes, args: list[_Marked]) -> list[_Marked]:
    options = equation.params
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def test(carry: list[_Marked]) -> _Marked:
        return _run(options["cond_jaxpr"], modes, [*args[:first], *carry])[0]

    def goes_on(carry: list[_Marked]) -> Array:
        passed = test(carry)
        return passed.value & ~passed.mark

    def step(carry: list[_Marked]) -> list[_Marked]:
        return _run(options["body_jaxpr"], modes, [*args[first:second], *carry])

    carry = lax.while_loop(goes_on, step, args[second:])
    return _also(carry, test(carry).mark)
