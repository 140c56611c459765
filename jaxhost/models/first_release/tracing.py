"""How version 0.1.0 read a jaxpr, and what its digest of an opaque function left out."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxhost.algebra import composites
from jaxhost.algebra.graph import Node, intern
from jaxhost.algebra.operations import Op
from jaxhost.models import jaxprs
from jaxhost.models.jaxprs import AnyJaxpr, ScalarFunction
from jaxhost.models.tracing import ELEMENTWISE, NoReading, Reader


@dataclass(frozen=True)
class Opaque:
    """Only its `repr` is used."""

    digest: str
    output: int
    by: tuple[int, ...] = ()


class _Reader(Reader):
    elementwise = ELEMENTWISE | {"sign": composites.sign}

    def equation(self, equation: JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        name, options = equation.primitive.name, equation.params
        if name == "jit":  # `jnp.remainder` too
            return self.read(options["jaxpr"], args)
        has_nodes = any(np.asarray(arg).dtype == object for arg in args)
        if name in ("round", "remat2") and has_nodes:
            raise NoReading
        return super().equation(equation, args)

    def check_types(self, equation: JaxprEqn) -> None:
        kind = getattr(equation.outvars[0].aval, "dtype", np.dtype("V")).kind
        if kind == "c" or (kind in "iu" and equation.primitive.name in ("div", "and", "or", "not")):
            raise NoReading

    def number_of_filling(self, value: float, pool: list[Node]) -> float:
        return value


def traced(function: ScalarFunction, leaves: Sequence[Node]) -> tuple[list[Node], str | None]:
    """The outputs, and why another function may have had the same."""
    closed = jaxprs.traced(function, len(leaves))
    try:
        return _Reader().outputs(closed, leaves), None
    except NoReading:
        pass
    except IndexError:  # a filling that is no node's number, which that version refused
        return [], None
    text = re.sub(r"0x[0-9a-f]+", "", str(closed)).encode()
    data = b"".join(np.asarray(value).tobytes() for value in closed.consts)
    digest = hashlib.sha256(text + data).hexdigest()
    calls = [
        intern(Op.CALL, tuple(leaves), Opaque(digest=digest, output=index))
        for index in range(len(closed.out_avals))
    ]
    unseen = _left_out_of_digest(closed)
    return calls, unseen and f"could not tell this function from one with {unseen}"


def _left_out_of_digest(closed: AnyJaxpr) -> str | None:
    """JAX's own constants and rules are the same in every function of the same text."""
    if jaxprs.callbacks_in(closed):
        return "another callback"
    scopes = [closed]
    for equation in jaxprs.equations_in(closed):
        for inner in jaxprs.inner_jaxprs(list(equation.params.values())):
            if _is_from_jax(inner):
                continue
            if equation.primitive.name in jaxprs.CUSTOM_RULES:
                return "another custom derivative rule"
            if len(getattr(inner, "consts", ())):
                return "other arrays inside jax.jit"
            scopes.append(inner)
    operands = (atom for one in scopes for eqn in jaxprs.body_of(one).eqns for atom in eqn.invars)
    if any(isinstance(atom, Literal) and np.ndim(atom.val) for atom in operands):
        return "other arrays"
    return None


def _is_from_jax(closed: AnyJaxpr) -> bool:
    source = jaxprs.body_of(closed).debug_info.func_src_info or ""
    return f" at {Path(jax.__file__).parent / '_src'}" in source
