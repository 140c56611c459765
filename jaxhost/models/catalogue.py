"""The built-in models. Each is written as its paper prints it; cancellation is removed later."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array
from jax.numpy import exp

from jaxhost.errors import InputError, quoted, suggest
from jaxhost.models.functions import parameters_of, source_of
from jaxhost.models.model import Model, Parameter

Pair = tuple[Array, Array]
CATALOGUE: dict[str, Model] = {}
_USUAL_ROLES = {1: ("population",), 2: ("host", "parasitoid")}

_BEVERTON_HOLT = "Ak Gümüş (2015), General Mathematics Notes 27(1), 9-15"
_PENNYCUICK = (
    "Ak Gümüş and Bilgi (2019), Dynamics of a Host-Parasitoid Model Related to Pennycuik "
    "Growth Form"
)
_BEDDINGTON = "Ufuktepe and Kapçak (2015), doi:10.1515/phys-2015-0055"
_MAYNARD_SMITH = (
    "Gümüş, Maria Selvam and Janagaraj (2020), Applications and Applied Mathematics 15(2), 20"
)
_HASSELL = (
    "Ak Gümüş and Kangalgil (2017), Dynamics of a host-parasite model connected with immigration"
)


def _positive(default: float, meaning: str) -> Parameter:
    return Parameter(default, meaning, low=0, includes_low=False)


def _nonnegative(default: float, meaning: str) -> Parameter:
    return Parameter(default, meaning, low=0)


def _entry(
    source: str,
    equations: str,
    start: tuple[float, ...],
    *,
    positive: bool = True,
    roles: tuple[str, ...] = (),
    **parameters: Parameter,
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """The states are the function's positional arguments, and `roles` says what each one is."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        arguments = inspect.signature(function).parameters
        states = tuple(name for name in arguments if name not in parameters)
        meanings = roles or (_USUAL_ROLES.get(len(states), ()) if positive else ())
        CATALOGUE[function.__name__] = Model(
            name=function.__name__,
            states=states,
            parameters=parameters,
            positive=positive,
            function=function,
            equations=dict(zip(states, equations.split("; "), strict=True)),
            start=dict(zip(states, start, strict=True)),
            state_meanings=dict(zip(states, meanings, strict=True)) if meanings else {},
            summary=inspect.getdoc(function) or "",
            source=source,
        )
        return function

    return register


@_entry(
    f"Nicholson and Bailey (1935), as given in {_BEVERTON_HOLT}",
    "r*x*exp(-c*y); e*x*(1 - exp(-c*y))",
    (1.2, 0.7),
    r=_nonnegative(2, "host reproductive rate"),
    c=_nonnegative(1, "searching efficiency"),
    e=_nonnegative(1, "parasitoids from each parasitised host"),
)
def nicholson_bailey(x: Array, y: Array, *, r: Array, c: Array, e: Array) -> Pair:
    """Nicholson-Bailey: random search, unlimited host growth"""
    return r * x * exp(-c * y), e * x * (1 - exp(-c * y))


_PENNYCUICK_HOST = "(1 + a*exp(b))*x/(1 + a*exp(b*x))*exp(-c*y)"
_PENNYCUICK_PARAMETERS: dict[str, Any] = {
    "a": _positive(1.75, "strength of crowding"),
    "b": _positive(2, "steepness of crowding"),
    "c": _nonnegative(0.5, "searching efficiency"),
}


@_entry(_PENNYCUICK, f"{_PENNYCUICK_HOST}; x*(1 - exp(-c*y))", (0.8, 0.1), **_PENNYCUICK_PARAMETERS)
def pennycuick(x: Array, y: Array, *, a: Array, b: Array, c: Array) -> Pair:
    """Pennycuick host growth"""
    return (1 + a * exp(b)) * x / (1 + a * exp(b * x)) * exp(-c * y), x * (1 - exp(-c * y))


@_entry(
    _PENNYCUICK,
    f"{_PENNYCUICK_HOST} + beta; x*(1 - exp(-c*y))",
    (0.8, 0.1),
    a=_positive(0.5, "strength of crowding"),
    b=_positive(1.2, "steepness of crowding"),
    c=_nonnegative(1, "searching efficiency"),
    beta=_nonnegative(1.5, "host immigration"),
)
def pennycuick_immigration(
    x: Array, y: Array, *, a: Array, b: Array, c: Array, beta: Array
) -> Pair:
    """Pennycuick host growth with immigration"""
    host, parasitoid = pennycuick(x, y, a=a, b=b, c=c)
    return host + beta, parasitoid


@_entry(
    _PENNYCUICK,
    f"{_PENNYCUICK_HOST}*(x/(u + x))/(x_ref/(u + x_ref)); x*(1 - exp(-c*y))",
    (0.8, 0.1),
    **_PENNYCUICK_PARAMETERS,
    u=_nonnegative(0.1, "Allee constant"),
    x_ref=_positive(1, "host density whose equilibria are kept"),
)
def pennycuick_allee(
    x: Array, y: Array, *, a: Array, b: Array, c: Array, u: Array, x_ref: Array
) -> Pair:
    """Pennycuick host growth with an Allee effect"""
    host, parasitoid = pennycuick(x, y, a=a, b=b, c=c)
    return host * (x / (u + x)) / (x_ref / (u + x_ref)), parasitoid


@_entry(
    _BEVERTON_HOLT,
    "lam*x*exp(-b*y)/(1 + k*x*exp(-b*y)) + beta; alpha*x*(1 - exp(-b*y))",
    (0.8, 0.1),
    lam=_nonnegative(2, "host reproductive rate"),
    k=_nonnegative(0.5, "strength of crowding"),
    b=_nonnegative(1, "searching efficiency"),
    alpha=_nonnegative(1, "parasitoids from each parasitised host"),
    beta=_nonnegative(1.5, "host immigration"),
)
def beverton_holt_immigration(
    x: Array, y: Array, *, lam: Array, k: Array, b: Array, alpha: Array, beta: Array
) -> Pair:
    """Beverton-Holt host growth after parasitism, with immigration"""
    escaped = x * exp(-b * y)
    return lam * escaped / (1 + k * escaped) + beta, alpha * x * (1 - exp(-b * y))


@_entry(
    f"{_BEDDINGTON}, equation 4 without its Allee factor",
    "x*exp(r*(1 - x) - q*y); m*x*(1 - exp(-y))",
    (0.5, 2.5),
    r=_nonnegative(3, "host growth rate"),
    m=_nonnegative(5, "parasitoid reproductive rate"),
    q=_nonnegative(1, "harm done by the parasitoid"),
)
def beddington(x: Array, y: Array, *, r: Array, m: Array, q: Array) -> Pair:
    """Beddington: Ricker host growth"""
    return x * exp(r * (1 - x) - q * y), m * x * (1 - exp(-y))


@_entry(
    f"{_BEDDINGTON}, equation 4",
    "x*exp(r*(1 - x) - q*y)*x/(B + x); m*x*(1 - exp(-y))",
    (0.65, 0.45),
    r=_nonnegative(1.2, "host growth rate"),
    m=_nonnegative(1.4, "parasitoid reproductive rate"),
    B=_nonnegative(0.1, "Allee constant"),
    q=_nonnegative(0.6, "harm done by the parasitoid"),
)
def beddington_allee(x: Array, y: Array, *, r: Array, m: Array, B: Array, q: Array) -> Pair:
    """Beddington with an Allee effect on the host"""
    return x * exp(r * (1 - x) - q * y) * (x / (B + x)), m * x * (1 - exp(-y))


_DIMENSIONAL_PARAMETERS: dict[str, Any] = {
    "r": _nonnegative(1.2, "host growth rate"),
    "K": _positive(1, "carrying capacity"),
    "A": _nonnegative(0.1, "Allee constant"),
    "a": _nonnegative(0.6, "searching efficiency"),
    "e": _nonnegative(1.4, "parasitoids from each parasitised host"),
}


@_entry(
    f"{_BEDDINGTON}, equation 3",
    "x*exp(r*(1 - x/K) - a*y)*x/(A + x); e*x*(1 - exp(-b*y))",
    (0.65, 0.45),
    **_DIMENSIONAL_PARAMETERS,
    b=_nonnegative(1, "rate of successful attack"),
)
def beddington_allee_dimensional(
    x: Array, y: Array, *, r: Array, K: Array, A: Array, a: Array, e: Array, b: Array
) -> Pair:
    """Beddington with an Allee effect, before rescaling"""
    return x * exp(r * (1 - x / K) - a * y) * (x / (A + x)), e * x * (1 - exp(-b * y))


@_entry(
    f"Jang and Diamond (2007), as given in {_BEDDINGTON}, equation 2",
    "x*exp(r*(1 - x/K) - a*y)*x/(A + x); e*x*(1 - exp(-a*y))",
    (0.65, 0.45),
    **_DIMENSIONAL_PARAMETERS,
)
def jang_diamond(x: Array, y: Array, *, r: Array, K: Array, A: Array, a: Array, e: Array) -> Pair:
    """Jang-Diamond: the dimensional model with b = a"""
    return beddington_allee_dimensional(x, y, r=r, K=K, A=A, a=a, e=e, b=a)


def _maynard_smith(x: Array, y: Array, *, r: Array, a: Array, c: Array, p: Array) -> Pair:
    return r * x / (1 + (r - 1) * x**p) * exp(-a * y), c * x * (1 - exp(-a * y))


@_entry(
    f"{_MAYNARD_SMITH}, equation 15",
    "r*x^2/((b + x)*(1 + (r - 1)*x^p))*exp(-a*y); c*x*(1 - exp(-a*y))",
    (0.65, 0.45),
    r=Parameter(1.99, "host reproductive rate", low=1),
    a=_nonnegative(1.25, "searching efficiency"),
    b=_nonnegative(0.01, "Allee constant"),
    c=_nonnegative(2.6, "parasitoids from each parasitised host"),
    p=_positive(0.95, "abruptness of crowding"),
)
def maynard_smith_allee(
    x: Array, y: Array, *, r: Array, a: Array, b: Array, c: Array, p: Array
) -> Pair:
    """Maynard Smith host growth with an Allee effect"""
    host, parasitoid = _maynard_smith(x, y, r=r, a=a, c=c, p=p)
    return host * (x / (b + x)), parasitoid


_HASSELL_PARAMETERS: dict[str, Any] = {
    "R": _nonnegative(30, "host reproductive rate"),
    "b": _nonnegative(6, "strength of crowding"),
}


@_entry(
    _HASSELL,
    "R*x/(1 + x)^b*exp(-y) + beta; x*(1 - exp(-y))",
    (0.2, 0.1),
    **_HASSELL_PARAMETERS,
    beta=_nonnegative(0.5, "host immigration"),
)
def hassell_immigration(x: Array, y: Array, *, R: Array, b: Array, beta: Array) -> Pair:
    """Hassell host growth with immigration; beta = 0 is the Misra-Mitra model"""
    return hassell(x, R=R, b=b) * exp(-y) + beta, x * (1 - exp(-y))


@_entry(f"the host's growth law in {_HASSELL}", "R*x/(1 + x)^b", (0.2,), **_HASSELL_PARAMETERS)
def hassell(x: Array, *, R: Array, b: Array) -> Array:
    """Hassell map of one population"""
    return R * x / (1 + x) ** b


@_entry("Ricker (1954)", "x*exp(r*(1 - x))", (0.5,), r=_nonnegative(2.5, "growth rate"))
def ricker(x: Array, *, r: Array) -> Array:
    """Ricker map of one population"""
    return x * exp(r * (1 - x))


@_entry("May (1976)", "r*x*(1 - x)", (0.3,), r=_nonnegative(3.2, "growth rate"))
def logistic(x: Array, *, r: Array) -> Array:
    """Logistic map of one population"""
    return r * x * (1 - x)


@_entry(
    "Hénon (1976)",
    "1 - a*x^2 + y; b*x",
    (0.0, 0.0),
    positive=False,
    a=Parameter(1.4, "strength of folding"),
    b=Parameter(0.3, "contraction"),
)
def henon(x: Array, y: Array, *, a: Array, b: Array) -> Pair:
    """Hénon map (not a population model)"""
    return 1 - a * x**2 + y, b * x


def lookup(name: str) -> Model:
    key = name.strip().casefold()
    if key not in CATALOGUE:
        raise InputError(
            f"model: {quoted(name)} is not in the catalogue. {suggest(name, CATALOGUE)}"
        )
    return CATALOGUE[key]


def with_allee(name: str, allee: Callable[..., Any]) -> Model:
    """`pennycuick_allee` or `maynard_smith_allee` with `allee(x, ...)` in place of x/(u + x).

    Args:
        name: one of those two models.
        allee: a JAX function of the host's density. Its further arguments become parameters.

    Returns:
        A model, to give to `scan`.

    Example:
        >>> model = jaxhost.with_allee("pennycuick_allee", lambda x, s=0.1: x**2 / (s + x**2))
        >>> jaxhost.scan(model, {"s": [0.05, 0.1]}).attractor.shape
        (2,)
    """
    base = lookup(name)
    replaced = {"pennycuick_allee": "u", "maynard_smith_allee": "b"}
    if base.name not in replaced:
        raise InputError(
            f"model: {base.name} has no free Allee function. {suggest(name, replaced)}"
        )
    kept = {key: one for key, one in base.parameters.items() if key != replaced[base.name]}
    own = parameters_of(allee, list(inspect.signature(allee).parameters)[:1])
    if shared := sorted(own.keys() & kept.keys()):
        raise InputError(f"model: {base.name} already has {', '.join(shared)}. Use another name.")

    def function(x: Array, y: Array, **values: Array) -> Pair:
        extra = {key: values.pop(key) for key in own}
        if base.name == "maynard_smith_allee":
            host, parasitoid = _maynard_smith(x, y, **values)
            return host * allee(x, **extra), parasitoid
        reference = allee(values.pop("x_ref"), **extra)
        host, parasitoid = pennycuick(x, y, **values)
        return host * allee(x, **extra) / reference, parasitoid

    return replace(
        base,
        name=f"{base.name} with {getattr(allee, '__name__', 'own function')}",
        parameters=kept | own,
        function=function,
        equations={},
        source=source_of(allee),
    )
