"""What a skilled user would write for the largest exponent alone.

Each function takes a workload, and returns a function from the two swept parameters to exponents.
"""

import ctypes
import math
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from workloads import START, STEPS, TRANSIENT

BLOCK = 8  # steps between renormalisations
_MODELS = ("beddington_allee", "beddington", "maynard_smith_allee")


def _fixed(workload):
    return np.resize(np.array(list(workload.fixed.values())), 3)


def c(workload):
    library = Path(tempfile.mkdtemp()) / "baseline.so"
    flags = "-Ofast -march=native -mprefer-vector-width=512 -fopenmp -shared -fPIC"
    source, model = Path(__file__).with_name("baseline.c"), _MODELS.index(workload.model)
    subprocess.run(
        ["gcc", *flags.split(), f"-DMODEL={model}", source, "-o", library, "-lm"], check=True
    )
    function, array = ctypes.CDLL(str(library)).exponents, np.ctypeslib.ndpointer(float)
    function.argtypes = [
        ctypes.c_long,
        *[array] * 3,
        *[ctypes.c_double] * 2,
        *[ctypes.c_int] * 2,
        array,
    ]
    library.unlink()
    library.parent.rmdir()

    def exponents(first, second):
        out = np.empty_like(first)
        function(len(out), first, second, _fixed(workload), *START, TRANSIENT, STEPS, out)
        return out

    return exponents


def _numba_step(workload):
    """The next state and the Jacobian, by hand."""
    import numba

    compiled = numba.njit(fastmath=True, error_model="numpy", inline="always")
    one, two, three = _fixed(workload)
    has_allee = workload.model == "beddington_allee"
    q = workload.fixed.get("q")

    def beddington(x, y, r, m):
        allee = x / (one + x) if has_allee else 1.0
        escape, growth = math.exp(-y), math.exp(r * (1 - x) - q * y) * allee
        new, attack = growth * x, m * (1 - escape)
        return new, attack * x, growth * (2 - allee - r * x), -q * new, attack, m * x * escape

    def maynard_smith(x, y, p, c):
        r, a, b = one, two, three
        escape, crowd = math.exp(-a * y), (r - 1) * x**p
        per = 1 / ((b + x) * (1 + crowd))
        growth, attack = r * x * per * escape, c * (1 - escape)
        slope = growth * (2 - per * (x * (1 + crowd) + p * crowd * (b + x)))
        return growth * x, attack * x, slope, -a * growth * x, attack, a * c * x * escape

    return compiled(maynard_smith if q is None else beddington)


def numba(workload):
    import numba

    step = _numba_step(workload)

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def exponents(first, second):
        out = np.empty_like(first)
        for cell in numba.prange(len(out)):
            (x, y), u, v, total = START, 0.6, 0.8, 0.0
            for _ in range(TRANSIENT):
                x, y, _, _, _, _ = step(x, y, first[cell], second[cell])
            for _ in range(STEPS // BLOCK):
                for _ in range(BLOCK):
                    x, y, xx, xy, yx, yy = step(x, y, first[cell], second[cell])
                    u, v = xx * u + xy * v, yx * u + yy * v
                norm = math.sqrt(u * u + v * v) + 1e-300
                total, u, v = total + math.log(norm), u / norm, v / norm
            out[cell] = total / STEPS
        return out

    def balanced(first, second):
        with numba.parallel_chunksize(256):
            return exponents(first, second)

    return balanced


def vmap(workload):
    from jaxhost.engine.yardstick import over_columns, plain_exponent
    from jaxhost.models.catalogue import lookup

    model = lookup(workload.model).function
    function = over_columns(plain_exponent(model, START, workload.fixed, TRANSIENT, STEPS))
    return lambda *columns: function(dict(zip(workload.axes, columns)))


def pynamicalsys(workload):
    import numba
    from pynamicalsys import DiscreteDynamicalSystem

    step = _numba_step(workload)

    @numba.njit
    def mapping(u, parameters):
        x, y, _, _, _, _ = step(u[0], u[1], parameters[0], parameters[1])
        return np.array([x, y])

    @numba.njit
    def jacobian(u, parameters, *args):
        _, _, xx, xy, yx, yy = step(u[0], u[1], parameters[0], parameters[1])
        return np.array([[xx, xy], [yx, yy]])

    system = DiscreteDynamicalSystem(
        mapping=mapping, jacobian=jacobian, system_dimension=2, number_of_parameters=2
    )

    def exponent(parameters):
        return system.lyapunov(
            np.array(START),
            TRANSIENT + STEPS,
            parameters=parameters,
            transient_time=TRANSIENT,
            num_exponents=1,
        )

    return lambda *columns: np.array([exponent(row) for row in np.column_stack(columns)]).ravel()
