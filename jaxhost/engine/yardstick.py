"""Plain `jit(vmap(...))`, the yardstick for `jaxhost bench`."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def plain_exponent(
    function: Callable[..., Sequence[Array]],
    start: Sequence[float],
    fixed: Mapping[str, float],
    transient: int,
    steps: int,
    dtype: str = "float64",
) -> Callable[[dict[str, Array]], Array]:
    """A function from one cell's swept parameters to its largest exponent, and nothing else."""

    def exponent(swept: dict[str, Array]) -> Array:
        def advance(state: Array) -> Array:
            return jnp.stack(function(*state, **fixed, **swept))

        def stretch(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            state, tangent = jax.jvp(advance, carry[:1], carry[1:2])
            norm = jnp.linalg.norm(tangent)
            return state, tangent / norm, carry[2] + jnp.log(norm)

        state = lax.fori_loop(0, transient, lambda _, now: advance(now), jnp.array(start, dtype))
        tangent = jnp.ones_like(state) / len(start) ** 0.5
        return lax.fori_loop(0, steps, stretch, (state, tangent, jnp.zeros((), dtype)))[2] / steps

    return exponent


def over_columns(
    exponent: Callable[[dict[str, Array]], Array], dtype: str = "float64"
) -> Callable[[Mapping[str, np.ndarray]], np.ndarray]:
    compiled = jax.jit(jax.vmap(exponent))

    def exponents(swept: Mapping[str, np.ndarray]) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(
                compiled({name: column.astype(dtype) for name, column in swept.items()})
            )

    return exponents
