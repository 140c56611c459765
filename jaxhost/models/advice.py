"""Say what to write instead when a user's function cannot be traced."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from jaxhost.errors import InputError

_ADVICE: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "uses `if`, `and`, `or`, `min` or `max` on a state or parameter. Write "
        "jnp.where(condition, a, b), jnp.minimum or jnp.maximum (import jax.numpy as jnp)"
    ),
    jax.errors.TracerArrayConversionError: (
        "calls numpy on a state or parameter. Use jax.numpy instead: import jax.numpy as jnp, "
        "and write jnp.exp for np.exp"
    ),
    jax.errors.ConcretizationTypeError: (
        "calls `math`, float() or int() on a state or parameter. Use jax.numpy instead: "
        "import jax.numpy as jnp, and write jnp.exp for math.exp"
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a state or parameter as a count or an index. Make that number a constant in the code"
    ),
}


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn any failure of the user's code into an `InputError` that points at their line."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        causes = (error, error.__cause__)
        advice = [
            text for kind, text in _ADVICE.items() if any(isinstance(c, kind) for c in causes)
        ]
        what = advice[0] if advice else f"failed with {type(error).__name__}: {error}"
        raise InputError(f"model: {name} {what}.{_user_line(error)}") from error


def _user_line(error: BaseException) -> str:
    libraries = {"jax", "jaxlib", "numpy", "contextlib.py"}
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        ours = path.is_relative_to(Path(__file__).parents[1])
        if frame.line and not ours and libraries.isdisjoint(path.parts):
            return f"\n  {path.name}, line {frame.lineno}: {frame.line}"
    return ""
