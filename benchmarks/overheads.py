"""What is not the arithmetic of a large scan: the host, compiling, many states and one long orbit.

Each figure is a ratio within this run, of the best of a few rounds.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from workloads import TYPED_A, WORKLOADS, report

import jaxhost
from jaxhost.engine.observer import Observer
from jaxhost.engine.requests import prepare
from jaxhost.kernels.llvm.processor import Processor
from jaxhost.measures import validate
from jaxhost.spec.writing import as_toml
from jaxhost.store import chunks

POINTS = {"attractor": 1024, "equilibria": 1024, "basins": 128, "rotation": 512}
ORBIT = 2_000_000
spent = Counter()


def timed(name, function):
    def wrapped(*arguments):
        began = time.perf_counter()
        result = function(*arguments)
        spent[name] += time.perf_counter() - began
        return result

    return wrapped


def time_the_kernels():
    load = Processor.load

    def loaded(self, code):
        kernel = load(self, code)
        return kernel._replace(function=timed("kernels", kernel.function))

    Processor.load, chunks.encode = loaded, timed("compression", chunks.encode)


def share_outside(measure, rounds):
    """Of the time in which one thread turns tiles' indices into compressed pieces."""
    workload = WORKLOADS["A"]
    document = {"model": workload.model, "parameters": workload.parameters(POINTS[measure])}
    document |= {"run": {"measure": measure}, "basins": {"box": {"x": [0, 1.5], "y": [0, 1.5]}}}
    execution, shares = prepare(validate(document), "cpu", 1, None, Observer()), []
    for _ in range(rounds + 1):  # the first compiles
        spent.clear()
        for index in range(execution.plan.tiles):
            timed("all", execution.plan.piece)(execution.hardware.drivers[0], index)
        shares.append(1 - (spent["kernels"] + spent["compression"]) / spent["all"])
    print(f"{measure}: {', '.join(f'{k} {v:.2f} s' for k, v in spent.items())}", flush=True)
    return min(shares[1:])


def first_and_second(document, rounds):
    """Seconds for the whole command with nothing compiled, and for the same again."""
    times = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "scan.toml").write_text(as_toml(document), encoding="utf-8")
            line = [sys.executable, "-m", "jaxhost", "run", "scan.toml", "--overwrite"]
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "kernels"))}
            for _ in range(2):
                began = time.perf_counter()
                subprocess.run(line, check=True, capture_output=True, cwd=folder, env=environment)
                times.append(time.perf_counter() - began)
    return min(times[::2]), min(times[1::2])


def ring(patches):
    """Host-parasitoid patches, each of which sends a tenth of both species to the next."""
    laws = {"h": "h{0}*exp(r*(1 - h{0}) - q*p{0})*h{0}/(B + h{0})", "p": "m*h{0}*(1 - exp(-p{0}))"}
    equations = {
        f"{name}{here}": f"0.9*{law.format(here)} + 0.1*{law.format((here - 1) % patches)}"
        for here in range(patches)
        for name, law in laws.items()
    }
    return {
        "model": {"positive": True, "equations": equations},
        "parameters": WORKLOADS["A"].parameters(8),
        "start": {name: 0.45 + 0.005 * index for index, name in enumerate(equations)},
    }


def planar(points):
    parameters = WORKLOADS["A"].parameters(points)
    return {"model": TYPED_A, "parameters": parameters, "start": {"x": 0.65, "y": 0.45}}


def long_orbit(rounds):
    """Seconds for a chaotic orbit of the standard map: jaxhost's two measures, and Numba."""
    import numba

    @numba.njit(fastmath=True)
    def exponent(q, p, kick):
        dq, dp, total = 0.6, 0.8, 0.0
        for _ in range(ORBIT):
            dp += kick * math.cos(q) * dq
            dq += dp
            p = (p + kick * math.sin(q)) % (2 * math.pi)
            q = (q + p) % (2 * math.pi)
            length = math.sqrt(dq * dq + dp * dp)
            dq, dp, total = dq / length, dp / length, total + math.log(length)
        return total / ORBIT

    model = {"equations": {"q": "mod(q + p + K*sin(q), 2*pi)", "p": "mod(p + K*sin(q), 2*pi)"}}
    scan = model, {"K": 7}, {"q": 0.1, "p": 0.2}
    contenders = {
        "numba": lambda: exponent(0.1, 0.2, 7.0),
        "attractor": lambda: jaxhost.scan(*scan, steps=ORBIT).lyapunov,
        "spectrum": lambda: jaxhost.scan(*scan, steps=ORBIT, measure="spectrum").lyapunov_spectrum[
            0
        ],
    }
    best = dict.fromkeys(contenders, math.inf)
    for _ in range(rounds + 1):
        for name, contender in contenders.items():
            began = time.perf_counter()
            answer = float(contender())
            best[name] = min(best[name], time.perf_counter() - began)
            if abs(answer - math.log(7 / 2)) > 0.05:  # Chirikov's estimate
                sys.exit(f"{name} gives the exponent {answer}.")
    print(f"one orbit: {', '.join(f'{k} {v:.3f} s' for k, v in best.items())}", flush=True)
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["host", "compiling", "orbit"])
    parser.add_argument("--rounds", type=int, default=3)
    options, targets = parser.parse_args(), []
    time_the_kernels()
    for measure in POINTS if "host" in options.parts else ():
        share = share_outside(measure, options.rounds)
        targets.append((f"`{measure}`: share outside kernels and compression", share, "<=", 0.1))
    if "compiling" in options.parts:
        first, second = first_and_second(planar(64), options.rounds)
        small, large = (first_and_second(scan, 1)[0] for scan in (planar(8), ring(16)))
        print(
            f"64 x 64: {first:.2f} s, then {second:.2f} s. 8 x 8: {small:.2f} s; ring {large:.2f} s"
        )
        targets.append(("a new typed map: first command over second", first / second, "<=", 1.6))
        targets.append(("32 states: first run over a planar map's", large / small, "<=", 10))
    if "orbit" in options.parts:
        best = long_orbit(options.rounds)
        for measure in "attractor", "spectrum":
            targets.append(
                (
                    f"one orbit, `{measure}`: time over Numba's",
                    best[measure] / best["numba"],
                    "<=",
                    2,
                )
            )
    report(targets)


if __name__ == "__main__":
    main()
